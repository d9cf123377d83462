"""The few operations that PyTorch and JAX cannot look into: a call, and solves with its rows.

B stands for all rows of the sum of squares: the weighted A, each L times its weight, and damp·I.
"""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays.backend import locate
from .._call import call, start
from .._call.gate import System, admit, arrays
from .._call.gate.options import Options
from .._call.run import CONVERGED
from .._matrices.base import Matrix
from .._matrices.identity import multiple_of_identity
from .._matrices.views import Adjoint, Stacked, Weighted
from .._problems.terms import Roughness
from .._result import ConvergenceWarning, Result, warn_unless_converged
from .traced import VECTORS, Operands, TracedCall, on_host

HAS_CONVERGED, ITERATIONS, RANK, IS_ONE_TO_ONE, IS_ONTO = FACTS = range(5)
"""The rows of a call's second output. The last two say what is known of B."""
FIGURES = "residual_norm", "objective", "weight"
"""The rows of its third."""

Shapes = list[tuple[tuple[int, int, int], str]]


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


@dataclass(frozen=True, eq=False)
class Node:
    """`names` are those of its operands, in order."""

    call: TracedCall
    names: tuple[str, ...]

    def named(self, values: Any) -> Operands:
        return dict(zip(self.names, values, strict=True))

    def outputs(self, shapes: dict[str, Any]) -> Shapes:
        """Their shapes and dtypes, for operands of these shapes."""
        raise NotImplementedError

    def evaluate(self, operands: Operands) -> list[Any]:
        """On arrays with entries."""
        raise NotImplementedError

    def batched(self, bind: Any, operands: Operands, axes: dict[str, int | None]) -> list[Any]:
        """One solve for a batch, whose axis comes first in the outputs.

        Matrices that differ join the stack. Where they are shared, the right-hand sides join.
        """
        xp, varied = self.call.xp, [name for name, axis in axes.items() if axis is not None]
        for name in varied:
            if name not in VECTORS and (name != "A" or self.call.matrices["A"].kind != "dense"):
                raise NotImplementedError(
                    "vmap is offered over a dense A, b, weights, x0, damp and bounds, and not over "
                    "a sparse matrix, an operator, L or a preconditioner"
                )
        leading = {
            name: own[None, ...] if axes[name] is None else xp.moveaxis(own, axes[name], 0)
            for name, own in operands.items()
            if name in VECTORS or name in varied
        }
        whole = "b" if "b" in leading else "side"
        size, (stack, _, count) = leading[varied[0]].shape[0], leading[whole].shape[1:]
        if not size:
            shapes = {name: own.shape[1:] for name, own in leading.items()}
            return [
                xp.zeros((0, *shape), dtype=getattr(xp, dtype), device=self.call.device)
                for shape, dtype in self.outputs(shapes)
            ]
        joined, axis = dict(operands), 0 if "A" in varied else 2
        for name, own in leading.items():
            shape = list(own.shape[1:])
            if name in varied or shape[axis] > 1 or name in ("b", "side"):
                shape[axis] = count if axis else stack
                own = xp.moveaxis(xp.broadcast_to(own, (size, *shape)), 0, axis)
                shape[axis] *= size
                joined[name] = xp.reshape(own, tuple(shape))
        return [
            xp.moveaxis(xp.reshape(own, (stack, own.shape[1], size, count)), 2, 0)
            if axis
            else xp.reshape(own, (size, stack, *own.shape[1:]))
            for own in bind(self, joined)
        ]


@dataclass(frozen=True, eq=False)
class Solution(Node):
    """The user's call. It gives x, the facts and the figures.

    For derivatives it also takes the right side of B as "side", which it does not read.
    """

    known: list[Result] = field(default_factory=list)
    """The result, if the call has run already."""

    def outputs(self, shapes: dict[str, Any]) -> Shapes:
        (stack, _, count), own = shapes["b"], self.call
        parts = (own.shape[1], own.dtype), (len(FACTS), "int32"), (len(FIGURES), own.real)
        return [((stack, length, count), dtype) for length, dtype in parts]

    def evaluate(self, operands: Operands) -> list[Any]:
        (xp, device), own = locate(operands["b"]), self.call
        (stack, m, count), n = operands["b"].shape, own.shape[1]
        if self.known:
            result, damps = self.known.pop(), np.array(own.options.damp)
        else:
            A, b, options = own.rebuild(operands, xp)
            result = call(A, b, options)[0]
            damps = np.array(options.damp != 0) if options.damps is None else options.damps
            A.trim() if A is own.constants.get("A") else A.release()
            warn_unless_converged(result)

        def table(rows: list[Any], dtype: str) -> Any:
            rows = [
                np.broadcast_to(np.ravel(row), stack * count).reshape(stack, count) for row in rows
            ]
            return xp.asarray(np.stack(rows, axis=1).astype(dtype), device=device)

        rank = np.ravel(-1 if result.rank is None else result.rank)
        is_plain = not (own.roughness or "damp" in operands)
        is_onto = is_plain & (rank == m) & (own.matrices["A"].dtype == own.dtype)
        facts = [
            result.converged,
            result.iterations,
            rank,
            (rank == n) | (damps > 0).ravel(),
            is_onto,
        ]
        figures = [getattr(result, name) for name in FIGURES]
        figures = [np.nan if figure is None else figure for figure in figures]
        x = xp.astype(xp.reshape(result.x, (stack, n, count)), getattr(xp, own.dtype))
        with np.errstate(over="ignore"):
            return [x, table(facts, "int32"), table(figures, own.real)]


