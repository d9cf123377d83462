"""How runs end, and what they report."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, quietly, sparse_system, system

import kaczmarz_xp as kx


def slow_system():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((40, 40)))[0] for _ in range(2))
    A = (left * np.geomspace(1, 1e-7, 40)) @ right
    return A, left @ np.ones(40)


@pytest.mark.parametrize("method", [*METHODS, kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("noise", [1, 1e-5])
def test_an_inconsistent_system_ends_promptly(target, method, noise, rng):
    A, b = system(15, 4)
    b = b + noise * rng.standard_normal(15)
    with pytest.warns(kx.ConvergenceWarning, match=r"inconsistent.*kx\.lstsq") as caught:
        result = target.call(kx.solve, A, b, method=method)
    assert len(caught) == 1
    assert not result.converged
    assert result.status is kx.Status.INCONSISTENT
    assert result.iterations < 20_000
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ target.to_numpy(result.x) - b))


@pytest.mark.parametrize("method", ["gmirk", "rk", "auto"])
def test_real_inconsistent_data_is_called_so(matrices, method):
    A, b = (kx.load(matrices / f"field/well1033{part}.mtx") for part in ("", "_b"))
    assert quietly(kx.solve, A, b.ravel(), method=method, rng=0).status == "inconsistent"


@pytest.mark.parametrize("method", ["gmirk", "grk", "cyclic"])
def test_a_hopeless_default_run_ends_without_a_false_verdict(method):
    assert quietly(kx.solve, *slow_system(), method=method, rng=0).status in ("stalled", "maxiter")


def test_slow_convergence_is_not_mistaken_for_a_stall(rng):
    A = kx.gallery.coherent(100, 20, 0.9)
    assert kx.solve(A, A @ rng.standard_normal(20), method="grk", rng=0).iterations > 10_000


@pytest.mark.parametrize("method", METHODS[:-2])
def test_rtol_zero_takes_all_its_steps(target, method, rng):
    result, _ = target.solve(
        *(system(12, 4)[0], rng.standard_normal(12)), method=method, rtol=0, maxiter=300
    )
    assert (result.iterations, result.status) == (300, "maxiter")


@pytest.mark.parametrize("method", [*METHODS, kx.Block(averaged=True)], ids=str)
@pytest.mark.parametrize("rtol", [0, 1e-30])
def test_rounding_level_ends_a_run(method, rtol):
    A, b = system(30, 8)
    result = quietly(kx.solve, A, b, method=method, rtol=rtol, maxiter=10**9, rng=0)
    assert result.status == ("precision" if result.residual_norm else "converged")
    assert result.iterations < 20_000
    assert result.residual_norm < 1e-14 * np.linalg.norm(b)


def test_the_tolerance_is_the_larger_of_the_two_and_ends_the_run_at_once(target):
    A, b = system(20, 6)
    for keywords, tolerance in (({"rtol": 1e-3}, 1e-3 * np.linalg.norm(b)), ({"atol": 0.01}, 0.01)):
        result, _ = target.solve(A, b, method="gmirk", history=True, **keywords)
        assert result.history[-1] == result.residual_norm <= tolerance < result.history[:-1].min()


@pytest.mark.parametrize("method", ["gmirk", "auto"])
def test_b_equal_to_zero(target, method, rng):
    A, x0 = system(4, 9)[0], rng.standard_normal(9)
    result, x = target.solve(A, np.zeros(4), method=method)
    assert (result.converged, result.iterations, x.any()) == (True, 0, False)
    result, x = target.solve(A, np.zeros(4), method=method, x0=x0)
    assert result.converged
    assert_allclose(x, x0 - np.linalg.pinv(A) @ A @ x0, atol=1e-7)


def test_a_zero_matrix(sparse_target):
    for A in (np.zeros((3, 2)), sparse_system(3, 2)[0][:, [0]].multiply(0).tocsr()):
        assert sparse_target.solve(A, np.zeros(3), method="gmirk")[0].converged
        assert sparse_target.solve(A, np.ones(3))[0].status == "inconsistent"


def test_maxiter_zero_returns_a_copy_of_x0():
    x0 = np.ones(3)
    result = quietly(kx.solve, *system(5, 3), x0=x0, maxiter=0, history=True)
    assert (result.status, len(result.history)) == ("maxiter", 1)
    assert_array_equal(result.x, x0)
    assert not np.shares_memory(result.x, x0)


def test_timeout():
    result = quietly(kx.solve, *slow_system(), method="grk", maxiter=10**12, timeout=0.05)
    assert result.status == "timeout"


@pytest.mark.parametrize("method", [*METHODS, kx.Block(averaged=True)], ids=str)
def test_history_has_the_residual_of_every_step(method):
    A, b = system(20, 6)
    result = kx.solve(A, b, method=method, rng=0, history=True, rtol=1e-6)
    steps = kx.iterates(A, b, method=method, rng=0, maxiter=result.iterations, rtol=1e-6)
    norms = [np.linalg.norm(b), *(np.linalg.norm(A @ step.x - b) for step in steps)]
    assert_allclose(result.history, norms, atol=1e-11)
    assert kx.solve(A, b, method=method).history is None


def test_the_callback_sees_early_steps_and_can_stop(target):
    seen = []
    result, x = target.solve(
        *slow_system(), method="gmirk", callback=lambda s: seen.append(s) or s.iteration >= 20
    )
    assert [step.iteration for step in seen] == [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22]
    assert (result.status, result.iterations) == ("callback", 22)
    assert_array_equal(target.to_numpy(seen[-1].x), x)
    seen.clear()
    target.solve(*slow_system(), method="rk", callback=seen.append, check_every=7, maxiter=30)
    assert [step.iteration for step in seen] == [7, 14, 21, 28, 30]


def test_yielded_steps_are_the_user_s_own():
    A, b = system(20, 6)
    kept = list(kx.iterates(A, b, method="gmirk", rng=0, maxiter=9))
    for step, same in zip(kx.iterates(A, b, method="gmirk", rng=0, maxiter=9), kept, strict=True):
        assert_array_equal(step.x, same.x)
        assert (step.rows, step.iteration) == (same.rows, same.iteration)
        step.x[:] = np.nan


@pytest.mark.parametrize("method", ["gmirk", "mirk"])
def test_seeds(target, method):
    def run(rng):
        return target.solve(*system(20, 6), method=method, maxiter=15, rng=rng)[1]

    assert_array_equal(run(5), run(5))
    assert_array_equal(run(5), run(np.random.default_rng(5)))
    assert not np.array_equal(run(5), run(6))


def test_a_solver_is_reusable_and_shared_between_threads(rng):
    A = system(300, 80)[0]
    solver, xs, results = kx.Solver(A, method="gmirk"), rng.standard_normal((4, 80)), {}
    threads = [
        threading.Thread(target=lambda k=k: results.update({k: solver.solve(A @ xs[k], rng=k)}))
        for k in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for k, x in enumerate(xs):
        assert_array_equal(results[k].x, kx.solve(A, A @ x, method="gmirk", rng=k).x)
    assert_allclose(solver.solve(A @ (1j * xs[0])).x, 1j * xs[0], atol=1e-6)


def test_the_progress_bar_appears_on_long_runs_only(capsys):
    kx.solve(*system(5, 3), progress=True)
    assert not capsys.readouterr().err
    quietly(
        kx.solve,
        *slow_system(),
        method="gmirk",
        maxiter=4,
        progress=True,
        callback=lambda _: time.sleep(0.4),
    )
    assert "residual" in capsys.readouterr().err


def test_ctrl_c_ends_a_run_that_would_not_end():
    code = """if True:
        import signal, numpy as np, kaczmarz_xp as kx
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        A = kx.gallery.coherent(900, 50, 0.5)
        kx.solve(A, A[:, 0], method="gmirk")
        print(flush=True)
        kx.solve(A, np.arange(900.0), method="gmirk", rtol=0, maxiter=10**15)
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]


