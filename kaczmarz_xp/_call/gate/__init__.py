"""The gate: the user's values become a `System`. Nothing below it looks at a user's types."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._backend import REAL_PART, Backend
from ..._engines.portable import Engine
from ..._matrices.base import Matrix, Residual, RightSide
from ..._matrices.operator import Linearity
from ..._matrices.views import interleave_parts
from ..._problems.box import Box
from ..._problems.terms import Damping, Roughness, Term
from ..._settings import GMIRK, SART, Block, Method
from ..capabilities import choose_engine
from . import arrays
from .arrays import Operand
from .layout import Layout, inspect_bounds, make_box
from .matrix import GivenMatrix
from .nans import nan_among
from .objective import GivenObjective, own_backend, weigh
from .operators import NO_FLAWS, Flaws, flaws_of, linearity_of, pairings_of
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
    flaws: Flaws = NO_FLAWS
    in_double: Callable[[], "System | None"] | None = None
    """The same call in double precision, where single may not be enough and double can be had."""

    @property
    def has_operator(self) -> bool:
        roughness = (term.matrix for term in self.terms if isinstance(term, Roughness))
        matrices = self.matrix, self.preconditioner, *roughness
        return any(matrix and not matrix.has_rows for matrix in matrices)

    @property
    def damp(self) -> float:
        return next((term.weight or 0.0 for term in self.terms if isinstance(term, Damping)), 0.0)


def admit(A: GivenMatrix, b: Any, options: Options) -> System:
    if "pandas" in sys.modules and not options.in_double:
        _check_labels(A, b, options)
    if A.is_remote_stack:
        raise ValueError(
            "a stack on Dask is solved on its workers, whose steps cannot be seen here"
        )
    right = arrays.inspect_side(b, A.operand, options.weights is not None)
    start = [] if options.x0 is None else [arrays.inspect_vector("x0", options.x0)]
    limits = inspect_bounds(options.bounds)
    given = None if options.preconditioner is None else _inspect_preconditioner(A, options)
    objective = None if options.has_plain_objective else GivenObjective(A, options)
    like_x = [*start, given.operand] if given else start
    roughness, others = (objective.matrices, objective.operands) if objective else ([], [])
    dtype = dtype_of_x(A.operand, right, like_x, roughness, options.real)
    dtype = arrays.common_dtype(dtype, "float64") if options.in_double else dtype
    backend, moved = A.backend([right, *like_x, *limits, *others], dtype)
    layout, task = Layout.of(A.operand.shape, right.shape, moved), options.task
    if task == "feasible" and backend.is_complex:
        raise TypeError("feasible needs real A, b and x0: complex numbers have no order")

    with backend.scope():
        of_b = backend.as_complex if "complex" in A.operand.dtype + right.dtype else backend
        box = None if backend.is_complex else make_box(backend, layout, limits)
        matrix, engine = A.prepare(own_backend(A, backend) if options.real else backend)
        backend, engine = backend.within(matrix.backend.workspace), engine.usable_on(backend)
        pairings = pairings_of("A", matrix)
        if backend.is_complex:
            backend, layout = _for_linearity(matrix, layout, like_x, given)
            box = make_box(matrix.backend if layout.in_parts else backend, layout, limits)
            of_b = matrix.backend
        if A.operand.kind == "dask":
            b = right.value[None, :] if right.value.ndim == 1 else right.value.T
        else:
            b = layout.batch(backend, arrays.to_backend(of_b, right.value))
            if len(A.operand.shape) == 3:
                matrix, b = _one_for_each_system(matrix, b, layout.systems)
        unlimited = x0 = weights = imaginary = None
        terms: tuple[Term, ...] = ()
        if task == "feasible":
            unlimited = b == backend.xp.inf
            b = backend.xp.where(unlimited, 0.0, b)
        elif objective:
            if matrix.is_local:
                weights = objective.weights(backend, layout)
            else:
                matrix = objective.weigh_on_dask(matrix, b, backend)
            terms = objective.terms(backend, layout.in_parts)
            pairings += objective.pairings
        elif options.damp:
            terms = (Damping(float(options.damp)),)
        as_given = b if weights is None else backend.xp.where(weights > 0, b, 0.0)
        if matrix.is_local and (objective or matrix.backend.is_complex != backend.is_complex):
            matrix, b, imaginary = weigh(backend, matrix, b, weights, layout.in_parts)
        method, engine_name = _method_and_engine(matrix, terms, engine, options, bool(box))
        side = matrix.split(b)
        b = b if matrix.is_local else side.reachable
        if imaginary is not None:
            lost = np.hypot(side.unreachable_norm, backend.norms(imaginary))
            side = side._replace(unreachable_norm=lost)
        arrays.require_finite(
            "b", side.norm, lambda: nan_among(backend, as_given) if matrix.is_local else None
        )
        if start:
            x0 = _start(backend, layout, start[0])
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
        flaws_of(pairings, options),
    )


def _check_labels(A: GivenMatrix, b: Any, options: Options) -> None:
    by_column = {"x0": options.x0, **options.given_bounds}
    arrays.warn_of_shuffled_labels(A.source, {"b": b, "weights": options.weights}, by_column)


def _for_linearity(
    matrix: Matrix, layout: Layout, like_x: list[Operand], preconditioner: GivenMatrix | None
) -> tuple[Backend, Layout]:
    """An operator that is linear over the reals only is solved in real numbers."""
    if (linearity := linearity_of(matrix)) is Linearity.FULL:
        return matrix.backend, layout
    is_real = linearity is Linearity.REAL_X and not any("complex" in x.dtype for x in like_x)
    if preconditioner and not is_real:
        raise ValueError("a preconditioner cannot serve an A that is linear over the reals only")
    return matrix.backend.as_real, layout._replace(in_parts=not is_real)


def _start(backend: Backend, layout: Layout, operand: Operand) -> Array:
    own = backend.as_complex if layout.in_parts else backend
    x0 = layout.like_x(own, operand)
    arrays.require_finite("x0", own.norms(x0), lambda: nan_among(own, x0))
    return interleave_parts(backend, x0) if layout.in_parts else x0


def _one_for_each_system(stack: Matrix, b: Array, systems: int) -> tuple[Matrix, Array]:
    """A stack is repeated for each of its right-hand sides, and a shared b for each matrix."""
    if 1 < stack.stack < systems:
        stack = stack.select(np.arange(systems) // (systems // stack.stack))
    return stack, b if b.shape[0] == systems else b + stack.backend.as_real.zeros(systems, 1)


def dtype_of_x(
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
            kind = kind if term.matrix.has_rows or not matrix.is_local else term.matrix.kind
    if method is None and engine.required and engine.name == "cuda" and kind == "streamed matrix":
        method = GMIRK()  # Its passes have no kernel.
    if method is not None:
        method.check_fits(rows)
    if isinstance(method, SART) and method.blocks is None:
        method.check_parts(None if matrix.part_starts is None else len(matrix.part_starts) - 1)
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
