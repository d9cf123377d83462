"""Programs written against a release keep working, and what it stored still opens."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released.interface import describe
from support import TESTS, command, system

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

RELEASES = sorted(path.parent for path in TESTS.glob("released/*/interface.json"))
EACH_RELEASE = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@EACH_RELEASE
def test_the_interface_has_only_grown(release):
    old, new = json.loads((release / "interface.json").read_text()), describe(main)
    for name, before in old["signatures"].items():
        # An argument that was required may have gained a default.
        after = new["signatures"][name]
        if all(kind != "VAR_KEYWORD" for _, kind, _ in after):  # Those keywords have names now.
            before = [p for p in before if p[1] != "VAR_KEYWORD"]
        after = [own if (own := [*p[:2], "required"]) in before else p for p in after]
        assert [p for p in after if p in before] == before, name
        added = [p for p in after if p not in before]
        assert all(kind == "KEYWORD_ONLY" and default != "required" for _, kind, default in added)
    assert set(old["statuses"]) <= set(new["statuses"])
    for group in ("fields", "flags"):
        for name, members in old[group].items():
            assert set(members) <= set(new[group][name]), name


def test_the_keywords_that_no_signature_shows():
    A, b = system(8, 3)
    keywords = {"x0": np.zeros(3), "rtol": 1e-6, "atol": 0.0, "noise": None, "maxiter": 10**5}
    keywords |= {"timeout": 60, "bounds": (-99, 99), "rng": 0, "callback": lambda step: False}
    keywords |= {"check_every": 5, "history": True, "progress": False}
    solver = kx.Solver(A)
    results = [run(A, b, **keywords) for run in (kx.lstsq, kx.feasible)]
    results += [run(b, **keywords) for run in (solver.solve, solver.lstsq)]
    assert [(r.converged, r.method, r.engine) for r in results] == [(True, "block", "numba")] * 4
    assert kx.coherence(A)._fields == ("min", "mean", "max")
    assert kx.convergence_factors(A)._fields == ("rho0", "rho1", "rho2")


def stored(path):
    with np.load(path) as archive:
        return archive["x"], json.loads(str(archive["record"]))


@EACH_RELEASE
def test_its_results_are_kept_and_its_checkpoint_is_resumed(release, tmp_path):
    folder = shutil.copytree(release / "batch", tmp_path / "batch") / "results"
    before = {path: path.read_bytes() for path in folder.glob("*.result.npz")}
    start, progress = stored(folder / ".interrupted.checkpoint.npz")

    run = command("batch", folder.parent / "jobs.toml", "-o", folder, "--json")
    assert run.returncode == 0, run.stderr
    assert [job["run"] for job in json.loads(run.stdout)["jobs"]] == ["skipped"] * 3 + ["resumed"]
    assert len(before) == 3
    assert all(path.read_bytes() == content for path, content in before.items())
    x, record = stored(folder / "interrupted.result.npz")
    assert record["iterations"] > progress["iterations"] > 1000
    assert record["fingerprint"] == progress["fingerprint"]
    assert_allclose(x, np.random.default_rng(3).standard_normal(12), atol=1e-6)
    assert not np.allclose(start, x, atol=1e-6)
