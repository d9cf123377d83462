"""The subcommands other than `batch`."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import command, system

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

A = system(40, 4)[0]
X = np.array([1.0, -2, 3, 0.5])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.savetxt("b.csv", [A @ X], delimiter=",")
    np.save("noisy.npy", A @ X + 9 * (np.arange(40) == 7))


@pytest.fixture
def run(capsys):
    """The exit status and the JSON report."""

    def call(words):
        status = main([*words.split(), "--json"])
        return status, json.loads(capsys.readouterr().out)

    return call


def test_the_report_for_people(capsys, matrices):
    assert (
        main(["solve", str(matrices / "paper/crew1.mat"), "--random-rhs", "--method", "gmirk"]) == 0
    )
    report = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert " ".join(report) == "A status x residual steps method engine time"
    assert report["A"] == "135 x 6469, sparse float64"
    assert (report["status"], report["engine"]) == ("converged", "numba")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "compiles"),
    [
        ("solve A.npy b.csv --lstsq", False),
        ("solve A.npy b.csv --method gmirk --lower -9", True),
        ("solve grid.npz --random-rhs", False),
        ("inspect A.npy", False),
        ("solve A.npy b.csv --engine numba", True),
    ],
)
def test_small_work_compiles_nothing_and_a_compilation_is_announced(tmp_path, words, compiles):
    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    scipy.sparse.save_npz("grid.npz", scipy.sparse.kronsum(line, line))
    ran = command(*words.split(), env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert (ran.returncode, ran.stderr.count("Compiling")) == (0, compiles)
    assert any((tmp_path / "cache").rglob("*.nbc")) == compiles


def test_a_small_system_that_takes_many_steps_gets_the_kernels(run):
    status, report = run("solve gallery:coherent:60,20,0.5 --random-rhs --seed 1 --method rk")
    assert (status, report["engine"]) == (0, "numba") and report["iterations"] > 1000


@pytest.mark.parametrize("suffix", ["npy", "mtx", "mat", "csv"])
@pytest.mark.parametrize("turn", [1, 1 - 2j])
def test_every_output_format_holds_x_exactly(run, suffix, turn):
    np.save("b.npy", A @ X * turn)
    assert run(f"solve A.npy -o x.{suffix} b.npy")[0] == 0
    assert_array_equal(
        kx.load(f"x.{suffix}").ravel(), kx.solve(A, A @ X * turn, engine="portable").x
    )


def test_a_file_s_own_right_hand_side(run):
    scipy.io.savemat("own.mat", {"A": A, "b": A @ X, "other": A[:, 0]})
    for words, expected in (("", X), ("--rhs-name other", [1, 0, 0, 0]), ("b.csv", X)):
        assert run(f"solve own.mat {words} -o x.npy")[0] == 0
        assert_allclose(np.load("x.npy"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("--lstsq", lambda b: kx.lstsq(A, b)),
        ("--damp 2 --lower -0.1 --upper 0.3", lambda b: kx.lstsq(A, b, damp=2, bounds=(-0.1, 0.3))),
        (
            "--feasible --method rk --seed 4 --atol 0.1",
            lambda b: kx.feasible(A, b, method="rk", rng=4, atol=0.1),
        ),
        ("--noise 8.9", lambda b: kx.solve(A, b, noise=8.9)),
        (
            "--method quantile --quantile 0.8",
            lambda b: kx.solve(A, b, method=kx.Quantile(quantile=0.8)),
        ),
        (
            "--lstsq --method grk --theta 0.1 --sampling uniform --relaxation 1.2 --seed 1",
            lambda b: kx.lstsq(
                A, b, method=kx.GRK(theta=0.1, sampling="uniform", relaxation=1.2), rng=1
            ),
        ),
    ],
)
def test_options_reach_the_solver(run, words, call):
    status, report = run(f"solve A.npy noisy.npy -o x.npy --engine numba {words}")
    expected = call(np.load("noisy.npy"))
    assert (status, report["iterations"]) == (0, expected.iterations)
    assert_array_equal(np.load("x.npy"), expected.x)
    assert report.get("distrusted", [7]) == [7]


def test_an_unconverged_run_saves_x_and_says_why(run):
    status, report = run("solve A.npy noisy.npy -o x.npy")
    assert (status, report["converged"], report["status"]) == (3, False, "inconsistent")
    assert "--lstsq" in report["message"]
    assert np.load("x.npy").shape == (4,)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve missing.mtx b.csv", "missing.mtx: No such file"),
        ("solve A.npy", "--random-rhs"),
        ("solve A.npy b.csv --random-rhs", "not both"),
        ("solve b.csv A.npy --x0 b.csv", "x0 must have shape"),
        ("solve A.npy b.csv -o A.npy", "never overwritten"),
        ("solve A.npy b.csv -o x.xlsx", "must end in"),
        ("solve A.npy b.csv -o nowhere/x.npy", "cannot write here"),
        ("solve A.npy b.csv --method fast", "method must be one of"),
        ("solve A.npy b.csv --method rk --theta 1", "has no setting 'theta'"),
        ("solve A.npy b.csv --feasible --damp 1", "damp belongs"),
        ("inspect gallery:bibd:4", "expected gallery:"),
        ("compare A.npy b.csv --methods gmirk,fast", "method must be one of"),
    ],
)
def test_bad_input_gets_one_line(capsys, words, message):
    assert main(words.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.err.count("\n"), printed.out) == (1, "")
    assert_array_equal(np.load("A.npy"), A)


def test_inspect(run, capsys):
    np.save("odd.npy", np.vstack([A, 0 * A[:2], -3 * A[:3]]))
    status, facts = run("inspect odd.npy")
    assert (status, facts["shape"], facts["zero_rows"], facts["parallel_rows"]) == (
        0,
        [45, 4],
        2,
        3,
    )
    assert facts["density"] == 43 / 45
    assert facts["coherence"] == pytest.approx(kx.coherence(np.load("odd.npy"))._asdict())
    assert main(["inspect", "gallery:matching:8"]) == 0
    assert "block (averaged)" in capsys.readouterr().out


def test_compare_and_plots(run, tmp_path):
    status, report = run("compare A.npy b.csv --methods gmirk,rk auto --plot compare.png")
    assert [row["name"] for row in report["methods"]] == ["gmirk", "rk", "auto", "lsqr"]
    assert status == 0
    assert all(row["residual_norm"] <= 1e-8 * np.linalg.norm(A @ X) for row in report["methods"])
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "A.npy").rename(r"$\bad{$.npy")
    assert run(r"solve $\bad{$.npy b.csv --plot solve.svg")[0] == 0


@pytest.mark.slow
def test_selftest_passes_and_can_fail(run, monkeypatch):
    status, report = run("selftest")
    assert (status, {check["engine"] for check in report["checks"]}) == (0, {"portable", "numba"})
    monkeypatch.setattr(np.linalg, "pinv", lambda A, pinv=np.linalg.pinv: 1.01 * pinv(A))
    assert run("selftest")[0] == 1


def test_info():
    report = json.loads(command("info", "--json").stdout)
    assert report["engines"][:2] == ["portable", "numba"]
    assert ("cuda" in report["engines"]) == (report["no_gpu"] is None)


@pytest.mark.parametrize("name", ["solve", "inspect", "compare", "batch", "info", "selftest"])
def test_help_has_an_example_and_loads_no_numba(name):
    words = [sys.executable, "-X", "importtime", "-m", "kaczmarz_xp", name, "--help"]
    run = subprocess.run(words, capture_output=True, text=True, check=True)
    assert f"example:\n  kaczmarz-xp {name}" in run.stdout
    assert "numba" not in run.stderr


@pytest.mark.parametrize("output", [["-o", "x-out.npy"], []])
def test_ctrl_c_saves_the_current_x(tmp_path, output):
    # The child says when its handler is in place.
    code = """if True:
        import signal, sys
        from kaczmarz_xp._command import main
        install = signal.signal
        signal.signal = lambda *arguments: (install(*arguments), print(flush=True))[0]
        sys.exit(main())
    """
    words = "solve A.npy noisy.npy --method gmirk --rtol 0 --maxiter 999999999999"
    arguments = [sys.executable, "-c", code, *words.split(), *output]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate(timeout=60)[0]
    assert process.returncode == 130
    (saved,) = tmp_path.glob("x-*.npy")
    assert np.load(saved).any()


@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ("", ["x +1  2  3$", "method .*a direct solve"]),
        ("--method gmirk --engine numba", ["method +gmirk .greedy"]),
    ],
)
def test_the_report_shows_x_and_what_ran(options, lines, capsys):
    np.savez("small.npz", A=(small := system(12, 3)[0]), b=small @ [1, 2, 3])
    assert main(["solve", "small.npz", *options.split()]) == 0
    shown = capsys.readouterr().out
    assert all(re.search(line, shown, re.M) for line in lines), shown
    main(["solve", "gallery:coherent:50,9,0.5", "--random-rhs"])
    assert "... (9 in all)" in capsys.readouterr().out
