"""Tables are read without guessing, and what a refusal advises works."""

import csv
import io
import json
import lzma
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import optional

import kaczmarz_xp as kx
from kaczmarz_xp._command import main
from kaczmarz_xp._files import sources

h5py = optional("h5py")

ROWS = "1,5,17\n2,3,13\n4,7,29\n6,1,15\n"
"""y = 2a + 3b."""
SHOPS = "shop,a,b,y\nAsh,1,5,17\nElm,2,3,13\nOak,4,7,29\nFir,6,1,15\n"
FIT = "--target y --columns a,b"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(capsys):
    def call(words, **files):
        for name, text in files.items():
            Path(name).write_text(text, encoding="utf-8")
        main(["solve", *shlex.split(words), "-o", "x.npy", "--json"])
        report = json.loads(capsys.readouterr().out)
        return report | ({} if report["status"] == "error" else {"x": np.load("x.npy")})

    return call


def advised(message):
    return re.search(r"pass \w+=.* \((--.*)\)$", message)[1].split(" or ")


def assert_fits(report, rows=4):
    assert report["status"] == "converged", report["message"]
    assert report["inputs"]["A"]["shape"] == [rows, 2]
    assert_allclose(report["x"], [2, 3], atol=1e-7)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# a,b,y\n" + ROWS, "--target y"),
        ("% a b y\n" + ROWS.replace(",", " "), "--target y"),
        ("# for y\n# a b y\n" + ROWS.replace(",", " "), FIT),
        ("# we fit y\ny b a\n17 5 1\n13 3 2\n29 7 4\n15 1 6", FIT),
        ("% fat,b,y\n" + ROWS, "--target y --columns '% fat' b"),
        ("# of cars,b,y\n" + ROWS, "--target y --columns '# of cars' b"),
        ("a,b,y\nm,1/s,kg\n" + ROWS, "--target y"),
        ("a,b,y\n1/m,-,[kg]\n" + ROWS, "--target y"),
        ("In,In,Out\na,b,y\n" + ROWS, "--target y"),
        ("In,,Out\na,b,y\n" + ROWS, FIT),
        ("Rows,4\n" + SHOPS, "--target y"),
        ("a,b,y\n#9,9,9\n" + ROWS, "--target y"),
        (SHOPS.replace(",", "\t").replace("Fir", "New York"), "--target y"),
        (SHOPS.replace("Fir", '"Fir,\nthe ""old"" one"'), "--target y"),
        ('"a\n(m)",b,y\n' + ROWS, "--target y"),
        ("a,b,y,note\n1,5,17,dry\n2,3,13,\n4,7,29,a|b\n6,1,15,wet; redo", FIT),
        ('a,b,y,note\n1,5,17,dry\n2,3,13,"\n4,7,29,"\n6,1,15,5" pipe', FIT),
        (",a,b,y,w\nAsh,1,5,17,\nElm,2,3,13,\nOak,4,7,29,5\nFir,6,1,15,6", FIT),
        ("Ash,1,5,17,\nElm,2,3,13,\nOak,4,7,29,5\nFir,6,1,15,6", "--target 4 --columns 2-3"),
        ("a,b,y,2020\nm,s,kg,1\n" + ROWS.replace("\n", ",0\n"), FIT),
        ("a\tb\ty\n1 000\t5\t2 015\n2\t3\t13\n4\t7\t29\n6\t1\t15", "--target y"),
        ("a;b;y\n1.000,5;5;2.016\n2;3;13\n4;7;29\n6;1;15", "--target y"),
        ('a,b,y\n"1,000.5",5,"2,016"\n2,3,13\n4,7,29\n6,1,15', "--target y"),
        ("a;b;y\n1'000;5;2'015\n2;3;13\n4;7;29\n6;1;15", "--target y"),
        ("a,b,y\n0.125,1.125,3.625\n2,3,13\n4,7,29\n6,1,15", "--target y"),
    ],
)
def test_ordinary_tables(solve, text, options):
    assert_fits(solve(f"table {options}", table=text))


