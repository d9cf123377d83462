"""What runs beside each chunk of a Dask array in a round, and how the answers are merged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import scipy.sparse

from .._arrays import Host, Shared
from .._arrays.backend import locate, make_backend
from .base import Matrix
from .dense import Dense
from .sketch import LAYERS
from .sparse import Sparse, check_indices, without_duplicates
from .streamed import row_subset
from .views import Weighted


def _as_csr(chunk: Any) -> Any:
    """Of SciPy, cupyx or PyData."""
    chunk = chunk.asformat("coo").to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk
    if chunk.format in ("csr", "csc", "coo"):
        check_indices(chunk)
    return chunk.tocsr()


def _side_by_side(*pieces: Any) -> Any:
    if any(hasattr(piece, "nnz") for piece in pieces):
        pieces = tuple(_as_csr(own) if hasattr(own, "nnz") else own for own in pieces)
        return scipy.sparse.hstack(pieces, "csr")
    return locate(pieces[0])[0].concat([_plain(piece) for piece in pieces], axis=1)


def row_chunks(array: Any) -> list[Any]:
    """The delayed runs of rows that are not empty, each with all of its columns."""
    grid = array.to_delayed(optimize_graph=False)
    return [
        row[0] if len(row) == 1 else dask.delayed(_side_by_side)(*row)
        for row, length in zip(grid, array.chunks[0], strict=True)
        if length
    ]


def _plain(chunk: Shared) -> Shared:
    """A masked entry becomes NaN, which is refused unless its weight is 0."""
    if not isinstance(chunk, np.ma.MaskedArray):
        return chunk
    return np.where(chunk.mask, np.nan, chunk.data) if np.ma.is_masked(chunk) else chunk.data


def copy(side: Shared) -> Shared:
    """Run beside a chunk of A, this brings its part of b there once."""
    return _plain(side).copy()


def _as_matrix(chunk: Shared) -> Matrix:
    is_sparse = hasattr(chunk, "nnz")
    backend = make_backend(*locate(chunk.data if is_sparse else chunk), chunk.dtype.name)
    return Sparse(backend, chunk) if is_sparse else Dense(backend, chunk)


def prepare(chunk: Shared) -> tuple[Any, Shared]:
    """A canonical CSR copy if the chunk needs one, and the norms of its rows."""
    own = without_duplicates(_as_csr(chunk)) if hasattr(chunk, "nnz") else _plain(chunk)
    is_ready = own is chunk or (getattr(chunk, "format", "") == "csr" and own.nnz == chunk.nnz)
    matrix = _as_matrix(own)
    with matrix.backend.scope():
        return None if is_ready else own, matrix.row_norms


@dataclass
class Piece:
    """One worker's view of a round."""

    matrix: Matrix
    offset: int
    is_data: bool
    """False for the rows of a Tikhonov term."""
    residual: Shared = None
    unreachable: Shared = None

    def weights(self, unit_rows: bool, inverse_frobenius: float) -> Shared:
        return self.matrix.inverse_norms if unit_rows else inverse_frobenius


@dataclass
class Round:
    """What every worker is sent in a round."""

    work: Callable[..., Any]
    state: Any
    arguments: tuple[Any, ...]


def beside_chunk(
    chunk: Shared, prepared: Any, weights: Shared, b: Shared, offset: int, progress: Round
) -> Any:
    matrix = _as_matrix(chunk if prepared[0] is None else prepared[0])
    matrix.row_norms, backend, xp = prepared[1], matrix.backend, matrix.backend.xp
    with backend.scope():
        if progress.state is not None:
            b = backend.select(xp.asarray(b, dtype=backend.dtype), progress.state[0])
        if weights is not None:
            matrix = Weighted(matrix, weights := xp.asarray(weights, dtype=backend.real))
            b = None if b is None else xp.where(weights > 0, weights * b, 0.0)
        return serve(Piece(matrix, offset, is_data=True), b, progress)


def serve(piece: Piece, b: Shared, progress: Round) -> Any:
    matrix, backend = piece.matrix, piece.matrix.backend
    if progress.state is not None:
        _, x, scale = progress.state
        reachable = backend.xp.where(matrix.inverse_norms > 0, b, 0.0)
        piece.unreachable = b - reachable
        piece.residual = (matrix.matvec(backend.from_host(x)) - reachable) * backend.column(scale)
    return progress.work(piece, *progress.arguments)


def survey_rows(piece: Piece) -> Host:
    backend, norms = piece.matrix.backend, piece.matrix.row_norms
    xp = backend.xp
    facts = xp.max(norms), xp.min(xp.where(norms > 0, norms, xp.inf)), xp.count_nonzero(norms)
    sizes = piece.matrix.entries, piece.matrix.is_sparse
    return np.array(
        [[piece.matrix.frobenius[0], *(backend.to_host(f).item() for f in facts), *sizes]]
    )


def column_norms(piece: Piece, unit_rows: bool) -> Host:
    return piece.matrix.backend.to_host(piece.matrix.measure_columns(unit_rows))


def gram(piece: Piece, scales: Host) -> list[Host]:
    backend = piece.matrix.backend
    return [backend.to_host(piece.matrix.gram(backend.from_host(scales)))]


