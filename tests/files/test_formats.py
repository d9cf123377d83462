"""Every format reads back what was written, and damage gets one clear line."""

import csv
import gzip
import io
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from support import dense, optional

import kaczmarz_xp as kx
from kaczmarz_xp._files import matrix_market

h5py = optional("h5py")

A = np.array([[1.5, 0, -2.25], [0, 4.0, 0.5], [300.0, 0, 0], [0, -1.0, 7.0]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def write_boeing(path, A, kind=None, b=None):
    """Fields that touch, with D exponents, as Fortran writes them."""
    csc, is_complex = scipy.sparse.csc_array(A), np.iscomplexobj(A)
    kind = kind or ("CUA" if is_complex else "RRA")

    def cards(values, per_line, form):
        fields = [format(value, form).replace("E", "D") for value in values]
        return ["".join(fields[k : k + per_line]) for k in range(0, len(fields), per_line)]

    def reals(values):
        return cards(np.asarray(values, complex if is_complex else float).view(float), 3, "24.16E")

    blocks = [cards(csc.indptr + 1, 5, "2d"), cards(csc.indices + 1, 7, "1d")]
    blocks += [[] if kind[0] in "Pp" else reals(csc.data), [] if b is None else reals(b)]
    header = [
        f"{'A title':72}KEY",
        "".join(f"{count:14}" for count in (sum(map(len, blocks)), *map(len, blocks))),
        f"{kind:14}" + "".join(f"{size:14}" for size in (*A.shape, csc.nnz, 0)),
        f"{'(5I2)':16}{'(7I1)':16}{'(1P,3D24.16)':20}{'(1P,3D24.16)' * (b is not None)}",
        *([] if b is None else [f"{'F':14}{1:14}{0:14}"]),
    ]
    path.write_text("\n".join([*header, *(line for block in blocks for line in block), ""]))


def write_matlab_73(path, A):
    def stored(values):
        return (
            np.rec.fromarrays([values.real, values.imag], names="real,imag")
            if np.iscomplexobj(values)
            else values
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        if scipy.sparse.issparse(A):
            item = file.create_group("A")
            item.update(data=stored(A.data), ir=A.indices.astype("u8"), jc=A.indptr.astype("u8"))
            item.attrs["MATLAB_sparse"] = A.shape[0]
        else:
            item = file.create_dataset("A", data=stored(A.T))
        item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, A):
    with h5py.File(path, "w") as file:
        file["group/matrix"] = A


def market_bytes(A):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, A)
    return stream.getvalue()


def write_tar(path, A, **others):
    with tarfile.open(path, "w:gz") as archive:
        for suffix, array in ({"": A} | others).items():
            member = tarfile.TarInfo(f"../name/name{suffix}.mtx")
            member.size = len(data := market_bytes(array))
            archive.addfile(member, io.BytesIO(data))


csc = scipy.sparse.csc_array
WRITERS = {
    "array.mtx": scipy.io.mmwrite,
    "coordinate.mtx": lambda path, A: scipy.io.mmwrite(path, csc(A)),
    "A.mtx.gz": lambda path, A: path.write_bytes(gzip.compress(market_bytes(csc(A)))),
    "A.tar.gz": lambda path, A: write_tar(path, csc(A), _b=A[:, :1]),
    "A.rb": write_boeing,
    "v4.mat": lambda path, A: scipy.io.savemat(path, {"M": A}, format="4"),
    "v4-sparse.mat": lambda path, A: scipy.io.savemat(path, {"M": csc(A)}, format="4"),
    "v5.mat": lambda path, A: scipy.io.savemat(path, {"M": A, "note": "text"}),
    "problem.mat": lambda path, A: scipy.io.savemat(
        path, {"Problem": {"id": 3, "A": csc(A), "aux": {"C": np.eye(2)}}}, do_compression=True
    ),
    "v73.mat": write_matlab_73,
    "v73-sparse.mat": lambda path, A: write_matlab_73(path, csc(A)),
    "A.h5": write_hdf5,
    "A.npy": np.save,
    "numpy.npz": lambda path, A: np.savez_compressed(path, A=A, b=A[:, 0]),
    "scipy.npz": lambda path, A: scipy.sparse.save_npz(path, csc(A)),
    "A.csv": lambda path, A: np.savetxt(path, A, delimiter=","),
    "A.tsv": lambda path, A: np.savetxt(path, A, delimiter="\t"),
    "A.txt": np.savetxt,
}
NUMBERS = st.floats(-1e200, 1e200, allow_subnormal=False)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=25)
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=5), elements=NUMBERS),
    turn=st.sampled_from([1, 1 - 2j]),
)
def test_round_trip(tmp_path, name, values, turn):
    WRITERS[name](tmp_path / name, values * turn)
    loaded = dense(kx.load(tmp_path / name))
    is_text_vector = name[-3:] in ("csv", "tsv", "txt") and 1 in values.shape
    assert loaded.shape == ((values.size,) if is_text_vector else values.shape)
    assert_allclose(loaded.reshape(values.shape), values * turn, rtol=1e-15)


