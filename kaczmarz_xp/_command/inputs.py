"""The arrays that a request names. Each source is read once, since it may be a pipe."""

import contextlib
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._files.common import Hints, Labelled
from .._files.decoding import advice_on
from .._files.reading import STANDARD_STREAM, File, open_source
from .._files.sources import Source
from .._result import warn_caller
from .matrix_input import MatrixInput, pick
from .request import Request


def _as_vector(array: Any) -> Any:
    """Dense, and flat if it is one row or one column."""
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _identity(name: str) -> Any:
    if name == STANDARD_STREAM:
        return name
    facts = os.stat(name)
    return (facts.st_dev, facts.st_ino) if facts.st_ino else name


class Inputs:
    """b is None if it is to be random or is not wanted. `described` says what was read."""

    def __init__(
        self, request: Request, wants_rhs: bool = True, matrix: MatrixInput | None = None
    ) -> None:
        """`matrix` is that of an earlier request which has read the same A."""
        self._request = request
        self._sources: dict[Any, Source] = {}
        self.described: dict[str, dict[str, Any]] = {}
        self.names: list[str] | None = None
        """Of the unknowns, in a regression."""
        self._hints = Hints(
            False, request.decimal, request.header, request.index, encoding=request.encoding
        )
        self._find_gap: dict[str, Callable[[], object]] = {}
        """For what came from a table: reads it again, and raises at a NaN or an infinity."""
        self._decimal_comma = False
        self._means: tuple[Any, Any] | None = None
        self.matrix = matrix or MatrixInput(request, self._source)
        self.A, self.b = self._read_system(wants_rhs)
        m, n = self.A.shape[-2:]
        self.weights = self._vector("weights", m)
        self.x0 = self._vector("x0", n + request.intercept)
        self.bounds = self._vector("lower", n), self._vector("upper", n)
        self.roughness = self._operator("roughness")
        self.preconditioner = self._operator("preconditioner")
        if self.roughness is not None and self.roughness.ndim == 1:
            self.roughness = self.roughness[None, :]
        if request.intercept:
            self._add_intercept()

    def _operator(self, role: str) -> Any:
        if (path := getattr(self._request, role)) is None:
            return None
        hints = Hints(triplets=self._request.triplets, encoding=self._request.encoding, prefix=None)
        file = File(self._source(path), hints)
        found = pick(file, getattr(self._request, f"{role}_name"), f"--{role}-name")
        return self._noted(role, found, found.array)

    @contextlib.contextmanager
    def locating_gaps(self) -> Iterator[None]:
        """Word the refusal of a NaN or an infinity by the line and column of its file."""
        try:
            yield
        except ValueError as error:
            if find := self._find_gap.get(str(error).partition(" must be finite")[0]):
                find()
            raise

    def _source(self, name: str) -> Source:
        if (key := _identity(name)) not in self._sources:
            self._sources[key] = open_source(name)
        return self._sources[key]

    def _noted(self, role: str, found: Labelled, array: Any) -> Any:
        self.described[role] = {
            "shape": list(array.shape),
            "kind": "sparse" if hasattr(array, "nnz") else "dense",
            "dtype": np.dtype(array.dtype).name,
            "labels": list(found.labels),
        }
        return array

    def _read_system(self, wants_rhs: bool) -> tuple[Any, Any]:
        request, matrix = self._request, self.matrix
        own = wants_rhs and not (request.rhs or request.random_rhs or request.target)
        A, found, taken = matrix.A, matrix.found, matrix.taken
        side = Labelled(matrix.b) if matrix.b is not None and (own or request.target) else None
        self._decimal_comma = found.decimal_comma
        if found.names:
            self._find_gap = dict.fromkeys("Ab" if request.target else "A", matrix.find_gap)
        if own and (file := matrix.file):
            name = request.rhs_name
            side = file.named(name, "--rhs-name") if name else file.right_side()
            if side and file.taken == taken:
                raise ValueError(f"{request.matrix}: it holds {taken} and no matrix beside it")
        if request.target and A.shape[1] < 1 - request.intercept:
            raise ValueError(f"{request.matrix}: it has no column beside the target")
        if found.names and A.ndim == 2 and (request.target or request.columns or request.intercept):
            self.names = list(found.names[: A.shape[1]])
            if advice := advice_on(*self.names):
                warn_caller(f"{request.matrix}: names are given with escapes such as \\xe4{advice}")
        if request.rhs:
            is_same = taken and _identity(request.rhs) == _identity(request.matrix)
            side = self._read_rhs(request.rhs, A.shape, taken if is_same else None)
        elif own and side is None:
            raise ValueError(
                f"{request.matrix}: it holds no right-hand side called b: give a second file, "
                "name a column with --target or an array with --rhs-name, or use --random-rhs"
            )
        b = None if side is None else _as_vector(side.array)
        if A.ndim == 1:
            A = A[None, :] if b is not None and b.shape == (1,) else A[:, None]
        self._noted("A", found, A)
        return A, side and self._noted("b", side, b)

    def _read_rhs(self, name: str, shape: tuple[int, ...], taken: str | None) -> Labelled:
        request, m = self._request, shape[-2] if len(shape) > 1 else shape[0]

        def pick_side(file: File) -> Labelled:
            if request.rhs_name:
                return file.named(request.rhs_name, "--rhs-name")
            return file.right_side() or file.vector_beside(taken, m, "--rhs-name")

        own = {name: getattr(request, f"rhs_{name}") for name in ("decimal", "header", "index")}
        return self._fitting("b", name, m, pick_side, own)

    def _fitting(self, role: str, name: str, length: int, choose: Any, own: Any) -> Labelled:
        """What was said or found of A's file holds for a vector's too, unless that does not fit."""
        decimal = self._hints.decimal or ("," if self._decimal_comma else None)
        hints = dataclasses.replace(
            self._hints,
            length=length,
            decimal_of_A=None if own.get("decimal") else decimal,
            prefix="rhs-" if role == "b" else None,
        )
        choices: dict[str, Any] = {"decimal": decimal, "header": hints.header, "index": hints.index}
        options = (
            [own[key]] if own.get(key) is not None else dict.fromkeys([value, None])
            for key, value in choices.items()
        )
        read = functools.cache(lambda hints: choose(File(self._source(name), hints)))
        readings = [
            dataclasses.replace(hints, decimal=mark, header=header, index=index)
            for mark, header, index in itertools.product(*options)
        ]
        for reading in readings:
            with contextlib.suppress(ValueError):
                if length in (found := read(reading)).array.shape[:2]:
                    strict = dataclasses.replace(reading, must_be_finite=True)
                    self._find_gap[role] = functools.partial(read, strict)
                    return found
        with contextlib.suppress(ValueError):
            return read(readings[0])
        return read(readings[-1])

    def _vector(self, role: str, length: int) -> Any:
        if not isinstance(value := getattr(self._request, role), str):
            return value
        found = self._fitting(role, value, length, lambda file: file.main_array(""), {})
        return self._noted(role, found, _as_vector(found.array))

    def _add_intercept(self) -> None:
        """A last column of ones. Where x is penalised or bounded, centring keeps that one free."""
        A, b, request = self.A, self.b, self._request
        if A.ndim != 2 or b is None or len(b) != A.shape[0]:
            raise ValueError(
                f"an intercept needs A (m, n) and a measured b of m rows, got A {A.shape}"
            )
        self.names = [*(self.names or (f"column {j + 1}" for j in range(A.shape[1]))), "intercept"]
        ones = np.ones((len(b), 1), A.dtype)
        if not (request.damp or request.penalises or any(v is not None for v in self.bounds)):
            import scipy.sparse

            is_sparse = hasattr(A, "nnz")
            self.A = scipy.sparse.hstack([A.tocsr(), ones]) if is_sparse else np.hstack([A, ones])
            return
        shares = ones[:, 0] if self.weights is None else self.weights**2
        if hasattr(A, "nnz") or shares.shape != (len(b),) or request.real:
            raise ValueError(
                "a free intercept beside penalties or bounds needs a dense A, one weight a row and "
                "no --real: add a column of ones, which is then treated like the others"
            )
        used, shares = shares > 0, shares / shares.sum()
        self._means = shares @ A, shares[used] @ b[used]
        self.A, self.b = A - self._means[0], b - self._means[1]
        self.x0 = None if self.x0 is None else self.x0[:-1]

    def whole_x(self, x: Any) -> Any:
        """With the intercept, where centring has left it out."""
        if self._means is None:
            return x
        return np.concatenate([x, [self._means[1] - self._means[0] @ x]])
