"""`python -m bench.trust [COUNT]` runs the sweeps, and fails if any answer was wrong."""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import threadpoolctl

from ..common import table
from . import versus_lsqr
from .judge import outcome
from .problems import TASKS


def _quietly_on_one_thread() -> None:
    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(1)


def sweep(name: str, count: int, unknowns: int = 1) -> int:
    judged = partial(outcome, unknowns=unknowns)
    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor(initializer=_quietly_on_one_thread) as pool:
        for seed, (verdict, detail) in enumerate(pool.map(judged, range(count), chunksize=20)):
            counts.update([(TASKS[seed % len(TASKS)], verdict), ("all", verdict)])
            if verdict != "right":
                print(f"seed {seed}: {verdict}: {detail}", flush=True)
    verdicts = "right", "unconverged", "wrong"
    rows = [[task, *(counts[task, verdict] for verdict in verdicts)] for task in (*TASKS, "all")]
    table(name, ["problem", "right", "unconverged", "wrong and marked converged"], rows)
    return counts["all", "wrong"]


if __name__ == "__main__":
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    wrong = sweep("trust", total) + sweep("trust-large", total // 20, 600)
    warnings.simplefilter("ignore")
    versus_lsqr.main(total // 40)
    sys.exit(wrong > 0)