@pytest.mark.parametrize(
    ("text", "options", "right", "rows"),
    [
        (SHOPS.replace("Ash", "#1001").replace("Elm", "#1002"), "", "--no-comments", 4),
        (SHOPS.replace("Elm", "% fat"), "", "--no-comments", 4),
        (SHOPS + "# Yew,9,9,9", "", "--comments", 4),
        (SHOPS + "Total,13,16,75", "", "--totals", 4),
        (SHOPS + "Mean,3,4,19", "--columns a,b", "--totals", 4),
        (SHOPS + "Everyone,13,16,74", "", "--totals", 4),
        (SHOPS + "Total,1,1,5", "", "--no-totals", 5),
        ("a,b,y\n" + ROWS + "13,16,74", "", "--totals", 4),
        ("a,b,y\n" + ROWS + "Total,16,74", "", "--totals", 4),
        ("a;b;y\n300;1;603\n450;2;906\n1.200;4;2.412", "", "--decimal ,", 3),
        ("a\tb\ty\n300\t1\t603\n450\t2\t906\n1.200\t4\t2.412", "", "--decimal ,", 3),
        ('a,b,y\n300,1,603\n450,2,906\n"1,200",4,"2,412"', "", "--decimal .", 3),
        ("index,b,y\n1.5,5,18\n2,3,13\n4,7,29", "", "--no-index", 3),
        ("pipe ID,b,y\n" + ROWS, "", "--no-index", 4),
        ("a,bore_id,y\n" + ROWS, "", "--columns a,bore_id", 4),
        ("a,tag ID,b,y\n1,70,5,17\n2,31,3,13\n4,55,7,29", "", "--columns a,b", 3),
        ("1,5,17,a; b\n2,3,13,c; d", "--target 3 --columns 1,2", "--delimiter ,", 2),
        ("a a,day,b,y\n1,2020-01-01,5,17\n2,2020-01-02,3,13", "", "--columns 'a a,b'", 2),
        ('-a,kind,"b,c",y\n1,x,5,17\n2,x,3,13', "", "--columns 1,3", 2),
        ("3,kind,1,y\n1,x,5,17\n2,x,3,13", "", "--columns 3,1", 2),
    ],
)
def test_a_doubt_is_settled_by_each_option_that_it_advises(solve, text, options, right, rows):
    words = f"table --target y {options}"
    answers = advised(solve(words, table=text)["message"])
    assert right in answers
    assert_fits(solve(f"{words} {right}"), rows)
    for answer in answers:
        report = solve(f"{words} {answer}")
        assert report["status"] == "converged", report["message"]


