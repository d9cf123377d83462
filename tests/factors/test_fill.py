"""The patterns, orderings and counts behind a sparse factor, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu
from sparse_cases import grid
from support import distance, normal

import kaczmarz_xp as kx
from kaczmarz_xp._factors.host import fill
from kaczmarz_xp._factors.host.product import sparse_product
from kaczmarz_xp._factors.host.structure import symmetric_graph

SEEDS, SIZES = st.integers(0, 10**6), st.integers(1, 90)


def random_square(seed, size, per_row, dtype="float64"):
    """Regular, with its strong entries in random places."""
    rng = np.random.default_rng(seed)
    dense = normal(rng, (size, size), dtype) * (rng.random((size, size)) < per_row / size)
    dense += 3 * per_row * np.eye(size)[rng.permutation(size)]
    return scipy.sparse.csr_array(dense), rng


@given(SEEDS, SIZES, st.floats(0.5, 6))
def test_the_graph_joins_the_pattern_with_its_transpose(seed, size, per_row):
    A, rng = random_square(seed, size, per_row)
    graph = symmetric_graph(A, rows := rng.permutation(size))
    pattern = A.toarray()[rows] != 0
    expected = pattern | pattern.T | np.eye(size, dtype=bool)
    assert graph.nnz == expected.sum() and (graph.toarray() == expected).all()


@given(SEEDS, SIZES, st.floats(0.5, 6))
def test_the_counts_are_those_of_an_elimination(seed, size, per_row):
    graph = symmetric_graph(random_square(seed, size, per_row)[0], np.arange(size))
    found = fill.order_symmetric(graph, np.inf)
    assert sorted(found.order) == list(range(size))
    pattern = graph.toarray()[np.ix_(found.order, found.order)]
    for pivot in range(size):
        later = pivot + 1 + np.flatnonzero(pattern[pivot + 1 :, pivot])
        pattern[np.ix_(later, later)] = True
    counts = np.tril(pattern).sum(axis=0)
    assert (found.entries, found.flops) == (counts.sum(), (counts**2).sum())


@pytest.mark.parametrize("A", [grid(70), grid(14, 3)], ids=["plane", "cube"])
def test_the_order_is_superlu_s_own(A):
    factor = splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    assert fill.order_symmetric(A, np.inf).entries <= 1.05 * factor.L.nnz


def test_a_wide_graph_is_ordered_as_well_without_exact_degrees(monkeypatch):
    A = scipy.sparse.random_array((5000, 5000), density=3 / 5000, rng=0)
    graph = symmetric_graph((A + scipy.sparse.eye_array(5000)).tocsr(), np.arange(5000))
    orderings, superlu_order = [], fill._superlu_order

    def watched(pattern, ordering):
        orderings.append(ordering)
        return superlu_order(pattern, ordering)

    monkeypatch.setattr(fill, "_superlu_order", watched)
    found = fill.order_symmetric(graph, np.inf)
    assert orderings == ["COLAMD"] and sorted(found.order) == list(range(5000))
    assert fill.order_symmetric(graph, 1e5).entries == np.inf and orderings == ["COLAMD"]
    monkeypatch.setattr(fill, "_WIDE", np.inf)
    assert found.entries <= 1.05 * fill.order_symmetric(graph, np.inf).entries


def test_hub_rows_go_last():
    A = grid(60).tolil()
    A[:3, :], A[:, :3] = 1, 1
    assert set(fill.order_symmetric(A.tocsr(), np.inf).order[-3:]) == {0, 1, 2}


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("kind", ["saddle point", "triangular", "large entries off the diagonal"])
def test_matrices_on_which_the_diagonal_is_a_poor_guide(kind, engine, rng):
    A = grid(45)
    if kind == "saddle point":
        constraints = grid(45, drift=0.9)[::3]
        A = scipy.sparse.block_array([[A, constraints.T], [constraints, None]])
    elif kind == "triangular":
        A = scipy.sparse.tril(grid(45, drift=0.99), format="csr")[rng.permutation(2025)]
    else:
        A = A[rng.permutation(2025)] + 1e-4 * scipy.sparse.eye_array(2025)
    x = rng.standard_normal(A.shape[0])
    assert distance(kx.solve(A, A @ x, rtol=1e-13, engine=engine).x, x) < 1e-6


@given(SEEDS, SIZES, st.floats(0.5, 6), st.sampled_from(["float64", "complex128"]))
def test_the_sparse_product_is_the_dense_one(seed, size, per_row, dtype):
    left = random_square(seed, size, per_row, dtype)[0][: 1 + size // 2]
    right = random_square(seed + 1, size, per_row, dtype)[0]
    product = sparse_product(left, right, left.shape[0] * size)
    assert np.allclose(product.toarray(), left.toarray() @ right.toarray(), 1e-13, 1e-13)
