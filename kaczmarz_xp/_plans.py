"""Which steppers serve a method on a problem, including the rule of `auto`."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ._backend import Host
from ._engines.portable import Engine
from ._matrices.base import Matrix
from ._matrices.panels import PANEL_BYTES
from ._matrices.scaled import Scaling, column_scales, equilibrate, has_uneven_columns
from ._matrices.sketch import LAYERS
from ._matrices.sparse import Sparse
from ._methods import exact
from ._methods.checks import Curvature, FactorCheck, GradientCheck, Refinement
from ._methods.equilibrated import Equilibrated, has_full_column_rank
from ._methods.factors import BlockFactor, Factor, GramFactor, SketchFactor
from ._methods.gram_inverse import GramInverse
from ._methods.normal_equations import NormalEquations
from ._methods.projected import ProjectedDescent
from ._methods.reductions import Augmented, Extended
from ._methods.schedules import check_fits
from ._methods.stepper import Measurement, Stepper, Target, default_rtol
from ._problems.base import Problem
from ._problems.equations import Equations
from ._problems.inequalities import Inequalities
from ._problems.least_squares import LeastSquares
from ._settings import GMIRK, RK, Block, Cyclic, Method, Quantile, Rule

Expired = Callable[[], bool]

# The cost model of `auto`, in floating-point operations of a matrix-matrix product.
_DENSE_ENTRY = 20
_SPARSE_ENTRY = 60
_DENSIFIED_ENTRY = 400
_FEW_SPARSE_PASSES = 32
_FEW_DENSE_PASSES = 64
"""An exact step that costs no more passes than these is taken without trying to iterate first."""

_HARDLY_ANY = 8
_ORTHOGONAL = 4
_BOUNDED_PASSES = 16
"""Within bounds an iteration takes this many times more passes."""
_ACTIVE_SET_FACTORS = 3
"""The active set method factors some ten times, each for n³/3."""
_PASSES_PER_PIECE = 20_000
_SHORT_TURN = 100
"""Steps in which to try without equilibration, which must first prove the rank."""

_VECTORS = 10
_VERY_TALL = 8
_WORTH_SWEEPING = 1 << 18
"""Entries below which a pass stays in cache, and averaged steps beat sweeps."""


class Stage(NamedTuple):
    """One method of a plan. Unless it is the last, a slow or overdue system moves on."""

    name: str
    start: Callable[[Problem, Callable[[], Host]], Stepper]
    """From the unfinished systems and their random keys."""
    most_steps: int | None = None
    progress: float = 0.5
    """The factor by which the gap must fall within the stepper's patience."""
    patience: int | None = None
    form: str = ""
    block_rows: int = 0
    """Rows held as a dense block."""
    afresh: bool = False
    """Whether to begin again from x₀. The better of the old x and the new is kept."""
    more_steps: Callable[[], int] | None = None
    """Asked once, when `most_steps` are taken."""
    last: bool = False
    """Whether the stage restarts until the run has ended."""
    check: Callable[[Problem], Callable[[Measurement], Measurement]] | None = None
    """Gives what tells a least-squares minimiser."""
    invert: type[GramInverse] | None = None
    """Set where a diagnosis may factor a dense copy of A."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.form})" if self.form else self.name


def working_bytes(matrix: Matrix, stages: list[Stage]) -> int:
    """An estimate of the memory that these stages need beyond A."""
    m, n = matrix.shape
    block = exact.COPIES * max(stage.block_rows for stage in stages) * n
    return (_VECTORS * (m + n) + block) * matrix.backend.itemsize


def plan(
    problem: Problem, method: Method | None, engine: Engine, record: bool, expired: Expired
) -> Iterable[Stage]:
    """The stages to run, or a ValueError that says why the method cannot serve."""
    if method is None and engine.required and engine.name == "cuda":
        method = GMIRK()
    if method is not None and not isinstance(method, Block | Quantile):
        _check_row_method(problem, method)
        return [_named(_row_stage(method, engine, record), problem, engine, expired)]
    if engine.product_engine(problem.matrix) != engine.name:
        engine.decline(f"method {method.name if method else 'auto'!r} on a {problem.matrix.kind}")
    constrained = problem.box or isinstance(problem, Inequalities) or isinstance(method, Quantile)
    if constrained:
        _check_constrained(problem, method)
    if isinstance(problem, LeastSquares) and (method is None or constrained):
        return _auto_least_squares(problem, engine, expired)
    if constrained:
        return _constrained_stages(problem, method, engine)
    if isinstance(method, Block):
        return [_block_stage(problem, method, engine, expired)]
    return auto_equations(problem.matrix, engine, problem, expired)


def _target(problem: Problem, expired: Expired) -> Target:
    return Target(problem.b, problem.box, problem.scale, problem.balance, problem.rtol, expired)


def _damp(problem: Problem) -> float:
    return problem.damp if isinstance(problem, LeastSquares) else 0.0


def _named(stage: Stage, problem: Problem, engine: Engine, expired: Expired) -> Stage:
    """The one stage of a named method. For least squares, a cheap factor checks its answer."""
    stage = stage._replace(last=True)
    if not isinstance(problem, LeastSquares):
        return stage
    cheap = factor_cost(problem.matrix, engine, 1) <= _few_passes(problem.matrix)

    history = Curvature()

    def check(part: Problem) -> GradientCheck:
        factor = (lambda: choose_factor(part, _damp(part), engine)) if cheap else None
        normal = NormalEquations(part.matrix, _damp(part))
        return GradientCheck(normal, _target(part, expired), history, True, factor)

    return stage._replace(check=check)


def _require_rows(matrix: Matrix, what: str) -> None:
    if not matrix.has_rows:
        raise ValueError(
            f"{what} needs the rows of A, which a {matrix.kind} does not give: "
            "use method='auto' or kx.Block(averaged=True)"
        )


def _require_local(matrix: Matrix, what: str) -> None:
    if not matrix.is_local:
        raise ValueError(
            f"{what} is not available on a {matrix.kind}, where each step is a round trip: "
            "use solve or lstsq with method='auto' or 'block' and no bounds"
        )


def _reduced(name: str, start: Callable[[Matrix, Problem, Callable[[], Host]], Stepper]) -> Stage:
    """A stage for a method of consistent systems, which least squares is reduced to."""

    def begin(problem: Problem, keys: Callable[[], Host]) -> Stepper:
        def on(matrix: Matrix) -> Stepper:
            return start(matrix, problem, keys)

        if not isinstance(problem, LeastSquares):
            return on(problem.matrix)
        if problem.damp:
            return Augmented(problem.matrix, problem.damp, on)
        return Extended(problem.matrix, on)

    return Stage(name, begin)


def _check_row_method(problem: Problem, method: Method) -> None:
    matrix, what = problem.matrix, f"method {method.name!r}"
    _require_rows(matrix, what)
    _require_local(matrix, what)
    check_fits(method, matrix.shape[0])
    if isinstance(problem, LeastSquares) and problem.box:
        raise ValueError(
            f"{what} cannot minimise within bounds, since clipped sweeps stop short of the "
            "minimiser: use method='auto' or 'block'"
        )


def _row_stage(method: Method, engine: Engine, record: bool) -> Stage:
    def start(target: Matrix, part: Problem, keys: Callable[[], Host]) -> Stepper:
        settings, one_sided = method, isinstance(part, Inequalities)
        if target is not part.matrix and target.shape == part.matrix.shape[::-1]:
            settings = _for_columns(method)
        return engine.row_stepper(target, Rule.of(settings), keys(), part.box, one_sided, record)

    return _reduced(method.name, start)


def _for_columns(method: Method) -> Method:
    """An order or weights for the rows say nothing about the columns."""
    if isinstance(method, Cyclic):
        return Cyclic(relaxation=method.relaxation)
    if isinstance(method, RK) and not isinstance(method.sampling, str):
        return RK(relaxation=method.relaxation)
    return method


def _check_constrained(problem: Problem, method: Method | None) -> None:
    _require_local(problem.matrix, "this problem")
    if isinstance(method, Block) and (method.size is not None or method.averaged is False):
        raise ValueError(
            "with bounds or inequalities the block method chooses its own blocks and form: "
            "use method='block'"
        )


def _faces_stage(name: str, invert: type[GramInverse] | None = None) -> Stage:
    return Stage(
        name,
        lambda part, keys: ProjectedDescent(part.matrix, part.objective(), part.early_stop, invert),
        invert=invert,
    )


def _constrained_stages(problem: Problem, method: Method | None, engine: Engine) -> Iterator[Stage]:
    """Iterations on each piece, and if those are slow, a factorization of it."""
    matrix, name = problem.matrix, method.name if method else Block.name
    systems = len(problem.scale) // matrix.stack
    fits = exact.rows_that_fit(matrix, engine.budget) >= systems * matrix.shape[0]
    if not fits or _cost_in_passes(matrix, matrix.shape[0]) > _PASSES_PER_PIECE:
        yield _faces_stage(name)._replace(last=True)
        return
    yield _faces_stage(name)._replace(most_steps=None if problem.early_stop else 200)
    if isinstance(problem, Equations):
        yield _factor_stage(engine, lambda: False, checked=False)
    yield _faces_stage(name, engine.gram_inverse)._replace(last=True)


def _block_stage(problem: Problem, method: Block, engine: Engine, expired: Expired) -> Stage:
    matrix, least_squares = problem.matrix, isinstance(problem, LeastSquares)
    if method.averaged is False:
        _require_rows(matrix, "the exact block projection")
    if method.averaged or not matrix.has_rows:
        if least_squares:
            if method.size is not None:
                raise ValueError("lstsq averages over all columns: leave out the block size")
            return _named(_columns_stage(engine, expired), problem, engine, expired)
        if method.size is not None:
            _require_local(matrix, "the averaged form on part of the rows")
        return _averaged_stage(engine, True, smooth=False, size=method.size)._replace(last=True)
    if least_squares:
        if method.size is None and factor_cost(matrix, engine, 1) < math.inf:
            return _factor_stage(engine, expired)._replace(last=True)
        if method.size is None and method.averaged is None:
            return _columns_stage(engine, expired)._replace(last=True)
        _require_local(matrix, "lstsq by exact blocks")

    def start(target: Matrix, part: Problem, keys: Callable[[], Host]) -> Stepper:
        return engine.exact_block(target, method.size or exact.default_size(target, engine.budget))

    return _named(_reduced(Block.name, start), problem, engine, expired)


def _averaged_stage(
    engine: Engine, unit_rows: bool, smooth: bool = True, size: int | None = None
) -> Stage:
    return Stage(
        Block.name,
        lambda part, keys: engine.averaged(
            part.matrix, size, unit_rows, smooth, unit_rows and part.balance is not None
        ),
        progress=0.99,
        form="averaged",
    )


def _exact_stage(engine: Engine, size: int) -> Stage:
    return Stage(
        Block.name,
        lambda part, keys: engine.exact_block(part.matrix, size),
        progress=0.1,
        patience=2,
        form=f"exact, {size} rows",
        block_rows=size,
    )


def _columns_stage(engine: Engine, expired: Expired, equilibrated: bool = False) -> Stage:
    def start(part: Problem, keys: Callable[[], Host]) -> Stepper:
        normal = NormalEquations(part.matrix, _damp(part), equilibrated)
        return engine.cgls(normal, part.early_stop)

    return Stage(Block.name, start, progress=1.0, check=_gradient_check(expired))


def _gradient_check(expired: Expired) -> Callable[[Problem], GradientCheck]:
    history = Curvature()
    return lambda part: GradientCheck(
        NormalEquations(part.matrix, _damp(part)), _target(part, expired), history
    )


def _factor_stage(engine: Engine, expired: Expired, checked: bool = True) -> Stage:
    def start(part: Problem, keys: Callable[[], Host]) -> Stepper:
        return Refinement(choose_factor(part, _damp(part), engine), _target(part, expired))

    def check(part: Problem) -> FactorCheck:
        factor = choose_factor(part, _damp(part), engine)
        return FactorCheck(factor, _target(part, expired), polish=not part.atol)

    return Stage(Block.name, start, progress=0.1, form="exact", check=check if checked else None)


def _sketch_buckets(matrix: Matrix, budget: int) -> int | None:
    """Buckets to a layer, for a sketch of up to 12n rows; None where a sketch saves nothing."""
    m, n = matrix.shape
    room = max(budget // exact.COPIES, PANEL_BYTES) // (n * matrix.backend.wide.itemsize)
    rows = min(max(12 * n, 1024), room)
    saves = matrix.stack == 1 and rows >= 4 * n and m >= 2 * rows and n >= 32
    return rows // LAYERS if saves else None


def _sample_is_ill_conditioned(normal: NormalEquations, engine: Engine) -> bool:
    """Whether a few rows suggest that the Gram matrix would be summed in vain."""
    matrix, backend, (m, n) = normal.matrix, normal.backend, normal.matrix.shape
    if matrix.is_sparse or not matrix.is_local or m < 32 * n:
        return False
    rows = matrix.rows(backend.arange(2 * n)[None, :] * (m // (2 * n))) * normal.to_x[:, None, :]
    return (
        not engine.gram_inverse.of_blocks(backend, rows, normal.shrink[:, :1])
        .trusted(backend.eps)
        .all()
    )


def _trusted_gram(problem: Problem, damp: float, engine: Engine) -> GramFactor | None:
    matrix, (m, n), bounded = problem.matrix, problem.matrix.shape, problem.box is not None

    def build() -> GramFactor | None:
        gram = GramFactor(NormalEquations(matrix, damp), engine.gram_inverse, keep=bounded)
        return gram if gram.is_trusted else None

    return matrix.keep(("Gram", damp, bounded), build) if m >= n or (bounded and damp) else None


def choose_factor(problem: Problem, damp: float, engine: Engine) -> Factor:
    """Cholesky where that is provably enough; otherwise QR, of a sketch if A is tall."""
    matrix, (m, n), bounded = problem.matrix, problem.matrix.shape, problem.box is not None
    whole = matrix.is_local and exact.rows_that_fit(matrix, engine.budget) >= m
    many = len(problem.scale) * 25 > n * matrix.stack and len(problem.scale) > 1
    buckets = None if bounded or (whole and many) else _sketch_buckets(matrix, engine.budget)

    def build() -> Factor:
        normal, invert = NormalEquations(matrix, damp), engine.gram_inverse
        skips = buckets and _sample_is_ill_conditioned(normal, engine)
        gram = None if skips else _trusted_gram(problem, damp, engine)
        # Products in single precision lose ε·κ, which a dense block in double does not.
        if gram and whole and gram.sensitivity.max() > 3 * default_rtol(matrix.backend.eps):
            return (
                engine.active_set(normal, None, invert, whole)
                if bounded
                else BlockFactor(normal, invert)
            )
        if bounded:
            return engine.active_set(normal, gram, invert, whole)
        if gram is not None:
            return gram
        return (
            BlockFactor(normal, invert) if whole and not buckets else SketchFactor(normal, buckets)
        )

    return matrix.keep(("factor", damp, bounded, buckets), build)


def factor_cost(matrix: Matrix, engine: Engine, systems: int, bounded: bool = False) -> float:
    """What a factor costs, in passes of an iteration on so many systems; infinite over budget."""
    m, n = matrix.shape
    by_panels = matrix.has_rows and m >= n
    needed = min(m, 2 * n) if by_panels and matrix.is_local else 2 * n if by_panels else m
    needed = max(needed, n) if bounded else needed
    if exact.rows_that_fit(matrix, engine.budget) < needed or not (by_panels or matrix.is_local):
        return math.inf
    passes: float = _cost_in_passes(matrix, m)
    if matrix.is_sparse and by_panels:
        passes = min(passes, (n**3 / _SPARSE_ENTRY + matrix.entries**2 / m) / matrix.entries)
    if not matrix.has_rows:
        passes = min(m, n) / 2
    per_system = _ACTIVE_SET_FACTORS * n**3 / (_DENSE_ENTRY * matrix.entries) if bounded else 0
    return passes * matrix.stack / max(systems, matrix.stack) + per_system


def _few_passes(matrix: Matrix) -> int:
    return _FEW_SPARSE_PASSES if matrix.is_sparse else _FEW_DENSE_PASSES


def _cost_in_passes(matrix: Matrix, rows: int) -> int:
    """The passes over A that cost as much as an exact projection onto so many rows."""
    short, long = sorted((rows, matrix.shape[1]))
    entry = _SPARSE_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    handling = _DENSIFIED_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    work = short * short * (long + short) + handling * short * long
    return 1 + work // (entry * matrix.entries)


def auto_equations(
    matrix: Matrix, engine: Engine, problem: Problem | None = None, expired: Expired = bool
) -> Iterator[Stage]:
    """The cheapest likely method first. An iteration gets the time that an exact step costs."""
    m, n = matrix.shape
    scaled, plain = (_averaged_stage(engine, unit_rows) for unit_rows in (True, False))
    balanced, turn = problem is not None and problem.balance is not None, 100 + 4 * min(m, n)
    if problem is not None and problem.early_stop:
        yield plain._replace(progress=1.0)
    tall_and_large = m >= _VERY_TALL * n and matrix.entries >= _WORTH_SWEEPING
    if tall_and_large and engine.has_fast_sweeps and isinstance(matrix, Sparse):
        sweeps = _row_stage(Cyclic(), engine, record=False)
        yield sweeps._replace(progress=0.01, patience=_VERY_TALL * n)
    fitting, whole = exact.rows_that_fit(matrix, engine.budget) * matrix.has_rows, False
    for size in sorted({min(m, 2 * n), m}):
        if size > fitting or (size > 2 * n and not matrix.is_local):
            break
        passes, whole = _cost_in_passes(matrix, size), size == m
        if passes > _few_passes(matrix):
            yield scaled._replace(most_steps=passes)
        yield _exact_stage(engine, size)
    if (cost := factor_cost(matrix, engine, 1)) < math.inf:
        if not whole:
            yield scaled._replace(most_steps=int(8 * cost) + 8)
        yield _factor_stage(engine, expired, checked=False)._replace(block_rows=min(m, 2 * n))
    elif problem and matrix.is_local and equilibrate(matrix).columns is not None:
        yield scaled._replace(most_steps=_SHORT_TURN)
        scaling = equilibrate(matrix)
        if matrix.keep("full rank", lambda: has_full_column_rank(matrix, scaling, expired)):
            yield from [_equilibrated_stage(engine)] * 3
    if matrix.has_rows or balanced:
        # Scaling the rows usually helps. But it magnifies any noise in b on short rows, and can
        # lead x far astray, so the unscaled iteration gets a turn from the start.
        yield scaled._replace(most_steps=turn)
        yield plain._replace(most_steps=12 * turn, progress=1.0, afresh=True)
        yield scaled._replace(most_steps=12 * turn)
    yield (scaled if balanced else plain)._replace(last=True)


def _equilibrated_stage(engine: Engine) -> Stage:
    def start(part: Problem, keys: Callable[[], Host]) -> Stepper:
        return Equilibrated(
            part.matrix,
            equilibrate(part.matrix),
            lambda scaled: engine.averaged(scaled, None, False, True, False),
        )

    return Stage(Block.name, start, progress=1.0, form="averaged")


def _auto_least_squares(problem: LeastSquares, engine: Engine, expired: Expired) -> Iterator[Stage]:
    matrix, few, damp = problem.matrix, _few_passes(problem.matrix), problem.damp
    cost = factor_cost(matrix, engine, len(problem.scale), problem.box is not None)
    direct = _factor_stage(engine, expired)._replace(last=True)
    if not problem.early_stop and cost <= few * (_BOUNDED_PASSES if problem.box else 1):
        yield direct
        return
    limit = None if problem.early_stop or cost == math.inf else int(cost)
    if problem.box:
        iteration = _faces_stage(Block.name)._replace(check=_gradient_check(expired), progress=1.0)
        limit = limit and 1 + limit // few
    else:
        iteration = _columns_stage(engine, expired)
        if problem.balance is not None and not damp and not problem.early_stop:
            # If the system is consistent, unit rows solve it however heavy some are.
            yield _averaged_stage(engine, unit_rows=True)._replace(most_steps=limit)
        if problem.early_stop and cost <= (few if has_uneven_columns(matrix) else _HARDLY_ANY):
            used = np.count_nonzero(matrix.backend.to_host(matrix.column_norms), axis=1)
            if damp or (choose_factor(problem, damp, engine).ranks == used).all():
                iteration = _columns_stage(engine, expired, equilibrated=True)
        elif limit is None and matrix.is_local and has_uneven_columns(matrix):
            scaling = Scaling(matrix.inverse_frobenius, column_scales(matrix))
            yield iteration._replace(most_steps=_SHORT_TURN)
            if damp or has_full_column_rank(matrix, scaling, expired):
                iteration = _columns_stage(engine, expired, equilibrated=True)
    if cost < math.inf:

        def more_steps() -> int:
            """The limit allowed for Cholesky's factor, and orthogonal ones cost far more."""
            if problem.box or not matrix.is_sparse or _trusted_gram(problem, damp, engine):
                return 0
            return _ORTHOGONAL * _cost_in_passes(matrix, matrix.shape[0])

        yield iteration._replace(most_steps=limit, more_steps=more_steps)
        yield direct
    yield iteration._replace(last=True)
