"""Describe a matrix, and say how it would be solved."""

import argparse
import itertools
from typing import Any

import numpy as np

from .._call.capabilities import choose_engine
from .._call.gate.options import Options
from .._call.plan import auto, costs
from .._call.plan.stages import Stage, Stages
from .._diagnostics import coherence, count_parallel_rows
from .._files.common import readable_bytes
from .._matrices.base import Matrix
from .._matrices.panels import PANEL_BYTES, panels
from . import arguments
from .inputs import Inputs
from .output import Exit, print_json, print_table
from .running import set_up

EXAMPLE = "kaczmarz-xp inspect gallery:bibd:16,8"

_PAIRWISE_WORK = 2e10
_MOST_ROWS = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_matrix(parser, with_rhs=False)
    arguments.add_machine(parser)


def _count_nonzeros(A: Any) -> int:
    if hasattr(A, "nnz"):
        return int(A.count_nonzero())
    pieces = panels(A.shape[0], PANEL_BYTES // (8 * A.shape[1]))
    return sum(int(np.count_nonzero(A[piece])) for piece in pieces)


def _label(stage: Stage) -> str:
    if stage.quote:
        return "block (factored)" if stage.quote.entries else "block (swept)"
    form = f"exact, {stage.block_rows} rows" if stage.block_rows else "averaged"
    return f"block ({form})" if stage.method == "block" else stage.method


def _stage_bytes(matrix: Matrix, stage: Stage) -> int:
    return costs.working_bytes(matrix, stage.block_rows) + int(
        stage.quote.size if stage.quote else 0
    )


def _factor_line(facts: dict[str, Any]) -> list[tuple[str, str]]:
    if not (factor := facts["factor"]):
        return []
    fill, size = factor["entries"] / max(1, facts["nonzeros"]), readable_bytes(factor["bytes"])
    cost = f"({fill:.3g} times A's), {size}, about {factor['seconds']:.2g} s"
    return [("predicted factor", f"{factor['name']}: up to {factor['entries']} entries {cost}")]


def _describe(options: argparse.Namespace) -> dict[str, Any]:
    request = arguments.make_request(options)
    inputs = Inputs(request, wants_rhs=False)
    given = set_up(request, A := inputs.A)
    if A.ndim != 2:
        raise ValueError(f"inspect takes one matrix, got a stack of shape {A.shape}")
    (matrix, engine), (m, n) = given.open(), A.shape
    with (backend := matrix.backend).scope():
        zero_rows = int(np.count_nonzero(backend.to_host(matrix.inverse_norms) == 0))
        parallel_rows = count_parallel_rows(matrix)
    engine_name = choose_engine(engine.name, False, None, "solve", False, False, matrix.kind)
    planned = auto.for_equations(Stages(engine, Options(), engine_name), matrix)
    stages = [stage for stage in planned if stage.applies is None or stage.quote]
    quotes = [stage.quote for stage in stages if stage.quote]
    factor = next((quote for quote in quotes if quote.entries), None)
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
        "coherence": coherence((A.tocsr() if matrix.is_sparse else A)[sample])._asdict(),
        "coherence_rows": count,
        "auto": [label for label, _ in itertools.groupby(map(_label, stages))][:3],
        "stages": [name for name, _ in itertools.groupby(stage.name for stage in stages)][:3],
        "engine": engine_name,
        "matrix_bytes": matrix.entries * (backend.itemsize + index_bytes) + index_bytes * m,
        "factor": factor
        and {
            "name": factor.name,
            "entries": int(factor.entries),
            "bytes": int(factor.size),
            "seconds": factor.seconds,
        },
        "auto_bytes": _stage_bytes(matrix, stages[0]),
        "auto_most_bytes": max(_stage_bytes(matrix, stage) for stage in stages),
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
