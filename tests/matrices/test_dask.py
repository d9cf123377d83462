"""Matrices on Dask."""

import os
import signal
import time

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import (
    assert_solves,
    nearest_solution,
    normal,
    optional,
    quietly,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._matrices import chunks

dask, distributed = optional("dask"), optional("distributed")
optional("dask.array")
sizeof = optional("distributed.sizeof").sizeof

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.mark.parametrize("method", ["auto", kx.Block(size=5), kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize(("dtype", "rank"), [("float32", 8), ("complex128", 5)])
def test_dask_arrays(method, dtype, rank, rng):
    A, b = system(100, 8, dtype, rank)
    A[3], b[3] = 0, 0
    chunked = dask.array.from_array(A, chunks=((40, 0, 3, 57), 5))
    for side in (b, dask.array.from_array(np.c_[b, 0 * b, A[:, 0]], chunks=30)):
        result = kx.solve(chunked, side, method=method)
        assert_solves(result, result.x, nearest_solution(A, np.asarray(side)))


def test_dask_least_squares_inconsistency_and_refusals(rng):
    A, b = system(60, 4)[0], rng.standard_normal(60)
    chunked = dask.array.from_array(A, chunks=(6, 4))
    assert_solves(result := kx.Solver(chunked).lstsq(b), result.x, nearest_solution(A, b))
    assert list(quietly(kx.solve, chunked, np.c_[b, A[:, 0]]).status) == [
        "inconsistent",
        "converged",
    ]
    for call, method in ((kx.solve, "gmirk"), (kx.feasible, "auto"), (kx.solve, "quantile")):
        with pytest.raises(ValueError, match="not available on a Dask array"):
            call(chunked, b, method=method)
    with pytest.raises(ValueError, match="A must be finite"):
        kx.solve(chunked / np.r_[1, 1, 1, np.nan], b)


def on_dask(A, form, rows=(40, 0, 3, 57), columns=5):
    chunked = dask.array.from_array(A, chunks=(rows, columns))
    return chunked if form == "dense" else chunked.map_blocks(getattr(scipy.sparse, form))


FORMS = ["dense", "csr_array", "coo_matrix"]
DIFFERENCES = np.diff(np.eye(8), axis=0)
OBJECTIVES = {
    "plain": {},
    "weights": {"weights": np.r_[0, np.geomspace(0.1, 300, 99)], "damp": 0.1},
    "bounds": {"bounds": (0, np.linspace(0.01, 1, 8))},
    "Tikhonov": {"penalty": kx.Tikhonov(3, DIFFERENCES), "weights": np.linspace(1, 2, 100)},
    "bounded Tikhonov": {"penalty": kx.Tikhonov(1, DIFFERENCES), "bounds": (0, None)},
    "L1": {"penalty": kx.L1(0.5), "rtol": 1e-10},
    "TV": {"penalty": kx.TV(0.3, (2, 4)), "bounds": (-0.2, None), "rtol": 1e-9},
    "noise": {"damp": "auto", "noise": 11.5},
}


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_each_objective_gives_the_x_that_it_gives_in_memory(form, budget, objective, rng):
    A = sparse_system(100, 8)[0].toarray()
    b = A @ normal(rng, (8, 2)) + normal(rng, (100, 2))
    expected = kx.lstsq(A, b, **OBJECTIVES[objective])
    with dask.config.set(scheduler="sync"):
        result = kx.lstsq(
            on_dask(A, form, (43, 57), 8), b, gram_budget=budget, **OBJECTIVES[objective]
        )
    assert result.converged.all()
    share = 1e-2 if objective == "noise" else 1e-4
    assert_allclose(result.x, expected.x, atol=share * abs(expected.x).max())
    assert_allclose(result.residual_norm, expected.residual_norm, rtol=share)


def test_weights_on_dask_leave_out_what_is_missing(rng):
    A, b = system(100, 8)[0], normal(rng, 100)
    b[5], weights = np.nan, 1.0 * (np.arange(100) != 5)
    result = kx.lstsq(on_dask(A, "dense"), b, weights=dask.array.from_array(weights, 30))
    assert_solves(result, result.x, nearest_solution(np.delete(A, 5, 0), np.delete(b, 5)))
    with pytest.raises(ValueError, match="weights must be finite"):
        kx.lstsq(on_dask(A, "dense"), b, weights=-weights)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(
    "method", ["auto", kx.GMIRK(candidates=12), kx.GMIRK(depth="all", candidates=500)], ids=str
)
def test_sparse_chunks_and_candidates(form, dtype, method):
    A, b = sparse_system(100, 8, dtype)
    for side in (b, np.c_[b, A.toarray()[:, 1]]):
        result = kx.solve(on_dask(A.toarray(), form), side, method=method, rng=0)
        assert_solves(result, result.x, nearest_solution(A, side))


@pytest.mark.parametrize(
    "keywords", [{}, {"gram_budget": 0}, {"method": kx.GMIRK(candidates=30)}], ids=str
)
def test_equations_within_bounds(keywords, rng):
    A, x = system(100, 8)[0], np.maximum(normal(rng, 8), 0)
    with dask.config.set(scheduler="sync"):
        chunked, sides = on_dask(A, "dense", 50, 8), np.c_[A @ x, A @ (x - 0.1)]
        result = quietly(kx.solve, chunked, sides, bounds=(0, None), rng=0, **keywords)
    assert list(result.status) == ["converged", "inconsistent"]
    assert_allclose(result.x[:, 0], x, atol=1e-6)


@pytest.mark.parametrize("of_b", [(7, 9), (9,), (7, 9, 2)])
def test_a_stack_is_solved_chunk_by_chunk(of_b, rng):
    A, b = normal(rng, (7, 9, 3)), normal(rng, of_b)
    chunked, shape = dask.array.from_array(A, ((3, 0, 1, 3), 5, 3)), (7, 3, *of_b[2:])
    keywords = {"weights": np.arange(9.0), "bounds": (-0.3, rng.random(shape)), "history": True}
    ours = kx.Solver(chunked).lstsq(dask.array.from_array(b, 2), **keywords)
    theirs = kx.lstsq(A, b, **keywords)
    for name in ("x", "converged", "objective", "residual_norm"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    assert ours.history.shape[1] == theirs.history.shape[1] and ours.message == theirs.message


def test_a_stack_keeps_its_seed_and_reports_each_system(rng):
    A = normal(rng, (6, 9, 3))
    (b := A.sum(axis=2))[4, 0] += 1
    ours, theirs = (
        quietly(kx.solve, own, b, method="grk", rng=5) for own in (dask.array.from_array(A, 2), A)
    )
    assert "first: system 4" in ours.message and list(ours.status) == list(theirs.status)
    assert (ours.iterations == theirs.iterations)[ours.converged].all()
    A[5, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"begins at matrix 4.*finite"):
        kx.solve(dask.array.from_array(A, 2), b)


def test_chunks_on_a_device(stand_in):
    A, b = system(60, 4)
    parts = [dask.delayed(stand_in.asarray)(part) for part in np.split(A, 2)]
    chunked = dask.array.concatenate([dask.array.from_delayed(p, (30, 4), float) for p in parts])
    for method in ("auto", kx.Block(averaged=True)):
        assert_solves(
            result := kx.solve(chunked, b, method=method), result.x, nearest_solution(A, b)
        )
    assert 0 < max(stand_in.meter.reads) <= 8 * 4


@pytest.mark.parametrize(
    "call",
    [
        kx.solve,
        lambda A, b: kx.solve(A, b, method=kx.GMIRK(depth="all", candidates=40), rng=0),
        lambda A, b: kx.lstsq(A, b, weights=b * b, bounds=(0, 0.9)),
    ],
)
def test_what_a_worker_sends_does_not_grow_with_its_rows(monkeypatch, call):
    original, sent = chunks.beside_chunk, {}
    for m in (1000, 50_000):

        def spy(*arguments, m=m):
            answer = original(*arguments)
            sent.setdefault(m, []).append(sizeof(vars(arguments[-1])) + sizeof(answer))
            return answer

        monkeypatch.setattr(chunks, "beside_chunk", spy)
        A = dask.array.from_array(kx.gallery.coherent(m, 10, 0.5), chunks=(m // 2, 10))
        assert call(A, A.sum(axis=1)).converged
    assert max(sent[50_000]) <= 1.3 * max(sent[1000]) and len(sent[50_000]) <= 2 * len(sent[1000])


def test_a_worker_killed_in_mid_solve(tmp_path):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, local_directory=tmp_path, **settings) as client:
        source = dask.array.random.default_rng(0)
        A = source.standard_normal((4000, 20), chunks=(1000, 20)).persist()
        distributed.wait(A)
        holder = next(address for address, keys in client.has_what().items() if keys)
        victims = [client.run(os.getpid)[holder]]

        def kill(step):
            if step.iteration == 2:
                os.kill(victims.pop(), signal.SIGKILL)

        x = np.arange(20.0)
        assert_solves(result := kx.solve(A, (A @ x).compute()), result.x, x)
        assert sum(map(len, client.who_has(distributed.futures_of(A)).values())) == 4
        result = kx.solve(A, A @ x, method=kx.Block(averaged=True), callback=kill)
    assert not victims
    assert result.iterations > 2
    assert_solves(result, result.x, x)


@pytest.mark.slow
def test_the_other_paths_on_worker_processes_of_which_one_is_killed(tmp_path, rng):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    (A, b), stack = sparse_system(2000, 40), normal(rng, (8, 9, 3))
    with distributed.Client(n_workers=2, local_directory=tmp_path, **settings) as client:
        chunked, victims = on_dask(A.toarray(), "csr_array", 500, 40).persist(), []
        distributed.wait(chunked)

        def kill(step):
            if not victims:
                holder = next(iter(client.who_has(distributed.futures_of(chunked)).values()))[0]
                victims.append(client.run(os.getpid)[holder])
                os.kill(victims[0], signal.SIGKILL)

        keywords = {"weights": np.linspace(1, 2, 2000), "bounds": (0, None), "penalty": kx.L1(1)}
        result = kx.lstsq(chunked, b, callback=kill, **keywords)
        assert victims and result.converged
        assert_allclose(result.objective, kx.lstsq(A, b, **keywords).objective, rtol=1e-5)
        result = kx.solve(chunked, b, method=kx.GMIRK(candidates=200), engine="portable")
        assert_solves(result, result.x, nearest_solution(A, b))
        result = kx.solve(
            dask.array.from_array(stack, (3, 9, 3)), stack.sum(axis=2), engine="portable"
        )
        assert_solves(result, result.x, np.ones((8, 3)))


def test_a_cluster_without_workers_keeps_the_timeout():
    A, b = system(40, 4)
    settings = {"processes": False, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **settings) as client:

        def lose_workers(_):
            client.cluster.scale(0)
            while client.nthreads():
                time.sleep(0.05)

        chunked, method = dask.array.from_array(A, (20, 4)), kx.Block(averaged=True)
        kx.solve(chunked, b, method=method)  # Compiling must not use up the time below.
        result = quietly(kx.solve, chunked, b, method=method, timeout=4, callback=lose_workers)
        assert result.status == "timeout" and result.residual_norm < np.linalg.norm(b)
        with pytest.raises(TimeoutError, match="no workers"):
            kx.solve(chunked, b, timeout=0.1)


def test_a_sparse_system_that_would_be_swept_in_memory():
    A, b = sparse_system(30_000, 60, per_row=10)
    result = kx.solve(on_dask(A.toarray(), "csr_array", 15_000, 60), b)
    assert_solves(result, result.x, nearest_solution(A, b))
