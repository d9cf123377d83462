"""Matrices on disk."""

import json
import os
import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from support import assert_solves, nearest_solution, optional, sparse_system

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

h5py = optional("h5py")

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


class Counting(h5py.Dataset):
    rows_read = 0

    def __getitem__(self, key):
        block = super().__getitem__(key)
        self.rows_read += len(block)
        return block


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("kaczmarz_xp._matrices.streamed.BLOCK_BYTES", 100_000)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("method", ["auto", "gmirk", "rk", kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("suffix", [".npy", ".h5"])
def test_stored_matrices(tmp_path, method, suffix, rng):
    A, path = rng.integers(-9, 9, (5000, 6), dtype=np.int16), tmp_path / f"A{suffix}"
    if suffix == ".npy":
        np.save(path, A)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=A, chunks=(700, 6), compression="gzip")
    stored, x = kx.load(path, lazy=True), rng.standard_normal((6, 2))
    assert isinstance(stored, np.memmap | h5py.Dataset)
    assert_solves(result := kx.solve(stored, A @ x, method=method, rng=0), result.x, x)
    b = rng.standard_normal(5000) + A[:, 0]
    assert_solves(
        result := kx.lstsq(stored, b, gram_budget=1000), result.x, np.linalg.lstsq(A, b)[0]
    )


@pytest.mark.usefixtures("small_blocks")
def test_a_tall_system_takes_two_passes_and_little_memory(tmp_path):
    A = kx.gallery.coherent(20_000, 100, 0.5)
    b = A @ np.arange(100.0)
    kx.solve(A, b)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        stored = Counting(file.create_dataset("A", data=A).id)
        tracemalloc.start()
        result = kx.solve(stored, b)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_solves(result, result.x, np.arange(100.0))
    assert stored.rows_read == 2 * 20_000 + 200
    assert peak < A.nbytes / 5


def save_csr(path, A, form):
    if form == "npz":
        return scipy.sparse.save_npz(path := path.with_suffix(".npz"), A, compressed=False) or path
    with h5py.File(path := path.with_suffix(".h5ad"), "w") as file:
        group, layout = file.create_group("X"), f"{A.format}_matrix"
        group.attrs["encoding-type"] = layout if form == "hdf5" else np.bytes_(layout)
        group.attrs["shape"] = A.shape
        for name in ("data", "indices", "indptr"):
            part = getattr(A, name)
            if form == "packed":
                group.create_dataset(name, data=part, chunks=(50,), compression="gzip")
            else:
                group[name] = part.astype(part.dtype.newbyteorder(">")) if form == "big" else part
    return path


FORMS = ["npz", "hdf5", "packed", "big"]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "cyclic", "mirk", kx.GMIRK(candidates=90)], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_csr_on_disk(tmp_path, form, method, dtype, rng):
    A, b = sparse_system(9000, 30, dtype)
    stored = kx.load(save_csr(tmp_path / "A", A, form), lazy=True)
    assert not scipy.sparse.issparse(stored) and (stored.shape, stored.nnz) == (A.shape, A.nnz)
    result = kx.solve(stored, b, method=method, rng=0, gram_budget=10**5)
    assert_solves(result, result.x, nearest_solution(A, b))
    b = b + rng.standard_normal(9000).astype(dtype)
    assert_solves(result := kx.lstsq(stored, b, gram_budget=0), result.x, nearest_solution(A, b))


def test_csr_on_disk_still_serves_as_a_scipy_array(tmp_path):
    A, x = sparse_system(50, 7)[0], np.arange(7.0)
    stored = pickle.loads(pickle.dumps(kx.load(save_csr(tmp_path / "A", A, "npz"), lazy=True)))
    for use in (
        lambda A: A @ x,
        lambda A: np.ones(50) @ A,
        lambda A: A[[9, 2, 2]].toarray(),
        lambda A: A[40:3:-3].toarray(),
        lambda A: (2 * A).T.toarray(),
        lambda A: A[:, 1:3].toarray(),
    ):
        np.testing.assert_array_equal(use(stored), use(A))


@pytest.mark.usefixtures("small_blocks")
def test_csr_on_disk_is_never_held_whole(tmp_path):
    A, b = sparse_system(20_000, 3000, per_row=100)
    path = save_csr(tmp_path / "A", A, "npz")
    kx.solve(kx.load(path, lazy=True), b, gram_budget=10**6)
    tracemalloc.start()
    result = kx.solve(kx.load(path, lazy=True), b, gram_budget=10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.linalg.norm(A @ result.x - b) <= 1e-8 * np.linalg.norm(b)
    assert peak < A.data.nbytes / 4


def test_what_cannot_be_streamed_says_why(tmp_path):
    A = sparse_system(50, 7)[0]
    scipy.sparse.save_npz(packed := tmp_path / "packed.npz", A)
    np.savetxt(text := tmp_path / "A.csv", A.toarray())
    for path, why in (
        (packed, "compressed=False"),
        (save_csr(tmp_path / "A", A.tocsc(), "npz"), "csc form"),
        (save_csr(tmp_path / "A", A.tocsc(), "big"), "by columns"),
        (text, "only from a plain .npy"),
    ):
        with pytest.warns(UserWarning, match=f"loaded whole.*{why}") as caught:
            assert abs(kx.load(path, lazy=True) - A).max() < 1e-15
        assert caught[0].filename == __file__


@pytest.mark.parametrize("form", [*FORMS, "npy", "dense hdf5"])
def test_a_file_that_ends_early_names_its_part(tmp_path, form):
    A, b = sparse_system(3000, 7)
    if form == "npy":
        np.save(path := tmp_path / "A.npy", A.toarray())
    elif form == "dense hdf5":
        with h5py.File(path := tmp_path / "A.h5", "w") as file:
            file["A"] = A.toarray()
    else:
        path = save_csr(tmp_path / "A", A, form)
    stacked = kx.vstack([A, kx.load(path, lazy=True)])
    os.truncate(path, path.stat().st_size // 3)
    with pytest.raises(ValueError, match=f"part 1 .*{path.name} ends early"):
        kx.solve(stacked, np.r_[b, b])
    with pytest.raises(ValueError, match="copy"):
        kx.load(shutil.copy(path, path.with_stem("copy")), lazy=True)


@pytest.mark.parametrize("engine", ["numba", "portable"])
@pytest.mark.parametrize("index", [-1, 7])
def test_wrong_indices_on_disk_are_refused(tmp_path, engine, index):
    A, b = sparse_system(50, 7)
    A.indices[60] = index
    stored = kx.load(save_csr(tmp_path / "A", A, "npz"), lazy=True)
    with pytest.raises(ValueError, match="indices"):
        kx.solve(stored, b, engine=engine)


def test_the_command_streams_a_large_file(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("kaczmarz_xp._command.matrix_input._LAZY_BYTES", 1000)
    A, b = sparse_system(400, 7)
    path, _ = save_csr(tmp_path / "A", A, "npz"), np.save(side := tmp_path / "b.npy", b + 1)
    assert main(["inspect", str(path), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["kind"], facts["nonzeros"]) == ("streamed matrix", A.nnz)
    for words in ("--lstsq", "--intercept"):
        assert main(["solve", str(path), str(side), words]) == 0
    scipy.sparse.save_npz(path, A)
    assert main(["solve", str(path), "--random-rhs"]) == 0
    assert "kaczmarz-xp: warning:" in (said := capsys.readouterr().err) and "compressed" in said
