"""Sparse factors of matrices with a few dense rows."""

import tracemalloc

import pytest
import scipy.optimize
import scipy.sparse
from support import assert_solves, distance, normal, quietly

import kaczmarz_xp as kx


def stages(result):
    return [stage.name for stage in result.stages]


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_few_dense_rows_do_not_rule_out_a_sparse_factor(dtype, rng):
    n, bands = 8000, [-1.0, 2.000001, -1]
    line = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), dtype=dtype)
    A = scipy.sparse.block_array([[line, normal(rng, (n, 2))], [normal(rng, (2, n), dtype), None]])
    A = A.tocsr()[rng.permutation(n + 2)]
    result = kx.solve(A, A @ (x := normal(rng, n + 2)), gram_budget=1 << 26)
    assert "sparse LU" in stages(result)[-1]
    assert_solves(result, result.x, x)


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_dense_row_that_must_be_an_early_pivot_does_not_fill_the_factor(engine, rng):
    n = 3000
    A = scipy.sparse.diags_array([-1.0, -1, 2, -1], offsets=[-1, 0, 2, 4], shape=(n, n)).tolil()
    A[[5, 900], :], A[:, 77], A[8, 8] = normal(rng, (2, n)), normal(rng, (n, 1)), 0
    A, b = A.tocsr(), A @ normal(rng, n)
    quietly(kx.solve, A, b, gram_budget=1 << 24, maxiter=50, engine=engine)
    tracemalloc.start()
    result = quietly(kx.solve, A, b, gram_budget=1 << 24, maxiter=2000, engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 25 and (not result.converged or distance(A @ result.x, b) <= 1e-8)
