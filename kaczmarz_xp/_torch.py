"""What PyTorch needs beyond the array API: its sparse tensors, and a guard on derivatives."""

import contextlib
import functools
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_filters = threading.RLock()
"""Threads that change the warning filters at once would leave them changed."""


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """PyTorch warns that its CSR layout is new, even to users who gave another."""
    with _filters, warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


class TorchCsr:
    """A sparse tensor behind the few members of a SciPy CSR matrix that `Sparse` uses."""

    format = "csr"
    has_canonical_format = True

    def __init__(self, parts: tuple[Any, Any, Any], shape: tuple[int, ...]) -> None:
        (self.data, self.indices, self.indptr), self.shape = parts, tuple(shape)
        self.dtype, self.nnz = self.data.dtype, len(self.data)

    @classmethod
    def of(cls, name: str, tensor: Any) -> "TorchCsr":
        """A CSR tensor in canonical form is not copied."""
        torch = sys.modules["torch"]
        if tensor.ndim != 2 or tensor.dense_dim():
            raise ValueError(f"sparse {name} must be one matrix, got shape {tuple(tensor.shape)}")
        with _quietly():
            if tensor.layout == torch.sparse_csr:
                csr = cls._around(tensor)
                if csr._is_canonical(name):
                    return csr
            coo = tensor.to_sparse_coo()
            try:
                parts = coo._indices(), coo._values(), coo.shape
                coo = torch.sparse_coo_tensor(*parts, check_invariants=True)
            except RuntimeError as error:
                raise _malformed(name, tensor.shape) from error
            return cls._around(coo.coalesce().to_sparse_csr())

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


def refuse_tangent(name: str, tensor: Any) -> None:
    """Only `backward` is offered. A derivative that was dropped here would come out as zero."""
    torch: Any = sys.modules.get("torch")
    if torch is None or not isinstance(tensor, torch.Tensor):
        return
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        mode = "the transforms of torch.func"
    elif (
        tensor.layout == torch.strided
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    ):
        mode = "forward mode"
    else:
        return
    raise NotImplementedError(
        f"no derivative in {name} is offered by {mode}: use backward() or torch.autograd.grad"
    )
