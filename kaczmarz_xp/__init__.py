"""Greedy inertial Kaczmarz solvers for linear systems, on CPU and GPU arrays."""

from . import gallery
from ._api import Solver, feasible, iterates, lstsq, solve
from ._compare import compare
from ._diagnostics import coherence, convergence_factors
from ._files import load
from ._penalties import L1, TV, Tikhonov
from ._result import ConvergenceWarning, Result, Status, Step
from ._settings import (
    GMIRK,
    GRK,
    GRKO,
    MIRK,
    RK,
    SART,
    Block,
    Cyclic,
    Motzkin,
    Quantile,
    RowRule,
    TwoSubspace,
)
from ._stream import Stream
from ._version import __version__ as __version__
from ._vstack import vstack

__all__ = [  # noqa: RUF022 (the reference follows this order)
    "solve",
    "lstsq",
    "feasible",
    "iterates",
    "Solver",
    "Stream",
    "compare",
    "load",
    "vstack",
    "coherence",
    "convergence_factors",
    "Result",
    "Step",
    "Status",
    "ConvergenceWarning",
    "GMIRK",
    "GRKO",
    "GRK",
    "Motzkin",
    "RowRule",
    "MIRK",
    "TwoSubspace",
    "RK",
    "Cyclic",
    "Block",
    "SART",
    "Quantile",
    "Tikhonov",
    "L1",
    "TV",
    "gallery",
]
