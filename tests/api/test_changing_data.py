"""Data that changes under a `Solver`, a `vstack` or a solve is followed, or refused."""

import functools
import os
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from support import optional, run_python

import kaczmarz_xp as kx
from kaczmarz_xp._call.gate.matrix import GivenMatrix

FORMS = {
    "dense": lambda A: (A, A),
    "integers": lambda A: (whole := (9 * A).astype(int), whole),
    "CSC": lambda A: (csc := scipy.sparse.csc_array(A), csc.data),
    "COO": lambda A: (coo := scipy.sparse.coo_array(A), coo.data),
    "operator": lambda A: (LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=float), A),
    "vstack": lambda A: (kx.vstack([A[:20], csc := scipy.sparse.csc_array(A[20:])]), csc.data),
    "function": lambda A: (kx.vstack([A[:20], lambda: A[20:]]), A[37, 1:2]),
}


@pytest.mark.parametrize("call", ["solve", "lstsq"])
@pytest.mark.parametrize("form", FORMS)
def test_a_solver_follows_a_change_in_place(form, call, rng):
    A, entries = FORMS[form](rng.standard_normal((60, 6)))
    solver, x = kx.Solver(A), np.arange(1.0, 7)
    getattr(solver, call)(A @ x)
    entries *= 2
    try:
        result = getattr(solver, call)(A @ x)
    except ValueError as error:
        assert form == "function" and "same rows" in str(error)
    else:
        assert_allclose(result.x, x, rtol=1e-6)


def test_it_does_so_in_every_library_and_sets_nothing_up_twice(target, rng, monkeypatch):
    if target.name in ("numba", "numpy"):
        target.from_numpy = np.array
    values, b = rng.standard_normal((2, 30, 4)) * [1, 1, 1, 1e-20], rng.standard_normal((2, 30))
    solver = kx.Solver(A := target.put(values), engine=target.engine)
    with monkeypatch.context() as patch:
        patch.setattr(GivenMatrix, "_set_up", None)
        solver.lstsq(target.put(b))
    A[1, 3, 3] = values[1, 3, 3] = 5e-20
    x = target.to_numpy(solver.lstsq(target.put(b)).x)
    assert_allclose(x[1] * [1, 1, 1, 1e-20], np.linalg.lstsq(values[1] * [1, 1, 1, 1e20], b[1])[0])


def test_a_column_that_is_filled_in_later_and_a_pickled_solver(rng):
    A, b = rng.standard_normal((50, 5)), rng.standard_normal(50)
    A[:, 0] = 0
    solver, A = pickle.loads(pickle.dumps((kx.Solver(A), A)))
    assert solver.lstsq(b).rank == 4
    A[:, 0] = b
    assert_allclose(solver.lstsq(b).x, np.eye(5)[0], atol=1e-12)


def test_a_solver_on_a_device_follows_the_host(stand_in, rng):
    A = rng.standard_normal((30, 4))
    solver = kx.Solver(A, device="cuda", engine="portable")
    solver.solve(A.sum(axis=1))
    A[:, 1] *= 3
    assert_allclose(solver.solve(A.sum(axis=1)).x, 1)


def test_gradients_after_an_optimizer_s_step(rng):
    torch = optional("torch")
    A = torch.tensor(rng.standard_normal((20, 4)), requires_grad=True)
    b = torch.tensor(rng.standard_normal(20))
    solver, optimizer = kx.Solver(A), torch.optim.SGD([A], lr=0.5)
    for _ in range(3):
        optimizer.zero_grad()
        result = solver.lstsq(b)
        (result.x.sum() + result.objective + result.residual_norm).backward()
        x = torch.linalg.pinv(A) @ b
        residual = (A @ x - b).norm()
        assert_allclose(A.grad, torch.autograd.grad(x.sum() + residual**2 + residual, A)[0])
        optimizer.step()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_function_that_refills_one_buffer(is_sparse, rng):
    A, b = rng.standard_normal((200, 5)), rng.standard_normal(200)
    buffer = scipy.sparse.csr_array(A[:50]) if is_sparse else A[:50].copy()

    def read(number):
        (buffer.data if is_sparse else buffer.ravel())[:] = A[50 * number :][:50].ravel()
        return buffer

    stacked = kx.vstack([functools.partial(read, number) for number in range(4)])
    assert_allclose(kx.lstsq(stacked, b).x, np.linalg.lstsq(A, b)[0])


def test_a_damaged_npz_is_not_streamed(tmp_path, rng):
    path = tmp_path / "A.npz"
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(rng.random((4000, 50))), compressed=False)
    with path.open("r+b") as stream:
        stream.seek(-100_000, os.SEEK_END)
        stream.write(b"AAAA")
    with pytest.raises(ValueError, match=r"damaged.*CRC"):
        kx.load(path, lazy=True)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("view", [np.s_[:], np.s_[100:9000:3, ::-1], np.s_[::-700, 1:4]], ids=str)
@pytest.mark.parametrize("method", ["auto", "gmirk"])
def test_any_view_of_a_lazy_file_is_read(tmp_path, order, view, method, rng):
    A = np.asarray(rng.standard_normal((12_000, 6)), order=order)
    np.save(tmp_path / "A.npy", A)
    lazy, x = kx.load(tmp_path / "A.npy", lazy=True), np.arange(A[view].shape[1])
    assert_allclose(kx.solve(lazy[view], A[view] @ x, method=method).x, x, atol=1e-6)
    assert_allclose(kx.solve(lazy, lazy[:, 2]).x, np.eye(6)[2], atol=1e-7)


def test_a_file_that_is_cut_short_during_a_pass_gives_an_error(tmp_path):
    code = f"""if True:
        import os, numpy as np, kaczmarz_xp as kx
        from kaczmarz_xp._call.gate import loading
        path = {str(tmp_path / "A.npy")!r}
        np.save(path, np.random.default_rng(0).random((3000, 50)))
        solver = kx.Solver(kx.load(path, lazy=True), engine="portable")
        check = loading.require_intact
        loading.require_intact = lambda source: (check(source), os.truncate(path, 0))
        try:
            solver.lstsq(np.ones(3000))
        except ValueError as error:
            print(error)
    """
    assert "cut short" in run_python(code)
