"""The keywords of a call that do not depend on A alone. `kx.solve` describes them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..._arrays import Host
from ..._arrays.sharing import is_traced
from ..._methods.draws import new_keys
from ..._penalties import Weight, as_penalties, check_weight
from ..._result import Step
from ..._settings import Method, as_number, check_count, check_number
from .units import unit_of

Task = Literal["solve", "lstsq", "feasible"]


@dataclass(kw_only=True)
class Options:
    task: Task = "solve"
    method: Method | None = None
    """None stands for "auto"."""
    x0: Any = None
    rtol: float | None = None
    atol: float = 0.0
    noise: float | None = None
    damp: Weight = 0.0
    is_repeated: bool = False
    """Whether later calls will use the factors again."""
    damps: Host | None = None
    """In its place, one for each system."""
    weights: Any = None
    real: bool = False
    penalty: Any = ()
    """A tuple of penalties, once checked."""
    maxiter: int | None = None
    sweeps: int | None = None
    steps_before: int = 0
    """Steps of an earlier run that count toward the sweeps."""
    is_own_start: bool = False
    """Whether x0 is the iterate of an earlier run from zero."""
    has_checkpoints: bool = False
    in_double: bool = False
    """Whether this is a second attempt, in double precision whatever the input is."""
    timeout: float | None = None
    bounds: Any = None
    preconditioner: Any = None
    rng: Any = None
    callback: Callable[[Step], Any] | None = None
    check_every: int | None = None
    history: bool = False
    progress: bool = False
    _keys: Host | None = None

    def __post_init__(self) -> None:
        self.given_levels: dict[str, Any] = {}
        """`atol` and `noise` where they have units."""
        for name in ("rtol", "atol", "noise"):
            value = getattr(self, name)
            if value is not getattr(Options, name) and not (type(value) is float and value == 0):
                if name != "rtol" and unit_of(value) is not None:
                    self.given_levels[name], value = value, np.asarray(value)
                setattr(self, name, value := as_number(value))
                check_number(name, value, "a finite number ≥ 0", lambda v: 0 <= v < math.inf)
        self.given_damp: Any = self.damp
        """Perhaps an array with a derivative, or one whose value a trace has yet to give."""
        if not (type(self.damp) is float and self.damp == 0):
            is_unknown = is_traced(self.damp) and not np.ndim(self.damp)
            self.damp = 1.0 if is_unknown else check_weight("damp", self.damp)
        if self.penalty is not Options.penalty:
            self.penalty = () if self.penalty is None else as_penalties(self.penalty)
        if not isinstance(self.real, bool | np.bool_):
            raise TypeError(f"real must be True or False, got {self.real!r}")
        if self.maxiter is not None:
            self.maxiter = check_count("maxiter", self.maxiter, 0)
        if self.sweeps is not None:
            self.sweeps = check_count("sweeps", self.sweeps, 0)
        if self.check_every is not None:
            self.check_every = check_count("check_every", self.check_every, 1)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")
        if self.rng is not None and not (type(self.rng) is int and self.rng >= 0):
            try:
                self.rng = as_number(self.rng)
                np.random.default_rng(self.rng)
            except (TypeError, ValueError) as error:
                message = f"rng must be a seed ≥ 0 or a NumPy Generator, got {self.rng!r}"
                raise type(error)(message) from error
        self.deadline = math.inf
        if self.timeout is not None:
            self.timeout = as_number(self.timeout)
            check_number("timeout", self.timeout, "a number of seconds ≥ 0", lambda v: v >= 0)
            self.deadline = time.monotonic() + self.timeout

    def keys(self, systems: Host) -> Host:
        """A system's random numbers do not depend on which others are still running."""
        if self._keys is None:
            self._keys = new_keys(self.rng, int(systems[-1]) + 1)
        return self._keys[systems]

    @property
    def may_be_stopped(self) -> bool:
        """Whether anyone may get an x before the run is over."""
        limits = self.maxiter, self.timeout, self.callback
        return self.has_checkpoints or any(limit is not None for limit in limits)

    @property
    def given_bounds(self) -> dict[str, Any]:
        """By name, as the user gave them. `inspect_bounds` refuses what is not a pair."""
        sides = self.bounds if isinstance(self.bounds, tuple | list) else ()
        return dict(zip(("lower", "upper"), sides, strict=False))

    @property
    def has_plain_objective(self) -> bool:
        is_alike = self.weights is None and self.damps is None
        return is_alike and not (self.real or self.penalty or self.damp == "auto")
