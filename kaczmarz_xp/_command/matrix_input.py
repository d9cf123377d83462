"""The matrix that a request names: read once and set up once, for any number of runs."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import gallery
from .._call.gate.matrix import GivenMatrix
from .._files.common import Hints, Labelled, checked_delimiter
from .._files.reading import File
from .._files.sources import Source
from .request import GALLERY_PREFIX, Request

MATRIX_FIELDS = (
    *("matrix", "name", "decimal", "header", "index", "triplets", "delimiter", "comments"),
    *("totals", "encoding", "columns", "target"),
)
"""Those of a request that decide what is read."""
_LAZY_BYTES = 256 << 20


def _from_gallery(spec: str) -> tuple[Any, Any]:
    name, _, numbers = spec.removeprefix(GALLERY_PREFIX).partition(":")
    try:
        if name == "Tomography" or name not in gallery.__all__:
            raise ValueError(name)
        arguments = [int(text) if text.isdigit() else float(text) for text in numbers.split(",")]
        inspect.signature(getattr(gallery, name)).bind(*arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{spec}: expected gallery:coherent:M,N,T, gallery:bibd:V,K, gallery:matching:V or "
            "gallery:tomography:SIZE,ANGLES"
        ) from error
    made = getattr(gallery, name)(*arguments)
    return (made.A, made.b) if isinstance(made, gallery.Tomography) else (made, None)


def pick(file: File, name: str | None, flag: str) -> Labelled:
    return file.named(name, flag) if name else file.main_array(flag)


class MatrixInput:
    """A, and what else its file has to offer.

    Attributes:
        found: The array as it was read, with its labels.
        taken: Its name in the file.
        b: That of the gallery, or the target column.
        is_lazy: Whether A may be read from its file again during a run.
    """

    def __init__(self, request: Request, open_source: Callable[[str], Source]) -> None:
        self._request, self.taken, self.is_lazy = request, "", False
        self.file: File | None = None
        self._given: tuple[Any, GivenMatrix] | None = None
        if request.matrix.startswith(GALLERY_PREFIX):
            if request.target or request.columns:
                raise ValueError("columns and a target are picked from tables, in text or .xlsx")
            self.A, self.b = _from_gallery(request.matrix)
            self.found = Labelled(self.A)
            return
        self._source = open_source(request.matrix)
        self.is_lazy = self._source.size() > _LAZY_BYTES
        self._hints = Hints(
            lazy=self.is_lazy,
            decimal=request.decimal,
            header=request.header,
            index=request.index,
            triplets=request.triplets,
            delimiter=checked_delimiter(request.delimiter),
            comments=request.comments,
            totals=request.totals,
            encoding=request.encoding,
            columns=request.columns,
            target=request.target,
        )
        self.file = File(self._source, self._hints)
        self.found = pick(self.file, request.name, "--name")
        self.A, self.b, self.taken = self.found.array, None, self.file.taken
        if request.target:
            self.A, self.b = np.ascontiguousarray(self.A[:, :-1]), self.A[:, -1].copy()

    def find_gap(self) -> None:
        """Read a table again, and raise at a NaN or an infinity."""
        strict = dataclasses.replace(self._hints, must_be_finite=True)
        pick(File(self._source, strict), self._request.name, "--name")

    def set_up(self, request: Request, A: Any) -> GivenMatrix:
        """For this A, or one made from it. The last set-up is used again if it fits."""
        settings = request.engine, request.gram_budget, request.device
        if A is not self.A:
            return GivenMatrix(A, *settings)
        if self._given is None or self._given[0] != settings:
            self._given = settings, GivenMatrix(A, *settings)
        return self._given[1]

    def trim(self) -> None:
        """After a run, keep what fits the budget."""
        if self._given:
            self._given[1].trim()

    def release(self) -> None:
        if self._given:
            self._given[1].release()
