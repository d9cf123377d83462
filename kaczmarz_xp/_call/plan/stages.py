"""The stages that plans are made of: a method, and how long it may take."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from ..._algebra.normal_equations import NormalEquations
from ..._arrays import Host
from ..._checks.diagnosis import trust_check
from ..._checks.least_squares import Curvature, FactorCheck, GradientCheck, Refinement
from ..._engines.portable import Engine
from ..._factors.dense import Factor
from ..._matrices.base import Matrix
from ..._matrices.scaled import equilibrated
from ..._methods.bounded.projected import ProjectedDescent
from ..._methods.bounded.quasi_newton import ProjectedQuasiNewton
from ..._methods.corrected import Corrected
from ..._methods.krylov.cgls import Cgls
from ..._methods.krylov.preconditioned import PreconditionedNormal, RightProduct
from ..._methods.krylov.substituted import Substituted
from ..._methods.penalised.interior_point import InteriorPoint
from ..._methods.reductions import Augmented, Extended
from ..._methods.rows.candidates import CandidateRounds
from ..._methods.rows.depth import HeldRows
from ..._methods.rows.draws import new_keys
from ..._methods.rows.exact import ExactBlock
from ..._methods.rows.steps import RowStepper
from ..._methods.stepper import Stepper
from ..._problems.base import Problem
from ..._problems.inequalities import Inequalities
from ..._problems.least_squares import LeastSquares
from ..._problems.outliers import Outliers
from ..._problems.penalised import Penalised
from ..._settings import GMIRK, RK, SART, Block, Cyclic, Method, Rule
from ..capabilities import serves
from ..gate.options import Options
from . import costs
from .factoring import choose_factor


class Stage(NamedTuple):
    """Unless it is the last, a slow or overdue system moves on from it."""

    name: str
    start: Callable[[Problem], Stepper]
    """From the problem for the systems that are still running."""
    method: str = Block.name
    progress: float = 0.5
    """The factor by which the gap must fall within the stepper's patience."""
    patience: int | None = None
    most_steps: int | None = None
    more_steps: Callable[[int, float], int] | None = None
    """Asked whenever the steps run out, with those taken and those still needed at this rate."""
    applies: Callable[[], bool] | None = None
    """Set where it takes work to tell whether the stage should run at all."""
    afresh: bool = False
    """Whether to begin again from x₀. The better of the old x and the new is kept."""
    tentative: bool = False
    """Whether a system that it leaves unsolved gets its earlier x back."""
    last: bool = False
    """Whether the stage restarts until the run has ended."""
    block_rows: int = 0
    """Rows held as a dense block."""
    quote: Any = None
    """The predicted fill and cost of its factor."""


