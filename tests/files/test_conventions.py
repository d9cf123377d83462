"""Files whose numbers or bytes stand for something else: read rightly, or refused by name."""

import io
import struct

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from support import optional

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("form", ["fixed", "table"])
@pytest.mark.filterwarnings("ignore")
def test_a_frame_of_pandas_is_refused(form):
    optional("tables")
    frame = optional("pandas").DataFrame({"a": [1.5, 2.5], "n": [1, 5], "c": [0.1, 0.7]})
    frame.to_hdf("f.h5", key="df", format=form)
    with pytest.raises(ValueError, match=r"pandas\.read_hdf"):
        kx.load("f.h5")


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("i2", {}),
        ("i4", {"missing_value": np.int32(30)}),
        ("i1", {"_Unsigned": "true", "scale_factor": 0.5, "_FillValue": np.int8(-1)}),
        ("i2", {"scale_factor": np.float32(0.1), "add_offset": np.float32(3)}),
        ("i2", {"valid_range": np.int16([0, 40]), "scale_factor": 2.0}),
        ("f8", {"valid_max": 40.0}),
        (">f4", {"valid_min": np.float32(0), "_FillValue": np.float32(-999.9)}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_netcdf_variables_are_read_as_netcdf4_reads_them(dtype, attributes):
    netcdf, attributes = optional("netCDF4"), dict(attributes)
    with netcdf.Dataset("a.nc", "w") as file:
        for name, length in (("m", 3), ("n", 2)):
            file.createDimension(name, length)
        settings = {"fill_value": attributes.pop("_FillValue", None)}
        settings["endian"] = "big" if ">" in dtype else "native"
        variable = file.createVariable("v", dtype, ("m", "n"), **settings)
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[:2] = [[10, -56], [100, 30]]
    with netcdf.Dataset("a.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[2]).all()
    for lazy in (False, True):
        assert_allclose(kx.load("a.nc", lazy=lazy), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"MATLAB_class": "table"}, "MATLAB table.*table2array"),
        ({"MATLAB_class": "datetime"}, "MATLAB datetime"),
        ({"OCTAVE_NEW_FORMAT": 1}, "Octave"),
        ({"encoding-type": "categorical"}, "AnnData"),
    ],
)
@pytest.mark.parametrize("is_group", [False, True])
def test_other_conventions_in_hdf5(attributes, message, is_group):
    with optional("h5py").File("a.h5", "w") as file:
        file["T/codes" if is_group else "T"] = np.ones((2, 3), "u4")
        file["T"].attrs.update(attributes)
    with pytest.raises(ValueError, match=message):
        kx.load("a.h5")


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def opening(kind, shape, name):
    sizes = element(5, struct.pack("<ii", *shape))
    return element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name)


def matlab_object(name, kind):
    handle = opening(13, (6, 1), b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle))


def workspace(*elements, **variables):
    scipy.io.savemat(stream := io.BytesIO(), variables)
    return stream.getvalue() + b"".join(elements)


def test_objects_in_a_workspace(here):
    objects = matlab_object(b"title", b"string"), matlab_object(b"T", b"table")
    (here / "w.mat").write_bytes(workspace(*objects, A=np.eye(3), b=np.ones((3, 1))))
    assert_array_equal(kx.load("w.mat"), np.eye(3))
    with pytest.raises(ValueError, match="MATLAB table"):
        kx.load("w.mat", "T")


def test_a_double_that_matlab_has_stored_in_fewer_bytes(here):
    small = element(14, opening(6, (1, 2), b"A") + element(2, bytes([100, 200])))
    parts = b"".join(element(5, struct.pack("<2i", *own)) for own in ((7, 8), (1, 2)))
    whole = element(14, opening(6 | 0x800, (1, 2), b"Z") + parts)
    (here / "a.mat").write_bytes(workspace(small, whole, n=np.int16([[3, 4]]), s={"z": [[1j, 2]]}))
    expected = {"A": [100.0, 200], "Z": [7 + 1j, 8 + 2j], "n": np.int16([3, 4]), "s.z": [1j, 2]}
    for name, values in expected.items():
        assert_array_equal(kx.load("a.mat", name), np.array([values]), strict=True)


