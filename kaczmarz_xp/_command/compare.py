"""Time several methods, and SciPy's lsqr, on one system."""

import argparse
import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays.backend import numpy_backend
from .._call import finish
from . import arguments
from .inputs import Inputs
from .output import Exit, describe_inputs, duration, print_json, print_table, say
from .plot import Curve, check_plot, draw
from .request import Request
from .running import plain_fields, random_side, set_up, start

EXAMPLE = "kaczmarz-xp compare gallery:bibd:12,5 --random-rhs --methods auto gmirk rk --plot r.png"

_LSQR_POINTS = 16
_SHORT = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["auto", "gmirk", "grk", "mirk"],
        metavar="NAME",
        help="separated by spaces or commas (auto gmirk grk mirk)",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the residuals (.png, .svg, .pdf)"
    )
    arguments.add_matrix(parser, with_rhs=True)
    arguments.add_stopping(parser)
    arguments.add_machine(parser)


def _time_ours(request: Request, inputs: Inputs, curves: list[Curve] | None) -> dict[str, Any]:
    finish(start(request, inputs, maxiter=1))  # Loads the kernels.
    for _ in range(2):
        started = time.perf_counter()
        result = finish(start(request, inputs))
        # Later stages load kernels of their own, which matters only to a short run.
        if (seconds := time.perf_counter() - started) > _SHORT:
            break
    if curves is not None:
        curve = Curve(request.method)
        job = start(request, inputs, callback=curve)
        curve.add(0, float(job.norm[0]))
        finish(job)
        curves.append(curve.lasting(seconds))
    return {"name": request.method, **plain_fields(result), "seconds": seconds}


def _time_lsqr(request: Request, A: Any, b: Any, curves: list[Curve] | None) -> dict[str, Any]:
    from scipy.sparse.linalg import lsqr

    dtype = np.result_type(A.dtype, b.dtype, np.float32)
    A = A.tocsr().astype(dtype) if hasattr(A, "tocsr") else np.asarray(A, dtype)
    size = float(np.linalg.norm(b))
    rtol = (
        numpy_backend(np.dtype(dtype).name).default_rtol if request.rtol is None else request.rtol
    )
    tolerance = max(rtol * size, request.atol)

    def attempt(limit: int) -> tuple[int, float, float]:
        started = time.perf_counter()
        x, _, steps, *_ = lsqr(A, b, atol=0, btol=tolerance / (size or 1), conlim=0, iter_lim=limit)
        seconds = time.perf_counter() - started
        return steps, seconds, float(np.linalg.norm(A @ x - b))

    attempt(1)
    limit = 100 + 20 * min(A.shape) if request.maxiter is None else request.maxiter
    steps, seconds, residual = attempt(limit)
    if curves is not None:
        # lsqr has no callback, so each point is a run of its own. Its steps all cost the same.
        limits = np.unique(np.geomspace(1, max(steps, 1), _LSQR_POINTS).round().astype(int))
        points = [(taken, taken + 1.0, norm) for taken, _, norm in map(attempt, (0, *limits))]
        curves.append(Curve("SciPy lsqr", points).lasting(seconds))
    converged = residual <= tolerance
    return {
        "name": "lsqr",
        "converged": converged,
        "status": "converged" if converged else "unconverged",
        "iterations": steps,
        "residual_norm": residual,
        "engine": "scipy",
        "seconds": seconds,
    }


def run(options: argparse.Namespace) -> Exit:
    base = arguments.make_request(options, seed=options.seed or 0)
    names = [
        name for text in options.methods for name in text.split(",") if name not in ("", "lsqr")
    ]
    requests = [dataclasses.replace(base, method=name) for name in names]
    if options.plot:
        check_plot(options.plot, base.files())
    inputs = Inputs(base)
    if inputs.b is None:
        inputs.b = random_side(set_up(base, inputs.A), base.seed)
    A, b = inputs.A, inputs.b
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(f"compare takes A (m, n) and one b (m,), got {A.shape} and {b.shape}")
    curves: list[Curve] | None = [] if options.plot else None
    rows = []
    for request in requests:
        say(f"Timing {request.method} ...")
        rows.append(_time_ours(request, inputs, curves))
    ours_converged = all(row["converged"] for row in rows)
    say("Timing lsqr ...")
    rows.append(_time_lsqr(base, A, b, curves))
    if curves is not None:
        draw(options.plot, Path(base.matrix).name, curves)
    if options.json:
        print_json({"methods": rows, "inputs": inputs.described})
    else:
        for role, facts in describe_inputs(inputs.described):
            say(f"{role}: {facts}")
        table = [("method", "status", "steps", "time", "residual", "engine")]
        for row in rows:
            measured = row["iterations"], duration(row["seconds"]), f"{row['residual_norm']:.3g}"
            table.append((row["name"], row["status"], *measured, row["engine"]))
        print_table(table)
    return Exit.OK if ours_converged else Exit.UNCONVERGED