class Stages:
    """Makes stages for one call."""

    def __init__(self, engine: Engine, options: Options, engine_name: str) -> None:
        self.engine, self.options, self._engine_name = engine, options, engine_name
        self._keys: Host | None = None
        self.has_hidden_singular_values = False
        """Whether a factor has met singular values too small for it, or for CGLS."""

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature()

    def _keys_of(self, part: Problem) -> Host:
        """A system's random numbers do not depend on which others are still running."""
        if self._keys is None:
            self._keys = new_keys(self.options.rng, int(part.systems[-1]) + 1)
        return self._keys[part.systems]

    def _checked(self, stepper: Stepper, part: Problem, eager: bool = False) -> Stepper:
        """With what it takes to tell that x solves the problem. A cheap factor serves if eager."""
        if isinstance(part, Outliers):
            stepper.check = trust_check(part)
        elif isinstance(part, LeastSquares):
            cheap = eager and costs.factor_cost(
                part.matrix, self.engine.budget
            ) <= costs.few_passes(part.matrix)
            factor = partial(choose_factor, part, self.engine) if cheap else None
            stepper.check = GradientCheck(part, self._curvature, eager, factor)
        return stepper

    def named(self, stage: Stage) -> Stage:
        """As the one stage of a method that the user has named."""
        return stage._replace(
            start=lambda part: self._checked(stage.start(part), part, eager=True), last=True
        )

    def rows(self, method: Method) -> Stage:
        return Stage(
            method.name, partial(self._reduced, partial(self._on_rows, method)), method.name
        )

    def on_equations(self, method: GMIRK) -> Stage:
        """Steps on Ax = b whatever the problem is, so that only a small residual ends them."""
        name = f"{method.name} at full depth, among {method.candidates} candidates"
        return Stage(name, lambda part: self._on_rows(method, part, part.matrix), method.name)

    def _on_rows(self, method: Method, part: Problem, matrix: Matrix) -> Stepper:
        on_columns = matrix is not part.matrix and matrix.shape == part.matrix.shape[::-1]
        rule, keys = Rule.of(_for_columns(method) if on_columns else method), self._keys_of(part)
        if rule.candidates is not None and rule.candidates >= matrix.shape[0]:
            rule = replace(rule, candidates=None)
        one_sided, record = isinstance(part, Inequalities), bool(self.options.history)
        engine, kernels = self.engine, type(self.engine)
        if self._engine_name != engine.name:
            kernels = Engine
        if rule.candidates is not None:  # Their copy takes the other half.
            engine = type(engine)(engine.budget // 2, engine.required)
        held = None
        if rule.depth > 1:
            noise = min(1, part.atol / part.scale.max()) if part.early_stop else 0
            held = HeldRows(matrix, rule.depth, len(keys), engine.budget, noise)

        def start(rows: Matrix) -> RowStepper:
            if held:
                return kernels.deep_stepper(engine, rows, rule, keys, held)
            return kernels.row_stepper(engine, rows, rule, keys, part.box, one_sided, record)

        cuts = [f"a depth of {held.most_slots - 1}"] if held and held.is_cut_short else []
        if rule.candidates is None:
            stepper: Stepper = start(matrix)
        else:
            stepper = rounds = CandidateRounds(
                matrix,
                rule,
                keys,
                lambda rows: start(engine.row_subset(matrix, rows)),
                held,
                engine.budget,
                one_sided,
                overshoots=not part.early_stop,
            )
            cuts += [f"{rounds.count} candidates"] * (rounds.count < rule.candidates)
        if cuts and self.options.method:
            stepper.name = f"{method.name}, with room in gram_budget for {' and '.join(cuts)}"
        return stepper

    def sart(self, method: SART) -> Stage:
        make = self.engine.sart if self._engine_name == self.engine.name else Engine.sart
        key = new_keys(self.options.rng, 1)[0]
        return Stage(
            method.name,
            lambda part: make(part, method, key, self.engine.budget),
            method.name,
            last=True,
        )

    def exact_blocks(self, size: int | None, patience: int | None = None) -> Stage:
        def start(part: Problem, matrix: Matrix) -> Stepper:
            rows = size or costs.default_block_size(matrix, self.engine.budget)
            return ExactBlock(matrix, rows, self.engine.gram_inverse)

        name = f"exact projection onto {size or 'blocks of'} rows"
        return Stage(
            name, partial(self._reduced, start), Block.name, 0.1, patience, block_rows=size or 0
        )

    def averaged(
        self,
        unit_rows: bool,
        most_steps: int | None = None,
        smooth: bool = True,
        size: int | None = None,
    ) -> Stage:
        def start(part: Problem) -> Stepper:
            by_weights = unit_rows and part.balance is not None
            return self.engine.averaged(part.matrix, size, unit_rows, smooth, by_weights)

        name = f"averaged projection onto {size} rows" if size else "Craig's method"
        return Stage(
            name + " on unit rows" * (unit_rows and not size),
            start,
            Block.name,
            0.99,
            None,
            most_steps,
        )

    def equilibrated(self) -> Stage:
        def start(part: Problem) -> Stepper:
            scaled = equilibrated(part.matrix)
            inner = self.engine.averaged(scaled, None, False, True, False)
            return Substituted(part.matrix, inner, scaled.row_scales, scaled.column_scales.__mul__)

        return Stage("Craig's method on equilibrated rows and columns", start, progress=1.0)

    def cgls(self, equilibrated: bool = False) -> Stage:
        def start(part: Problem) -> Stepper:
            normal = NormalEquations(part.matrix, part.damp, equilibrated)
            return self._checked(self.engine.cgls(normal, part.early_stop), part)

        return Stage("CGLS" + " on equilibrated columns" * equilibrated, start, progress=1.0)

    def preconditioned(self, preconditioner: Matrix) -> Stage:
        def start(part: Problem) -> Stepper:
            product = RightProduct(part.matrix, preconditioner)
            if isinstance(part, LeastSquares):
                normal = PreconditionedNormal(product, part.damp)
                return self._checked(Cgls(normal, part.early_stop), part)
            inner = self.engine.averaged(product, None, False, True, False)
            return Substituted(part.matrix, inner, 1.0, preconditioner.matvec)

        method = "CGLS" if self.options.task == "lstsq" else "Craig's method"
        return Stage(f"{method} with the given preconditioner", start, last=True)

    def factored(self, make: Callable[[Problem], Factor] | None = None) -> Stage:
        def start(part: Problem) -> Stepper:
            factor = make(part) if make else choose_factor(part, self.engine)
            stepper = Refinement(factor, part)
            if isinstance(part, LeastSquares):
                stepper.check = FactorCheck(factor, part, polish=not part.atol)
            return stepper

        return Stage("factorization, with refinement", start, progress=0.1)

    def corrected(self, factor: Callable[[], Any], name: str, checked: bool = False) -> Stage:
        """Unless `checked`, only a small residual ends it, even in least squares."""

        def start(part: Problem) -> Stepper:
            weighs_rows = not isinstance(part, LeastSquares)
            stepper = Corrected(part.matrix, factor(), weighs_rows, factor().rank)
            return self._checked(stepper, part) if checked else stepper

        return Stage(
            f"{name}, with refinement", start, progress=0.8, applies=lambda: factor() is not None
        )

    def demand_gradient_at_rounding_level(self) -> None:
        self._curvature.least = 0.0

    def projected(self, method: str = Block.name, exact: bool = False) -> Stage:
        def start(part: Problem) -> Stepper:
            invert = self.engine.gram_inverse if exact else None
            gentle = part.early_stop or self.options.sweeps is not None
            descent = ProjectedDescent(part.matrix, part.objective(), gentle, invert)
            return self._checked(descent, part)

        return Stage(
            "projected " + ("Newton steps" if exact else "conjugate gradients"), start, method
        )

    def quasi_newton(self) -> Stage:
        def start(part: Problem) -> Stepper:
            return self._checked(ProjectedQuasiNewton(part), part)

        return Stage("projected quasi-Newton steps", start, progress=0.8)

    def proximal(self, lenient: bool) -> Stage:
        def start(part: Problem) -> Stepper:
            assert isinstance(part, Penalised)
            return self.engine.proximal(part, lenient)

        return Stage("accelerated proximal gradient", start, progress=1.0)

    def interior_point(self) -> Stage:
        def start(part: Problem) -> Stepper:
            assert isinstance(part, Penalised)
            return InteriorPoint(part, self.engine.gram_inverse)

        return Stage("interior point method", start, progress=1.0)

    def _reduced(self, start: Callable[[Problem, Matrix], Stepper], part: Problem) -> Stepper:
        """A method for consistent systems, to which least squares is reduced."""
        matrix, damp = part.matrix, part.damp
        if not isinstance(part, LeastSquares):
            return start(part, matrix)
        method, (m, n) = self.options.method, matrix.shape
        # A slack for each row needs a step for each, which depth and candidates are there to avoid.
        spares_rows = getattr(method, "candidates", None) or getattr(method, "depth", 1) != 1
        has_columns = serves("lstsq by rows or blocks of them", matrix.kind)
        if not damp or (spares_rows and m > n and has_columns):
            return Extended(matrix, partial(start, part), damp)
        damped = matrix.keep(("damped", damp), lambda: self.engine.damped(matrix, damp))
        return Augmented(matrix, damp, start(part, damped))


def _for_columns(method: Method) -> Method:
    """An order or weights for the rows say nothing about the columns."""
    if isinstance(method, Cyclic) and method.order != "shuffle":
        return replace(method, order=None)
    if isinstance(method, RK) and not isinstance(method.sampling, str):
        return replace(method, sampling="norm")
    return method