def test_every_real_file_has_its_recorded_shape(matrices):
    with (matrices / "SOURCES.tsv").open(encoding="utf-8") as stream:
        records = list(csv.DictReader(stream, delimiter="\t"))
    assert records
    for record in records:
        loaded = dense(
            kx.load(
                matrices / record["file"], "sparse_random" if "matjl" in record["file"] else None
            )
        )
        found = "{}x{}".format(*loaded.shape), str(np.count_nonzero(loaded))
        assert found == (record["shape"], record["nnz"]), record["file"]


def test_real_harwell_boeing_values(matrices):
    A, b = (kx.load(matrices / "field/illc1033.rra", name) for name in "Ab")
    assert_allclose(np.linalg.norm(A.toarray(), axis=0), 1, rtol=1e-8)
    assert b[-1] == -29.17049148
    assert kx.load(matrices / "field/qc324.cua").dtype == complex


@pytest.mark.parametrize(
    ("word", "kind", "sign"),
    [("symmetric", "CSA", 1), ("skew-symmetric", "cza", -1), ("hermitian", "CHA", 1)],
)
def test_symmetries(tmp_path, word, kind, sign):
    below = np.tril(np.arange(9).reshape(3, 3) * (1 + 2j), -1)
    lower = below + np.eye(3) * (sign > 0)
    full = lower + sign * (below.conj() if word == "hermitian" else below).T
    write_boeing(tmp_path / "A.rb", lower, kind)
    for name, form in (("array.mtx", full), ("coordinate.mtx", csc(full))):
        scipy.io.mmwrite(tmp_path / name, form, symmetry=word)
    for path in tmp_path.iterdir():
        assert_array_equal(dense(kx.load(path)), full)


def test_patterns_integers_and_right_hand_sides(tmp_path):
    write_boeing(tmp_path / "A.pra", A, "PRA")
    scipy.io.mmwrite(tmp_path / "pattern.mtx", csc(A), field="pattern")
    scipy.io.mmwrite(tmp_path / "integer.mtx", csc((A != 0) * 1))
    for path in tmp_path.iterdir():
        assert_array_equal(dense(kx.load(path)), A != 0)
    write_boeing(tmp_path / "A.rra", A, b=A[:, 0].copy())
    write_tar(tmp_path / "A.tgz", A, _b=A[:, :1])
    scipy.io.hb_write(tmp_path / "scipy.hb", csc(A))
    assert_array_equal(dense(kx.load(tmp_path / "scipy.hb")), A)
    for name in ("A.rra", "A.tgz"):
        assert_array_equal(kx.load(tmp_path / name, "b").ravel(), A[:, 0])
    assert not (tmp_path.parent / "name").exists()


def test_several_candidates_are_listed(tmp_path):
    np.savez(tmp_path / "two.npz", A=A, B=A.T)
    with pytest.raises(ValueError, match=r"two\.npz.*A \(4×3\), B \(3×4\).*name="):
        kx.load(tmp_path / "two.npz")
    with pytest.raises(ValueError, match="no arrays are called 'C'"):
        kx.load(tmp_path / "two.npz", "C")
    assert_array_equal(kx.load(tmp_path / "two.npz", "B"), A.T)


CLEAN = "1.5,0.0,-2.25\n0.0,4.0,0.5\n300.0,0.0,0.0\n0.0,-1.0,7.0\n"
INDEXED = "".join(f"{k},{line}\n" for k, line in enumerate(CLEAN.split()))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode(),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t").encode(),
    "spaces and decimal commas": SEMICOLONS.replace(";", " ").encode(),
    "quoted decimal commas": "".join(
        '"{}"\n'.format(line.replace(";", '","')) for line in SEMICOLONS.split()
    ).encode(),
    "title and header": ("Größe 4 x 3,,\n\nx,y,z\n" + CLEAN).encode("cp1252"),
    "title over spaces": ("Run 3 results\n" + CLEAN.replace(",", "  ")).encode(),
    "pandas": (",0,1,2\n" + INDEXED).encode(),
    "pandas with names": (",x,y,z\n" + INDEXED).encode(),
    "blank lines": ("\n" + CLEAN.replace("\n", "\n\n") + ",,\n").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "fortran": CLEAN.replace("300.0", "3.0D+02").encode(),
    "comments and minus signs": ("# made today\n" + CLEAN.replace("-", "\u2212")).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_as_people_save_it(tmp_path, form):
    (tmp_path / "A.csv").write_bytes(SAVED_AS[form])
    assert_array_equal(kx.load(tmp_path / "A.csv"), A)


