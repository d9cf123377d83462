"""A row method as the plain numbers that kernels take."""

from typing import NamedTuple

from .._methods.gmirk import PARALLEL
from .._methods.rows.steps import RowStepper

RESIDUAL, UNIFORM, FARTHEST, SCHEDULED = range(4)
_SAMPLING_CODES = {"residual": RESIDUAL, "uniform": UNIFORM, "max": FARTHEST}


class KernelRule(NamedTuple):
    sampling: int
    theta: float
    inertial: bool
    relaxation: float
    parallel: float
    one_sided: bool

    @classmethod
    def of(cls, stepper: RowStepper) -> "KernelRule":
        rule = stepper.rule
        sampling = _SAMPLING_CODES[rule.sampling] if rule.greedy else SCHEDULED
        parallel = PARALLEL * stepper.backend.eps
        return cls(
            sampling, rule.theta, rule.inertial, rule.relaxation, parallel, stepper.one_sided
        )