def triangle(piece: Piece, buckets: int | None, unit_rows: bool) -> Host:
    matrix = piece.matrix
    shrinks = buckets is not None and matrix.shape[0] > LAYERS * buckets
    triangle = matrix.triangle(buckets if shrinks else None, unit_rows, piece.offset)
    return matrix.backend.to_host(triangle)


def image_norms(piece: Piece, x: Host, on_unit_rows: bool) -> Host:
    return piece.matrix.image_norms(piece.matrix.backend.from_host(x), on_unit_rows)


def residual_norms(piece: Piece) -> Host:
    norms = piece.matrix.backend.norms
    return np.stack([norms(piece.residual), norms(piece.unreachable)])


def norms_and_pull(piece: Piece) -> tuple[Host, Host]:
    """Of the residual and of its data rows, and Aᴴ times it."""
    backend = piece.matrix.backend
    norms = backend.norms(piece.residual)
    pull = backend.to_host(piece.matrix.rmatvec(piece.residual))
    return np.stack([norms, norms * piece.is_data]), pull


def term_sizes(piece: Piece) -> Host:
    matrix, sizes = piece.matrix, abs(piece.residual)
    own = (matrix.measure_columns(weights=sizes[k : k + 1]) for k in range(len(sizes)))
    return np.concatenate([matrix.backend.to_host(norms) for norms in own])


def weighted_norms(piece: Piece, *weighting: Any) -> Host:
    return piece.matrix.backend.norms(piece.residual * piece.weights(*weighting))


def next_pass(piece: Piece, unit_rows: bool, inverse_frobenius: float) -> list[Host]:
    backend, weights = piece.matrix.backend, piece.weights(unit_rows, inverse_frobenius)
    u = piece.residual * weights
    plain_square = backend.square(piece.residual * inverse_frobenius)
    sums = piece.matrix.rmatvec(u * weights), backend.square(u), plain_square
    return [backend.to_host(value) for value in sums]


def normal_product(piece: Piece, x: Host, *weighting: Any) -> list[Host]:
    matrix, weights = piece.matrix, piece.weights(*weighting)
    image = matrix.matvec(matrix.backend.from_host(x)) * weights
    return [matrix.backend.to_host(matrix.rmatvec(image * weights))]


def _among(piece: Piece, rows: Host) -> Host:
    own = rows - piece.offset
    return own[(own >= 0) & (own < piece.matrix.shape[0])]


def nominate(piece: Piece, count: int, shares: Host, forced: Host) -> tuple[int, Host, Host, Host]:
    """The scores, numbers and residuals of the rows farthest from x, and of those `forced`."""
    matrix, backend, xp = piece.matrix, piece.matrix.backend, piece.matrix.backend.xp
    distances = abs(piece.residual) * matrix.inverse_norms * backend.column(shares)
    scores = xp.where(matrix.inverse_norms > 0, xp.max(distances, axis=0, keepdims=True), -1.0)
    scores[:, backend.from_host(_among(piece, forced))] = np.inf
    rows = xp.sort(xp.argpartition(-scores, min(count, scores.shape[1]) - 1)[:, :count])
    found = backend.pick(scores, rows), rows + piece.offset, backend.pick(piece.residual, rows)
    return count, *map(backend.to_host, found)  # type: ignore[return-value]


def residual_at(piece: Piece, rows: Host) -> Host:
    backend = piece.matrix.backend
    return backend.to_host(piece.residual[:, backend.from_host(_among(piece, rows))]).T


def fetch(piece: Piece, rows: Host) -> list[Any]:
    """As sparse as they are stored."""
    if not len(own := _among(piece, rows)):
        return []
    subset, to_host = row_subset(piece.matrix, own), piece.matrix.backend.to_host
    if not isinstance(subset, Sparse):
        return [to_host(subset.to_dense())[0]]
    arrays = subset.csr.data, subset.csr.indices, subset.csr.indptr
    return [scipy.sparse.csr_array(tuple(map(to_host, arrays)), shape=subset.shape)]


def merge_lists(*parts: list[Any]) -> list[Any]:
    return [item for part in parts for item in part]


def merge_nominees(*parts: tuple[int, Host, Host, Host]) -> tuple[int, Host, Host, Host]:
    counts, *fields = zip(*parts, strict=True)
    scores, rows, residuals = (np.concatenate(field, axis=1) for field in fields)
    best = np.sort(np.argsort(-scores[0], kind="stable")[: counts[0]])
    return counts[0], scores[:, best], rows[:, best], residuals[:, best]


def merge_norms_and_pulls(*parts: tuple[Host, Host]) -> tuple[Host, Shared]:
    norms, pulls = zip(*parts, strict=True)
    return merge_norms(*norms), sum(pulls)


def merge_norms(*parts: Host) -> Host:
    return np.hypot.reduce(parts, axis=0)


def merge_rows(*parts: Host) -> Host:
    return np.concatenate(parts)


def merge_triangles(*parts: Host) -> Shared:
    return np.linalg.qr(np.concatenate(parts, axis=1), mode="r")


def merge_sums(*parts: list[Host]) -> list[Shared]:
    return [sum(terms) for terms in zip(*parts, strict=True)]
