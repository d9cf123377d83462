"""Numba switched off, or a cache that cannot be used, costs time and not the answer."""

import pytest
from support import run_python

SOLVE = """if True:
    import numpy as np, kaczmarz_xp as kx
    A = kx.gallery.coherent(30, 4, 0.5)
    result = kx.solve(A, A @ np.arange(4.0))
    assert np.allclose(result.x, np.arange(4.0))
    print(result.engine)
"""


def test_with_the_compiler_switched_off(tmp_path):
    path = tmp_path / "A.mtx"
    more = f"""
    import scipy.io
    from kaczmarz_xp._files import matrix_market
    matrix_market._WORTH_A_KERNEL = 0
    scipy.io.mmwrite({str(path)!r}, kx.gallery.matching(7))
    A = kx.load({str(path)!r})
    for method in ("auto", "gmirk", "cyclic"):
        assert kx.lstsq(A, A @ np.arange(A.shape[1]), method=method, engine="numba").converged
    """
    assert run_python(SOLVE + more, NUMBA_DISABLE_JIT=1) == "portable"


def test_with_a_full_cache(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert run_python(limit + SOLVE, NUMBA_CACHE_DIR=tmp_path) == "numba"


@pytest.mark.parametrize("fault", ["damaged", "unwritable"])
def test_with_a_cache_that_went_bad(tmp_path, fault):
    run_python(SOLVE, NUMBA_CACHE_DIR=tmp_path)
    indexes = list(tmp_path.rglob("*.nbi"))
    assert indexes
    for index in indexes:
        index.write_bytes(index.read_bytes()[:40])
        if fault == "unwritable":  # Permissions do not stop root, but a folder in the way does.
            index.unlink()
            index.mkdir()
    assert run_python(SOLVE, NUMBA_CACHE_DIR=tmp_path) == "numba"
