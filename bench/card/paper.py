"""GMIRK on the paper's matrices as CuPy arrays, against the paper's table of steps."""

import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import threadpoolctl

import kaczmarz_xp as kx

from ..common import PUBLISHED_STEPS, MissingDataError, load
from .sitting import Sitting

_ERROR = 1e-6
"""The paper stops where ‖x − A⁺b‖ is this share of ‖A⁺b‖."""
_CHECKS = 25
_ALLOWED_DEVIATION = 0.25
"""A literal transcription of Algorithm 1 is up to 16% from the table."""
_GALLERY = {"bibd_16_8": lambda: kx.gallery.bibd(16, 8), "mk10-b2": lambda: kx.gallery.matching(10)}


def matrices(sitting: Sitting) -> dict[str, Any]:
    found = {name: make() for name, make in _GALLERY.items()}
    for name in sitting.pick(PUBLISHED_STEPS.keys() - found.keys(), set()):
        try:
            found[name] = load(f"paper/{name}.mat")
        except MissingDataError as error:
            print(f"Left out {name}: {error}")
    return found


def steps_to_the_error(A: Any, form: str, engine: str, trials: int, expected: int) -> Any:
    """For each trial, by interpolation between checks of x on the host. NaN if it never arrives."""
    import cupy
    import cupyx.scipy.sparse

    threadpoolctl.threadpool_limits(1)
    dense = A.toarray()
    b = dense @ np.random.default_rng(0).standard_normal((A.shape[1], trials))
    solutions = np.linalg.lstsq(dense, b, rcond=1e-10)[0]
    steps, errors = [np.zeros(trials)], [np.ones(trials)]

    def has_arrived(step: kx.Step) -> bool:
        error = np.linalg.norm(step.x.get() - solutions, axis=0)
        steps.append(step.iteration.copy())
        errors.append(error / np.linalg.norm(solutions, axis=0))
        return errors[-1].max() <= _ERROR

    result = kx.solve(
        cupy.asarray(dense) if form == "dense" else cupyx.scipy.sparse.csr_matrix(A),
        cupy.asarray(b),
        method="gmirk",
        engine=engine,
        rng=0,
        rtol=0,
        maxiter=3 * expected,
        check_every=expected // _CHECKS,
        callback=has_arrived,
    )
    assert result.engine == engine, result.engine
    assert isinstance(result.x, cupy.ndarray)
    histories = zip(-np.log(errors).T, np.transpose(steps), strict=True)
    return np.array([np.interp(-np.log(_ERROR), *history, right=np.nan) for history in histories])


def run(sitting: Sitting) -> list[str]:
    ways = list(itertools.product(("cuda", "portable"), ("dense", "sparse")))
    table = sitting.table("paper", ["matrix", "paper", *map(", ".join, ways)])
    given = matrices(sitting)
    published = {name: round(PUBLISHED_STEPS[name][-1]) for name in given}
    names = sorted(given, key=published.__getitem__, reverse=True)
    trials = sitting.pick(20, 1)
    faults = []
    with ProcessPoolExecutor(sitting.workers, multiprocessing.get_context("spawn")) as pool:
        futures = {
            (name, engine, form): pool.submit(
                steps_to_the_error, given[name], form, engine, trials, published[name]
            )
            for name in names
            for engine, form in ways
        }
        for name in reversed(names):
            cells = []
            for engine, form in ways:
                mean = futures[name, engine, form].result().mean()
                deviation = mean / published[name] - 1
                cells.append(f"{mean:.0f} ({deviation:+.0%})")
                if not abs(deviation) <= _ALLOWED_DEVIATION:
                    faults.append(f"{name}, {engine}, {form}: {cells[-1]} steps")
            table.add(name, published[name], *cells)
    print(f"{len(names)} matrices, {trials} trial(s) in each of {len(ways)} ways")
    return faults