@pytest.mark.parametrize("opening", ["", "\ufeffx,y,z\n", "title\n\n,x,y\n"])
@pytest.mark.parametrize("last", ["1.0,2.0,3.0", "1.0,2.0,0.3D1"])
def test_large_text_reads_like_small(tmp_path, opening, last):
    (tmp_path / "A.csv").write_text(opening + CLEAN * 2000 + last, encoding="utf-8")
    expected = np.vstack([np.tile(A, (2000, 1)), [1, 2, 3]])
    assert_array_equal(kx.load(tmp_path / "A.csv"), expected[:, int("title" in opening) :])


@pytest.mark.parametrize(
    "text", ["1+2i,-3.5j\n4,1e2-1e-1I", "(1+2j) -3.5i\n4 100 - 0.1i", "1 + 2i;0-3,5j\n4;1D2-0,1j"]
)
def test_complex_text(tmp_path, text):
    (tmp_path / "A.txt").write_text(text)
    assert_array_equal(kx.load(tmp_path / "A.txt"), [[1 + 2j, -3.5j], [4, 100 - 0.1j]])


@pytest.mark.parametrize(
    ("text", "message", "answer", "expected"),
    [
        ("1,05\n2,5", "line 1.*two columns or one number", {"decimal": ","}, [1.05, 2.5]),
        ("1,234\t5\n6\t7", "line 1.*decimals or thousands", {"decimal": ","}, [[1.234, 5], [6, 7]]),
        ("0,1,2\n" + CLEAN, "line 1.*may be a header", {"header": True}, A),
        (INDEXED, "line 1.*may be an index", {"index": True}, A),
    ],
)
def test_ambiguous_text_asks(tmp_path, text, message, answer, expected):
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        kx.load(tmp_path / "A.csv")
    assert_array_equal(kx.load(tmp_path / "A.csv", **answer), expected)


def test_matrix_market_that_scipy_would_misread(tmp_path):
    text = BANNER + "% note\n\n2 2 2\n1 1 1.5D+02\n\n2 2 +1.0-100 "
    for encoding in ("ascii", "utf-8-sig", "utf-16"):
        (tmp_path / "A.mtx").write_text(text, encoding, newline="\r\n")
        assert_array_equal(dense(kx.load(tmp_path / "A.mtx")), np.diag([150, 1e-100]))


