"""Systems given by blocks: `vstack`, and SART on its parts."""

import collections
import pickle
import time
import types
import weakref

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import (
    DTYPES,
    METHODS,
    assert_solves,
    astra_operator,
    nearest_solution,
    normal,
    optional,
    quietly,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._call import begin, finish
from kaczmarz_xp._call.gate.matrix import GivenMatrix
from kaczmarz_xp._call.gate.options import Options

FORMS = {
    "dense": np.asarray,
    "by columns": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "coo": scipy.sparse.coo_array,
    "function": lambda rows: rows.copy,
    "sparse function": lambda rows: lambda: scipy.sparse.csc_array(rows),
    "nested": lambda rows: kx.vstack([rows[:1], rows[1:].copy]),
    "dask": lambda rows: optional("dask.array").from_array(rows, 7),
    "operator": aslinearoperator,
    "operator function": lambda rows: lambda: aslinearoperator(rows),
}
MIXES = {
    "rows": ["dense", "csr", "function", "by columns", "nested"],
    "sparse": ["csr", "sparse function", "coo"],
    "operators": ["operator", "csr", "operator function", "function"],
}


def stacked(A, forms):
    pieces = np.array_split(A, len(forms))
    return kx.vstack(FORMS[form](rows) for form, rows in zip(forms, pieces, strict=True))


@given(
    forms=st.lists(st.sampled_from(list(FORMS)), min_size=1, max_size=4),
    shape=st.sampled_from([(30, 5), (8, 20), (12, 12)]),
    dtype=st.sampled_from(DTYPES),
    budget=st.sampled_from([0, None]),
    unit=st.sampled_from([1e-9, 1, 1e7]),
)
def test_any_mix_gives_the_x_of_pinv(forms, shape, dtype, budget, unit):
    A, b = system(*shape, dtype, rank=min(shape) - 1)
    whole, noisy = stacked(A := A * A.dtype.type(unit), forms), b + np.cos(b.real * 50)
    assert (whole.shape, whole.dtype) == (A.shape, A.dtype)
    assert_allclose(whole @ A[0], A @ A[0], atol=1e-4 * unit**2)
    assert_allclose(whole.rmatvec(b), A.conj().T @ b, atol=1e-4 * unit)
    for call, side in ((kx.solve, b), (kx.lstsq, np.c_[noisy, b])):
        result = call(whole, side, gram_budget=budget)
        assert_solves(result, result.x, nearest_solution(A, side))


@pytest.mark.parametrize("mix", ["rows", "sparse"])
@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize(
    "method", [*METHODS, "quantile", kx.Cyclic(order="shuffle"), kx.GMIRK(candidates=9)], ids=str
)
def test_every_method(mix, method, engine, rng):
    A, x = system(60, 5)[0], normal(rng, (5, 2))
    A[7] = 0
    result = kx.solve(stacked(A, MIXES[mix]), A @ x, method=method, rng=0, engine=engine)
    assert_solves(result, result.x, x)


@pytest.mark.parametrize("method", ["cyclic", "rk", "mirk", "two-subspace"])
@pytest.mark.parametrize("bounds", [None, (-0.1, 0.5)])
def test_scheduled_steps_are_those_in_memory(method, bounds, monkeypatch):
    monkeypatch.setattr("kaczmarz_xp._arrays.backend.PANEL_BYTES", 8000)
    A, b = system(90, 20)
    keywords = {"method": method, "bounds": bounds, "rng": 1, "maxiter": 200, "gram_budget": 0}
    ours, theirs = (quietly(kx.solve, own, b, **keywords) for own in (stacked(A, MIXES["rows"]), A))
    assert_allclose(ours.x, theirs.x, atol=1e-12)


L = np.diff(np.eye(6), axis=0)


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("budget", [0, None])
@pytest.mark.parametrize(
    "keywords",
    [
        {"weights": np.linspace(0, 9, 40), "damp": 0.3},
        {"bounds": (0, None)},
        {"penalty": kx.L1(0.2), "rtol": 1e-10},
        {"penalty": [kx.TV(0.1, (2, 3)), kx.Tikhonov(2, stacked(L, ["csr", "function"]))]},
        {"preconditioner": np.diag(np.arange(1.0, 7))},
        {"damp": "auto", "noise": 6.2},
    ],
    ids=lambda keywords: " ".join(keywords),
)
def test_the_options_of_lstsq(mix, budget, keywords, rng):
    A, b = system(40, 6)
    b = b + normal(rng, 40)
    ours = kx.Solver(stacked(A, MIXES[mix]), gram_budget=budget).lstsq(b, **keywords)
    assert ours.converged
    assert_allclose(ours.x, kx.lstsq(A, b, **keywords).x, atol=1e-2 if ours.weight else 1e-3)


@pytest.mark.parametrize("mix", MIXES)
def test_a_real_x_inequalities_and_nnls(mix, rng):
    A, b = normal(rng, (40, 6), "complex128"), normal(rng, 40, "complex128")
    result = kx.lstsq(stacked(A, MIXES[mix]), b, real=True, bounds=(0, None))
    expected = scipy.optimize.nnls(np.r_[A.real, A.imag], np.r_[b.real, b.imag])[0]
    assert_solves(result, result.x, expected)
    limit = A.real @ expected + 0.01
    result = kx.feasible(stacked(A.real, MIXES[mix]), limit)
    assert result.converged and (A.real @ result.x <= limit + 1e-7).all()


def test_an_ill_conditioned_sparse_stack_gets_a_factor():
    beam = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(9000, 9000)).tocsr()
    result = kx.solve(kx.vstack([beam[:50], lambda: beam[50:]]), beam @ np.sin(np.arange(9000)))
    assert result.converged and result.iterations < 200


