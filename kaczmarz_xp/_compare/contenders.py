"""What is compared: our methods, and SciPy's lsqr. Each run is cold: it includes the set-up."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arrays.backend import numpy_backend
from .._call import begin, call, finish
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._plot import Curve
from .._result import Result, Step
from .._settings import Method, RowRule

_LSQR_POINTS = 16

Error = Callable[[Any], float]
"""‖x − A⁺b‖/‖A⁺b‖."""


class Trial(NamedTuple):
    b: Any
    seed: int
    error: Error | None
    """Given where runs stop on the error, and not on the residual."""


class Outcome(NamedTuple):
    x: Any
    steps: int
    seconds: float
    residual_norm: float
    status: str
    engine: str
    result: Result | None = None


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What all contenders share."""

    A: Any
    rtol: float | None
    atol: float
    maxiter: int | None
    timeout: float | None
    engine: str
    gram_budget: int | None
    device: str | None

    def matrix(self) -> GivenMatrix:
        return GivenMatrix(self.A, self.engine, self.gram_budget, self.device)


class Contender:
    def __init__(self, name: str, setting: Setting) -> None:
        self.name, self.setting = name, setting

    def run(self, trial: Trial, limit: int | None) -> Outcome:
        raise NotImplementedError

    def curve(self, trial: Trial, outcome: Outcome) -> Curve:
        raise NotImplementedError

    def run_to(self, trial: Trial, error: float) -> tuple[Outcome, bool]:
        """The run that ends at the first step within the error, and whether there is one.

        The error never rises and a seeded run repeats itself, so reruns can close in on that step.
        """
        assert trial.error
        most = math.inf if self.setting.maxiter is None else self.setting.maxiter
        below = self.run(trial, 0)
        if (error_below := trial.error(below.x)) <= error:
            return below, True
        while True:
            limit = int(min(max(4 * below.steps, 16), most))
            above = self.run(trial, limit)
            if (error_above := trial.error(above.x)) <= error:
                break
            if above.steps < limit or limit == most:
                return above, False
            below, error_below = above, error_above
        low, halves = below.steps, False
        while (width := above.steps - low) > 1:
            # The logarithm of the error falls about linearly. Halving bounds the worst case.
            share = math.log(error_below / error) / math.log(error_below / max(error_above, 1e-300))
            limit = low + min(max(round(width * (0.5 if halves else share)), 1), width - 1)
            between = self.run(trial, limit)
            if (error_between := trial.error(between.x)) <= error:
                above, error_above = between, error_between
            else:
                low, error_below = limit, error_between
            halves = not halves and above.steps - low > width / 2
        return above, True


class Ours(Contender):
    def __init__(self, name: str, setting: Setting, method: Method | None) -> None:
        super().__init__(name, setting)
        self._method = method

    def _options(self, trial: Trial, limit: int | None, **more: Any) -> Options:
        setting = self.setting
        rtol = sys.float_info.epsilon if trial.error else setting.rtol
        stops = {"rtol": rtol, "atol": setting.atol, "maxiter": limit, "timeout": setting.timeout}
        keywords: dict[str, Any] = stops | more
        return Options(method=self._method, rng=trial.seed, **keywords)

    def run(self, trial: Trial, limit: int | None, **more: Any) -> Outcome:
        started = time.perf_counter()
        matrix = self.setting.matrix()
        result = call(matrix, trial.b, self._options(trial, limit, **more))[0]
        seconds = time.perf_counter() - started
        matrix.release()
        steps, norm = int(result.iterations), float(result.residual_norm)
        return Outcome(result.x, steps, seconds, norm, str(result.status), result.engine, result)

    def run_to(self, trial: Trial, error: float) -> tuple[Outcome, bool]:
        """A user's rule need not repeat itself, so its run is watched at every step."""
        if not isinstance(self._method, RowRule):
            return super().run_to(trial, error)

        def is_within(state: Step | Outcome) -> bool:
            assert trial.error
            return trial.error(state.x) <= error

        watched = self.run(trial, self.setting.maxiter, callback=is_within, check_every=1)
        return watched._replace(seconds=self.run(trial, watched.steps).seconds), is_within(watched)

    def curve(self, trial: Trial, outcome: Outcome) -> Curve:
        curve = Curve(self.name)

        def note(step: Step) -> None:
            value = trial.error(step.x) if trial.error else float(step.residual_norm)
            curve.add(int(step.iteration), value)

        options = self._options(trial, outcome.steps, callback=note)
        run = begin(self.setting.matrix(), trial.b, options)
        curve.add(0, 1.0 if trial.error else float(run.norm[0]))
        finish(run)
        return curve.lasting(outcome.seconds)


class Lsqr(Contender):
    def __init__(self, setting: Setting, dtype: str) -> None:
        super().__init__("lsqr", setting)
        A = setting.A
        self._A = A.tocsr().astype(dtype) if hasattr(A, "tocsr") else np.asarray(A, dtype)
        self._rtol = numpy_backend(dtype).default_rtol if setting.rtol is None else setting.rtol

    def run(self, trial: Trial, limit: int | None) -> Outcome:
        from scipy.sparse.linalg import lsqr

        A, b = self._A, np.asarray(trial.b)
        size = float(np.linalg.norm(b))
        tolerance = 0.0 if trial.error else max(self._rtol * size, self.setting.atol)
        limit = 100 + 20 * min(A.shape) if limit is None else limit
        started = time.perf_counter()
        x, _, steps, *_ = lsqr(A, b, atol=0, btol=tolerance / (size or 1), conlim=0, iter_lim=limit)
        seconds = time.perf_counter() - started
        norm = float(np.linalg.norm(A @ x - b))
        status = "converged" if norm <= tolerance else "unconverged"
        return Outcome(x, steps, seconds, norm, status, "scipy")

    def curve(self, trial: Trial, outcome: Outcome) -> Curve:
        """lsqr has no callback, so each point is a run of its own. Its steps all cost the same."""
        limits = np.unique(np.geomspace(1, max(outcome.steps, 1), _LSQR_POINTS).round())
        points = []
        for limit in (0, *limits):
            own = self.run(trial, int(limit))
            value = trial.error(own.x) if trial.error else own.residual_norm
            points.append((own.steps, own.steps + 1.0, value))
        return Curve("SciPy lsqr", points).lasting(outcome.seconds)