@pytest.mark.parametrize(
    "numeral", ["-.5e+1", "-5.", "-0.5D1", "1.5.2", "1e2e3", "1-2", "1e", "-", "1,5", "1 2", "\0"]
)
@pytest.mark.parametrize("line", [0, 26_214, 104_857, 119_999])
def test_the_kernel_checks_large_matrix_market_files_alike(tmp_path, monkeypatch, numeral, line):
    monkeypatch.setattr(matrix_market, "_WORTH_A_KERNEL", 0)
    lines, tidied = ["0.25"] * 120_000, []
    lines[line] = numeral
    monkeypatch.setattr(matrix_market, "_tidy", lambda text: tidied.append(text) or 1 / 0)
    (tmp_path / "A.mtx").write_text(
        BANNER.replace("coordinate", "array") + "120000 1\n" + "\n".join([*lines, ""])
    )
    loaded = load_or_refuse(tmp_path / "A.mtx")
    if numeral in ("-.5e+1", "-5."):
        assert (loaded[line, 0], loaded.sum()) == (-5, 119_999 / 4 - 5)
    else:
        assert loaded is None
        assert tidied or numeral == "\0"


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("A.csv", "1,2,3\n4,,6", "line 2, column 2: the cell is empty"),
        ("A.csv", ",2,3\n4,5,6", "line 1, column 1: the cell is empty"),
        ("A.csv", "x,y,z\n1,2,\n4,5,", "line 2, column 3: the cell is empty"),
        ("A.tsv", "1\t\t3\n4\t\t6", "line 1, column 2: the cell is empty"),
        ("A.csv", "x,2,3\n4,5,6", "line 1, column 1: 'x' is not a number"),
        ("A.csv", "about 1.5\n4\n5", "line 1 has 2"),
        ("A.csv", "NA\n4\n5", "line 1, column 1: 'NA' is not a number"),
        ("A.csv", "1_0,2,3\n4,5,6", "'1_0' is not a number"),
        ("A.csv", "1,2,3\n4,5", "line 2: it has 2 cells, but line 1 has 3"),
        pytest.param("A.csv", CLEAN * 2000 + "1,,3", "line 8001, column 2", id="large"),
        ("A.csv", "only words", "no numbers"),
        ("A.csv", "", "it is empty"),
        ("A.csv", BANNER + "1 1 1\n1 1 1\n", "promises plain text, but it holds Matrix Market"),
        ("A.npy", CLEAN, "promises NumPy .npy, but it holds plain text"),
        ("A.mat", b"\x89PNG\r\n\x1a\n\0\0", "promises MATLAB"),
        ("A.mtx", BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a number"),
        ("A.mtx", BANNER + "2 2 1\n1 1 1.5.2\n", "line 3: '1.5.2' is not a number"),
        ("A.mtx", BANNER + "2 2 1\n1 1 1e2e3\n", "line 3: '1e2e3' is not a number"),
        ("A.mtx", BANNER + "2 2 1\n1 1 1 2\n", "line 3: expected 3 numbers, got 4"),
        ("A.mtx", BANNER + "2 2 1\n1 3 1\n", "line 3: index 3 lies outside"),
        ("A.mtx", BANNER + "2 2 2\n1 1 1\n", "cut short"),
        ("A.mtx", BANNER.replace("real", "integer") + "2 2 1\n1 1 1.5\n", "not a whole number"),
        (
            "A.mtx",
            BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n",
            "both triangles",
        ),
        ("A.mtx", BANNER + "9 9 99999999999999\n1 1 1\n", "more than this machine's"),
        ("A.mtx", BANNER + "99999999999999 9 1\n1 1 1\n", "more than this machine's"),
        (
            "A.rua",
            "title\n3 1 1 1\nRUA 9 9 99999999999999\n(1I1) (1I1) (1E9.1)\n1",
            "more than this",
        ),
        ("A.npy", npy_header((10**7, 10**7)), "cut short"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        kx.load(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "A.npy", np.array([Trap()]))
    np.savez(tmp_path / "A.npz", A=np.array([Trap()]))
    for name in ("A.npy", "A.npz"):
        with pytest.raises(ValueError, match=r"pickled|no numeric array"):
            kx.load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", ["A.mtx.gz", "A.tar.gz", "problem.mat", "numpy.npz", "scipy.npz"])
def test_archives_stop_at_the_expansion_limit(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name, np.ones((60, 50)))
    monkeypatch.setenv("KACZMARZ_XP_MAX_EXPANSION", "10000")
    with pytest.raises(ValueError, match=r"past the limit of 9\.77 KiB"):
        kx.load(tmp_path / name)


def test_claims_within_containers_are_refused_before_allocating(tmp_path):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file.create_dataset("A", (10**7, 10**7), "f8", chunks=(9, 9))
    with zipfile.ZipFile(tmp_path / "A.npz", "w") as archive:
        archive.writestr("A.npy", npy_header((10**7, 10**7)))
    for name in ("A.h5", "A.npz"):
        with pytest.raises(ValueError, match=r"more than this machine's|cut short"):
            kx.load(tmp_path / name)


def load_or_refuse(path):
    try:
        return dense(kx.load(path))
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
        assert "\n" not in str(error)
        return None


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name[-3:] not in ("csv", "tsv", "txt")]
)
def test_a_truncated_file_is_refused_or_still_whole(tmp_path, name):
    WRITERS[name](path := tmp_path / name, A)
    data = path.read_bytes()
    for length in range(0, len(data), 1 + len(data) // 400):
        path.write_bytes(data[:length])
        loaded = load_or_refuse(path)
        assert loaded is None or np.array_equal(loaded, A), length


@pytest.mark.parametrize(
    "name", ["array.mtx", "coordinate.mtx", "A.rb", "A.csv", "A.txt", "A.tar.gz", "A.npy"]
)
def test_a_mutated_file_is_refused_or_a_matrix(tmp_path, name, rng):
    WRITERS[name](path := tmp_path / name, A)
    data, refusals = path.read_bytes(), 0
    for _ in range(400):
        at, mark = rng.integers(len(data)), bytes([rng.choice(list(b'09 \n.,;-+eD%"\0\xff(P'))])
        path.write_bytes(data[:at] + mark * rng.integers(3) + data[at + rng.integers(3) :])
        loaded = load_or_refuse(path)
        refusals += loaded is None
        assert loaded is None or loaded.dtype.kind in "ifc"
    assert 0 < refusals < 400
