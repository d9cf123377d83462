"""Calls from several threads, and a `Solver` that travels between threads and processes."""

import copy
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pickle import dumps, loads

import pytest
import scipy.sparse
from support import distance, optional

import kaczmarz_xp as kx

h5py = optional("h5py")


def test_blas_is_left_as_it_was_found():
    """Two calls overlap, and the one that began first ends first."""
    code = """if True:
        import threading, scipy.linalg, threadpoolctl
        from concurrent.futures import ThreadPoolExecutor
        from kaczmarz_xp._runtime.threads import single_threaded_blas

        def counts():
            return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            starter = threading.Thread(target=threadpoolctl.threadpool_limits, args=[3])
            starter.start(), starter.join()
            first, second = single_threaded_blas(), single_threaded_blas()
            one.submit(first.__enter__).result()
            assert counts() == {1}
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            other.submit(second.__exit__, None, None, None).result()
            assert counts() == {3}, counts()
            with threadpoolctl.threadpool_limits(2):  # No idle thread has kept control.
                with single_threaded_blas():
                    assert counts() == {1}
                assert counts() == {2}
            assert counts() == {3}
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def square_systems(rng):
    band = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
    return {"dense": rng.standard_normal((150, 150)), "sparse": band.tocsr()}


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("call", ["solve", "lstsq"])
def test_threads_share_a_solver_from_its_first_call_and_factor_once(kind, call, rng, monkeypatch):
    from kaczmarz_xp._factors.host import lu

    A, made, is_sound = square_systems(rng)[kind], [], lu.LuFactor.is_sound
    monkeypatch.setattr(lu.LuFactor, "is_sound", lambda *a: made.append(1) or is_sound(*a))
    sides = [A @ x for x in rng.standard_normal((200 if kind == "dense" else 12, A.shape[1]))]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(getattr(kx.Solver(A), call), sides))
    assert all(distance(A @ r.x, b) <= 1e-7 for r, b in zip(results, sides, strict=True))
    assert len(made) == 1


def test_solves_of_one_solver_run_side_by_side(rng):
    """Each waits in its callback for the other, which a lock around the solve would prevent."""
    solver, both = kx.Solver(rng.standard_normal((90, 90))), threading.Barrier(2, timeout=60)

    def solve(b):
        return solver.solve(b, callback=lambda step: step.iteration == 1 and both.wait() > 1)

    with ThreadPoolExecutor(2) as pool:
        assert all(result.converged for result in pool.map(solve, rng.standard_normal((2, 90))))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda s: loads(dumps(s))])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("method", ["auto", kx.Block(averaged=False)], ids=str)
def test_a_used_solver_can_be_copied_and_pickled(duplicate, kind, method, rng):
    A = square_systems(rng)[kind][:150, :150]
    solver, b = kx.Solver(A, method=method, gram_budget=2**24), rng.standard_normal(150)
    first = solver.solve(b)
    second = duplicate(solver).solve(b)
    assert second.converged and second.method == first.method
    assert distance(second.x, first.x) < 1e-6


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda s: loads(dumps(s))])
@pytest.mark.parametrize("layout", ["dense", "compressed CSR", "vstack"])
def test_a_solver_on_an_hdf5_file_travels_by_its_path(
    duplicate, layout, rng, tmp_path, monkeypatch
):
    A, x = rng.standard_normal((60, 8)), rng.standard_normal(8)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        if layout == "compressed CSR":
            group, csr = file.create_group("X"), scipy.sparse.csr_array(A)
            group.attrs.update({"encoding-type": "csr_matrix", "shape": A.shape})
            for name in ("data", "indices", "indptr"):
                group.create_dataset(name, data=getattr(csr, name), compression="gzip")
        else:
            file["A"] = A
    monkeypatch.chdir(tmp_path)
    stored = kx.load("A.h5", lazy=True)
    solver = kx.Solver(kx.vstack([stored]) if layout == "vstack" else stored)
    assert solver.solve(A @ x).converged
    monkeypatch.chdir(tmp_path.parent)
    result = duplicate(solver).solve(A @ x)
    assert result.converged and distance(result.x, x) < 1e-7
    os.utime(tmp_path / "A.h5", (0, 0))
    with pytest.raises(ValueError, match="has changed since it was opened"):
        duplicate(solver)


def test_a_program_that_ends_with_a_factor_from_a_thread_exits_cleanly():
    code = """if True:
        import threading, numpy as np, scipy.sparse, kaczmarz_xp as kx
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
        solver = kx.Solver(scipy.sparse.kronsum(line, line))
        thread = threading.Thread(target=lambda: print(solver.solve(np.ones(3600)).stages))
        thread.start()
        thread.join()
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stderr) == (0, "") and "sparse LU" in run.stdout
