"""When `auto` takes MINRES, which spares a Hermitian A the square of its condition number."""

import math
from collections.abc import Callable

from ..._arrays import Array
from ..._factors import costs
from ..._matrices.norms import spread
from ..._matrices.pairing import is_hermitian
from ..._matrices.scaled import UNEVEN
from ..._methods.krylov.null_drift import NullDrift
from ..._methods.stepper import Stepper
from ..._runtime.deadline import NoTimeError, expired
from . import on_host
from .attempt import Attempt, Pace, Situation

_STEP_COST = 0.8
"""Of the cost of a step that takes both products."""
_WORTH_EVENING = 4
"""The ratio of row norms from which even rows save steps."""
_SLOW = 16
"""In units of √n: far more steps than the Laplacian of a plane grid takes."""
_DENSE_LOOK, _FIRST_LOOK, _FIRST_TRY = 6, 16, 100


def _applies(now: Situation) -> bool:
    matrix, problem, (m, n) = now.matrix, now.problem, now.matrix.shape
    if m != n or not problem.may_be_consistent:
        return False
    if on_host.has_factors(now):
        is_dear = on_host.iterates_first(now, _STEP_COST)
    else:
        is_dear = now.factor_cost > costs.few_passes(matrix)
    return is_dear and is_hermitian(matrix, problem.eps)


def _spread(now: Situation) -> float:
    return float(spread(now.matrix.backend, now.matrix.row_norms)[0])


def _null_remover(now: Situation) -> Callable[[Array], Array] | None:
    if not (now.matrix.is_sparse and _spread(now) > _WORTH_EVENING):
        return None
    from ..._factors.host.laplacian import null_remover  # SciPy takes long to import.

    return now.matrix.keep("null space", lambda: null_remover(now.matrix))


def _minres(now: Situation) -> Stepper:
    if remover := _null_remover(now):
        return now.engine.minres(now.matrix, True, remover)
    return now.engine.minres(now.matrix, drift=NullDrift(now.problem, now.options.may_be_stopped))


def _needs_probe(now: Situation) -> bool:
    """Even rows keep the solution only where it is unique, which costs about a solve to show."""
    return _spread(now) > UNEVEN and _null_remover(now) is None


def _minres_on_even_rows(now: Situation) -> Stepper:
    """On plain rows again if A does not prove regular."""

    def probe() -> bool:
        is_regular = now.engine.minres(now.matrix, True).proves_regular()
        if expired():
            raise NoTimeError
        return is_regular

    return (
        now.engine.minres(now.matrix, True)
        if now.matrix.keep("is regular", probe)
        else _minres(now)
    )


def _while_it_gains(now: Situation, pace: Pace) -> int:
    done, needed = pace
    most = int(min(now.factor_cost / _STEP_COST, 100 + 10 * now.matrix.shape[0]))
    return done if done and needed > 4 * most else min(most, max(_FIRST_LOOK, 2 * done))


def _until_a_factor_is_cheaper(now: Situation, pace: Pace) -> int:
    done, needed = pace
    steps = math.inf
    if not (done or now.matrix.is_sparse) and on_host.has_factors(now):
        return _DENSE_LOOK
    if on_host.has_factors(now):
        steps = on_host.until_a_factor_is_cheaper(now, pace, _STEP_COST)
        steps = math.inf if steps <= done and not on_host.estimate(now) else steps
    is_slow = done >= _FIRST_TRY and needed > _SLOW * now.matrix.shape[0] ** 0.5
    if steps == math.inf and is_slow and _needs_probe(now):
        return done
    return _while_it_gains(now, pace) if steps == math.inf else int(steps)


def leaves_the_first_steps(now: Situation) -> bool:
    """Whether another iteration should run before a host factor."""
    return MINRES not in now.tried and on_host.iterates_first(now)


def _may_go_on(now: Situation) -> bool:
    return MINRES in now.tried and now.factor_cost > _FIRST_TRY and _needs_probe(now)


# Where b is out of reach, its part in the null space of A gets into x.
MINRES = Attempt(
    name="MINRES",
    start=_minres,
    when=_applies,
    limit=_until_a_factor_is_cheaper,
    progress=1.0,
    leaves_row_space=True,
)
ON_EVEN_ROWS = Attempt(
    name="MINRES on even rows",
    start=_minres_on_even_rows,
    when=_may_go_on,
    limit=_while_it_gains,
    progress=1.0,
    leaves_row_space=True,
)
