"""Sparse tensors and JAX's sparse arrays: their buffers, and a tensor behind SciPy's members."""

import contextlib
import functools
import importlib
import sys
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .backend import Backend
from .sharing import library_of, plain

_filters = threading.RLock()
"""Threads that change the warning filters at once would leave them changed."""


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """PyTorch warns that its CSR layout is new, even to users who gave another."""
    with _filters, warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def is_sparse_in_jax(value: Any) -> bool:
    return type(value).__module__.startswith("jax.experimental.sparse")


def can_have_gradient(tensor: Any) -> bool:
    """PyTorch cannot store one in its other sparse layouts."""
    return str(tensor.layout) in ("torch.strided", "torch.sparse_coo", "torch.sparse_csr")


@dataclass(frozen=True, eq=False)
class SparseParts:
    """`parts` are the values, and then the rows and columns, or the indices and their starts."""

    name: str
    format: str
    parts: tuple[Any, Any, Any]
    shape: tuple[int, ...]
    is_padded: bool = False
    """Whether entries beyond the shape, or beyond the last start, are to be left out."""

    @classmethod
    def of_tensor(cls, name: str, tensor: Any) -> "SparseParts":
        if tensor.ndim != 2 or tensor.dense_dim():
            raise ValueError(f"sparse {name} must be one matrix, got shape {tuple(tensor.shape)}")
        form, shape = str(tensor.layout).rpartition("_")[2], tuple(tensor.shape)
        with _quietly():
            tensor = tensor if can_have_gradient(tensor) else tensor.detach()
            if form == "csr":
                parts = tensor.values(), tensor.col_indices(), tensor.crow_indices()
            elif form == "csc":
                parts = tensor.values(), tensor.row_indices(), tensor.ccol_indices()
            elif (coo := tensor.to_sparse_coo()).requires_grad:
                form, parts = "coo", ((coo := coo.coalesce()).values(), *coo.indices())
            else:
                form, parts = "coo", (coo._values(), *coo._indices())
        return cls(name, form, parts, shape)

    @classmethod
    def of_jax(cls, name: str, array: Any) -> "SparseParts":
        kind = type(array).__name__
        if kind not in ("BCOO", "BCSR") or array.ndim != 2 or array.n_batch or array.n_dense:
            raise TypeError(
                f"sparse {name} must be one BCOO or BCSR matrix without batch or dense axes, got "
                f"{kind} of shape {array.shape}"
            )
        if kind == "BCSR":
            return cls(name, "csr", (array.data, array.indices, array.indptr), array.shape, True)
        return cls(name, "pairs", (array.data, array.indices, array.indices), array.shape, True)

    @property
    def dtype(self) -> Any:
        return self.parts[0].dtype

    @property
    def nnz(self) -> int:
        return self.parts[0].shape[0]

    def places(self, xp: Any) -> tuple[Any, Any]:
        """The row and the column of each value."""
        _, first, second = self.parts
        if self.format in ("coo", "pairs"):
            return (first, second) if self.format == "coo" else (first[:, 0], first[:, 1])
        beside = {"device": second.device} if library_of(second) == "torch" else {}
        everyone = xp.arange(self.nnz, dtype=second.dtype, **beside)
        lines = xp.searchsorted(second, everyone, side="right") - 1
        return (lines, first) if self.format == "csr" else (first, lines)

    def on(self, backend: Backend) -> Any:
        """A matrix of SciPy or cupyx on the same buffers, or else one that PyTorch multiplies."""
        if backend.is_torch:
            return TorchCsr.of(self)
        if not (backend.is_numpy or backend.is_cupy):
            raise TypeError(
                f"{self.name} is a sparse JAX array, which is served only on the CPU, or on CUDA "
                f"with CuPy: pass {self.name}.todense(), or an operator with matvec and rmatvec"
            )
        values, first, second = map(backend.from_caller, self.parts)
        values = values if values.dtype != np.float16 else values.astype(np.float32)
        if self.format == "pairs":
            first, second = first[:, 0], first[:, 1]
            if not (stored := (first < self.shape[0]) & (second < self.shape[1])).all():
                values, first, second = values[stored], first[stored], second[stored]
        elif self.is_padded:
            values, first = values[: int(second[-1])], first[: int(second[-1])]
        library = importlib.import_module("cupyx." * backend.is_cupy + "scipy.sparse")
        is_coo = self.format in ("coo", "pairs")
        kind = f"{'coo' if is_coo else self.format}_{'matrix' if backend.is_cupy else 'array'}"
        parts = (values, (first, second)) if is_coo else (values, first, second)
        try:
            return getattr(library, kind)(parts, shape=self.shape)
        except ValueError as error:
            raise _malformed(self.name, self.shape) from error