class Builder:
    def __init__(self, rows, seconds=0):
        self.rows, self.seconds, self.made = rows, seconds, []

    def __call__(self):
        time.sleep(self.seconds)
        self.made.append(weakref.ref(own := self.rows.copy()))
        return own


@pytest.mark.parametrize("keywords", [{}, {"weights": np.linspace(1, 2, 400)}], ids=["", "weights"])
@pytest.mark.parametrize("first", ["function", "operator"])
def test_one_visit_serves_both_products(first, keywords, rng):
    A, b, visits = system(400, 100)[0] * np.geomspace(1, 9, 100), normal(rng, 400), []
    for steps in (2, 7):
        whole = kx.vstack([FORMS[first](A[:200]), part := Builder(A[200:])])
        quietly(kx.lstsq, whole, b, gram_budget=0, maxiter=steps, **keywords)
        visits.append(len(part.made))
    assert visits[1] - visits[0] == 5


def test_a_part_is_kept_only_while_the_budget_has_room():
    A, b = system(4000, 25)
    for budget, kept in ((0, 0), (A.nbytes, 2), (None, 4)):
        parts = [Builder(rows) for rows in np.split(A, 4)]
        solver = kx.Solver(kx.vstack(parts), gram_budget=budget)
        assert solver.solve(b).converged
        # A part is built for its shape, for the set-up, and twice to see whether it has changed.
        assert sum(len(part.made) == 4 for part in parts) == kept
        assert not any(made() is not None for part in parts for made in part.made)
    kx.solve(kx.vstack(parts := [Builder(A)]), b)
    assert parts[0].made[-1]() is None


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("free", [1 << 30, 4000])
def test_parts_stream_to_a_device(stand_in, mix, free, rng):
    stand_in.meter.free_memory, (A, b) = free, system(60, 5)
    for call, side in ((kx.solve, b), (kx.lstsq, b + normal(rng, 60))):
        result = call(stacked(A, MIXES[mix]), side, device="cuda")
        assert_solves(result, result.x, nearest_solution(A, side))
    assert stand_in.meter.products


