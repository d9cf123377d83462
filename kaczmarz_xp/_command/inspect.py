"""Describe a matrix, and say how it would be solved."""

import argparse
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._call import admit, pose
from .._call.gate.options import Options
from .._call.plan import Situation, equations, next_attempt, on_host, plan_for
from .._call.plan.stages import dense_factor
from .._diagnostics import coherence, count_parallel_rows
from .._factors import costs
from .._factors.contract import CostEstimate, refinement_stage
from .._files.common import readable_bytes
from .._files.stored import StoredCsr
from .._matrices.panels import panels, panels_of_entries
from .._matrices.sparse import Sparse
from .._methods.rows.exact import ExactBlock
from .._runtime.memory import PANEL_BYTES
from . import arguments
from .inputs import Inputs
from .output import Exit, print_json, print_table
from .running import is_small, set_up

EXAMPLE = "kaczmarz-xp inspect gallery:bibd:16,8"

_PAIRWISE_WORK = 2e10
_MOST_ROWS = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_matrix(parser, with_rhs=False)
    arguments.add_machine(parser)


def _count_nonzeros(A: Any) -> int:
    if isinstance(A, StoredCsr):
        return sum(int(A[own].count_nonzero()) for own in panels_of_entries(A.indptr, 1 << 21))
    if hasattr(A, "nnz"):
        return int(A.count_nonzero())
    pieces = panels(A.shape[0], PANEL_BYTES // (8 * A.shape[1]))
    return sum(int(np.count_nonzero(A[piece])) for piece in pieces)


class _Stage(NamedTuple):
    name: str
    label: str
    size: int
    estimate: CostEstimate | None = None


def _planned(now: Situation) -> Iterator[_Stage]:
    """What `solve` would run if each attempt failed. No factor is made."""
    matrix, (m, n) = now.matrix, now.matrix.shape
    while attempt := next_attempt(plan_for(now.system, now.problem), now):
        if attempt.takes_host_factor and (estimate := on_host.estimate(now)):
            name, form = (
                refinement_stage(estimate.name),
                "factored" if estimate.entries else "swept",
            )
            size = costs.working_bytes(matrix, 0) + int(estimate.size)
            yield _Stage(name, f"block ({form})", size, estimate)
        else:
            name, family, rows = "factorization, with refinement", "block", min(m, 2 * n)
            if attempt.start is not dense_factor and (stepper := attempt.start(now)):
                name, family = stepper.name, stepper.family
                rows = stepper.size if isinstance(stepper, ExactBlock) else 0
            label = f"block (exact, {rows} rows)" if rows else "block (averaged)"
            yield _Stage(
                name, label if family == "block" else family, costs.working_bytes(matrix, rows)
            )
        if (
            attempt.last or attempt is equations.BEFORE_EQUILIBRATING
        ):  # What follows that takes a probe.
            return
        now = now.after(attempt, now.problem, None)


def _factor_line(facts: dict[str, Any]) -> list[tuple[str, str]]:
    if not (factor := facts["factor"]):
        return []
    fill, size = factor["entries"] / max(1, facts["nonzeros"]), readable_bytes(factor["bytes"])
    cost = f"({fill:.3g} times A's), {size}, about {factor['seconds']:.2g} s"
    return [("predicted factor", f"{factor['name']}: about {factor['entries']} entries {cost}")]


def _describe(options: argparse.Namespace) -> dict[str, Any]:
    request = arguments.make_request(options)
    inputs = Inputs(request, wants_rhs=False)
    if is_small(request, A := inputs.A):
        request = dataclasses.replace(request, engine="portable")
    given = set_up(request, A)
    if A.ndim != 2:
        raise ValueError(f"inspect takes one matrix, got a stack of shape {A.shape}")
    (matrix, engine), (m, n) = given.open(), A.shape
    with (backend := matrix.backend).scope():
        zero_rows = int(np.count_nonzero(backend.to_host(matrix.inverse_norms) == 0))
        parallel_rows = count_parallel_rows(matrix)
        b = np.zeros(m, backend.dtype_name)
        system = admit(given, b, Options())
        stages = list(_planned(Situation(system, pose(system)[0])))
    quotes = [stage.estimate for stage in stages if stage.estimate]
    factor = next((estimate for estimate in quotes if estimate.entries), None)
    count = min(m, _MOST_ROWS, max(100, int((_PAIRWISE_WORK * m / matrix.entries) ** 0.5)))
    sample = np.sort(np.random.default_rng(request.seed or 0).choice(m, count, replace=False))
    nonzeros, index_bytes = _count_nonzeros(A), 4 * matrix.is_sparse
    return {
        "shape": [m, n],
        "dtype": backend.dtype_name,
        "kind": matrix.kind,
        "labels": inputs.described["A"]["labels"],
        "nonzeros": nonzeros,
        "density": nonzeros / (m * n),
        "zero_rows": zero_rows,
        "parallel_rows": parallel_rows,
        "coherence": coherence((A.tocsr() if matrix.kind == Sparse.kind else A)[sample])._asdict(),
        "coherence_rows": count,
        "auto": [label for label, _ in itertools.groupby(stage.label for stage in stages)][:3],
        "stages": [name for name, _ in itertools.groupby(stage.name for stage in stages)][:3],
        "engine": system.engine_name,
        "matrix_bytes": matrix.entries * (backend.itemsize + index_bytes) + index_bytes * m,
        "factor": factor
        and {
            "name": factor.name,
            "entries": int(factor.entries),
            "bytes": int(factor.size),
            "seconds": factor.seconds,
        },
        "auto_bytes": stages[0].size,
        "auto_most_bytes": max(stage.size for stage in stages),
        "gram_bytes": m * m * backend.itemsize,
        "gram_budget": engine.budget,
    }


def run(options: argparse.Namespace) -> Exit:
    facts = _describe(options)
    if options.json:
        print_json(facts)
        return Exit.OK
    size = {key: readable_bytes(value) for key, value in facts.items() if "_b" in key}
    cosines = ", ".join(f"{name} {value:.4f}" for name, value in facts["coherence"].items())
    if facts["coherence_rows"] < facts["shape"][0]:
        cosines += f" (on a sample of {facts['coherence_rows']} rows)"
    first, *later = facts["stages"]
    print_table(
        [
            ("shape", "{} x {}".format(*facts["shape"]) + f", {facts['dtype']} {facts['kind']}"),
            *[("taken for labels", ", ".join(facts["labels"]))] * bool(facts["labels"]),
            ("non-zeros", f"{facts['nonzeros']} (density {100 * facts['density']:.3g}%)"),
            ("zero rows", facts["zero_rows"]),
            ("parallel rows", f"{facts['parallel_rows']} repeat the direction of another row"),
            ("coherence", cosines),
            ("auto", f"{facts['auto'][0]}: {first}, on the {facts['engine']} engine"),
            ("if that is slow", ", then ".join(later)),
            *_factor_line(facts),
            ("memory for A", size["matrix_bytes"]),
            ("memory for auto", f"about {size['auto_bytes']}; at most {size['auto_most_bytes']}"),
            ("Gram matrix", f"{size['gram_bytes']} if dense; the budget is {size['gram_budget']}"),
        ]
    )
    return Exit.OK
