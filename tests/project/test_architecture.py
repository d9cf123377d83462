"""The public names, imports that flow one way, and array types that mypy tells apart."""

import ast
import graphlib
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import TESTS, optional

import kaczmarz_xp as kx

PACKAGE = Path(kx.__file__).parent
LAYERS = """
    _version _runtime _arrays _files _result _settings _penalties _matrices _problems _algebra
    _factors _methods _checks _engines _call gallery _derivatives _vstack _api _diagnostics
    _stream _plot _compare _command __init__ __main__
""".split()  # noqa: SIM905


def module_at(name):
    """The file of a module or package of ours, or None."""
    path = PACKAGE.parent.joinpath(*name.split("."))
    return next(filter(Path.is_file, [path / "__init__.py", path.with_suffix(".py")]), None)


def imported_files(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield module_at(f"{module}.{alias.name}") or module_at(module)


@pytest.fixture(scope="module")
def imports():
    return {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}


def test_nothing_imports_upward(imports):
    """So problems import no method, and the file readers nothing of the solver."""

    def layer(path):
        return path.relative_to(PACKAGE).with_suffix("").parts[0]

    pairs = {(layer(path), layer(other)) for path in imports for other in imports[path]}
    assert {("_api", "_call"), ("_methods", "_problems")} <= pairs
    assert not [pair for pair in pairs if LAYERS.index(pair[1]) > LAYERS.index(pair[0])]


def test_nothing_imports_in_a_circle(imports):
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index(PACKAGE / "_methods/gmirk.py") < order.index(PACKAGE / "_api.py")


def test_no_test_imports_another_test_or_a_benchmark():
    pattern = re.compile(r"^\s*(from|import) (test_|bench\b)", re.MULTILINE)
    assert not [path for path in TESTS.rglob("*.py") if pattern.search(path.read_text("utf-8"))]


def test_a_warm_gmirk_call_soon_takes_its_first_step():
    A = kx.gallery.coherent(100, 10, 0.5)
    b = A.sum(axis=1)
    kx.solve(A, b, method="gmirk", rng=0)
    calls = []

    def note(frame, event, argument):
        if event == "call" and frame.f_code.co_filename.startswith(str(PACKAGE)):
            calls.append(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        kx.solve(A, b, method="gmirk", rng=0)
    finally:
        sys.setprofile(None)
    assert calls.index("advance") <= 120


def test_mypy_catches_a_host_array_passed_for_a_device_array_and_the_reverse(tmp_path):
    optional("mypy")
    code = """from kaczmarz_xp._arrays import Array, Host
def both(device: Array, host: Host) -> None:
    both(device * 2, host * 2)
    both(host, host)
    both(device, device)
"""
    (tmp_path / "mixed.py").write_text(code)
    words = [sys.executable, "-m", "mypy", tmp_path / "mixed.py"]
    run = subprocess.run(words, capture_output=True, text=True, cwd=PACKAGE.parent)
    assert [line.split(":")[1] for line in run.stdout.splitlines() if ": error" in line] == [*"45"]


def test_the_public_names():
    expected = """
        solve lstsq feasible iterates Solver Result Step Status ConvergenceWarning coherence
        convergence_factors load gallery GMIRK GRK GRKO MIRK RK Cyclic Motzkin TwoSubspace Block
        Quantile SART Tikhonov L1 TV vstack Stream RowRule compare
    """
    public = {name for name in vars(kx) if not name.startswith("_")}
    assert set(kx.__all__) == public == set(expected.split())
    assert all(getattr(kx, name).__doc__ for name in public)


def test_everything_after_b_is_keyword_only():
    for function in (kx.solve, kx.lstsq, kx.feasible, kx.iterates):
        parameters = inspect.signature(function).parameters.values()
        assert [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD] == ["A", "b"]
