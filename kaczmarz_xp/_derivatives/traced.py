"""A call as a function of named arrays, which PyTorch and JAX can trace, batch and differentiate.

Its vectors all have the shape (matrices of a stack, length, right-hand sides), with 1 on an axis
along which they are shared. A dense A is a stack, and a sparse matrix is its three parts.
"""

import copy
import dataclasses
import math
import time
from typing import Any

import numpy as np

from .._arrays import Host
from .._arrays.backend import REAL_PART
from .._arrays.shared_sparse import SparseParts
from .._arrays.sharing import library_of
from .._call.gate import arrays
from .._call.gate.arguments import dtype_of_x
from .._call.gate.layout import Layout, inspect_bounds
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._penalties import Tikhonov, check_weight
from .._settings import SART, Quantile

Operands = dict[str, Any]

DIFFERENTIABLE = "A", "b", "weights", "x0", "damp"
VECTORS = "b", "weights", "x0", "damp", "lower", "upper", "side", "facts"


def given_values(A: GivenMatrix, b: Any, options: Options) -> list[tuple[str, Any]]:
    """The arguments that may be arrays, by the names that the user knows."""
    return [
        *zip(
            DIFFERENTIABLE,
            (A.source, b, options.weights, options.x0, options.given_damp),
            strict=True,
        ),
        *(("bounds", side) for side in options.given_bounds.values()),
        *(("L", penalty.L) for penalty in options.penalty if isinstance(penalty, Tikhonov)),
        ("preconditioner", options.preconditioner),
    ]