@pytest.mark.parametrize(
    ("text", "answer", "expected"),
    [
        ("1 300\t2 600\n1 450\t2 900", {"delimiter": "tab"}, [[1300, 2600], [1450, 2900]]),
        (
            "1 300\t2 600\n1 450\t2 900",
            {"delimiter": "space"},
            [[1, 300, 2, 600], [1, 450, 2, 900]],
        ),
        ("y\n1 300\n2 600", {"delimiter": "tab"}, [1300, 2600]),
        ("-0,5\n2,25", {"decimal": ","}, [-0.5, 2.25]),
        ("control,1,2\ns1,3,4\ns2,5,7", {"header": False}, [[1, 2], [3, 4], [5, 7]]),
    ],
)
def test_the_same_questions_in_python(text, answer, expected):
    Path("table").write_text(text)
    with pytest.raises(ValueError, match=f"pass {''.join(answer)}="):
        kx.load("table")
    assert_array_equal(kx.load("table", **answer), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,y\n1,5,17\n2,NaN,13\n4,7,29", "line 3, column 2: 'NaN' is not a finite"),
        ("a,b,y\n" + ROWS * 2000 + "\n2,1,inf", "line 8003, column 3: 'inf' is not a finite"),
        ("a,y\n5%,10\n7%,14", "line 2, column 1: '5%' is a percentage"),
        (SHOPS.replace("1,5,17", "1,,17"), "line 2, column 3: the cell is empty"),
        (SHOPS.replace("1,5,17", ",,"), "line 2, column 2: the cell is empty"),
        ("a,kind,b,y\n1,x,5,17\n2,x,,13", "line 2, column 2: 'x' is not a number"),
        ("1.5 1:0.5 2:3\n2 1:1 3:4\n", "LIBSVM"),
        ("PAR1\x15\x04\0", "Parquet table: convert it with pandas.read_parquet"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_names_its_cause_and_no_option_that_would_fail(solve, text, cause):
    message = solve("table --target y", table=text)["message"]
    assert cause in message and "--" not in message


def test_a_long_table_is_held_to_the_same_rules():
    Path("A.csv").write_text("a;b\n" + "300;450\n" * 9000 + "1.200;7")
    with pytest.raises(ValueError, match=r"line 9002: the point in '1\.200'"):
        kx.load("A.csv")
    Path("A.csv").write_text("a,b\n" + "300,450\n" * 9000 + "2700000,4050000")
    with pytest.raises(ValueError, match="totals="):
        kx.load("A.csv")
    assert kx.load("A.csv", totals=True).shape == (9000, 2)


def test_the_length_of_a_vector_settles_its_rows_but_not_its_points(solve):
    assert_fits(solve("A b", A="1,5\n2,3\n4,7\n6,1", b="Ash,17\n#2,13\nOak,29\nFir,15\nSum,74"))
    message = solve("A b", A="500,5;0\n0;400", b="1.001\n1.200")["message"]
    assert advised(message) == ["--rhs-decimal .", "--rhs-decimal ,"]
    assert_fits(solve("A b --rhs-decimal ,"), 2)
    assert "b: line 2, column 1: 'nan'" in solve("A b", b="1\nnan")["message"]
    assert "--" not in solve("A b --weights w", b="1\n2", w="1.200\n300")["message"]


CELLS = st.text(" ,;|\t\"'#%abc\n", max_size=6).filter(lambda text: "\n\n" not in text)


@settings(max_examples=150)
@given(notes=st.lists(CELLS, min_size=4, max_size=4), mark=st.sampled_from(",;|\t"))
def test_an_unused_column_may_hold_anything(notes, mark):
    rows = [[*row.split(","), note] for row, note in zip(ROWS.split(), notes, strict=True)]
    with Path("t.csv").open("w", newline="") as stream:
        csv.writer(stream, delimiter=mark).writerows([["a", "b", "y", "note"], *rows])
    expected = np.loadtxt(io.StringIO(ROWS), delimiter=",")
    assert_array_equal(kx.load("t.csv", columns=["a", "b", "y"]), expected)


def test_no_other_array_stands_in_for_one_that_cannot_be_read(solve):
    b, cells = np.ones(3), np.array([[1.0], [2.0, 3.0]], object)
    np.savez("A.npz", A=np.array(scipy.sparse.eye_array(3), object), b=b)
    np.savez("K.npz", K=cells, f=b)
    scipy.io.savemat("A.mat", {"A": cells, "b": b})
    with h5py.File("A.h5", "w") as file:
        file.update(A=np.zeros(3, "f8,i4"), b=b)
    for name in "A.npz", "A.mat", "A.h5":
        assert "A must hold numbers" in solve(name)["message"]
    assert "K cannot be read" in solve("K.npz --random-rhs")["message"]
    np.savez("b.npz", b=b)
    assert "no matrix beside it" in solve("b.npz")["message"]
    np.savez("notes.npz", data=np.eye(3), notes=cells)
    assert_array_equal(kx.load("notes.npz"), np.eye(3))


def test_packed_hdf5_numbers_are_unpacked():
    with h5py.File("A.h5", "w") as file:
        file.update(packed=[[10, -999], [30, 40]], full=[[1, 2], [3, 4]])
        file["packed"].attrs.update(scale_factor=0.5, add_offset=1.0, _FillValue=-999)
        file["full"].attrs["_FillValue"] = -999
    with pytest.warns(UserWarning, match="attributes scale it"):
        assert_array_equal(kx.load("A.h5", "packed", lazy=True), [[6, np.nan], [16, 21]])
    assert isinstance(kx.load("A.h5", "full", lazy=True), h5py.Dataset)


def workbook(rows, **cells):
    book = optional("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save("A.xlsx")
    return "A.xlsx"


@pytest.mark.parametrize("places", ["C1 C2", "A1 A2", "A1 B1", "A3 B3"])
def test_formulas_without_saved_values_do_not_vanish(places):
    with pytest.raises(ValueError, match="formula has no saved value"):
        kx.load(workbook([[1, 2], [3, 5]], **dict.fromkeys(places.split(), "=1+1")))


def test_formulas_give_their_saved_values():
    with (
        zipfile.ZipFile(workbook([[1, "=A1*2"], [3, 5]])) as old,
        zipfile.ZipFile("B.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/|></v)>", b"</f><v>2</v>", old.read(name)))
    assert_array_equal(kx.load("B.xlsx"), [[1, 2], [3, 5]])


def test_a_decimal_mark_applies_only_to_the_text_in_a_sheet():
    path = workbook([[1.125, "1.200"], [2.5, 300]])
    with pytest.raises(ValueError, match="decimal="):
        kx.load(path)
    assert_array_equal(kx.load(path, decimal=","), [[1.125, 1200], [2.5, 300]])


def test_a_far_cell_is_refused_before_the_sheet_is_filled_out():
    with pytest.raises(ValueError, match="line 1, column 16384"):
        kx.load(workbook([[1, 2]] * 700, XFD1="a note"))


@pytest.mark.parametrize("packing", ["xz", "zip"])
@pytest.mark.parametrize(("line", "limit"), [("a,1,2\n", 9000), ("1,2\n", 90_000)])
def test_cells_are_counted_as_they_are_unpacked(monkeypatch, packing, line, limit):
    monkeypatch.setattr(sources, "_CELL_LIMITS", {False: (90_000, 1), True: (9000, 1)})
    rows = 50_000 if limit > 9000 else 9000
    if packing == "xz":
        Path("A.xz").write_bytes(lzma.compress(line.encode() * rows))
    else:
        with zipfile.ZipFile("A.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("A.csv", line * rows)
    with pytest.raises(ValueError, match=f"over {limit} cells.*{sources.LIMIT_VARIABLE}"):
        kx.load(f"A.{packing}")
    monkeypatch.setenv(sources.LIMIT_VARIABLE, "1000000")
    assert kx.load(f"A.{packing}").shape == (rows, 2)


def test_a_name_stays_text_at_any_separator():
    Path("t.csv").write_text('a;=1+1,"x; @SUM(1)",y\n' + ROWS)
    assert main(["solve", "t.csv", "--target", "y", "-o", "fit.csv"]) == 0
    for mark in ",;":
        rows = csv.reader(Path("fit.csv").read_text().splitlines(), delimiter=mark)
        assert not [cell for row in rows for cell in row if cell.strip().startswith(("=", "@"))]


def test_a_preconditioner_from_a_file(solve):
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(50, 50)).toarray()
    np.savez("system.npz", A=A, b=A @ np.arange(50), N=np.linalg.inv(A))
    report = solve("system.npz --name A --preconditioner system.npz --preconditioner-name N")
    assert report["iterations"] <= 2 and "preconditioner" in report["stages"][0]["name"]
    assert_allclose(report["x"], np.arange(50), atol=1e-6)
