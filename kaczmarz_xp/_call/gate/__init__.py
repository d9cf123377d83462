"""The gate: the user's values become a `System`. Nothing below it looks at a user's types."""

from typing import Any, NamedTuple

from ..._arrays import Array
from ..._engines.portable import Engine
from ..._matrices.base import Matrix, Residual, RightSide
from ..._problems.box import Box
from ..._settings import GMIRK, Block, Method
from ..capabilities import choose_engine
from . import arrays
from .layout import Layout, inspect_bounds, make_box
from .matrix import GivenMatrix
from .options import Options


class System(NamedTuple):
    """A checked call, with a leading axis over systems on every vector."""

    matrix: Matrix
    b: Residual
    side: RightSide
    unlimited: Array | None
    """For inequalities, where b was +∞. It is zero there now."""
    x0: Array | None
    box: Box | None
    layout: Layout
    options: Options
    method: Method | None
    engine: Engine
    engine_name: str
    """The engine's own name where it has kernels for this call, and otherwise "portable"."""
    preconditioner: Matrix | None


def admit(A: GivenMatrix, b: Any, options: Options) -> System:
    right = arrays.inspect_side(b, A.operand)
    start = [] if options.x0 is None else [arrays.inspect_vector("x0", options.x0)]
    limits = inspect_bounds(options.bounds)
    dtype = arrays.common_dtype(A.operand.dtype, right.dtype)
    if start and start[0].dtype.startswith("complex"):
        dtype = arrays.common_dtype(dtype, "complex64")
    given = None if options.preconditioner is None else _inspect_preconditioner(A, options)
    others = [given.operand] if given else []
    if given and given.operand.dtype.startswith("complex"):
        dtype = arrays.common_dtype(dtype, "complex64")
    backend, moved = A.backend([right, *start, *limits, *others], dtype)
    layout, task = Layout.of(A.operand.shape, right.shape, moved), options.task
    if task == "feasible" and backend.is_complex:
        raise TypeError("feasible needs real A, b and x0: complex numbers have no order")
    with backend.scope():
        box = make_box(backend, layout, limits)
        matrix, engine = A.prepare(backend)
        method = options.method
        if (
            method is None
            and engine.required
            and engine.name == "cuda"
            and matrix.kind == "streamed matrix"
        ):
            method = GMIRK()  # Its passes have no kernel.
        if method is not None:
            method.check_fits(matrix.shape[0])
        engine_name = choose_engine(
            engine.name, engine.required, method, task, bool(box), bool(options.damp), matrix.kind
        )

        if A.operand.kind == "dask":
            b = right.value[None, :] if right.value.ndim == 1 else right.value.T
        else:
            b = layout.batch(backend, arrays.to_backend(backend, right.value))
        unlimited = x0 = None
        if task == "feasible":
            unlimited = b == backend.xp.inf
            b = backend.xp.where(unlimited, 0.0, b)
        side = matrix.split(b)
        arrays.require_finite("b", side.norm)
        if start:
            x0 = layout.like_x(backend, start[0])
            arrays.require_finite("x0", backend.norms(x0))
        preconditioner = given.prepare(backend)[0] if given else None
    return System(
        matrix,
        b,
        side,
        unlimited,
        x0,
        box,
        layout,
        options,
        method,
        engine,
        engine_name,
        preconditioner,
    )


def _inspect_preconditioner(A: GivenMatrix, options: Options) -> GivenMatrix:
    if options.method not in (None, Block(), Block(averaged=True)):
        raise ValueError("a preconditioner serves method='auto' alone: other methods read A's rows")
    if options.bounds is not None or options.task == "feasible":
        raise ValueError("a preconditioner mixes the entries of x, so it cannot serve constraints")
    if A.operand.kind == "dask" or len(A.operand.shape) == 3:
        raise ValueError("a preconditioner cannot serve a stack or a Dask array")
    return A.beside("preconditioner", options.preconditioner, rows=A.operand.shape[-1])