def test_the_stages_say_what_ran(rng):
    A, b = sparse_system(2000, 200)
    noisy = b + rng.standard_normal(2000)
    runs = {
        ("gmirk",): kx.solve(A, b, method="gmirk"),
        ("Craig's method on unit rows",): kx.solve(A, b),
        ("exact projection onto 400 rows",): kx.solve(*system(2000, 200)),
        ("Cholesky factorization, with refinement",): kx.lstsq(A.toarray(), noisy),
        ("CGLS",): kx.lstsq(A, noisy, gram_budget=0),
        ("active set method",): kx.lstsq(A.toarray(), noisy, bounds=(0, None)),
        ("projected conjugate gradients",): kx.feasible(A, b + 1),
        (): kx.solve(A, 0 * b),
    }
    for names, result in runs.items():
        assert tuple(stage.name for stage in result.stages) == names
    for result in (*runs.values(), quietly(kx.solve, A, noisy)):
        assert sum(stage.steps for stage in result.stages) == result.iterations
        assert all(0 < stage.seconds < 100 for stage in result.stages)
    assert len(result.stages) > 2


def test_a_call_that_its_first_chunk_solves_makes_no_monitor_keys_or_later_stage(monkeypatch):
    for name in ("_call.loop.Monitor", "_call.gate.options.new_keys", "_factors.costs.factor_cost"):
        monkeypatch.setattr(f"kaczmarz_xp.{name}", None)
    assert kx.solve(*system(24, 6)).converged
    with pytest.raises(TypeError, match="NoneType"):
        kx.solve(system(24, 6)[0], np.arange(24.0))


def test_averaged_steps_round_alike_wherever_their_vectors_lie(rng):
    """Compiled loops turn scalar where short arrays are neighbours in memory."""
    from kaczmarz_xp._engines.cpu.recurrences import averaged_steps
    from kaczmarz_xp._runtime.jit import frozen

    A, weights, u = frozen(rng.random((40, 4)) - 0.5), np.full((1, 40), 0.1), rng.random((1, 40))
    outcomes = set()
    for offset in [*range(40), *range(48, 90)]:
        memory, square, rest = np.zeros(100), u @ u.T, np.zeros((3, 1, 4))
        direction, move = memory[None, offset : offset + 4], memory[None, 44:48]
        direction[:] = (weights * u) @ A
        vectors, numbers = (u.copy(), direction, *rest, move), (square, square * 1, square * 1)
        limits = np.array([3]), np.zeros(1)
        averaged_steps(A, weights, weights, vectors, numbers, 0, *limits, True, 2e-16)
        outcomes.add(rest.tobytes())
    assert len(outcomes) == 1
