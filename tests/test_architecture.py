"""The public names, imports that flow one way, and array types that mypy tells apart."""

import ast
import importlib.util
import inspect
import subprocess
import sys
from pathlib import Path

from support import optional

import kaczmarz_xp as kx

PACKAGE = Path(kx.__file__).parent
LAYERS = """
    _version _optional _deadline _memory _threads _jit _files _arrays _cupy _bridges/precision
    _backend _bridges/loans _bridges/sparse _result
    _settings _penalties _matrices _problems _algebra _factors _methods _checks _engines
    _call/capabilities _call/gate _call/problem _call/plan _call/run _call/best _call/monitor
    _call/loop _call/search _call/second_attempt _call/report _call/remote_stack _call _call/slabs
    gallery _bridges _vstack _api _diagnostics _command __init__ __main__
""".split()  # noqa: SIM905


def layer_of(parts):
    return "/".join(parts[:2]) if "/".join(parts[:2]) in LAYERS else parts[0]


def imported_layers(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (layer_of([*module.split(".")[1:], alias.name]) for alias in node.names)


def test_nothing_imports_upward():
    """So problems import no method, and the file readers nothing of the solver."""
    pairs = {
        (layer_of(path.relative_to(PACKAGE).with_suffix("").parts), imported)
        for path in PACKAGE.rglob("*.py")
        for imported in imported_layers(path)
    }
    assert {("_api", "_call"), ("_call/loop", "_call/plan"), ("_methods", "_problems")} <= pairs
    assert not [pair for pair in pairs if LAYERS.index(pair[1]) > LAYERS.index(pair[0])]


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
        Quantile SART Tikhonov L1 TV vstack
    """
    public = {name for name in vars(kx) if not name.startswith("_")}
    assert set(kx.__all__) == public == set(expected.split())
    assert all(getattr(kx, name).__doc__ for name in public)


def test_everything_after_b_is_keyword_only():
    for function in (kx.solve, kx.lstsq, kx.feasible, kx.iterates):
        parameters = inspect.signature(function).parameters.values()
        assert [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD] == ["A", "b"]