class TorchCsr:
    """A sparse tensor behind the few members of a SciPy CSR matrix that `Sparse` uses."""

    format = "csr"
    has_canonical_format = True

    def __init__(self, parts: tuple[Any, Any, Any], shape: tuple[int, ...]) -> None:
        (self.data, self.indices, self.indptr), self.shape = parts, tuple(shape)
        self.dtype, self.nnz = self.data.dtype, len(self.data)

    @classmethod
    def of(cls, given: SparseParts) -> "TorchCsr":
        """CSR in canonical form is not copied."""
        torch, (values, first, second) = sys.modules["torch"], map(plain, given.parts)
        if given.format == "csr":
            csr = cls((values, first.long(), second.long()), given.shape)
            if csr._is_canonical(given.name):
                return csr
        try:
            with _quietly():
                places = torch.stack(given.places(torch))
                coo = torch.sparse_coo_tensor(places, values, given.shape, check_invariants=True)
                return cls._around(coo.coalesce().to_sparse_csr())
        except RuntimeError as error:
            raise _malformed(given.name, given.shape) from error

    @classmethod
    def _around(cls, csr: Any) -> "TorchCsr":
        values = csr.values().data.resolve_conj()  # A view of a sparse tensor has no real part.
        return cls((values, csr.col_indices().long(), csr.crow_indices().long()), csr.shape)

    def _is_canonical(self, name: str) -> bool:
        (m, n), starts, columns = self.shape, self.indptr, self.indices
        fits = (
            len(starts) == m + 1 and starts[0] == 0 and starts[-1] == len(columns) == len(self.data)
        )
        if not (fits and (starts.diff() >= 0).all() and ((columns >= 0) & (columns < n)).all()):
            raise _malformed(name, self.shape)
        descents = (columns.diff() <= 0).nonzero()[:, 0] + 1
        return bool(sys.modules["torch"].isin(descents, starts).all())

    def astype(self, dtype: str) -> "TorchCsr":
        values = self.data.to(getattr(sys.modules["torch"], dtype))
        return TorchCsr((values, self.indices, self.indptr), self.shape)

    @functools.cached_property
    def _tensor(self) -> Any:
        parts = self.indptr, self.indices, self.data.contiguous()
        with _quietly():
            return sys.modules["torch"].sparse_csr_tensor(
                *parts, self.shape, check_invariants=False
            )

    def __matmul__(self, vectors: Any) -> Any:
        return self._tensor @ vectors.resolve_conj().contiguous()

    @property
    def T(self) -> "TorchCsr":
        with _quietly():
            return self._around(self._tensor.t().to_sparse_csr())

    def conj(self) -> "TorchCsr":
        return TorchCsr((self.data.conj().resolve_conj(), self.indices, self.indptr), self.shape)

    def tocsr(self) -> "TorchCsr":
        return self

    def toarray(self) -> Any:
        return self._tensor.to_dense()


def _malformed(name: str, shape: tuple[int, ...]) -> ValueError:
    return ValueError(f"{name} has sparse indices that do not fit its shape {tuple(shape)}")
