"""Pipes, archives, other programs' files, and tables with labels."""

import bz2
import gzip
import io
import json
import lzma
import os
import shlex
import subprocess
import sys
import tarfile
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from objectives import Objective
from support import command, dense, optional

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

M = np.array([[0.5, 3], [2, 1.25], [6, 2.5], [1.5, 4]])
PLAIN = "0.5,3\n2,1.25\n6,2.5\n1.5,4\n"
TABLE = "age,kind,=size,y\n0.5,a,3,7.5\n2,b,1.25,5.5\n6,a,2.5,12\n1.5,b,4,10.5\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(capsys):
    """The JSON report, with x where the run got that far."""

    def call(words):
        main(["solve", *shlex.split(words), "-o", "x.npy", "--json"])
        report = json.loads(capsys.readouterr().out)
        return report | ({} if report["status"] == "error" else {"x": np.load("x.npy")})

    return call


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def labelled(header, names, mark=","):
    rows = zip(names, PLAIN.replace(",", mark).splitlines(), strict=True)
    return header + "".join(f"\n{name}{mark}{row}" for name, row in rows)


@pytest.mark.parametrize(
    "text",
    [
        labelled('"V1" "V2"', ['"1"', '"2"', '"3"', '"4"'], " "),
        labelled('"V1" "V2"', ['"New York"', '"7"', '"Rome"', '"9"'], " "),
        labelled('"","V1","V2"', ['"1"', '"2"', '"3"', '"4"']),
        labelled("sample,400,410", ["s1", "s2", "s3", "s4"]),
        labelled("nm,400.5,410.5", ["leaf 1", "leaf 2", "leaf 3", "leaf 4"]),
        labelled(",400,410", ["oak", "ash", "elm", "fir"]),
        labelled("id,f1,f2", [17, 3, 25, 4]),
        labelled("patient_id;2019;2020", [1, 2, 3, 4], ";"),
        labelled("", ["s0", "s1", "s2", "s3"]),
        "My data\n" + PLAIN.replace(",", " "),
        "id,vg\n" + PLAIN,
        "f1,RunID,f2\n0.5,7.0,3\n2,8.0,1.25\n6,3.0,2.5\n1.5,1.0,4",
    ],
)
def test_labels_do_not_become_data(text):
    assert_array_equal(kx.load(write("A.txt", text)), M)


@pytest.mark.parametrize(
    ("text", "keyword", "expected"),
    [
        ("400,410\n" + PLAIN, "header", M),
        (labelled("nm,400,410", ["oak", "ash", "elm", "fir"]), "header", M),
        (labelled("V1 V2", [1, 2, 3, 4], " "), "index", M),
        ("1 1 0.5\n1 2 3\n2 1 2\n2 2 1.25\n3 1 6\n3 2 2.5\n4 1 1.5\n4 2 4", "triplets", M),
        ("row,col,value\n0,0,2\n1,2,5\n0,2,1", "triplets", [[2, 0, 1], [0, 0, 5]]),
        ("3 2 3\n1 1 0.5\n2 2 1\n2 1 4", "triplets", [[0.5, 0], [4, 1], [0, 0]]),
    ],
)
def test_what_may_be_labels_is_asked_about(text, keyword, expected):
    with pytest.raises(ValueError, match=f"{keyword}=True or False .--{keyword}"):
        kx.load(write("A.txt", text))
    assert_array_equal(dense(kx.load("A.txt", **{keyword: True})), expected)
    assert kx.load("A.txt", **{keyword: False}).size > np.count_nonzero(expected)


@pytest.mark.parametrize("A", [np.vander(np.arange(6), 3), [[1, 2, 3], [2, 1, 0], [3, 3, 5]]])
def test_ordinary_whole_numbers_are_no_triplets(A):
    np.savetxt("A.txt", A, "%d")
    assert_array_equal(kx.load("A.txt"), A)


OCTAVE = """# Created by Octave
# name: note
# type: string
# elements: 1
# length: 5
1 2 3
# name: P
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: sparse complex matrix
# nnz: 2
# rows: 3
# columns: 2
1 1 (2,1)
3 2 (0,-4)
# name: b
# type: matrix
# rows: 3
# columns: 1
 4
 NA
 1e3
# name: cube
# type: int32 matrix
# ndims: 3
 2 1 2
1
2
3
4
# name: D
# type: diagonal matrix
# rows: 2
# columns: 2
7
8
# name: r
# type: double_range
# base, limit, increment
1 2 0.5
"""


