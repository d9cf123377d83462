"""The parts of a vstack as the user gave them. Whatever goes wrong in one names it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._arrays.backend import Backend
from ..._arrays.shared_sparse import SparseParts
from ..._arrays.sharing import library_of, refuse_derivative
from ..._runtime.deadline import CutShortError, NoTimeError
from ..._runtime.memory import is_out_of_memory
from . import arrays
from .arrays import Operand
from .labels import axes_of
from .units import unit_of

_SAMPLE = 64


@contextlib.contextmanager
def blaming(label: str, action: str | None = None) -> Iterator[None]:
    """`action` is for code of the user's, which may raise anything."""
    try:
        yield
    except (NoTimeError, CutShortError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        if action:
            raise RuntimeError(f"{label}: {action} raised {error!r}") from error
        kind = next((own for own in (TypeError, OSError) if isinstance(error, own)), ValueError)
        raise kind(f"{label}: {error}") from error


def _fingerprint(value: Any) -> tuple[Any, float]:
    """Numbers that a second build must repeat, and by how much rounding may move them."""
    if isinstance(value, np.ndarray) and value.size:
        sample = value.flat[np.arange(_SAMPLE) * 2654435761 % value.size] + 0.0
        return sample, 1e-4 * np.abs(sample).max()
    if not isinstance(getattr(value, "indices", getattr(value, "col", None)), np.ndarray):
        return np.zeros(0), 0.0
    places, values = value.col if value.format == "coo" else value.indices, value.data.ravel()
    typical = float(np.abs(values[:: 1 + len(values) // _SAMPLE] + 0.0).max(initial=0)) or 1.0
    total = values.sum(dtype=np.result_type(values.dtype, float))
    sums = np.array([total, typical * float(places.sum(dtype=np.int64))])
    return sums, 1e-4 * typical * math.sqrt(len(values))


class GivenPart:
    """A function is called here, for the shape of its rows, and they are let go of again."""

    def __init__(self, label: str, given: Any) -> None:
        self.label, self.is_built = label, callable(given) and not hasattr(given, "shape")
        self._build: Callable[[], Any] | None = given if self.is_built else None
        operand = self._built() if self.is_built else self._inspect(given)
        self._operand = None if self.is_built else operand
        value, self.kind, self.home = operand.value, operand.kind, operand.home
        self.shape, self.dtype = tuple(map(int, operand.shape)), operand.dtype
        self._form = getattr(value, "format", "csr"), str(getattr(value, "dtype", ""))
        self._fingerprint = _fingerprint(value if self.is_built else None)
        self.is_in_memory = self.kind in ("dense", "sparse")
        self.has_rows, self.is_sparse = self.kind != "operator", operand.is_sparse
        self.entries = max(
            1, value.nnz if self.is_sparse else math.prod(self.shape) * self.has_rows
        )
        if self.kind == "parts":
            self.has_rows = all(part.has_rows for part in value._parts)
            self.is_sparse = all(part.is_sparse for part in value._parts)
            self.entries = sum(part.entries for part in value._parts)

    def is_ready_in(self, dtype: str) -> bool:
        """Whether it can be used as it lies."""
        form, own = self._form
        return not self.is_built and form == "csr" and own.endswith(dtype)

    def _inspect(self, value: Any) -> Operand:
        self.axes, self._common_unit = axes_of(value), unit_of(value)
        with blaming(self.label):
            operand = arrays.inspect("A", value)
            if len(operand.shape) != 2:
                raise ValueError(f"it must have shape (rows, n), got {operand.shape}")
            if operand.kind == "dask":
                raise TypeError("a function must give rows in this process, not a Dask array")
        is_lent = isinstance(operand.value, SparseParts)
        refuse_derivative(self.label, operand.value.parts[0] if is_lent else operand.value)
        return operand

    def _built(self) -> Operand:
        assert self._build is not None
        with blaming(self.label, "its function"):
            value = self._build()
        return self._inspect(value)

    def operand(self) -> Operand:
        if self._operand is not None:
            return self._operand
        operand, (first, allowed) = self._built(), self._fingerprint
        for name in ("shape", "kind", "dtype", "home"):
            if (now := getattr(operand, name)) != (before := getattr(self, name)):
                change = "another device" if name == "home" else f"{name} {before}, and now {now}"
                raise ValueError(f"{self.label}: its function gave {change}")
        again = _fingerprint(operand.value)[0]
        if len(again) == len(first) and (np.abs(again - first) > allowed).any():
            raise ValueError(
                f"{self.label}: its function must give the same rows each time, and gave others. "
                "Seed any random numbers within it"
            )
        return _private_copy(operand)


def _private_copy(operand: Operand) -> Operand:
    """The function may fill the same memory again for the next part."""
    value = operand.value
    if operand.kind not in ("dense", "sparse") or library_of(value) == "jax":
        return operand
    if isinstance(value, SparseParts):
        parts = tuple(part.clone() if library_of(part) == "torch" else part for part in value.parts)
        return operand._replace(value=dataclasses.replace(value, parts=parts))
    if operand.kind == "sparse":
        return operand._replace(value=value.copy())
    xp, _ = operand.home or (np, "cpu")
    return operand._replace(value=xp.asarray(value, copy=True))


class NamedOperator:
    """With a `device`, it is an operator of the host whose vectors go there and back."""

    def __init__(self, label: str, operator: Any, device: Backend | None) -> None:
        self._label, self._operator, self._device = label, operator, device
        self.shape, self.dtype = operator.shape, getattr(operator, "dtype", None)

    def _apply(self, name: str, vector: Any, length: int) -> Any:
        device = self._device
        with blaming(self._label, f"its {name}"):
            image = getattr(self._operator, name)(device.to_host(vector) if device else vector)
        if (size := math.prod(getattr(image, "shape", ()))) != length:
            raise ValueError(f"{self._label}: its {name} must give {length} entries, got {size}")
        return device.from_host(np.asarray(image)) if device else image

    def matvec(self, x: Any) -> Any:
        return self._apply("matvec", x, self.shape[0])

    def rmatvec(self, y: Any) -> Any:
        if not hasattr(self._operator, "rmatvec"):
            raise NotImplementedError
        return self._apply("rmatvec", y, self.shape[1])
