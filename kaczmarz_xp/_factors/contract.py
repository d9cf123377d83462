"""What every factorization offers: its cost before it is made, and then the error of any x."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._algebra.normal_equations import NormalEquations
from .._arrays import Array, Host
from .._problems.base import Measurement, Problem


def refinement_stage(factor_name: str) -> str:
    return f"{factor_name}, with refinement"


class CostEstimate(NamedTuple):
    """Seconds are those of a model of a 2 GHz core and never of the clock, so that runs repeat."""

    name: str
    entries: float
    size: float
    """The most bytes that it holds."""
    seconds: float
    seconds_per_system: float
    make: Callable[..., Any]
    """Gives the `Factor`, or None if that turns out to be of no use."""


class Estimate(NamedTuple):
    improved: Array
    """The minimiser, as well as the factor knows it."""
    error: Host
    """‖[A; damp·I](x − minimiser)‖."""
    sensitivity: Host
    """How far rounding can move A times the minimiser, relative to the residual."""


class Factor(ABC):
    """Its arrays have an entry per matrix of a stack. Threads share it, so no run may change it."""

    name: str
    ranks: Host
    """−1 where it does not show the rank."""
    contraction: Host
    """The factor by which a step of refinement shrinks the error."""
    sensitivity: Host
    attains = 0.0
    """The share of that sensitivity, if any, below which refinement is not worth its passes."""
    is_proven = True
    """Whether it misses no singular value, so that its estimate may decide convergence."""

    def __init__(self, normal: NormalEquations) -> None:
        self.normal, self.backend = normal, normal.backend
        self.eps = normal.backend.eps
        """The precision in which the residual is projected."""

    @abstractmethod
    def estimate(self, at: Measurement, problem: Problem) -> Estimate: ...

    def improve(self, at: Measurement, improved: Array, active: Host) -> Array:
        """The next x, from this factor's estimate of it."""
        return improved

    def gradient(self, at: Measurement) -> Array:
        """In double precision, and kept in the measurement."""
        if at.gradient is None:
            at.gradient = self.normal.gradient(at)
        return self.backend.wide.cast(at.gradient)


class HostFactor(Factor):
    """One that works in NumPy, on the matrices of a stack as the blocks of one diagonal."""

    is_proven = is_regular = False
    """`is_regular` says that the proof has found full rank."""

    def __init__(self, normal: NormalEquations, name: str) -> None:
        super().__init__(normal)
        self.name, self.ranks, self.contraction = name, np.array([-1]), np.array([0.25])

    @abstractmethod
    def correct(self, residual: Host, x: Host | None) -> Host:
        """About [A; damp·I]⁺ times [r; damp·x], in the row space of A."""

    def solve(self, residual: Array, x: Array | None = None) -> Array:
        backend, systems = self.backend, residual.shape[0]
        shape = systems // self.normal.matrix.stack, -1
        own_x = None if x is None else backend.to_host(x).reshape(shape)
        change = self.correct(backend.to_host(residual).reshape(shape), own_x)
        return backend.from_host(change.reshape(systems, -1), backend.dtype)

    def estimate(self, at: Measurement, problem: Problem) -> Estimate:
        change = self.solve(at.residual, at.x if self.normal.damp else None)
        return Estimate(at.x - change, self.normal.effect(change), self.sensitivity)

    def prove(self, rank: int, is_regular: bool) -> None:
        """Note that it misses nothing. The rank is that of the whole diagonal."""
        self.is_proven, self.is_regular, matrix = True, is_regular, self.normal.matrix
        is_shown = matrix.stack == 1 or rank == matrix.stack * min(matrix.shape)
        self.ranks = np.array([rank // matrix.stack if is_shown else -1])

    def measure_sensitivity(self) -> Host:
        matrix = self.normal.matrix
        probe = self.solve(self.backend.random(matrix.stack, matrix.shape[0]))
        return self.eps * self.normal.size(probe)
