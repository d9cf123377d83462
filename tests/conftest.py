import collections
import gc
import importlib
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from card import Card
from cuda_host import builds_folder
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

# Else the first worker to use JAX would take three quarters of the card.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["JAX_DEFAULT_DEVICE"] = "cpu"  # Tests that want JAX on the GPU ask for it.
os.environ["CUPY_PYLOPS"] = "0"  # Else PyLops wants parts of CuPy that the stand-in lacks.
if "KACZMARZ_XP_EMULATE" in os.environ:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail if there is no GPU")


def pytest_configure(config):
    if not has_gpu():
        if config.getoption("--require-gpu"):
            raise pytest.UsageError("--require-gpu: CuPy finds no GPU")
        sys.path.insert(0, str(Path(__file__).parent / "stand_in"))
        builds_folder()  # Before the workers start, so that each kernel is built once.


def uses_a_gpu(item):
    """If there is one. Without one, those that take the stand-in as a target count instead."""
    targets = ("cupy", "cupy-portable") if has_gpu() else ("stand-in",)
    values = item.callspec.params.values() if hasattr(item, "callspec") else ()
    is_on_target = any(isinstance(value, str) and value in targets for value in values)
    has_card = "card" in item.fixturenames and not (has_gpu() and "stand_in" in item.fixturenames)
    return is_on_target or has_card


SLOW_FILES = "test_cuda_kernels.py", "test_jax.py", "test_without_numba.py"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m quick` takes every sixth case of each test that is not slow."""
    seen = collections.Counter()
    for item in items:
        is_slow = item.path.name in SLOW_FILES or item.get_closest_marker("slow")
        if seen[item.function] % 6 == 0 and not is_slow:
            item.add_marker("quick")
        seen[item.function] += 1
        if uses_a_gpu(item):
            item.add_marker("gpu")


@pytest.fixture(autouse=True, scope="module")
def brief_garbage_collections():
    """Else each would search the millions of objects that Numba, PyTorch and JAX hold."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def room_for_other_workers():
    """No test leaves much on a card that they all share."""
    yield
    if has_gpu() and (cupy := sys.modules.get("cupy")):
        pool = cupy.get_default_memory_pool()
        if pool.free_bytes() > 1 << 28:
            pool.free_all_blocks()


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
def card(request, monkeypatch):
    """The GPU if there is one, and otherwise the stand-in."""
    cupy = importlib.import_module("cupy") if has_gpu() else request.getfixturevalue("stand_in")
    return Card(cupy, monkeypatch)


@pytest.fixture
def matrices():
    folder = os.environ.get("KACZMARZ_XP_MATRICES")
    if not folder:
        pytest.skip("set KACZMARZ_XP_MATRICES to the folder of real matrices")
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
