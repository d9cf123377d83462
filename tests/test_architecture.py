"""The public names, and imports that flow one way."""

import ast
import importlib.util
import inspect
from pathlib import Path

import kaczmarz_xp as kx

PACKAGE = Path(kx.__file__).parent
LAYERS = """
    _version _optional _backend _result _matrices _methods _kernels _problems _plans _monitor
    _driver _inputs _setup _report _job _api _diagnostics _tomography gallery _files _request
    _batch _cli __init__ __main__
""".split()  # noqa: SIM905


def imported_layers(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            parts = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from parts.split(".")[1:2] or [alias.name for alias in node.names]


def test_nothing_imports_upward():
    pairs = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), imported)
        for path in PACKAGE.rglob("*.py")
        for imported in imported_layers(path)
    }
    assert ("_api", "_job") in pairs
    assert not [pair for pair in pairs if LAYERS.index(pair[1]) > LAYERS.index(pair[0])]


def test_the_public_names():
    expected = """
        solve lstsq feasible iterates Solver Result Step Status ConvergenceWarning coherence
        convergence_factors load gallery GMIRK GRK GRKO MIRK RK Cyclic Motzkin TwoSubspace Block
        Quantile
    """
    public = {name for name in vars(kx) if not name.startswith("_")}
    assert set(kx.__all__) == public == set(expected.split())
    assert all(getattr(kx, name).__doc__ for name in public)


def test_everything_after_b_is_keyword_only():
    for function in (kx.solve, kx.lstsq, kx.feasible, kx.iterates):
        parameters = inspect.signature(function).parameters.values()
        assert [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD] == ["A", "b"]
