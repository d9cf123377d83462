"""Sweeps, SART and SIRT, against their formulas, ASTRA and PyLops."""

import json
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, lsqr
from support import (
    DTYPES,
    astra_operator,
    dense,
    distance,
    is_single,
    normal,
    optional,
    sparse_system,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

SIZE, VIEWS, DETECTORS = 24, 20, 36


def sart_by_formula(A, b, blocks, relaxation=1.0, bounds=None):
    x = np.zeros(A.shape[1], A.dtype)
    for rows in blocks:
        B = A[rows]
        R, C = (np.linalg.pinv(np.diag(abs(B).sum(axis)), 0) for axis in (1, 0))
        x = x + relaxation * C @ B.conj().T @ R @ (b[rows] - B @ x)
        x = x if bounds is None else np.clip(x, *bounds)
    return x


@pytest.fixture
def scan():
    """ASTRA's projector, its matrix and a sinogram, for a small geometry."""
    astra = optional("astra")
    angles = np.linspace(0, np.pi, VIEWS, endpoint=False)
    geometry = astra.create_proj_geom("parallel", 1.0, DETECTORS, angles)
    projector = astra.create_projector("line", geometry, astra.create_vol_geom(SIZE, SIZE))
    A = astra.matrix.get(astra.projector.matrix(projector)).astype(np.float32)
    return astra, projector, A, A @ kx.gallery.tomography(SIZE, 2)[2].astype(np.float32)


def by_astra(astra, projector, algorithm, b, iterations, **options):
    geometry = astra.projector.projection_geometry(projector)
    volume = astra.data2d.create("-vol", astra.projector.volume_geometry(projector), 0)
    settings = astra.astra_dict(algorithm) | {
        "ProjectorId": projector,
        "ProjectionDataId": astra.data2d.create("-sino", geometry, b.reshape(VIEWS, -1)),
        "ReconstructionDataId": volume,
        "option": options,
    }
    astra.algorithm.run(astra.algorithm.create(settings), iterations)
    return astra.data2d.get(volume).ravel()


@pytest.mark.parametrize("engine", ["numba", "portable"])
@pytest.mark.parametrize("positive", [False, True])
def test_sirt_and_ordered_sart_match_astra(scan, engine, positive):
    astra, projector, A, b = scan
    theirs = {"MinConstraint": 0} if positive else {}
    ours = {"bounds": (0, None) if positive else None, "engine": engine}
    expected = by_astra(astra, projector, "SIRT", b, 15, **theirs)
    assert distance(kx.solve(A, b, method="sirt", sweeps=15, **ours).x, expected) < 1e-5
    theirs |= {"ProjectionOrder": "sequential", "Relaxation": 0.7}
    expected = by_astra(astra, projector, "SART", b, 3 * VIEWS, **theirs)
    method = kx.SART(VIEWS, 0.7, order=None)
    assert distance(kx.solve(A, b, method=method, sweeps=3, **ours).x, expected) < 1e-5


def test_astra_s_operator_gives_what_its_matrix_gives(scan):
    astra, projector, A, b = scan
    for method in ("sirt", "auto"):
        by_operator, by_matrix = (
            kx.solve(given, b, method=method, sweeps=4)
            for given in (astra_operator(astra, projector), A)
        )
        assert by_operator.x.dtype == np.float32
        assert distance(by_operator.x, by_matrix.x) < 1e-4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_pylops_operator(dtype, rng):
    pylops = optional("pylops")
    blur = pylops.signalprocessing.Convolve1D(50, np.array([1, 4, 1], dtype), 1, dtype=dtype)
    x = rng.uniform(1, 2, 50).astype(dtype)
    for method in ("auto", "sirt"):
        result = kx.solve(blur, blur @ x, method=method, bounds=(0, None))
        assert result.converged
        assert distance(result.x, x) < 1e-3
    assert distance(kx.lstsq(blur, blur @ x).x, x) < 1e-3


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sides", [1, 5])
def test_sart_follows_its_formula(target, dtype, sides, rng):
    A, b = normal(rng, (12, 7), dtype), normal(rng, (12, sides), dtype)
    A[3], A[:, 2] = 0, 0
    blocks = [[0, 3, 5], [11, 1, 2, 4, 6], [7, 8, 9, 10]]
    method = kx.SART(blocks, 0.8, order=[2, 0, 1, 0])
    result, x = target.solve(A, b, method=method, sweeps=2)
    order = [blocks[k] for k in [2, 0, 1, 0] * 2]
    expected = np.transpose([sart_by_formula(A, own, order, 0.8) for own in b.T])
    assert distance(x, expected) < (1e-5 if is_single(dtype) else 1e-13)
    assert_array_equal(result.iterations, 8)


@pytest.mark.parametrize("unit", [1e-120, 1, 1e120])
def test_sparse_sart_with_bounds_in_any_unit(sparse_target, unit, rng):
    A, b = sparse_system(60, 200)
    lower, upper = -rng.uniform(0, 0.3, 200), 0.2
    expected = sart_by_formula(dense(A), b, np.arange(120).reshape(20, 6) % 60, 1, (lower, upper))
    bounds = sparse_target.put(lower * unit), upper * unit
    _, x = sparse_target.solve(A / unit, b, method=kx.SART(10, order=None), sweeps=2, bounds=bounds)
    assert_allclose(x / unit, expected, atol=1e-13)


def test_sirt_on_a_stack(target, rng):
    A, b = normal(rng, (3, 9, 4)), normal(rng, (3, 9))
    expected = [sart_by_formula(*own, [np.arange(9)] * 5) for own in zip(A, b, strict=True)]
    assert_allclose(target.solve(A, b, method="sirt", sweeps=5)[1], expected, atol=1e-13)


def test_sirt_does_not_take_a_signed_operator_s_sums_for_those_of_its_sizes():
    A, b = system(30, 8)
    result = kx.solve(aslinearoperator(A), b, method="sirt", sweeps=3)
    assert_allclose(result.x, sart_by_formula(A, b, [np.arange(30)] * 3))
    A, b = sparse_system(20_000, 20_000)
    with pytest.raises(ValueError, match="no negative entries"):
        kx.solve(aslinearoperator(A), b, method="sirt")


@pytest.mark.parametrize(
    "method", [kx.Cyclic(order="shuffle"), kx.SART(30)], ids=["rows", "blocks"]
)
def test_a_shuffle_is_a_fresh_permutation_in_each_sweep(method, rng):
    A, b = normal(rng, (30, 9)), normal(rng, 30)
    first, again, other = (
        [step.rows[0] for step in kx.iterates(A, b, method=method, maxiter=90, rng=seed)]
        for seed in (1, 1, 2)
    )
    sweeps = np.reshape(first, (3, 30))
    assert_array_equal(np.sort(sweeps), np.tile(np.arange(30), (3, 1)))
    assert len({tuple(sweep) for sweep in sweeps}) == 3
    assert first == again != other
    stepwise = [*kx.iterates(A, b, method=method, maxiter=90, rng=1)][-1].x
    assert_allclose(kx.solve(A, b, method=method, sweeps=3, rng=1).x, stepwise, atol=1e-12)


@pytest.mark.parametrize("method", ["cyclic", "rk", "gmirk", "motzkin", "mirk"])
def test_sweeps_count_the_rows_that_are_not_zero(target, method, rng):
    A, b = normal(rng, (25, 10)), normal(rng, 25)
    A[::5] = 0
    result = target.call(kx.solve, A, b, method=method, sweeps=3)
    assert (result.status, result.converged, result.iterations) == ("sweeps", False, 60)
    assert_allclose(result.residual_norm, np.linalg.norm(A @ target.to_numpy(result.x) - b))


def test_sweeps_of_each_matrix_in_a_stack(rng):
    A, b = normal(rng, (2, 12, 5)), normal(rng, (2, 12))
    A[1, :4] = 0
    assert kx.solve(A, b, method="cyclic", sweeps=2).iterations.tolist() == [24, 16]


def test_sweeps_of_lstsq_are_iterations_of_lsqr(target, rng):
    A, b = normal(rng, (60, 30)), normal(rng, 60)
    result, x = target.run(kx.lstsq, A, b, sweeps=4)
    assert (result.status, result.iterations) == ("sweeps", 4)
    assert_allclose(x, lsqr(A, b, iter_lim=4)[0], atol=1e-12)


def test_sweeps_yield_to_convergence_and_to_maxiter():
    A, b = system(30, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert kx.solve(A, b, method="cyclic", sweeps=500).status == "converged"
        assert kx.solve(A, b, sweeps=0).status == "sweeps"
        assert kx.Solver(A, method="sirt").solve(b, sweeps=1).iterations == 1
        assert kx.feasible(A, -abs(b), method="cyclic", sweeps=1).iterations == 30
    with pytest.warns(kx.ConvergenceWarning):
        assert kx.solve(A, b, method="cyclic", sweeps=2, maxiter=7).status == "maxiter"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A, b: kx.solve(A, b, sweeps=-1), "sweeps"),
        (lambda A, b: kx.solve(A, b, sweeps=1.5), "sweeps"),
        (lambda A, b: kx.solve(A, b, method="sart"), "blocks"),
        (lambda A, b: kx.solve(A, b, method=kx.SART(7)), "array_split"),
        (lambda A, b: kx.solve(A, b, method=kx.SART([[0], [30]])), "below 30"),
        (lambda A, b: kx.lstsq(A, b, method="sirt"), "weighs the rows"),
        (lambda A, b: kx.SART(3, order=[3]), "below 3"),
        (lambda A, b: kx.SART(0), "blocks"),
        (lambda A, b: kx.Cyclic(order="random"), "shuffle"),
    ],
)
def test_bad_settings_are_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(*system(30, 5))


def test_the_command_exits_0_after_its_sweeps(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    A, b = abs(normal(rng, (12, 5))), normal(rng, 12)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(A))
    np.save("b.npy", b)
    words = "solve A.npz b.npy --method sart --blocks 3 --order natural --sweeps 2 -o x.npy --json"
    assert main(words.split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["status"], report["converged"]) == ("sweeps", False)
    assert_allclose(np.load("x.npy"), sart_by_formula(A, b, np.arange(24).reshape(6, 4) % 12))
    job = 'matrix = "A.npz"\nrhs = "b.npy"\nmethod = "cyclic"\norder = "shuffle"\nsweeps = 2'
    (tmp_path / "jobs.toml").write_text(f"version = 1\n[[jobs]]\n{job}\n")
    assert main(["batch", "jobs.toml", "-o", "out"]) == 0
    assert "sweeps" in (tmp_path / "out/summary.csv").read_text()