def test_octave_s_text(solve):
    expected = {
        "P.A": [[2 + 1j, 0], [0, 0], [0, -4j]],
        "b": [[4], [np.nan], [1000]],
        "cube": [[[1, 3]], [[2, 4]]],
        "D": [[7, 0], [0, 8]],
        "r": [[1, 1.5, 2]],
    }
    for name, values in expected.items():
        assert_array_equal(dense(kx.load(write("data.mat", OCTAVE), name)), values)
    with pytest.raises(ValueError, match="in D: it is cut short"):
        kx.load(write("data.txt", OCTAVE.replace("7\n", "")), "D")
    assert_array_equal(kx.load(write("ascii.mat", PLAIN.replace(",", " "))), M)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files_and_their_limit(suffix, module, monkeypatch):
    Path(f"A.csv.{suffix}").write_bytes(module.compress(PLAIN.encode()))
    with tarfile.open(f"A.tar.{suffix}", f"w:{suffix}") as archive:
        archive.add(write("A.csv", PLAIN))
    assert_array_equal([kx.load(f"A.{kind}.{suffix}") for kind in ("csv", "tar")], [M, M])
    monkeypatch.setenv("KACZMARZ_XP_MAX_EXPANSION", "9")
    with pytest.raises(ValueError, match="past the limit"):
        kx.load(f"A.csv.{suffix}")


@pytest.mark.slow
@pytest.mark.parametrize("opening", ["", "1,2\n3,4\n" * 9999, "%%MatrixMarket matrix\n"], ids=len)
@pytest.mark.parametrize("line", ["\n", "% no\n"])
def test_a_flood_of_idle_lines_is_refused(opening, line):
    Path("A.gz").write_bytes(gzip.compress((opening + line * 3_000_000).encode(), 1))
    with pytest.raises(ValueError, match=r"blank or comment lines|cells, past the limit"):
        kx.load("A.gz")


def test_zip_archives(solve):
    with zipfile.ZipFile("both.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/README.txt", "Two files")
        archive.writestr("data/A.csv", PLAIN)
        archive.writestr("data/b.txt", " ".join(map(str, M @ [1, 2])))
    assert_allclose(solve("both.zip")["x"], [1, 2])
    with zipfile.ZipFile("outer.zip", "w") as archive:
        archive.write("both.zip")
    with pytest.raises(ValueError, match="archive within"):
        kx.load("outer.zip")


def test_workbooks(solve):
    book = optional("openpyxl").Workbook()
    book.active.append(["Only notes"])
    sheet = book.create_sheet("Data")
    for row in [["Results 2024"], [], ["f1", "f2", "y"], *np.c_[M, M @ [1, 2]].tolist()]:
        sheet.append([None, *row])
    book.save("data.xlsx")
    assert_array_equal(kx.load("data.xlsx", columns=["f1", "f2"]), M)
    assert_allclose(solve("data.xlsx --target y")["x"], [1, 2])
    sheet["C5"] = "=B5*2"  # A formula that no spreadsheet has computed.
    book.save("data.xlsx")
    with pytest.raises(ValueError, match="sheet Data: line 5, column 2: the formula has no saved"):
        kx.load("data.xlsx")


@pytest.mark.skipif(sys.platform == "win32", reason="it needs named pipes")
@pytest.mark.parametrize("form", ["csv", "npy", "mtx", "gz"])
def test_a_pipe_is_read_once(form, solve, rng):
    A, stream = rng.standard_normal((5000, 3)), io.BytesIO()
    {"npy": np.save, "mtx": scipy.io.mmwrite}.get(form, np.savetxt)(stream, A)
    data = gzip.compress(stream.getvalue()) if form == "gz" else stream.getvalue()
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[data], daemon=True).start()
    np.save("b.npy", A @ [1, 2, 3])
    assert_allclose(solve("pipe b.npy")["x"], [1, 2, 3])


def test_standard_input_and_output():
    run = command(
        "solve",
        "-",
        "--target",
        "y",
        "--columns",
        "age,=size",
        "--intercept",
        "-o",
        "-",
        input=TABLE,
    )
    assert run.returncode == 0 and "4 x 2, dense float64; taken for labels: line 1" in run.stderr
    assert [line.split(",")[0] for line in run.stdout.split()] == [
        "name",
        "age",
        "'=size",
        "intercept",
    ]
    assert_allclose(kx.load(write("x.csv", run.stdout)), [1, 2, 1])


def test_one_file_given_twice(solve):
    scipy.io.savemat("KF.mat", {"K": M[:2], "f": M[:2] @ [1, 2]})
    assert_allclose(solve("KF.mat KF.mat")["x"], [1, 2])
    assert "no right-hand side" in solve(f"{write('A.csv', PLAIN)} A.csv")["message"]


def test_a_text_column_is_named_with_the_way_to_leave_it_out(solve):
    message = solve(f"{write('t.csv', TABLE)} --target y")["message"]
    assert "column 'kind'" in message and "--columns age,=size)" in message
    assert "they are age,kind,=size,y" in solve("t.csv --target z")["message"]
    assert_array_equal(kx.load("t.csv", columns=["=size", 0]), M[:, ::-1])
    assert_array_equal(kx.load("t.csv", columns="age"), M[:, 0])


