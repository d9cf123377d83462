"""The stages in their order. `python -m bench.card.stages NAME` is the process of one."""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import kaczmarz_xp as kx

from . import constants, first_call, full_card, paper, paths, suites, times
from .sitting import Sitting


class Stage(NamedTuple):
    run: Callable[[Sitting], list[str]]
    """It gives the faults that it found."""
    seconds: int
    """The limits add up to 8 minutes, less the time to start."""


STAGES = {
    "first-call": Stage(first_call.run, 35),
    "paper": Stage(paper.run, 50),
    "kernels": Stage(suites.kernels, 55),
    "libraries": Stage(suites.libraries, 45),
    "times": Stage(times.run, 90),
    "paths": Stage(paths.run, 35),
    "constants": Stage(constants.run, 10),
    "general": Stage(suites.general, 85),
    "sanitizer": Stage(suites.sanitizer, 30),
    "full-card": Stage(full_card.run, 40),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.ConvergenceWarning)
    faults = STAGES[sys.argv[1]].run(Sitting.from_environment())
    for fault in faults:
        print(fault)
    sys.exit(bool(faults))
