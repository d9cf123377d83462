"""`python -m bench.trust [COUNT]` runs the sweeps, and fails if any answer was wrong."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import threadpoolctl

from ..common import table
from . import judge_penalised, versus_lsqr
from .judge import outcome
from .penalised import PENALTIES
from .problems import TASKS


def _quietly_on_one_thread() -> None:
    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(1)


def sweep(name: str, count: int, judged: Callable[[int], Any], tasks: Sequence[str]) -> int:
    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor(initializer=_quietly_on_one_thread) as pool:
        for seed, (verdict, detail) in enumerate(pool.map(judged, range(count), chunksize=20)):
            counts.update([(tasks[seed % len(tasks)], verdict), ("all", verdict)])
            if verdict != "right":
                print(f"seed {seed}: {verdict}: {detail}", flush=True)
    verdicts = ["right", *["precision"] * bool(counts["all", "precision"]), "unconverged", "wrong"]
    rows = [[task, *(counts[task, verdict] for verdict in verdicts)] for task in (*tasks, "all")]
    table(name, ["problem", *verdicts[:-1], "wrong and marked converged"], rows)
    return counts["all", "wrong"]


if __name__ == "__main__":
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    wrong = sweep("trust", total, outcome, TASKS)
    wrong += sweep("trust-large", total // 20, partial(outcome, unknowns=600), TASKS)
    wrong += sweep("trust-single", total, judge_penalised.outcome, PENALTIES)
    warnings.simplefilter("ignore")
    versus_lsqr.main(total // 40)
    sys.exit(wrong > 0)
