"""The gate: the user's values become a `System`. Nothing below it looks at a user's types."""

from typing import Any

import numpy as np

from ..._arrays import Array, some
from ..._arrays.backend import Backend
from ..._matrices.base import Matrix, RightSide
from ..._matrices.operator import Linearity, Operator
from ..._matrices.views import interleave_parts
from ..._problems.terms import Damping, Roughness
from ..._settings import GMIRK, ROW_METHODS, SART, Rule, starts_from_zero
from ..capabilities import choose_engine, serves
from . import arrays
from .arguments import Arguments
from .layout import Layout, make_box
from .matrix import GivenMatrix
from .nans import nan_among
from .objective import kept_view_for, own_backend, view_for, weighted_side
from .operators import flaws_of, pairings_of
from .options import Options
from .system import System

__all__ = ["Arguments", "System", "admit", "read_system"]


def admit(A: GivenMatrix, b: Any, options: Options) -> System:
    given = Arguments(A, b, options)
    with given.backend.scope():
        return read_system(given)


def read_system(given: Arguments) -> System:
    """Within the scope of their backend. `backend` below is that of x."""
    options = given.options
    system, backend = _read_equations(given)
    is_exact = given.A.operand.kind in ("dense", "sparse")
    pairings = [] if is_exact else pairings_of("A", system.matrix)
    if options.task == "feasible":
        system.unlimited = system.b == backend.xp.inf
        system.b = backend.xp.where(system.unlimited, 0.0, system.b)
    elif given.objective:
        _read_objective(system, given, backend)
        pairings += given.objective.pairings
    elif options.damp:
        system.terms = (Damping(float(options.damp)),)
    _read_side(system, given, backend)
    _choose_engine(system)
    if given.x0:
        system.x0 = _read_start(backend, system.layout, given.x0)
        if starts_from_zero(options.method, options.damp) and some(backend.norms(system.x0) > 0):
            _require_extended_steps(system)
    if given.preconditioner:
        system.preconditioner = given.preconditioner.prepare(backend)[0]
    if pairings:
        system.flaws = flaws_of(pairings, options)
    return system


def _read_equations(given: Arguments) -> tuple[System, Backend]:
    """A, b and the bounds, and the backend of x."""
    A, backend, layout = given.A, given.backend, given.layout
    box = (
        make_box(backend, layout, given.bounds) if given.bounds and not backend.is_complex else None
    )
    matrix, engine = A.prepare(own_backend(A, backend) if given.options.real else backend)
    of_b = backend.as_complex if "complex" in A.operand.dtype + given.b.dtype else backend
    if engine.needs_workspace:
        backend = backend.within(matrix.backend.workspace)
        engine = engine.usable_on(backend)
    if backend.is_complex:
        backend, layout = _for_linearity(matrix, given)
        box = make_box(matrix.backend if layout.in_parts else backend, layout, given.bounds)
        of_b = matrix.backend
    b = given.b.value
    if A.operand.kind == "dask":
        b = b[None, :] if b.ndim == 1 else b.T
    else:
        b = layout.batch(backend, arrays.to_backend(of_b, b))
        if len(A.operand.shape) == 3:
            matrix, b = _one_for_each_system(matrix, b, layout.systems)
    system = System(
        matrix=matrix, b=b, layout=layout, options=given.options, engine=engine, box=box
    )
    return system, backend


def _for_linearity(matrix: Matrix, given: Arguments) -> tuple[Backend, Layout]:
    """An operator that is linear over the reals only is solved in real numbers."""
    if not isinstance(matrix, Operator) or matrix.linearity is Linearity.FULL:
        return matrix.backend, given.layout
    has_complex_x = any("complex" in operand.dtype for operand in given.like_x)
    is_real = matrix.linearity is Linearity.REAL_X and not has_complex_x
    if given.preconditioner and not is_real:
        raise ValueError("a preconditioner cannot serve an A that is linear over the reals only")
    return matrix.backend.as_real, given.layout._replace(in_parts=not is_real)


