"""Time several methods, and SciPy's lsqr, on one system."""

import argparse
from pathlib import Path
from typing import Any

from .._compare import compare
from .._compare.comparison import Timing
from .._plot import check_plot
from .._settings import resolve
from . import arguments
from .inputs import Inputs
from .output import Exit, describe_inputs, print_json, say
from .running import plain_fields

EXAMPLE = "kaczmarz-xp compare gallery:bibd:12,5 --random-rhs --methods auto gmirk rk --plot r.png"

_KEYWORDS = "rtol", "atol", "maxiter", "timeout", "engine", "gram_budget", "device"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["auto", "gmirk", "grk", "mirk"],
        metavar="NAME",
        help="separated by spaces or commas (auto gmirk grk mirk)",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the runs (.png, .svg, .pdf)"
    )
    parser.add_argument("--trials", type=int, default=1, metavar="N", help="runs to average (1)")
    arguments.add_matrix(parser, with_rhs=True)
    arguments.add_stopping(parser).add_argument(
        "--error", type=float, help="stop on the relative error in x, and not on the residual"
    )
    arguments.add_machine(parser)


def _record(timing: Timing) -> dict[str, Any]:
    measured = {name: value for name, value in vars(timing).items() if name != "result"}
    return (plain_fields(timing.result) if timing.result else {}) | measured


def run(options: argparse.Namespace) -> Exit:
    request = arguments.make_request(options, seed=options.seed or 0)
    names = [name for text in options.methods for name in text.split(",")]
    names = [name for name in names if name not in ("", "lsqr")]
    for name in names:
        resolve(name)
    if options.plot:
        check_plot(options.plot, request.files())
    inputs = Inputs(request)
    say(f"Timing {', '.join([*names, 'lsqr'])} ...")
    keywords = {name: getattr(request, name) for name in _KEYWORDS}
    keywords["rng"] = request.seed
    with inputs.locating_gaps():
        methods = [*names, "lsqr"]
        comparison = compare(inputs.A, inputs.b, methods, options.trials, options.error, **keywords)
    if options.plot:
        comparison.plot(options.plot, Path(request.matrix).name)
    if options.json:
        print_json({"methods": list(map(_record, comparison)), "inputs": inputs.described})
    else:
        for role, facts in describe_inputs(inputs.described):
            say(f"{role}: {facts}")
        print(comparison)
    ours = (timing for timing in comparison if timing.result)
    return Exit.OK if all(timing.converged for timing in ours) else Exit.UNCONVERGED
