"""A matrix known only through its products."""

import contextlib
import copy
import enum
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._arrays import Array, Host
from .._arrays.backend import Backend
from .._runtime.deadline import while_time_lasts
from .._runtime.memory import PANEL_BYTES
from .base import Matrix
from .pairing import complex_probes, dot_test, is_exact_pair
from .panels import panels
from .views import Adjoint, interleave_parts, join_parts

_PROBES = 8
_SCATTER = 8
"""Estimates from so few probes stray by up to this factor, so only larger ones tell rows apart."""
_UNIT_VECTORS = 64
"""An operator is made dense by so many products between two looks at the clock."""
_MANY_ROWS = 64
"""Among so many rows, two probes show negative entries about as well as more."""


@functools.lru_cache(1)
def _signs(count: int, length: int) -> Host:
    return 2 * np.random.default_rng(0).integers(2, size=(count, 1, length), dtype=np.int8) - 1


class Linearity(enum.Enum):
    FULL = enum.auto()
    """Over the numbers of its backend, as a matrix is."""
    REAL_X = enum.auto()
    """From real x to complex images, as a real FFT."""
    OVER_REALS = enum.auto()
    """A(ix) is not iAx, as for a conjugation."""


class Operator(Matrix):
    kind = "linear operator"
    has_rows = False
    linearity = Linearity.FULL
    _is_own_adjoint = False
    _sample: tuple[Array, Array] | None = None
    """Probes and their images, from measuring the rows until `examine`."""

    def __init__(self, backend: Backend, operator: Any) -> None:
        m, n = operator.shape
        super().__init__(backend, (int(m), int(n)))
        self._operator, self._is_real = operator, False
        # The cost of a product is unknown; this guess only sets the length of a chunk.
        self.entries = 100 * (m + n)
        if backend.is_complex:
            self._i = backend.from_host(np.array(1j), backend.dtype)
            self._find_linearity()

    def twin(self, operator: Any) -> "Operator":
        """With all that is known of this one, for the same operator built anew."""
        twin = copy.copy(self)
        twin._operator = operator
        return twin

    def examine(self) -> None:
        """Before any use of `rmatvec`, whose missing factor is supplied from then on."""
        over_reals, sample, self._sample = self.linearity is not Linearity.FULL, self._sample, None
        if over_reals or sample is None or not is_exact_pair(self, *sample):
            self.pairing = dot_test(self, over_reals)

    def _find_linearity(self) -> None:
        backend, xp, (m, n) = self.backend, self.backend.xp, self.shape
        x = backend.as_real.random(1, n)

        def is_real(vectors: Array) -> bool:
            sizes = (backend.norms(part(vectors))[0] for part in (xp.imag, xp.real))
            return next(sizes) == 0 < next(sizes)

        if "complex" not in str(getattr(self._operator, "dtype", "")):
            self._is_real = is_real(self._apply(self._operator.matvec, x, m))
        if self._is_real:
            return
        if is_real(self.rmatvec(complex_probes(backend, 1, m))):
            self.linearity = Linearity.REAL_X
            return
        image, turned = self.matvec(backend.cast(x)), self.matvec(self._i * backend.cast(x))
        if backend.norms(turned - self._i * image)[0] > 1e-3 * backend.norms(image)[0]:
            self.linearity = Linearity.OVER_REALS

    def _apply(self, product: Any, vectors: Array, length: int, copies: bool = True) -> Array:
        # Copies on both sides: an operator may write to its input or reuse its output.
        xp, count = self.backend.xp, vectors.shape[0]
        if self._is_real and vectors.dtype != self.backend.real:
            # A real operator may refuse complex vectors, or drop their imaginary part.
            real, imaginary = (self._apply(product, f(vectors), length) for f in (xp.real, xp.imag))
            return real + self._i * imaginary

        def image_of(system: int) -> Array:
            vector = xp.asarray(vectors[system, :], copy=copies or None)
            image = self.backend.call_back("an operator", product, vector)
            is_other = image.dtype != self.backend.dtype and not self.backend.is_complex
            if is_other and xp.isdtype(image.dtype, "complex floating"):
                raise TypeError("A declares a real dtype, but its products are complex")
            return xp.reshape(image, (1, length))

        if count == 1:
            return xp.astype(image_of(0), self.backend.dtype, copy=copies)
        return self.backend.join_rows(map(image_of, range(count)), (count, length))

    def matvec(self, x: Array) -> Array:
        x = self.backend.xp.real(x) if self.linearity is Linearity.REAL_X else x
        return self._apply(self._operator.matvec, x, self.shape[0])

    def fleeting_matvec(self, x: Array) -> Array:
        """Ax, but x may be overwritten, and the image lasts only until the next product."""
        if type(self) is not Operator or self.linearity is Linearity.REAL_X:
            return self.matvec(x)
        return self._apply(self._operator.matvec, x, self.shape[0], copies=False)

    def rmatvec(self, y: Array) -> Array:
        if not self._is_own_adjoint:
            with contextlib.suppress(NotImplementedError):
                if product := getattr(self._operator, "rmatvec", None):
                    image = self._apply(product, y, self.shape[1])
                    return image if self.pairing.scale == 1 else self.pairing.scale * image
            self._require_hermitian()
        return self._apply(self._operator.matvec, y, self.shape[1])

    def _require_hermitian(self) -> None:
        """For an operator without `rmatvec`, as cg and minres take."""
        fault = "an operator must define rmatvec, the product with its adjoint"
        if self.shape[0] != self.shape[1]:
            raise TypeError(f"{fault}. Only a square system can do without: see SciPy's gmres")
        self._is_own_adjoint = True
        pairing = dot_test(self, False)
        if pairing.mismatch or pairing.scale != 1:
            self._is_own_adjoint = False
            raise TypeError(
                f"{fault}, unless it is Hermitian, and this one is not: with matvec alone, "
                "use scipy.sparse.linalg.gmres"
            )

    def _images_of_unit_vectors(self, product: Any, count: int, length: int) -> Array:
        backend, places = self.backend, self.backend.arange(count)
        fitting = backend.panel_bytes // (backend.itemsize * max(self.shape))
        pieces = while_time_lasts(panels(count, min(fitting, _UNIT_VECTORS)))
        images = (product(backend.cast(places[piece][:, None] == places)) for piece in pieces)
        return backend.join_rows(images, (count, length))

    @property
    def _entries(self) -> Array:
        return self.keep("entries", self._find_entries)

    def _find_entries(self) -> Array:
        """All of A, from a product with each unit vector of the shorter side if either serves."""
        backend, (m, n) = self.backend, self.shape
        if n <= m or self.pairing.mismatch or self.linearity is not Linearity.FULL:
            entries = backend.transpose(self._images_of_unit_vectors(self.matvec, n, m))
        else:
            entries = backend.conj(self._images_of_unit_vectors(self.rmatvec, m, n))
        if not self.pairing.mismatch and not backend.to_host(self.column_norms).all():
            entries = backend.xp.where(self.column_norms > 0, entries, 0.0)
        return entries[None, ...]

    def to_dense(self) -> Array:
        return self._entries

    def blocks(self, least: int = 1) -> Iterator[tuple[slice, Array]]:
        return ((panel, self._entries[:, panel, :]) for panel in self._row_panels(least))

    def rows(self, indices: Array) -> Array:
        raise TypeError("a linear operator has no rows to read")

    def absolute_sums(self) -> tuple[Array, Array]:
        """A·1 and Aᴴ·1, where probes find no negative entry; otherwise from the entries."""
        backend, xp, (m, n) = self.backend, self.backend.xp, self.shape
        sums = self.matvec(backend.zeros(1, n) + 1), self.rmatvec(backend.zeros(1, m) + 1)
        bound = xp.real(sums[0]) if backend.is_complex else sums[0]
        bound = bound + backend.eps**0.5 * xp.max(xp.abs(sums[0]))
        signs = _signs(_PROBES if m < _MANY_ROWS else 2, n)
        images = (xp.abs(self.matvec(backend.from_host(own, backend.dtype))) for own in signs)
        if all(backend.to_host(xp.all(sizes <= bound, axis=1)).all() for sizes in images):
            return xp.abs(sums[0]), xp.abs(sums[1])
        if m * n * backend.itemsize > PANEL_BYTES:
            raise ValueError(
                "SART and SIRT need the sums of |A|, which a large linear operator gives only if "
                "it has no negative entries: use method='auto'"
            )
        return super().absolute_sums()

    def _probes(self, length: int, are_complex: bool = False) -> Iterator[Array]:
        """Random vectors of the norm √length, as many at a time as fit a panel."""
        rng, backend = np.random.default_rng(0), self.backend
        for group in panels(_PROBES, backend.panel_bytes // (8 * max(self.shape))):
            # Normal ones take longer to draw.
            samples = rng.random((group.stop - group.start, length * (1 + are_complex)))
            samples -= 0.5
            samples *= np.sqrt(length / np.einsum("ij,ij->i", samples, samples))[:, None]
            samples = samples.view(complex) if are_complex else samples
            yield backend.from_host(samples, backend.dtype)

    def _sizes(self, images: Iterable[Array]) -> Array:
        """For random v, the root mean square of an entry of Av is about the norm of its row."""
        backend, xp = self.backend, self.backend.xp

        def norms(group: Array) -> Array:
            squares = self._squares(backend.transpose(group))
            is_safe = self._are_safe(squares)
            return xp.sqrt(squares) if is_safe else backend.scaled_norms(backend.transpose(group))

        return functools.reduce(xp.hypot, map(norms, images))[None, :] / _PROBES**0.5

    def _evened(self, norms: Array) -> Array:
        """Rows that stand out keep their estimate, and all others get their root mean square."""
        backend, xp = self.backend, self.backend.xp
        median = backend.median(norms)
        apart = (norms > _SCATTER * median) | (_SCATTER / 2 * norms <= median)
        count = backend.cast_real(xp.count_nonzero(~apart, axis=1))
        typical = backend.divide(backend.scaled_norms(xp.where(apart, 0.0, norms)), xp.sqrt(count))
        return xp.where(apart, norms, typical[:, None])

    def measure_scaled_rows(self, scales: Array) -> Array:
        images = (self.matvec(probes * scales) for probes in self._probes(self.shape[1]))
        return self._evened(self._sizes(images))

    def measure_rows(self) -> Array:
        def images_of(probes: Array) -> Array:
            images, kept = self.matvec(probes), min(3, probes.shape[0])
            self._sample = probes[:kept, :] * 1, images[:kept, :] * 1
            return images

        return self._evened(self._sizes(map(images_of, self._probes(self.shape[1]))))

    def measure_parts(self) -> tuple[Array, Array]:
        """Both parts of a row are taken for equal, unless one is zero."""
        xp, image = self.backend.xp, self.matvec(self.backend.random(2, self.shape[1]))
        real, imaginary = (
            self.backend.cast_real(xp.any(part(image) != 0, axis=0)) for part in (xp.real, xp.imag)
        )
        norms = self.backend.divide(self.row_norms, xp.sqrt(real + imaginary))
        return real * norms, imaginary * norms

    def adjoint(self) -> Matrix:
        return Adjoint(self)

    def measure_columns(self, unit_rows: bool = False, weights: Array | None = None) -> Array:
        backend, xp = self.backend, self.backend.xp
        weights = self.inverse_norms if unit_rows and weights is None else weights
        probes = self._probes(self.shape[0], self.linearity is not Linearity.FULL)
        norms = self._sizes(self.rmatvec(v if weights is None else v * weights) for v in probes)
        if weights is not None:
            return xp.where(self.column_norms > 0, norms, 0.0)
        faint = (norms > 0) & (norms < 1000 * backend.eps * xp.max(norms))
        if backend.to_host(xp.any(faint, axis=1))[0] and not self._acts_on(faint, norms):
            return xp.where(faint, 0.0, norms)
        return norms

    def _acts_on(self, columns: Array, norms: Array) -> bool:
        """Whether faint columns are real, and not the rounding that an FFT leaves of zero ones.

        Only for real ones do the two products agree, as in ⟨Av, Av⟩ = ⟨v, AᴴAv⟩.
        """
        backend, xp = self.backend, self.backend.xp
        mixture = np.random.default_rng(1).standard_normal((1, self.shape[1]))
        v = xp.where(columns, backend.divide(backend.from_host(mixture, backend.dtype), norms), 0.0)
        image = self.matvec(v)
        square = backend.square(image)
        mismatch = xp.abs(backend.real_inner(v, self.rmatvec(image)) - square)
        return bool(backend.to_host(mismatch < 0.01 * square)[0, 0])


class RealForm(Operator):
    """A complex matrix as a real one, on the interleaved real and imaginary parts of x and Ax."""

    def __init__(self, inner: Matrix) -> None:
        (m, n), self._inner = inner.shape, inner
        Matrix.__init__(self, inner.backend.as_real, (2 * m, 2 * n))
        self.entries, self.pairing = inner.entries, inner.pairing

    def matvec(self, x: Array) -> Array:
        image = self._inner.matvec(join_parts(self._inner.backend, x))
        return interleave_parts(self.backend, image)

    def rmatvec(self, y: Array) -> Array:
        image = self._inner.rmatvec(join_parts(self._inner.backend, y))
        return interleave_parts(self.backend, image)


class RowsOf(Operator):
    """Some rows of an operator. Each product costs a whole one."""

    def __init__(self, inner: Matrix, rows: Host) -> None:
        Matrix.__init__(self, backend := inner.backend, (len(rows), inner.shape[1]))
        places = np.full(inner.shape[0], len(rows))
        places[rows] = np.arange(len(rows))
        self._inner, self.entries, self.pairing = inner, inner.entries, inner.pairing
        self._rows, self._places = (backend.from_host(own, backend.index) for own in (rows, places))

    def matvec(self, x: Array) -> Array:
        return self.backend.xp.take(self._inner.matvec(x), self._rows, axis=1)

    def rmatvec(self, y: Array) -> Array:
        padded = self.backend.xp.concat([y, self.backend.zeros(y.shape[0], 1)], axis=1)
        return self._inner.rmatvec(self.backend.xp.take(padded, self._places, axis=1))