def _one_for_each_system(stack: Matrix, b: Array, systems: int) -> tuple[Matrix, Array]:
    """A stack is repeated for each of its right-hand sides, and a shared b for each matrix."""
    if 1 < stack.stack < systems:
        stack = stack.select(np.arange(systems) // (systems // stack.stack))
    return stack, b if b.shape[0] == systems else b + stack.backend.as_real.zeros(systems, 1)


def _read_objective(system: System, given: Arguments, backend: Backend) -> None:
    assert given.objective is not None
    if system.matrix.is_local:
        system.weights = given.objective.weights(backend, system.layout)
    else:
        system.matrix = given.objective.weigh_on_dask(system.matrix, system.b, backend)
    system.terms = given.objective.terms(backend, system.layout.in_parts)


def _read_side(system: System, given: Arguments, backend: Backend) -> None:
    """Take the weights and a real x into A and b, and split b at the zero rows."""
    as_given, weights, imaginary = system.b, system.weights, None
    is_local, in_parts = system.matrix.is_local, system.layout.in_parts
    if is_local and (given.objective or system.matrix.backend.is_complex != backend.is_complex):
        has_complex_rows = system.matrix.backend.is_complex
        view = kept_view_for if system.options.is_repeated else view_for
        system.matrix = view(backend, system.matrix, weights, in_parts)
        system.b, imaginary = weighted_side(backend, system.b, weights, has_complex_rows)
    side = system.matrix.split(system.b)
    if not is_local:
        system.b = side.reachable
    if imaginary is not None:
        lost = np.hypot(side.unreachable_norm, backend.norms(imaginary))
        side = RightSide.of(side.reachable, side.reachable_norm, lost)
    system.side = side

    def place_of_nan() -> str | None:
        if not is_local:
            return None
        counted = as_given if weights is None else backend.xp.where(weights > 0, as_given, 0.0)
        return nan_among(backend, counted)

    arrays.require_finite("b", side.norm, place_of_nan)


def _choose_engine(system: System) -> None:
    """Refuse a method that cannot serve this kind of matrix."""
    matrix, engine, options = system.matrix, system.engine, system.options
    method, rows, kind = options.method, matrix.shape[0], matrix.kind
    for term in system.terms:
        if isinstance(term, Roughness):
            rows += term.matrix.shape[0]
            kind = kind if term.matrix.has_rows or not matrix.is_local else term.matrix.kind
    if method is None and engine.required and engine.name == "cuda" and kind == "streamed matrix":
        method = GMIRK()  # Its passes have no kernel.
    if method is not None:
        method.check_fits(rows)
    if isinstance(method, SART) and method.blocks is None:
        method.check_parts(None if matrix.part_starts is None else len(matrix.part_starts) - 1)
    system.method = method
    system.rule = Rule.of(method) if isinstance(method, ROW_METHODS) else None
    system.engine_name = choose_engine(
        engine.name,
        engine.required,
        system.rule or method,
        options.task,
        bounded=system.box is not None,
        damped=bool(options.damp),
        kind=kind,
    )


def _require_extended_steps(system: System) -> None:
    """Damped steps on rows work on a multiplier for each. Only with columns can they use an x₀."""
    has_columns = serves("lstsq by rows or blocks of them", system.matrix.kind)
    if system.box or system.options.sweeps is not None or not has_columns:
        raise ValueError(
            "with damp a row method cannot start from x0 within bounds, for counted sweeps or on "
            "a streamed A: leave x0 out, or use method='auto'"
        )
    system.extends_from_x0 = True


def _read_start(backend: Backend, layout: Layout, operand: arrays.Operand) -> Array:
    as_given = backend.as_complex if layout.in_parts else backend
    x0 = layout.like_x(as_given, operand)
    arrays.require_finite("x0", as_given.norms(x0), lambda: nan_among(as_given, x0))
    return interleave_parts(backend, x0) if layout.in_parts else x0
