"""The gate: the user's values become a `System`. Nothing below it looks at a user's types."""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._backend import REAL_PART
from ..._engines.portable import Engine
from ..._matrices.base import Matrix, Residual, RightSide
from ..._problems.box import Box
from ..._problems.terms import Damping, Roughness, Term
from ..._settings import GMIRK, Block, Method
from ..capabilities import choose_engine
from . import arrays
from .arrays import Operand
from .layout import Layout, inspect_bounds, make_box
from .matrix import GivenMatrix
from .objective import GivenObjective, own_backend, weigh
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
    terms: tuple[Term, ...] = ()
    """What least squares adds to ‖Ax − b‖²."""
    weights: Array | None = None
    """They are in `matrix` and b already, and so is a real x."""

    @property
    def damp(self) -> float:
        return next((term.weight or 0.0 for term in self.terms if isinstance(term, Damping)), 0.0)


def admit(A: GivenMatrix, b: Any, options: Options) -> System:
    right = arrays.inspect_side(b, A.operand)
    start = [] if options.x0 is None else [arrays.inspect_vector("x0", options.x0)]
    limits = inspect_bounds(options.bounds)
    given = None if options.preconditioner is None else _inspect_preconditioner(A, options)
    objective = None if options.has_plain_objective else GivenObjective(A, options)
    like_x = [*start, given.operand] if given else start
    roughness, others = (objective.matrices, objective.operands) if objective else ([], [])
    dtype = _dtype_of_x(A.operand, right, like_x, roughness, options.real)
    backend, moved = A.backend([right, *like_x, *limits, *others], dtype)
    layout, task = Layout.of(A.operand.shape, right.shape, moved), options.task
    if task == "feasible" and backend.is_complex:
        raise TypeError("feasible needs real A, b and x0: complex numbers have no order")

    with backend.scope():
        box = make_box(backend, layout, limits)
        matrix, engine = A.prepare(own_backend(A, backend) if options.real else backend)
        if A.operand.kind == "dask":
            b = right.value[None, :] if right.value.ndim == 1 else right.value.T
        else:
            is_complex = options.real and "complex" in A.operand.dtype + right.dtype
            b = arrays.to_backend(backend.as_complex if is_complex else backend, right.value)
            b = layout.batch(backend, b)
            if len(A.operand.shape) == 3:
                matrix, b = _one_for_each_system(matrix, b, layout.systems)
        unlimited = x0 = weights = imaginary = None
        terms: tuple[Term, ...] = ()
        if task == "feasible":
            unlimited = b == backend.xp.inf
            b = backend.xp.where(unlimited, 0.0, b)
        elif objective:
            weights, terms = objective.weights(backend, layout), objective.terms(backend)
            matrix, b, imaginary = weigh(backend, matrix, b, weights)
        elif options.damp:
            terms = (Damping(float(options.damp)),)
        method, engine_name = _method_and_engine(matrix, terms, engine, options, bool(box))
        side = matrix.split(b)
        if imaginary is not None:
            lost = np.hypot(side.unreachable_norm, backend.norms(imaginary))
            side = side._replace(unreachable_norm=lost)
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
        terms,
        weights,
    )


def _one_for_each_system(stack: Matrix, b: Array, systems: int) -> tuple[Matrix, Array]:
    """A stack is repeated for each of its right-hand sides, and a shared b for each matrix."""
    if 1 < stack.stack < systems:
        stack = stack.select(np.arange(systems) // (systems // stack.stack))
    return stack, b if b.shape[0] == systems else b + stack.backend.as_real.zeros(systems, 1)


def _dtype_of_x(
    A: Operand, b: Operand, like_x: list[Operand], roughness: list[Operand], real: bool
) -> str:
    """A and b set the precision. Any other operand can only make x complex."""
    dtype = arrays.common_dtype(A.dtype, b.dtype)
    for operand in like_x if real else like_x + roughness:
        if operand.dtype.startswith("complex"):
            if real:
                raise TypeError(f"{operand.name} must be real with real=True")
            dtype = arrays.common_dtype(dtype, "complex64")
    return REAL_PART[dtype] if real else dtype


def _method_and_engine(
    matrix: Matrix, terms: tuple[Term, ...], engine: Engine, options: Options, bounded: bool
) -> tuple[Method | None, str]:
    method, rows, kind = options.method, matrix.shape[0], matrix.kind
    for term in terms:
        if isinstance(term, Roughness):
            rows += term.matrix.shape[0]
            kind = kind if term.matrix.has_rows else term.matrix.kind
    if method is None and engine.required and engine.name == "cuda" and kind == "streamed matrix":
        method = GMIRK()  # Its passes have no kernel.
    if method is not None:
        method.check_fits(rows)
    damped = bool(options.damp)
    return method, choose_engine(
        engine.name, engine.required, method, options.task, bounded, damped, kind
    )


def _inspect_preconditioner(A: GivenMatrix, options: Options) -> GivenMatrix:
    if options.method not in (None, Block(), Block(averaged=True)):
        raise ValueError("a preconditioner serves method='auto' alone: other methods read A's rows")
    if options.bounds is not None or options.task == "feasible":
        raise ValueError("a preconditioner mixes the entries of x, so it cannot serve constraints")
    if A.operand.kind == "dask" or len(A.operand.shape) == 3:
        raise ValueError("a preconditioner cannot serve a stack or a Dask array")
    return A.beside("preconditioner", options.preconditioner, rows=A.operand.shape[-1])
