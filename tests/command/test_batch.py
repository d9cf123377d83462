"""`kaczmarz-xp batch`, with real processes for the faults."""

import contextlib
import csv
import gc
import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import command, optional, system

from kaczmarz_xp._command import main
from kaczmarz_xp._command.jobs import ids, store, worker
from kaczmarz_xp._command.jobs.manifest import read_manifest

MANIFEST = """
version = 1
[defaults]
method = "gmirk"
[[jobs]]
matrix = "data/A*.npy"
rhs = "data/{stem}.txt"
"""
LONG_JOB = """
[[jobs]]
id = "long"
matrix = "data/A0.npy"
rhs = "data/noise.txt"
rtol = 0
maxiter = 1_000_000
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    for k in range(3):
        A = system(20, 4, seed=k)[0]
        np.save(tmp_path / f"data/A{k}.npy", A)
        np.savetxt(tmp_path / f"data/A{k}.txt", A @ np.full(4, k + 1))
    np.savetxt(tmp_path / "data/noise.txt", np.cos(np.arange(20)))
    (tmp_path / "jobs.toml").write_text(MANIFEST)
    return tmp_path


def words(folder, *more):
    return ["batch", str(folder / "jobs.toml"), "-o", str(folder / "out"), *more]


def summary(folder):
    with (folder / "out/summary.csv").open(newline="") as stream:
        return {row["id"]: row for row in csv.DictReader(stream)}


def runs(folder):
    return [row["run"] for row in summary(folder).values()]


def snapshot(folder):
    return {p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.glob("out/A*.npz")}


def assert_results(folder):
    for k in range(3):
        with np.load(folder / f"out/A{k}.result.npz") as stored:
            assert_allclose(stored["x"], k + 1, atol=1e-6)
            assert stored["version"] == 1
            assert json.loads(str(stored["record"]))["converged"] is True


@contextlib.contextmanager
def in_mid_batch(folder):
    """Hold a batch at the long job's first checkpoint with steps in it, then kill it."""
    (folder / "jobs.toml").write_text(
        MANIFEST + LONG_JOB + '[[jobs]]\nmatrix = "gallery:bibd:6,3"\nrandom_rhs = true'
    )
    # The child waits for its end, so that no speed of machine or compiler decides the test.
    code = f"""if True:
        import sys
        from kaczmarz_xp._command import main
        from kaczmarz_xp._command.jobs import store
        save = store.save
        def save_and_wait(path, x, record):
            save(path, x, record)
            if path.name == ".long.checkpoint.npz" and record["iterations"]:
                print("waiting", flush=True)
                sys.stdin.read()
        store.save = save_and_wait
        main({words(folder, "--checkpoint-every", "0")!r})
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as process:
        try:
            assert "waiting\n" in process.stdout
            yield
        finally:
            process.kill()


def test_only_changed_jobs_run_again(folder, capsys):
    assert main(words(folder)) == 0
    assert_results(folder)
    assert "A2" in capsys.readouterr().out
    (folder / "data/A0.npy").touch()
    np.savetxt(folder / "data/A1.txt", np.zeros(20))
    (folder / "out/A2.result.npz").write_bytes(b"PK")
    assert main(words(folder)) == 0
    assert runs(folder) == ["skipped", "solved", "solved"]
    moved = folder.rename(folder.with_name(folder.name + " [moved]"))
    assert main(words(moved)) == 0
    assert runs(moved) == ["skipped"] * 3
    (moved / "jobs.toml").write_text(MANIFEST + "maxiter = 1")
    assert main(words(moved)) == 3
    assert runs(moved) == ["solved"] * 3


def test_bad_jobs_are_reported_and_the_others_go_on(folder):
    bad = {
        'matrix = "missing.npy"': "No such file",
        'matrix = "none*.npy"': "no file matches",
        'matrix = "data/A0.npy"\nmethd = "rk"': "unknown key 'methd'",
        'matrix = "data/A0.npy"\nrtol = "small"': "rtol must be",
        'matrix = "data/A0.npy"\nrhs = "data/A1.npy"\nx0 = "data/A0.txt"': "x0 must have shape",
        "matrix = 3": "matrix must be text",
    }
    (folder / "jobs.toml").write_text(
        "".join(f"[[jobs]]\nid = 'bad{k}'\n{job}\n" for k, job in enumerate(bad))
        + MANIFEST.split('"gmirk"')[1]
    )
    assert main(words(folder)) == 2
    assert_results(folder)
    for row, message in zip(summary(folder).values(), bad.values(), strict=False):
        assert message in row["message"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[jobs]", "line 1"),
        ("version = 2", "reads version 1"),
        ("[job]", "unknown key"),
        ("jobs = [1]", "tables"),
    ],
)
def test_bad_manifests(folder, capsys, text, message):
    (folder / "jobs.toml").write_text(text + "\n")
    assert main(words(folder)) == 2
    assert message in capsys.readouterr().err


def test_names_stay_text_and_stay_in_the_folder(folder):
    job = '[[jobs]]\nmatrix = "gallery:bibd:5,3"\nrandom_rhs = true\nid = "{}"\n'
    (folder / "jobs.toml").write_text(
        "".join(map(job.format, ["../up", "+SUM(A1)", "same", "same"]))
    )
    assert main(words(folder)) == 0
    assert (
        len(list(folder.glob("out/*.result.npz"))) == len(list(folder.rglob("*.result.npz"))) == 4
    )
    assert "'+SUM_A1_" in summary(folder)


def test_sigkill_in_mid_batch_loses_nothing(folder):
    with in_mid_batch(folder):
        before = snapshot(folder)
    with np.load(folder / "out/.long.checkpoint.npz") as checkpoint:
        saved_steps = json.loads(str(checkpoint["record"]))["iterations"]
    assert main(words(folder)) == 3
    assert runs(folder) == ["skipped"] * 3 + ["resumed", "solved"]
    assert snapshot(folder) == before
    assert int(summary(folder)["long"]["steps"]) == 1_000_000 > saved_steps > 0
    assert [path.name for path in folder.glob("out/.*")] == [".lock"]
    assert_results(folder)


def test_a_job_resumes_from_its_checkpoint(folder):
    main(words(folder))
    with np.load(folder / "out/A1.result.npz") as stored:
        record = json.loads(str(stored["record"])) | {"iterations": 1234}
    (folder / "out/A1.result.npz").unlink()
    store.save(folder / "out/.A1.checkpoint.npz", np.full(4, 2.0), record)
    assert main(words(folder)) == 0
    assert summary(folder)["A1"]["steps"] == "1234"


@pytest.mark.parametrize("is_consistent", [False, True])
def test_a_job_that_stopped_within_minres_ends_on_the_shortest_x(folder, is_consistent, rng):
    basis = np.linalg.qr(rng.standard_normal((40, 30)))[0]
    A, b = (basis * np.geomspace(1, 9, 30)) @ basis.T, rng.standard_normal(40)
    np.save(folder / "A.npy", A := A + A.T)
    np.save(folder / "b.npy", b := A @ b if is_consistent else b)
    job = 'id = "A"\nmatrix = "A.npy"\nrhs = "b.npy"\ntask = "lstsq"\ngram_budget = 0'
    (folder / "jobs.toml").write_text(f"version = 1\n[[jobs]]\n{job}")
    with pytest.MonkeyPatch.context() as patch:
        is_interrupted = contextlib.nullcontext(lambda: True)
        patch.setattr(worker, "deferred_interrupt", lambda: is_interrupted)
        main(words(folder))
    assert (folder / "out/.A.checkpoint.npz").exists()
    assert main(words(folder)) == 0
    with np.load(folder / "out/A.result.npz") as stored:
        assert_allclose(stored["x"], np.linalg.pinv(A, rtol=1e-10) @ b, atol=1e-6)
    assert runs(folder) == ["resumed"]


def test_a_result_from_a_later_format_is_left_alone(folder):
    (folder / "out").mkdir()
    np.savez(folder / "out/A0.result.npz", version=2)
    before = snapshot(folder)
    assert main(words(folder)) == 2
    assert before.items() <= snapshot(folder).items()


def test_two_runs_on_one_folder(folder, capsys):
    with in_mid_batch(folder):
        assert main(words(folder)) == 2
    assert "another run is writing" in capsys.readouterr().err
    assert_results(folder)


def test_a_full_or_unwritable_folder(folder, capsys):
    main(words(folder))
    before = snapshot(folder)
    (folder / "jobs.toml").write_text(MANIFEST + "rtol = 1e-10")
    # The child sets its own limit, since code run between fork and exec can deadlock.
    limited = """if True:
        import resource, runpy
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
        runpy.run_module("kaczmarz_xp", run_name="__main__")
    """
    run = subprocess.run(
        [sys.executable, "-B", "-c", limited, *words(folder)], capture_output=True, text=True
    )
    assert run.returncode == 2
    assert "A0.result.npz: cannot write here" in run.stderr
    assert snapshot(folder) == before
    assert not list(folder.glob("out/.*.partial"))
    assert main([*words(folder)[:3], str(folder / "jobs.toml/out")]) == 2
    assert "cannot write here" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_same_jobs_on_a_dask_cluster(folder):
    LocalCluster = optional("distributed").LocalCluster

    (folder / "jobs.toml").write_text(MANIFEST + '[[jobs]]\nmatrix = "data/noise.txt"')
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, local_directory=folder, **settings) as cluster:
        run = command(*words(folder, "--scheduler", cluster.scheduler_address))
    assert run.returncode == 2, run.stderr
    assert runs(folder) == ["solved"] * 3 + ["failed"]
    assert_results(folder)


def test_a_resumed_job_takes_only_the_sweeps_that_are_left(folder):
    job = 'id = "A"\nmatrix = "data/A0.npy"\nrhs = "data/noise.txt"\nmethod = "cyclic"\nsweeps = 3'
    (folder / "jobs.toml").write_text(f"version = 1\n[[jobs]]\n{job}")
    assert main(words(folder)) == 0
    with np.load(folder / "out/A.result.npz") as stored:
        record = json.loads(str(stored["record"])) | {"iterations": 40}
    (folder / "out/A.result.npz").unlink()
    store.save(folder / "out/.A.checkpoint.npz", np.zeros(4), record)
    assert main(words(folder)) == 0
    assert summary(folder)["A"]["steps"] == "60"


def test_a_manifest_takes_the_options_of_solve_as_they_are_written(folder):
    np.save(folder / "w.npy", np.linspace(1, 2, 20))
    (folder / "jobs.toml").write_text("""
        jobs = [
            {id = "damped", damp = 0.5, gram-budget = "2G"},
            {id = "plain", lstsq = true},
            {id = "priors", l1 = 0.1, tv = "auto", noise = 4.8, shape = 4, weights = "w.npy"},
            {id = "clash", lstsq = true, task = "feasible"},
        ]
        defaults = {matrix = "data/A0.npy", rhs = "data/noise.txt"}
    """)
    assert main(words(folder)) == 2
    assert "contradicts" in summary(folder)["clash"]["message"]
    A, b = np.load(folder / "data/A0.npy"), np.cos(np.arange(20))
    for name, damp in (("damped", 0.5), ("plain", 0)):
        expected = np.linalg.solve(A.T @ A + damp**2 * np.eye(4), A.T @ b)
        assert_allclose(np.load(folder / f"out/{name}.result.npz")["x"], expected)
    record = json.loads(str(np.load(folder / "out/priors.result.npz")["record"]))
    assert record["converged"] and record["weight"] > 0


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("jobs = " + "[" * 5000 + "]" * 5000, "nests too deeply"),
        ("[[jobs]]\n" + "a." * 200_000 + "a = 1", "nests too deeply"),
        ("#" * (17 << 20), "16 MiB"),
        ("[[jobs]]\n" * 100_001, "over 100000 jobs"),
    ],
    ids=["lists", "keys", "bytes", "jobs"],
)
def test_the_limits_of_a_manifest(folder, capsys, text, reason):
    (folder / "jobs.toml").write_text(text)
    gc.collect()  # Or other tests' finalizers may run, and fail, at the limit of recursion.
    assert main(words(folder)) == 2
    assert reason in capsys.readouterr().err


def test_many_clashing_ids_are_told_apart(folder):
    (folder / "jobs.toml").write_text('[[jobs]]\nid = "same"\nmatrix = "A.npy"\n' * 20_000)
    assert (
        len({task.id for task in ids.settle(read_manifest(folder / "jobs.toml"), folder)}) == 20_000
    )


def test_unconverged_jobs_go_on_when_asked(folder):
    (folder / "jobs.toml").write_text(MANIFEST.replace("gmirk", "cyclic") + "maxiter = 8\n")
    assert main(words(folder)) == main(words(folder)) == 3
    first = summary(folder)["A0"]
    assert main(words(folder, "--retry")) == 3
    second = summary(folder)["A0"]
    assert (first["steps"], second["steps"]) == ("8", "16") and "after 16 steps" in second[
        "message"
    ]
    assert float(second["residual"]) < float(first["residual"])


def test_ctrl_c_writes_a_checkpoint_and_the_summary(folder):
    (folder / "jobs.toml").write_text(MANIFEST + LONG_JOB)
    # A test may run outside the main thread, which alone gets signals.
    code = f"""if True:
        import signal, sys
        from kaczmarz_xp._command import main
        from kaczmarz_xp._command.jobs import worker
        finish = worker.finish
        def interrupted(job, should_stop):
            if job.options.maxiter == 1_000_000:
                signal.raise_signal(signal.SIGINT)
            return finish(job, should_stop)
        worker.finish = interrupted
        sys.exit(main({words(folder)!r}))
    """
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 130
    assert [row["run"] for row in summary(folder).values()] == ["solved"] * 3 + ["unfinished"]
    assert store.checkpoint_path(folder / "out", "long").exists()
    assert main(words(folder)) == 3
    assert [row["run"] for row in summary(folder).values()] == ["skipped"] * 3 + ["resumed"]