def obstacle_in(options: Options, is_bounded: bool) -> str | None:
    """What keeps x from being a smooth function of the data, or the one that the rules know."""
    weights = [options.damp, *(penalty.weight for penalty in options.penalty)]
    obstacles = {
        "by feasible": options.task == "feasible",
        "with bounds": is_bounded,
        "with L1 or TV": any(p.weight and not isinstance(p, Tikhonov) for p in options.penalty),
        "with a weight of 'auto'": "auto" in weights,
        "with noise or sweeps, which stop early": options.noise or options.sweeps is not None,
        "with a preconditioner": options.preconditioner is not None,
        "by this method": isinstance(options.method, SART | Quantile),
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def on_host(array: Any) -> Host:
    return np.array(array.reshape(-1).tolist()).reshape(array.shape)


def _part_names(name: str) -> tuple[str, str, str]:
    return name, f"{name} first", f"{name} second"


class TracedCall:
    """All of a call but its arrays. It outlives the trace, and so holds nothing that is traced.

    Attributes:
        matrices: A, each L and the preconditioner, by name.
        constants: Those of them that are set up already, or that have no entries.
        roughness: The weight of each L.
    """

    def __init__(self, A: GivenMatrix, b: Any, options: Options, xp: Any, device: Any) -> None:
        self.xp, self.device, self._settings = xp, device, A.settings
        self.obstacle = obstacle_in(options, is_bounded=options.bounds is not None)
        self.operands: Operands = {}
        self.shape = m, n = A.operand.shape[-2:]
        penalties = {f"L{k}": p for k, p in enumerate(options.penalty) if isinstance(p, Tikhonov)}
        given = {"A": A} | {k: A.beside("L", p.L, columns=n) for k, p in penalties.items()}
        self.roughness = {name: p.weight for name, p in penalties.items() if p.weight}
        if options.preconditioner is not None:
            given["preconditioner"] = A.beside("preconditioner", options.preconditioner, rows=n)
        vectors = self._inspect_vectors(A, b, options)
        self.layout = layout = Layout.of(A.operand.shape, vectors["b"].shape, False)
        for name, vector in vectors.items():
            if name == "weights":
                layout.check_like_b(vector, m)
            elif name == "x0" or (name in ("lower", "upper") and vector.shape):
                layout.check_like_x(vector)
        matrices = {name: own.operand for name, own in given.items()}
        matrices["A"] = arrays.inspect_matrix(A.source)  # That of a `Solver` is in an old graph.
        self._require_one_library([*matrices.values(), *vectors.values()])
        like_x = [
            own for name, own in (vectors | matrices).items() if name in ("x0", "preconditioner")
        ]
        rough = [matrices[name] for name in penalties]
        self.dtype = self._narrowed(
            dtype_of_x(A.operand, vectors["b"], like_x, rough, options.real)
        )
        self.real = REAL_PART[self.dtype]
        self.matrices = {name: self._add_matrix(name, own) for name, own in matrices.items()}
        self.constants = {
            name: own for name, own in given.items() if self.matrices[name].kind == "operator"
        }
        for name, vector in vectors.items():
            is_real = name in ("weights", "damp", "lower", "upper")
            dtype = self._own_dtype(vector, self.real if is_real else self.dtype)
            self.operands[name] = self._in_columns(self._cast(vector.value, dtype))
        self.operands["b"] = xp.broadcast_to(self.operands["b"], self.full_shape(m))
        self._has_constant_damp = not library_of(options.given_damp)
        self.options = own = copy.copy(options)
        own.x0 = own.weights = own.bounds = own.preconditioner = own.given_damp = None
        own.penalty = tuple(
            Tikhonov(p.weight, None) if p in penalties.values() else p for p in own.penalty
        )

    @staticmethod
    def _inspect_vectors(A: GivenMatrix, b: Any, options: Options) -> dict[str, arrays.Operand]:
        is_damped = library_of(options.given_damp) or options.damp not in (0, "auto")
        damp = options.given_damp if library_of(options.given_damp) else options.damp
        others = {"weights": options.weights, "x0": options.x0, "damp": damp if is_damped else None}
        return {
            "b": arrays.inspect_side(b, A.operand, options.weights is not None),
            **{name: arrays.inspect_vector(name, v) for name, v in others.items() if v is not None},
            **dict(zip(("lower", "upper"), inspect_bounds(options.bounds), strict=False)),
        }

    def _require_one_library(self, operands: list[arrays.Operand]) -> None:
        """Devices are compared once the trace has given the arrays."""
        placed = (own for own in operands if own.home and own.name != "damp")
        arrays.common_home(
            [own._replace(home=(own.home[0], "its device")) for own in placed if own.home]
        )

    def _narrowed(self, dtype: str) -> str:
        has_it = dtype in self.xp.__array_namespace_info__().dtypes(device=self.device)
        return dtype if has_it else "complex64" if dtype.startswith("complex") else "float32"

    def _own_dtype(self, operand: arrays.Operand, dtype: str) -> str:
        """What is complex stays so, also where x is real."""
        is_complex = operand.dtype.startswith("complex")
        return arrays.common_dtype(dtype, "complex64") if is_complex else dtype

    def _cast(self, value: Any, dtype: str) -> Any:
        if library_of(value):
            return self.xp.astype(value, getattr(self.xp, dtype), copy=False)
        return self.xp.asarray(np.array(value, dtype), device=self.device)

    def _add_matrix(self, name: str, matrix: arrays.Operand) -> arrays.Operand:
        """Its arrays become operands, and the rest of it is given back."""
        dtype, value = self._own_dtype(matrix, self.dtype), matrix.value
        if isinstance(value, SparseParts):
            parts = self._cast(value.parts[0], dtype), *value.parts[1:]
            self.operands |= zip(_part_names(name), parts, strict=True)
            value = dataclasses.replace(value, parts=(None, None, None))
        elif matrix.kind == "dense":
            array, value = self._cast(value, dtype), None
            self.operands[name] = array[None, ...] if name == "A" and array.ndim == 2 else array
        kind = "operator" if matrix.kind == "parts" else matrix.kind
        return matrix._replace(value=value, kind=kind, dtype=dtype, home=None)

    def _in_columns(self, vector: Any) -> Any:
        if vector.ndim < 2:
            return self.xp.reshape(vector, (1, math.prod(vector.shape), 1))
        if vector.ndim == 3:
            return vector
        return vector[None, ...] if self.layout.in_columns else vector[..., None]

    @property
    def is_stack(self) -> bool:
        return len(self.layout.x_shape) - self.layout.in_columns == 2

    def full_shape(self, length: int) -> tuple[int, int, int]:
        shape = self.layout.x_shape
        return shape[0] if self.is_stack else 1, length, shape[-1] if self.layout.in_columns else 1

    def matrix(self, name: str, operands: Operands) -> Any:
        """As a user could give it."""
        form = self.matrices[name]
        if form.kind == "sparse":
            return dataclasses.replace(
                form.value, parts=tuple(map(operands.get, _part_names(name)))
            )
        return operands.get(name, form.value)

    def rebuild(self, operands: Operands, xp: Any) -> tuple[GivenMatrix, Any, Options]:
        """The plain call on these arrays of the namespace `xp`, which a batch may have widened."""
        stack, _, count = operands["b"].shape
        is_stack = self.is_stack or stack > 1

        def as_given(name: str, may_share: bool = True) -> Any:
            if (vector := operands.get(name)) is None:
                return None
            if may_share and vector.shape[::2] == (1, 1):
                is_number = name in ("lower", "upper") and vector.shape[1] == 1
                return vector[0, 0, 0] if is_number else vector[0, :, 0]
            length = self.shape[name not in ("b", "weights")]
            return self.as_given(xp.broadcast_to(vector, (stack, length, count)))

        A, options = self.constants.get("A"), copy.copy(self.options)
        if A is None:
            value = self.matrix("A", operands)
            is_single = self.matrices["A"].kind == "dense" and not is_stack
            A = GivenMatrix(value[0, ...] if is_single else value, *self._settings)
        options.weights, options.x0 = as_given("weights"), as_given("x0")
        if "lower" in operands:
            options.bounds = as_given("lower"), as_given("upper")
        if "preconditioner" in self.matrices:
            options.preconditioner = self.matrix("preconditioner", operands)
        options.penalty = tuple(
            Tikhonov(own.weight, self.matrix(f"L{k}", operands))
            if f"L{k}" in self.matrices
            else own
            for k, own in enumerate(options.penalty)
        )
        if "damp" in operands and not self._has_constant_damp:
            damps = on_host(operands["damp"])
            _, options.damp = (check_weight("damp", value) for value in (damps.min(), damps.max()))
            if damps.size > 1:
                options.damp, options.damps = 0.0, np.broadcast_to(damps, (stack, 1, count)).ravel()
        if options.timeout is not None:
            options.deadline = time.monotonic() + options.timeout
        return A, as_given("b", may_share=False), options

    def as_given(self, vectors: Any) -> Any:
        """Without the axes that neither the user nor a batch has asked for."""
        stack, _, count = vectors.shape
        vectors = vectors if self.layout.in_columns or count > 1 else vectors[..., 0]
        return vectors if self.is_stack or stack > 1 else vectors[0, ...]