def test_parts_in_any_array_library(target):
    A, b = system(30, 4)
    whole = kx.vstack([target.put(A[:9]), lambda: target.put(A[9:])])
    for method in ("auto", "rk", kx.GMIRK(candidates=9)):
        result = kx.solve(whole, target.put(b), method=method, rng=0)
        assert_solves(result, target.to_numpy(result.x), nearest_solution(A, b))


def test_a_gradient_in_b_passes_through_tensor_parts(rng):
    torch = optional("torch")
    A, b = torch.tensor(normal(rng, (9, 3))), torch.tensor(normal(rng, 9), requires_grad=True)
    kx.lstsq(kx.vstack([A[:4], lambda: A[4:]]), b).x.sum().backward()
    assert_allclose(b.grad, torch.linalg.pinv(A).sum(0), atol=1e-9)
    with pytest.raises(NotImplementedError, match="part 1"):
        kx.vstack([A, A.clone().requires_grad_()])


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("budget", [0, None])
@pytest.mark.parametrize("signs", [1, -0.2])
def test_sart_takes_the_parts_as_its_blocks(mix, budget, signs, rng):
    A = rng.uniform(min(signs, 0), 1, (62, 9))
    b, views = A @ rng.random((9, 2)), np.array_split(np.arange(62), len(MIXES[mix]))
    keywords = {"sweeps": 3, "rng": 2, "bounds": (0, None), "gram_budget": budget}
    expected = kx.solve(A, b, method=kx.SART(views, relaxation=0.7), **keywords)
    for own, blocks in ((stacked(A, MIXES[mix]), None), (stacked(A, MIXES[mix][:2]), views)):
        result = kx.solve(own, b, method=kx.SART(blocks, relaxation=0.7), **keywords)
        assert_allclose(result.x, expected.x, atol=1e-12)


def test_sart_on_a_projector_for_each_view():
    astra = optional("astra")
    volume, angles = astra.create_vol_geom(32, 32), np.linspace(0, np.pi, 12, endpoint=False)

    def projector(angles):
        return astra.create_projector(
            "linear", astra.create_proj_geom("parallel", 1, 46, angles), volume
        )

    A = astra.matrix.get(astra.projector.matrix(projector(angles)))
    views = kx.vstack(astra_operator(astra, projector([angle])) for angle in angles)
    b = A @ np.random.default_rng(0).random(1024, "float32")
    ours, theirs = (
        kx.solve(own, b, method=kx.SART(blocks), sweeps=4, rng=0).x
        for own, blocks in ((views, None), (A, 12))
    )
    assert_allclose(ours, theirs, atol=1e-3)


def changing(*results):
    left = collections.deque(results)

    def build():
        if isinstance(result := left.popleft() if len(left) > 1 else left[0], Exception):
            raise result
        return result

    return build


ROWS = system(6, 3)[0]
SPARSE = scipy.sparse.csr_array(ROWS)


def operator(matvec=ROWS.dot, rmatvec=ROWS.T.dot):
    return types.SimpleNamespace(shape=(6, 3), matvec=matvec, rmatvec=rmatvec)


@pytest.mark.parametrize(
    ("part", "error", "message"),
    [
        (np.ones((6, 4)), ValueError, "3 columns"),
        (np.ones(3), ValueError, "shape"),
        ("A.npy", TypeError, "kx.load"),
        (lambda: None, TypeError, "None"),
        (changing(KeyError("view")), RuntimeError, "KeyError.*view"),
        (changing(ROWS, ROWS, OSError("gone")), RuntimeError, "gone"),
        (changing(ROWS, ROWS, ROWS[:5]), ValueError, r"shape \(6, 3\), and now \(5, 3\)"),
        (changing(ROWS, 1j * ROWS), ValueError, "complex128"),
        (changing(ROWS, ROWS, ROWS + 0.01), ValueError, "same rows"),
        (changing(SPARSE, SPARSE, 2 * SPARSE), ValueError, "same rows"),
        (operator(matvec=np.sin), ValueError, "6 entries, got 3"),
        (operator(rmatvec=lambda y: 1 / 0), RuntimeError, "rmatvec raised"),
        (operator(rmatvec=lambda y: ROWS[::-1].T @ y), ValueError, "not the adjoint"),
        (ROWS * [1, np.nan, 1], ValueError, "row 6, column 1"),
    ],
)
def test_an_error_names_its_part(part, error, message):
    with pytest.raises(error, match=message) as caught:
        kx.lstsq(kx.vstack([ROWS, part, ROWS]), np.arange(18.0), gram_budget=0)
    assert "part 1 of the vstack" in str(caught.value)


