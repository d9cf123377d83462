"""`python -m bench.trust [COUNT [FIRST_SEED]]` runs the sweeps, and fails on a wrong answer."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import threadpoolctl
from accuracy import consistent, judge_penalised
from accuracy.judge import outcome
from accuracy.penalised import PENALTIES
from accuracy.problems import SPECTRA, TASKS, make_hermitian

from ..common import table
from . import versus_lsqr


def _quietly_on_one_thread() -> None:
    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(1)


def sweep(name: str, seeds: range, judged: Callable[[int], Any], tasks: Sequence[str]) -> int:
    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor(initializer=_quietly_on_one_thread) as pool:
        for seed, (verdict, detail) in zip(
            seeds, pool.map(judged, seeds, chunksize=20), strict=True
        ):
            counts.update([(tasks[seed % len(tasks)], verdict), ("all", verdict)])
            if verdict != "right":
                print(f"seed {seed}: {verdict}: {detail}", flush=True)
    verdicts = ["right", *["precision"] * bool(counts["all", "precision"]), "unconverged", "wrong"]
    rows = [[task, *(counts[task, verdict] for verdict in verdicts)] for task in (*tasks, "all")]
    table(name, ["problem", *verdicts[:-1], "wrong and marked converged"], rows)
    return counts["all", "wrong"]


if __name__ == "__main__":
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 3_000_000
    seeds = range(first, first + total)
    wrong = sweep("trust", seeds, outcome, TASKS)
    wrong += sweep("trust-x", seeds, consistent.outcome, consistent.STRUCTURES)
    wrong += sweep("trust-large", seeds[: total // 20], partial(outcome, unknowns=600), TASKS)
    hermitian = partial(outcome, make=make_hermitian)
    wrong += sweep("trust-hermitian", seeds[: total // 5], hermitian, SPECTRA)
    wrong += sweep("trust-single", seeds, judge_penalised.outcome, PENALTIES)
    warnings.simplefilter("ignore")
    versus_lsqr.main(total // 40)
    sys.exit(wrong > 0)
