"""The Gram path of `Pseudoinverse` by LAPACK: the array API has no triangular solve."""

import math

import numpy as np

from ..._backend import Array
from ..._methods.pseudoinverse import Pseudoinverse


class CholeskyInverse(Pseudoinverse):
    """Factors in double precision, whatever the block's own."""

    def factor_gram(self) -> float:
        if len(self.block) > 1:
            return super().factor_gram()
        from scipy.linalg import blas, lapack

        is_complex = self.backend.is_complex
        block = self.block[0].astype(np.complex128 if is_complex else np.float64, copy=False)
        # BLAS sees the transpose of the block, and so gives the conjugate of its Gram matrix.
        if is_complex:
            gram = blas.zherk(1.0, block.T, trans=0 if self.tall else 2, lower=1)
        else:
            gram = blas.dsyrk(1.0, block.T, trans=0 if self.tall else 1, lower=1)
        if self.damp is not None:
            gram[np.diag_indices_from(gram)] += float(self.damp[0, 0]) ** 2
        factor, self._solve, estimate = (
            (lapack.zpotrf, lapack.zpotrs, lapack.zpocon)
            if is_complex
            else (lapack.dpotrf, lapack.dpotrs, lapack.dpocon)
        )
        trace = gram.trace().real
        self._factor, failed = factor(gram, lower=1, clean=0, overwrite_a=1)
        reciprocal = 0.0 if failed else estimate(self._factor, trace, uplo="L")[0]
        if not reciprocal > 0:
            return math.inf
        # The second term is the rounding of a single-precision block itself.
        return 2**-52 / reciprocal + self.backend.eps / math.sqrt(reciprocal)

    def solve_gram(self, vectors: Array) -> Array:
        if len(self.block) > 1:
            return super().solve_gram(vectors)
        conj = self.backend.conj
        solution = self._solve(self._factor, conj(vectors).T, lower=1)[0]
        return conj(solution.T).astype(self.backend.dtype, copy=False)