TABLE = "вода,свет,y\n" + "".join(f"{k},{k * k % 7 + 0.5},{3 * k + 0.25}\n" for k in (2, 9, 4, 7))


@pytest.mark.parametrize("repeats", [1, 3000])
@pytest.mark.parametrize("encoding", ["cp1251", "utf-16-be", "utf-16", "utf-8-sig", "koi8_r"])
def test_names_follow_the_mark_or_the_encoding(here, encoding, repeats):
    text = TABLE + TABLE.partition("\n")[2] * (repeats - 1)
    (here / "t.csv").write_bytes(text.encode(encoding))
    has_mark = encoding in ("utf-16", "utf-8-sig")
    column = kx.load("t.csv", columns="вода", encoding="cp1252" if has_mark else encoding)
    assert_array_equal(column, [2, 9, 4, 7] * repeats)
    if not has_mark:
        with pytest.raises(ValueError, match="--encoding"):
            kx.load("t.csv", columns="вода")
    if encoding != "utf-16-be":
        assert kx.load("t.csv").shape == (4 * repeats, 3)


def test_saved_names_are_never_garbled_in_silence(here, capsys):
    (here / "t.csv").write_bytes(TABLE.encode("cp1251"))
    words = ["solve", "t.csv", "--target", "y", "-o", "f.csv"]
    assert main(words) == 0 and "--encoding" in capsys.readouterr().err
    assert main([*words, "--encoding", "cp1251"]) == 0 and not capsys.readouterr().err
    assert "вода" in (here / "f.csv").read_text("utf-8")
    (here / "t.csv").write_bytes(b"# 20 \xb0C\n" + TABLE.encode())
    assert main(words) == 0 and "вода" in capsys.readouterr().out
    assert main([*words, "--encoding", "rot13"]) == 2


@pytest.mark.parametrize("rows", ["€1,5\n€2,6\n€3,8\n", "1\xa0200,5\n1\xa0300,6\n"])
def test_a_number_that_does_not_decode_is_no_label(here, rows):
    (here / "t.csv").write_bytes(("p,q\n" + rows).encode("cp1252"))
    with pytest.raises(ValueError, match=r"--encoding|--columns"):
        kx.load("t.csv")


def test_the_minus_sign_is_one_in_numbers_only(here):
    (here / "t.csv").write_text("x,rate (s−1)\n−1.5,2.5e−1\n2.5,−4.5\n", "utf-8")
    assert_array_equal(kx.load("t.csv", columns=["x", "rate (s−1)"]), [[-1.5, 0.25], [2.5, -4.5]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_manifest_keeps_its_strings(here, encoding):
    (here / "T−20.csv").write_bytes(TABLE.encode("cp1251"))
    job = '[[jobs]]\r\nmatrix = "T−20.csv"\r\ntarget = "вода"\r\nencoding = "cp1251"\r\n'
    (here / "j.toml").write_bytes(job.encode(encoding))
    assert main(["batch", "j.toml", "-o", "out"]) == 0


def test_a_unit_may_be_a_dash_but_a_named_row_may_not_lack_its_numbers(here):
    (here / "t.csv").write_text("T,p,y\nK,bar,-\n1.5,1,2.5\n2.5,4,3.1\n3.5,3,2.2\n")
    assert_array_equal(kx.load("t.csv", columns="y"), [2.5, 3.1, 2.2])
    (here / "t.csv").write_text("name,p,y\nfirst,-,-\nsecond,1,2.5\nthird,4,3.1\n")
    with pytest.raises(ValueError, match="line 2"):
        kx.load("t.csv", columns="y")


def test_matrix_market_without_a_banner_and_boeing_without_a_matrix(here):
    (here / "a.mtx").write_text("3 3 2\n1 1 5\n2 2 7\n")
    with pytest.raises(ValueError, match="triplets=True"):
        kx.load("a.mtx")
    assert_array_equal(kx.load("a.mtx", triplets=True).toarray(), np.diag([5, 7, 0]))
    (here / "b.rb").write_text("title\nrhsrd KEY  r   3   1   3\n(3E10.1)\n 1.0 2.0 3.0\n")
    with pytest.raises(ValueError, match="supplementary vectors"):
        kx.load("b.rb")