@dataclass(frozen=True, eq=False)
class LinearNode(Node):
    """A linear map of the operand "side", to vectors of this length, or its adjoint."""

    is_adjoint: bool
    length: int

    def outputs(self, shapes: dict[str, Any]) -> Shapes:
        stack, _, count = shapes["side"]
        return [((stack, self.length, count), self.dtype)]

    @property
    def dtype(self) -> str:
        return self.call.dtype


@dataclass(frozen=True, eq=False)
class OperatorProduct(LinearNode):
    matrix: str

    @property
    def dtype(self) -> str:
        return self.call.matrices[self.matrix].dtype

    def evaluate(self, operands: Operands) -> list[Any]:
        given, side = self.call.constants[self.matrix], operands["side"]
        backend = given.backend([arrays.inspect_vector("b", side)], self.dtype)[0]
        with backend.scope():
            matrix, xp, (stack, length, count) = given.prepare(backend)[0], backend.xp, side.shape
            vectors = xp.reshape(backend.transpose(arrays.to_backend(backend, side)), (-1, length))
            images = matrix.rmatvec(vectors) if self.is_adjoint else matrix.matvec(vectors)
            return [backend.to_caller(backend.transpose(xp.reshape(images, (stack, count, -1))))]


@dataclass(frozen=True, eq=False)
class Pseudoinverse(LinearNode):
    """B⁺. It gives zero where one of the facts in `unless` makes it needless for all systems."""

    unless: tuple[int, ...]

    def evaluate(self, operands: Operands) -> list[Any]:
        side, facts = operands["side"], on_host(operands["facts"])
        (xp, device), (stack, _, count) = locate(side), side.shape
        blank = xp.zeros((stack, self.length, count), dtype=side.dtype, device=device)
        if any(facts[:, fact].all() for fact in self.unless):
            return [blank]
        if not xp.all(xp.isfinite(side)):  # As loss scaling expects, this is passed on.
            return [blank + xp.nan]
        if not facts[:, HAS_CONVERGED].all():
            _warn("this derivative is taken at an x that has not converged, and may be as far off")
        system = self._admit(operands)
        with (backend := system.matrix.backend).scope():
            rows = _all_rows(system, "damp" in operands)
            matrix = Adjoint(rows) if self.is_adjoint else rows
            b = system.layout.batch(backend, arrays.to_backend(backend, self.call.as_given(side)))
            options = Options(task="lstsq", rtol=system.options.rtol or None)
            fresh: Any = {"terms": (), "options": options, "side": matrix.split(b)}
            run = start(replace(system, matrix=matrix, b=b, **fresh))
            run.take_chunk(to_the_end=True)
            solution = system.layout.restore(backend, run.x)
        if matrix is not system.matrix:
            matrix.release()
        if not (run.codes == CONVERGED).all():
            _warn("a solve for the derivative did not converge: add damp, or use double precision")
        return [xp.reshape(solution, blank.shape)]

    def _admit(self, operands: Operands) -> System:
        own, side = self.call, operands["side"]
        (xp, device), (stack, _, count) = locate(side), side.shape
        dtype = getattr(xp, own.matrices["A"].dtype)
        zeros = xp.zeros((stack, own.shape[0], count), dtype=dtype, device=device)
        A, b, options = own.rebuild(operands | {"b": zeros}, xp)
        options.task, options.method = "lstsq", None
        system = admit(A, b, options)
        if system.layout.in_parts or system.matrix.backend.dtype_name != own.dtype:
            raise NotImplementedError(
                "no derivative is offered for an operator that is linear over the reals only"
            )
        return system


def _all_rows(system: System, is_damped: bool) -> Matrix:
    """Those of the damping come last, even if it is zero."""
    backend, n = system.matrix.backend, system.matrix.shape[1]
    rows: list[Matrix] = [
        Weighted(term.matrix, backend.column(np.array([term.weight])))
        for term in system.terms
        if isinstance(term, Roughness)
    ]
    if system.options.damps is not None:
        rows = [*rows[1:], rows[0]]
    elif is_damped:
        rows += [multiple_of_identity(backend, n, system.damp)]
    return Stacked([system.matrix, *rows]) if rows else system.matrix
