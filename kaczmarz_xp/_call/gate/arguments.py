"""What the arguments of a call are, and where it will be solved. No entry is read here."""

import sys
from typing import Any

import numpy as np

from ..._arrays.backend import REAL_PART
from ..._penalties import Tikhonov
from ..._settings import Block
from . import arrays
from .arrays import Operand
from .labels import check_labels
from .layout import Layout, inspect_bounds
from .matrix import GivenMatrix
from .objective import GivenObjective
from .options import Options
from .units import check_units


class Arguments:
    """Their kinds and dtypes decide the `backend`, and their shapes the `layout`.

    Attributes:
        like_x: Those that meet x directly: x₀ and the preconditioner.
    """

    x0: Operand | None = None
    preconditioner: GivenMatrix | None = None
    objective: GivenObjective | None = None
    """None if it is the sum of squares, perhaps with `damp`."""

    def __init__(self, A: GivenMatrix, b: Any, options: Options) -> None:
        self.A, self.options = A, options
        has_arrays = not (options.x0 is options.bounds is options.preconditioner is None)
        is_plain = type(A.source) is type(b) is np.ndarray and options.weights is None
        if (has_arrays or options.given_levels or not is_plain) and not options.in_double:
            _check_labels_and_units(A, b, options)
        if A.is_remote_stack:
            raise ValueError(
                "a stack on Dask is solved on its workers, whose steps cannot be seen here"
            )
        self.b = arrays.inspect_side(b, A.operand, options.weights is not None)
        self.like_x: list[Operand] = []
        self.bounds: list[Operand] = []
        others = self._inspect_options() if has_arrays or not options.has_plain_objective else []
        roughness = self.objective.matrices if self.objective else []
        dtype = dtype_of_x(A.operand, self.b, self.like_x, roughness, options.real)
        if options.in_double:
            dtype = arrays.common_dtype(dtype, "float64")
        self.backend, is_moved = A.backend([self.b, *others], dtype)
        self.layout = Layout.of(A.operand.shape, self.b.shape, is_moved)
        if options.task == "feasible" and self.backend.is_complex:
            raise TypeError("feasible needs real A, b and x0: complex numbers have no order")

    def _inspect_options(self) -> list[Operand]:
        """Gives the arrays among them."""
        options = self.options
        if options.x0 is not None:
            self.x0 = arrays.inspect_vector("x0", options.x0)
            self.like_x.append(self.x0)
        self.bounds = inspect_bounds(options.bounds)
        if options.preconditioner is not None:
            self.preconditioner = _inspect_preconditioner(self.A, options)
            self.like_x.append(self.preconditioner.operand)
        if options.has_plain_objective:
            return self.like_x + self.bounds
        self.objective = GivenObjective(self.A, options)
        return self.like_x + self.bounds + self.objective.operands


def _check_labels_and_units(A: GivenMatrix, b: Any, options: Options) -> None:
    like_x = {"x0": options.x0, **options.given_bounds}
    if "pandas" in sys.modules:
        L = [penalty.L for penalty in options.penalty if isinstance(penalty, Tikhonov)]
        check_labels(A.source, {"b": b, "weights": options.weights}, like_x, L)
    check_units(A.source, b, options.given_levels, like_x)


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


def _inspect_preconditioner(A: GivenMatrix, options: Options) -> GivenMatrix:
    if options.method not in (None, Block(), Block(averaged=True)):
        raise ValueError("a preconditioner serves method='auto' alone: other methods read A's rows")
    if options.bounds is not None or options.task == "feasible":
        raise ValueError("a preconditioner mixes the entries of x, so it cannot serve constraints")
    if A.operand.kind == "dask" or len(A.operand.shape) == 3:
        raise ValueError("a preconditioner cannot serve a stack or a Dask array")
    return A.beside("preconditioner", options.preconditioner, rows=A.operand.shape[-1])
