import collections
import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings
from support import TARGETS, has_gpu, make_target

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    threadpoolctl.threadpool_limits(1)

if not has_gpu():
    sys.path.insert(0, str(Path(__file__).parent / "stand_in"))


SLOW_FILES = "test_cuda_kernels.py", "test_jax.py", "test_without_kernels.py"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m quick` takes every sixth case of each test that is not slow."""
    seen = collections.Counter()
    for item in items:
        is_slow = item.path.name in SLOW_FILES or item.get_closest_marker("slow")
        if seen[item.function] % 6 == 0 and not is_slow:
            item.add_marker("quick")
        seen[item.function] += 1


@pytest.fixture(autouse=True, scope="module")
def brief_garbage_collections():
    """Else each would search the millions of objects that Numba, PyTorch and JAX hold."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=TARGETS)
def target(request):
    """Every array library and engine."""
    return make_target(request.param)


@pytest.fixture(params=["numba", "numpy", "stand-in", "cupy", "cupy-portable"])
def sparse_target(request):
    """Those that have sparse matrices."""
    return make_target(request.param)


@pytest.fixture
def stand_in():
    """The stand-in for CuPy, with its meter at zero and no kernel loaded."""
    make_target("stand-in")
    import cupy

    from kaczmarz_xp._engines.cuda import engine, launcher

    def reset():
        cupy.meter.__init__()
        engine.failed_devices.clear()
        launcher._kernel.cache_clear()
        launcher._module.cache_clear()

    reset()  # Tests that take it as a target leave their kernels behind.
    yield cupy
    reset()


@pytest.fixture
def matrices():
    folder = os.environ.get("KACZMARZ_XP_MATRICES")
    if not folder:
        pytest.skip("set KACZMARZ_XP_MATRICES to the folder of real matrices")
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
