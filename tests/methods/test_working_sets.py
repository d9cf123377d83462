"""Working sets and coordinate sweeps for the L1 penalty."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from support import distance, nearest_solution, normal, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._algebra.gram_inverse import GramInverse
from kaczmarz_xp._call.plan import penalised
from kaczmarz_xp._engines.cpu.coordinates import KernelCoordinateDescent
from kaczmarz_xp._methods.penalised.restricted import SetMinimiser


class CoordinateDescent(SetMinimiser):
    """Sweeps over the entries in plain lines."""

    def descend(self, steps, enough):
        entries = np.arange(self.y.shape[1])
        for _ in range(steps):
            before = self.y
            for entry in entries:
                move = np.where(entries == entry, self.best_moves(), 0.0)
                self.y = self.y + move
                self.gradient = self.gradient + self.composite.hessian(move)
            if self.force(self.y - before) <= enough:
                return


ENGINES = pytest.mark.parametrize("engine", ["numba", "portable"])


def stages(result):
    return [stage.name for stage in result.stages]


@ENGINES
@pytest.mark.parametrize("form", ["dense", "correlated", "sparse", "complex", "single"])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"bounds": (0, 0.7)}, {"damp": 2, "weights": np.linspace(0, 2, 100)}],
    ids=["", "bounds", "damp"],
)
def test_working_sets_meet_the_conditions_for_a_minimum(engine, form, keywords, rng):
    dtype = {"complex": "complex128", "single": "float32"}.get(form, "float64")
    if form == "complex" and "bounds" in keywords:
        pytest.skip("complex numbers have no bounds")
    A = normal(rng, (100, 3000), dtype)
    A = A + 3 * A[:, :1] if form == "correlated" else A * (rng.random(A.shape) < 0.3)
    b, w = (A[:, :8].sum(axis=1) + 0.1 * normal(rng, 100)).astype(dtype), keywords.get("weights", 1)
    given, weight = scipy.sparse.csr_array(A) if form == "sparse" else A, 9.0
    result = kx.lstsq(given, b, penalty=kx.L1(weight), engine=engine, **keywords)
    assert result.converged and stages(result)[0] == "working sets of columns"
    x, (lower, upper) = result.x, keywords.get("bounds", (-np.inf, np.inf))
    point = x - 2 * (A.conj().T @ (w * w * (A @ x - b)) + keywords.get("damp", 0) ** 2 * x) / 200
    shrunk = np.sign(point) * np.maximum(abs(point) - weight / 200, 0)
    shrunk = shrunk if form == "complex" else shrunk.clip(lower, upper)
    assert abs(shrunk - x).max() < (1e-2 if form == "single" else 1e-4)


def correlated_lasso(rng, shape=(60, 1200)):
    A = normal(rng, shape) + 3 * normal(rng, (shape[0], 1))
    return A, A[:, :8] @ normal(rng, 8) + 0.1 * normal(rng, shape[0])


@pytest.mark.parametrize("upper", [np.inf, 0.3])
def test_newton_steps_finish_a_working_set_in_any_library(target, upper, monkeypatch, rng):
    monkeypatch.setattr(penalised, "_WORTH_SELECTING", 0)
    A, b = correlated_lasso(rng)
    result, x = target.run(kx.lstsq, A, b, penalty=kx.L1(2.0), bounds=(None, upper))
    assert result.converged and stages(result) == ["working sets of columns"]
    assert result.iterations <= 15
    pull, is_free = 2 * A.T @ (b - A @ x), (x != 0) & (x < upper)
    assert_allclose(pull[is_free], 2 * np.sign(x[is_free]), rtol=1e-6)
    assert (abs(pull[x == 0]) < 2.0001).all() and (pull[x == upper] > 1.9999).all()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("keywords", [{}, {"bounds": (-0.1, 0.3)}, {"damp": 2}], ids=str)
def test_the_kernel_sweeps_coordinates_as_the_array_code_does(form, keywords, monkeypatch, rng):
    descend, compared = KernelCoordinateDescent.descend, []

    def both(kernel, steps, enough):
        twin = CoordinateDescent(kernel.composite, kernel.y, kernel.gradient)
        twin.descend(min(steps, 12), enough)
        descend(kernel, min(steps, 12), enough)
        compared.append([distance(kernel.y, twin.y), distance(kernel.gradient, twin.gradient)])

    monkeypatch.setattr(KernelCoordinateDescent, "descend", both)
    A, b = correlated_lasso(rng)
    quietly(kx.lstsq, form(A), b, penalty=kx.L1(2.0), engine="numba", maxiter=3, **keywords)
    assert len(compared) >= 3 and np.max(compared) < 1e-9


def test_no_newton_step_is_tried_on_more_columns_than_rows(monkeypatch, rng):
    orders, invert = [], GramInverse.__init__

    def note(inverse, backend, grams):
        orders.append(grams.shape[1])
        invert(inverse, backend, grams)

    monkeypatch.setattr(GramInverse, "__init__", note)
    A, b = np.tile(normal(rng, (40, 200)), 10), normal(rng, 40)
    result = kx.lstsq(A, b, penalty=kx.L1(5.0), engine="portable")
    assert result.converged and np.count_nonzero(result.x) > 40
    assert stages(result)[0] == "working sets of columns" and max(orders, default=0) <= 40


def test_a_support_that_outgrows_the_sets_is_handed_on(rng):
    A, b = normal(rng, (400, 200)), normal(rng, 400)
    result = kx.lstsq(A, b, penalty=kx.L1(1e-3))
    assert result.converged and len(result.stages) > 1
    assert distance(result.x, nearest_solution(A, b)) < 1e-3
