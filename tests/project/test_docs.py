"""The examples in the manual run, and its table of combinations is true."""

import doctest
import itertools
import re
import shlex
import shutil
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from support import (
    DTYPES,
    METHODS,
    ROOT,
    assert_solves,
    has_gpu,
    make_target,
    normal,
    optional,
    system,
)

import kaczmarz_xp as kx
from kaczmarz_xp._call import capabilities
from kaczmarz_xp._command import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
KINDS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    if page.name == "tomography.md":
        optional("astra")
        (tmp_path / "tooth.h5").symlink_to(
            request.getfixturevalue("matrices") / "measured/tooth.h5"
        )
    if page.name == "factorizations.md":
        optional("pyamg")
    if page.name == "pytorch-and-jax.md":
        optional("torch")
        optional("jax")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            Path("jobs.toml").write_text(text)
        elif language == "sh":
            for line in re.findall(r"(?:^|&& )kaczmarz-xp (.*)", text, re.M):
                line = re.sub(r"\$SLURM_ARRAY_TASK_\w+", "1", line)
                # On a GPU `selftest` would fill the card under the other workers.
                if "--device" not in line or (has_gpu() and not re.search("selft|workers", line)):
                    assert main(shlex.split(line, comments=True)) == 0, line


CALLS = [getattr(kx, name) for name in kx.__all__] + [
    getattr(kx.gallery, name) for name in kx.gallery.__all__
]
OUTCOMES = kx.Result, kx.Step, kx.Status, kx.ConvergenceWarning, kx.gallery, kx.gallery.Tomography


@pytest.mark.parametrize("call", [c for c in CALLS if c not in OUTCOMES], ids=lambda c: c.__name__)
def test_the_example_of_each_docstring(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"kx": kx, "np": np}
    example = doctest.DocTestParser().get_doctest(call.__doc__, names, call.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_links_lead_somewhere():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert set(PAGES[1:]) <= set(links)
    assert not [link for link in links if not link.exists()]


def test_links_lead_to_their_sections():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", text):
            assert anchor in anchors(page.parent / path if path else page), (page.name, anchor)


def test_ci_runs_the_readme_s_test_command():
    (command,) = re.findall(r"^pip.*pytest.*", PAGES[0].read_text(encoding="utf-8"), re.M)
    assert command in (ROOT / ".ci/run").read_text().splitlines()


def as_operator(target, A):
    products = {"matvec": target.put(A).__matmul__, "rmatvec": target.put(A.conj().T).__matmul__}
    return types.SimpleNamespace(shape=A.shape, dtype=A.dtype, **products)


def documented_table():
    page = (ROOT / "docs/methods.md").read_text(encoding="utf-8").partition("## What runs where")[2]
    heading, _, *rows = (line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", page, re.M))
    return heading[1:], {work: [re.findall(r"\w+", c) for c in cells] for work, *cells in rows}


def test_the_table_of_what_runs_where_is_the_package_s_own():
    kinds, table = documented_table()
    assert tuple(kinds) == capabilities.KINDS
    assert table == {
        work: [[] if isinstance(cell, str) else list(cell) for cell in cells]
        for work, cells in capabilities.RUNS.items()
    }


def documented_engines(method, kind, engine):
    work = "a row method"
    if method == "quantile":
        work = "auto or block with constraints, or quantile"
    elif method in ("block", "auto"):
        work = "auto, or block on all rows"
    kinds, table = documented_table()
    return next(cell for name, cell in zip(kinds, table[work], strict=True) if kind in name)


@pytest.mark.parametrize(
    "engine", ["portable", "numba", pytest.param("cuda", marks=pytest.mark.gpu)]
)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [*METHODS, "quantile"])
def test_every_combination_solves_or_refuses_as_documented(method, kind, engine, rng):
    target = make_target("numba" if engine != "cuda" else "cupy" if has_gpu() else "stand-in")
    for dtype, batch in itertools.product(DTYPES, ("single", "sides", "stack")):
        A = system(9, 2, dtype)[0]
        x = normal(rng, (2, 2) if batch != "single" else 2, dtype)
        given = as_operator(target, A) if kind == "operator" else target.put(KINDS[kind](A))
        b = target.put(A @ x)
        if batch == "stack":
            given = target.put(np.array([A, -A])) if kind == "dense" else [KINDS[kind](A)] * 2
            b = target.put(np.array([A @ x[0], -A @ x[1]]))
        if engine in documented_engines(method, kind, engine) and (
            batch != "stack" or kind == "dense"
        ):
            result = kx.solve(given, b, method=method, engine=engine, rng=0)
            assert_solves(result, target.to_numpy(result.x), x)
            assert (result.engine, result.x.dtype) == (engine, dtype)
        else:
            with pytest.raises((ValueError, TypeError), match=r"needs the rows|no kernel|A must"):
                kx.solve(given, b, method=method, engine=engine)
