"""Where single precision cannot decide, and where a start or a status could mislead."""

import numpy as np
import pytest
import scipy.sparse
from accuracy import judge_penalised, penalised
from numpy.testing import assert_allclose
from objectives import Objective
from scipy.sparse.linalg import aslinearoperator
from support import distance, normal, quietly

import kaczmarz_xp as kx
from kaczmarz_xp._call.gate import matrix as given_matrix


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 360, 60))
def test_no_answer_of_the_sweep_is_wrong(first):
    outcomes = [quietly(judge_penalised.outcome, seed) for seed in range(first, first + 60)]
    assert not [detail for verdict, detail in outcomes if verdict == "wrong"]
    assert sum(verdict == "right" for verdict, _ in outcomes) >= 50


@pytest.mark.parametrize("seed", range(12))
def test_the_judge_of_that_sweep_can_tell(seed):
    case = penalised.make(seed)
    x = quietly(case.run).x
    assert judge_penalised.fault(case, x * 1.2 + 0.2 * abs(x).max())


def steps_on_an_offset(rng, n=120):
    return (4000 + np.repeat(5 * rng.standard_normal(6), n // 6) + rng.standard_normal(n)).astype(
        "f4"
    )


def test_total_variation_on_an_offset(target, rng):
    y, penalty = steps_on_an_offset(rng, 36), [kx.TV(8, 36)]
    centred = Objective(np.eye(36), y.astype(float) - 4000, penalty=penalty)
    result, x = target.run(kx.lstsq, np.eye(36, dtype="f4"), y, penalty=penalty)
    assert result.converged and x.dtype == "float32"
    assert result.stages[-1].name.endswith("in double precision")
    assert_allclose(result.objective, centred(x.astype(float) - 4000), rtol=1e-7)
    assert result.objective < centred(centred.minimiser()) * (1 + 1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_copy_in_double_that_does_not_fit_is_made_block_by_block(form, rng, monkeypatch):
    y, A = steps_on_an_offset(rng), form(np.eye(120, dtype="f4"))
    expected = kx.lstsq(A, y, penalty=kx.TV(8, 120)).objective
    monkeypatch.setattr("kaczmarz_xp._arrays.backend.PANEL_BYTES", 950)
    assert given_matrix.GivenMatrix(A, "auto", 0, None).for_double(0, 950).operand.kind == "stored"
    result = kx.lstsq(A, y, penalty=kx.TV(8, 120), gram_budget=0)
    assert result.converged and abs(result.objective / expected - 1) < 2e-4


def test_the_two_runs_are_one_to_a_caller(rng):
    y, A, steps = steps_on_an_offset(rng), np.eye(120, dtype="f4"), []
    b = np.column_stack([y, y - 4000])
    result = kx.lstsq(A, b, penalty=kx.TV(8, 120), callback=steps.append, history=True)
    assert result.converged.all() and {step.x.dtype.name for step in steps} == {"float32"}
    assert (np.diff([step.iteration for step in steps], axis=0) >= 0).all()
    assert len(result.history) == result.iterations.max() + 1
    assert_allclose(result.x[:, 0] - 4000, result.x[:, 1], atol=0.1)
    short = quietly(kx.lstsq, A, y, penalty=kx.TV(8, 120), maxiter=12)
    assert (short.status, short.iterations) == ("maxiter", 12)
    stopped = quietly(kx.lstsq, A, y, penalty=kx.TV(8, 120), callback=lambda s: s.iteration > 5)
    assert stopped.status == "callback"


def test_a_weight_is_chosen_on_an_offset(rng):
    y, A = steps_on_an_offset(rng), np.eye(120, dtype="f4")
    result, expected = (
        quietly(kx.lstsq, A, b, penalty=kx.TV("auto", 120), noise=11) for b in (y, y - 4000)
    )
    assert result.status in ("converged", "precision")
    assert_allclose(result.weight, expected.weight, rtol=0.1)
    assert_allclose(result.objective, expected.objective, rtol=0.1)


def test_an_x_that_single_precision_cannot_hold_ends_with_precision(rng):
    y = steps_on_an_offset(rng) + np.float32(4e6)
    result = quietly(kx.lstsq, np.eye(120, dtype="f4"), y, penalty=kx.TV(8, 120))
    expected = kx.lstsq(np.eye(120), y.astype(float), penalty=kx.TV(8, 120)).x
    assert result.status == "precision" and abs(result.x - expected).max() <= 0.25


def test_a_small_misfit_proves_nothing_where_weights_put_the_rank_in_doubt():
    assert quietly(judge_penalised.outcome, 115860)[0] in ("precision", "right")


def test_plain_data_stays_in_single_precision(rng):
    y = steps_on_an_offset(rng) - 4000
    result = kx.lstsq(np.eye(120, dtype="f4"), y, penalty=kx.TV(8, 120))
    assert result.converged and not any("double" in stage.name for stage in result.stages)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("weight", [1e4, 3e6, 1e16])
def test_stiff_smoothing_of_a_line_gives_the_line_or_no_verdict(weight, budget, dtype):
    y, L = np.linspace(5, 6, 40, dtype=dtype), np.diff(np.eye(40, dtype=dtype), 2, axis=0)
    keywords = {"penalty": kx.Tikhonov(weight, L), "gram_budget": budget, "rtol": 1e-4}
    result = quietly(kx.lstsq, np.eye(40, dtype=dtype), y, maxiter=20_000, **keywords)
    assert result.converged or budget == 0 or weight == 1e16
    assert distance(result.x, y) < 1e-2 or not result.converged


@pytest.mark.parametrize(("dtype", "damp"), [("float32", 1e-5), ("float64", 1e-10)])
@pytest.mark.parametrize("size", [1, 1e3])
def test_a_slight_damp_takes_the_null_space_out_of_the_start(dtype, damp, size, rng):
    A, b = normal(rng, (30, 90), dtype), normal(rng, 30, dtype)
    x0 = size * normal(rng, 90, dtype)
    result = kx.lstsq(aslinearoperator(A), b, damp=damp, x0=x0, gram_budget=0)
    assert result.converged and distance(result.x, np.linalg.pinv(A) @ b) < 1e-2


def test_total_variation_bridges_a_gap_as_fast_on_an_offset(rng):
    y, weights = np.repeat([0.0, 3, 1], 200) + rng.standard_normal(600), np.ones(600)
    weights[150:300], A = 0, scipy.sparse.eye_array(600)
    plain, lifted = (
        kx.lstsq(A, y + offset, weights=weights, penalty=kx.TV(3, 600), gram_budget=0)
        for offset in (0, 1e6)
    )
    # Rounding moves this ratio between 1 and 2. Without interpolation it is some 200.
    assert lifted.iterations < 4 * plain.iterations
    assert_allclose(lifted.objective, plain.objective, rtol=2e-4)
