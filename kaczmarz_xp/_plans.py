"""Which steppers serve a method on a problem, including the rule of `auto`."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ._backend import Host
from ._matrices.base import Matrix
from ._matrices.sparse import Sparse
from ._methods import exact
from ._methods.engine import Engine
from ._methods.faces import Faces
from ._methods.reductions import Augmented, Extended
from ._methods.schedules import check_fits
from ._methods.settings import GMIRK, RK, Block, Cyclic, Method, Quantile, Rule
from ._methods.stepper import Stepper
from ._problems.base import Problem
from ._problems.inequalities import Inequalities
from ._problems.least_squares import LeastSquares

# The cost model of `auto`, in floating-point operations of a matrix-matrix product.
_DENSE_ENTRY = 20
_SPARSE_ENTRY = 60
_DENSIFIED_ENTRY = 400
_FEW_SPARSE_PASSES = 32
_FEW_DENSE_PASSES = 64
"""An exact step that costs no more passes than these is taken without trying to iterate first."""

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

    @property
    def label(self) -> str:
        return f"{self.name} ({self.form})" if self.form else self.name


def working_bytes(matrix: Matrix, stages: list[Stage]) -> int:
    """An estimate of the memory that these stages need beyond A."""
    m, n = matrix.shape
    block = exact.COPIES * max(stage.block_rows for stage in stages) * n
    return (_VECTORS * (m + n) + block) * matrix.backend.itemsize


def plan(problem: Problem, method: Method | None, engine: Engine, record: bool) -> Iterable[Stage]:
    """The stages to run, or a ValueError that says why the method cannot serve."""
    if method is None and engine.required and engine.name == "cuda":
        method = GMIRK()
    if method is not None and not isinstance(method, Block | Quantile):
        _check_row_method(problem, method)
        return [_row_stage(method, engine, record)]
    if engine.product_engine(problem.matrix) != engine.name:
        engine.decline(f"method {method.name if method else 'auto'!r} on a {problem.matrix.kind}")
    if problem.box or isinstance(problem, Inequalities) or isinstance(method, Quantile):
        return [_faces_stage(problem, method)]
    if isinstance(method, Block):
        return [_block_stage(problem, method, engine)]
    if isinstance(problem, LeastSquares):
        return _auto_least_squares(problem, engine)
    return auto_equations(problem.matrix, engine, problem.early_stop)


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


def _faces_stage(problem: Problem, method: Method | None) -> Stage:
    _require_local(problem.matrix, "this problem")
    if isinstance(method, Block) and (method.size is not None or method.averaged is False):
        raise ValueError(
            "with bounds or inequalities the block method chooses its own blocks and form: "
            "use method='block'"
        )
    name = method.name if method else Block.name
    return Stage(name, lambda part, keys: Faces(part.matrix, part.objective(), part.early_stop))


def _block_stage(problem: Problem, method: Block, engine: Engine) -> Stage:
    matrix = problem.matrix
    if method.averaged is False:
        _require_rows(matrix, "the exact block projection")
    if method.averaged or not matrix.has_rows:
        if isinstance(problem, LeastSquares):
            if method.size is not None:
                raise ValueError("lstsq averages over all columns: leave out the block size")
            return _columns_stage(engine, problem.damp)
        if method.size is not None:
            _require_local(matrix, "the averaged form on part of the rows")
        return _averaged_stage(engine, unit_rows=True, smooth=False, size=method.size)
    if isinstance(problem, LeastSquares):
        if method.size is None and _whole_fits(matrix, engine):
            return _exact_columns_stage(engine, problem.damp)
        if method.size is None and method.averaged is None:
            return _columns_stage(engine, problem.damp)
        _require_local(matrix, "lstsq by exact blocks")

    def start(target: Matrix, part: Problem, keys: Callable[[], Host]) -> Stepper:
        return engine.exact_block(target, method.size or exact.default_size(target, engine.budget))

    return _reduced(Block.name, start)


def _averaged_stage(
    engine: Engine, unit_rows: bool, smooth: bool = True, size: int | None = None
) -> Stage:
    return Stage(
        Block.name,
        lambda part, keys: engine.averaged(part.matrix, size, unit_rows, smooth),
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


def _columns_stage(engine: Engine, damp: float) -> Stage:
    return Stage(
        Block.name,
        lambda part, keys: engine.averaged_columns(part.matrix, damp, part.early_stop),
        progress=1.0,
    )


def _exact_columns_stage(engine: Engine, damp: float, whole: bool = True) -> Stage:
    def start(part: Problem, keys: Callable[[], Host]) -> Stepper:
        if whole:
            return exact.ExactColumns(part.matrix, part.b, damp, engine.pseudoinverse)
        return exact.GramColumns(part.matrix, damp, engine.pseudoinverse)

    return Stage(Block.name, start, progress=0.1)


def _whole_fits(matrix: Matrix, engine: Engine) -> bool:
    fits = exact.rows_that_fit(matrix, engine.budget) >= matrix.shape[0]
    return fits and matrix.has_rows and matrix.is_local


def _few_passes(matrix: Matrix) -> int:
    return _FEW_SPARSE_PASSES if matrix.is_sparse else _FEW_DENSE_PASSES


def _cost_in_passes(matrix: Matrix, rows: int) -> int:
    """The passes over A that cost as much as an exact projection onto so many rows."""
    short, long = sorted((rows, matrix.shape[1]))
    entry = _SPARSE_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    handling = _DENSIFIED_ENTRY if matrix.is_sparse else _DENSE_ENTRY
    work = short * short * (long + short) + handling * short * long
    return 1 + work // (entry * matrix.entries)


def auto_equations(matrix: Matrix, engine: Engine, early_stop: bool = False) -> Iterator[Stage]:
    """The cheapest likely method first. An iteration gets the time that an exact step costs."""
    if early_stop or not matrix.has_rows:
        yield _averaged_stage(engine, unit_rows=False)
        return
    m, n = matrix.shape
    tall_and_large = m >= _VERY_TALL * n and matrix.entries >= _WORTH_SWEEPING
    if tall_and_large and engine.has_fast_sweeps and isinstance(matrix, Sparse):
        sweeps = _row_stage(Cyclic(), engine, record=False)
        yield sweeps._replace(progress=0.01, patience=_VERY_TALL * n)
    scaled, fitting = (
        _averaged_stage(engine, unit_rows=True),
        exact.rows_that_fit(matrix, engine.budget),
    )
    for size in sorted({min(m, 2 * n), m}):
        if size > fitting or (size > 2 * n and not matrix.is_local):
            break
        passes = _cost_in_passes(matrix, size)
        if passes > _few_passes(matrix):
            yield scaled._replace(most_steps=passes)
        yield _exact_stage(engine, size)
    # Scaling the rows usually helps. But it magnifies any noise in b on short rows, and can lead
    # x far astray, so the unscaled iteration gets a turn from the start.
    plain, turn = _averaged_stage(engine, unit_rows=False), 100 + 4 * min(m, n)
    yield scaled._replace(most_steps=turn)
    yield plain._replace(most_steps=12 * turn, progress=1.0, afresh=True)
    yield scaled._replace(most_steps=12 * turn)
    yield plain


def _auto_least_squares(problem: LeastSquares, engine: Engine) -> list[Stage]:
    matrix = problem.matrix
    columns = _columns_stage(engine, problem.damp)
    fitting = exact.rows_that_fit(matrix, engine.budget) * (matrix.has_rows and matrix.is_local)
    if problem.early_stop or fitting < min(matrix.shape[0], 2 * matrix.shape[1]):
        return [columns]
    stages = [_exact_columns_stage(engine, problem.damp, _whole_fits(matrix, engine)), columns]
    passes = _cost_in_passes(matrix, matrix.shape[0])
    if passes > _few_passes(matrix) * len(problem.scale) // matrix.stack:
        stages.insert(0, columns._replace(most_steps=passes))
    return stages