def test_the_intercept_is_neither_penalised_nor_bounded(solve):
    np.save("w.npy", weights := np.array([1, 2, 1, 3.0]))
    report = solve(
        f"{write('t.csv', TABLE)} --target y --columns 1 3 --intercept "
        "--damp 2 --upper 1 --weights w.npy"
    )
    penalty, upper = [kx.Tikhonov(2, np.eye(3)[:2])], [1, 1, np.inf]
    objective = Objective(
        np.c_[M, np.ones(4)], M @ [1, 2] + 1, weights, 0, False, penalty, (None, upper)
    )
    assert_allclose(report["x"], objective.minimiser(), rtol=1e-6)
    assert report["coefficients"][-1] == {"name": "intercept", "value": report["x"][-1]}


def test_the_diamonds(solve, matrices):
    path, names = matrices / "measured/diamonds.csv", ["carat", "depth", "table"]
    assert "'cut', 'color', 'clarity'" in solve(f"{path} --target price")["message"]
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 4, 5, 6))
    expected = np.linalg.lstsq(np.c_[table[:, :3], np.ones(len(table))], table[:, 3])[0]
    report = solve(f"{path} --target price --intercept --columns {' '.join(names)}")
    assert_allclose(report["x"], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("A", "b", "options"),
    [
        ("0,1\n2.0,2.0\n2.5,3.5", "6\n9.5", "--header"),
        ("0,1\n2.0,2.0\n2.5,3.5", "0\n6.0\n9.5", "--header"),
        ("2,2\n2.5,3.5", "0\n6.0\n9.5", "--rhs-header"),
        ("2;2\n2,5;3,5", "6\n9,5", ""),
        ("2;2\n2,5;3,5", "6\n9.5", "--decimal ,"),
        ("2,2\n2.5,3.5", "6\n9,5", "--rhs-decimal ,"),
        ("7,2,2\n8,2.5,3.5", 'Measured\n""\n6\n9.5', "--index"),
    ],
)
def test_each_file_has_its_own_dialect(solve, A, b, options):
    assert_allclose(solve(f"{write('A.csv', A)} {write('b.csv', b)} {options}")["x"], [1, 2])


def test_a_doubtful_comma_is_quoted_from_its_own_line(solve):
    write("b.csv", "6\n9,5")
    message = solve(write("A.csv", "2,2\n2.5,3.5") + " b.csv")["message"]
    assert "line 2: '9,5'" in message and "--rhs-decimal" in message


def test_penalties_and_negative_bounds_on_the_command_line(solve):
    np.savez("system.npz", A=M * 1j, b=M @ [1j, -2j])
    np.save("L.npy", L := np.array([[1.0, -1]]))
    words = "system.npz --real --l1 0.5 --tv 1 --shape 1x2 --tikhonov 2 --roughness L.npy"
    report = solve(f"{words} --lower -1e0 --upper inf")
    penalties = [kx.L1(0.5), kx.TV(1, [2]), kx.Tikhonov(2, L)]
    objective = Objective(M, M @ [1, -2], penalty=penalties, bounds=(-1, None))
    assert report["objective"] == pytest.approx(objective(objective.minimiser()), rel=1e-4)
    assert solve("system.npz --damp auto --noise 1")["weight"] > 0


def test_the_printed_way_to_go_on_after_ctrl_c_works():
    code = """if True:
        import signal, sys
        from kaczmarz_xp._command import main, solve
        finish = solve.finish
        solve.finish = lambda *run: (signal.raise_signal(signal.SIGINT), finish(*run))[1]
        sys.exit(main())
    """
    words = "solve gallery:coherent:300,60,0.9 --random-rhs --method cyclic -o x.npy --json"
    first = subprocess.run([sys.executable, "-c", code, *words.split()], capture_output=True)
    report = json.loads(first.stdout)
    assert first.returncode == 130 and report["message"].endswith(f"--seed {report['seed']}")
    again = command(*shlex.split(report["resume"])[1:], "--maxiter", 0)
    assert json.loads(again.stdout)["residual_norm"] == pytest.approx(report["residual_norm"])


def test_the_curves_of_compare_end_at_the_times_of_its_table(monkeypatch, capsys):
    drawn = []
    monkeypatch.setattr(
        "kaczmarz_xp._compare.comparison.draw", lambda *given: drawn.extend(given[2])
    )
    main(shlex.split("compare gallery:bibd:9,4 --random-rhs --methods rk --plot p.png --json"))
    out, err = capsys.readouterr()
    assert "Timing rk" in err
    for row, curve in zip(json.loads(out)["methods"], drawn, strict=True):
        times = [seconds for _, seconds, _ in curve.points]
        assert times == sorted(times) and times[-1] == pytest.approx(row["seconds"])