def test_a_missing_factor_is_supplied_to_its_part_alone():
    wrong = operator(rmatvec=lambda y: ROWS.T @ y / 7)
    with pytest.warns(UserWarning, match="part 1 .* lacks a factor of 7"):
        result = kx.lstsq(
            kx.vstack([operator(), lambda: wrong]), b := np.arange(12.0), gram_budget=0
        )
    assert_solves(result, result.x, nearest_solution(np.r_[ROWS, ROWS], b))


def test_parts_that_are_linear_over_the_reals_only(rng):
    A, x = normal(rng, (5, 4), "complex128"), normal(rng, 4, "complex128")
    mirror = LinearOperator((4, 4), np.conj, np.conj, dtype=complex)
    result = kx.solve(kx.vstack([A[:1], mirror]), np.r_[A[:1] @ x, x.conj()])
    assert_solves(result, result.x, x)


def test_what_is_refused_says_what_to_do():
    with pytest.raises(TypeError, match=r"kx\.vstack"):
        kx.solve([operator(), operator()], np.ones(12))
    with pytest.raises(ValueError, match="needs its blocks"):
        kx.solve(ROWS, np.ones(6), method=kx.SART())
    with pytest.raises(ValueError, match="below 2"):
        kx.solve(kx.vstack([ROWS, ROWS]), np.ones(12), method=kx.SART(order=[0, 2]))
    with pytest.raises(ValueError, match="needs the rows"):
        kx.solve(kx.vstack([ROWS, operator()]), np.ones(12), method="rk")
    with pytest.raises(ValueError, match="at least one row"):
        kx.vstack([])
    assert pickle.loads(pickle.dumps(kx.vstack([ROWS[:0], ROWS.copy]))).shape == (6, 3)


@pytest.mark.parametrize("x0", [None, np.ones(9)])
@pytest.mark.parametrize("slow_from", [1, 3])
def test_the_time_runs_out_between_parts(monkeypatch, x0, slow_from, rng):
    monkeypatch.setattr("kaczmarz_xp._runtime.deadline._GRACE_SECONDS", 0)
    (A, b), calls, now = system(200, 9), [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: now() + 99 * (len(calls) > 20 * slow_from + 5))
    whole = kx.vstack(lambda rows=rows: calls.append(1) or rows for rows in np.split(A, 20))
    result = quietly(kx.lstsq, whole, b, x0=x0, timeout=50, gram_budget=0)
    assert result.status == "timeout" and len(calls) == 20 * slow_from + 6
    if x0 is not None and slow_from == 1:
        assert np.isnan(result.residual_norm) and (result.x == x0).all()
    else:
        assert_allclose(result.residual_norm, np.linalg.norm(A @ result.x - b))


def test_progress_and_checkpoints_are_served_between_parts(monkeypatch, capsys):
    (A, b), asked, now = system(200, 9), [], time.time
    parts = [Builder(rows) for rows in np.split(A, 20)]
    monkeypatch.setattr("tqdm.std.time", lambda: now() + sum(len(own.made) for own in parts))
    run = begin(GivenMatrix(kx.vstack(parts), "auto", 0, None), b, Options(progress=True))
    assert finish(run, lambda: asked.append(1)).converged and len(asked) > 40
    assert "reading A" in (shown := capsys.readouterr().err) and "50% of a pass" in shown
