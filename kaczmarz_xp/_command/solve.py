"""Solve Ax = b, a least-squares problem, or Ax <= b."""

import argparse
import contextlib
import dataclasses
import secrets
import shlex
import sys
import time
from pathlib import Path
from typing import Any

from .._call import finish
from .._compare.comparison import duration
from .._files.reading import STANDARD_STREAM
from .._files.writing import SOLUTION_SUFFIXES, check_target, csv_bytes, save_solution, write_whole
from .._plot import Curve, check_plot, draw
from .._result import ended_as_asked
from .._settings import METHODS, starts_from_zero
from . import arguments
from .inputs import Inputs
from .output import Exit, condense, describe_inputs, print_json, print_table, say
from .request import Request, implied_task
from .running import plain_fields, spare_the_compiler, start
from .signals import deferred_interrupt
from .wording import short_x, stage_in_words

EXAMPLE = "kaczmarz-xp solve gallery:tomography:32,60 --lstsq --lower 0 --rtol 1e-4 -o x.npy"


def _add_objective(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "least squares", "Each implies --lstsq. A weight W is a number, or auto to meet --noise."
    )
    group.add_argument("--intercept", action="store_true", help="add a constant term, last in x")
    group.add_argument("--weights", metavar="FILE", help="a factor for each row's residual")
    group.add_argument("--real", action="store_true", help="a real x for complex A or b")
    for name, term in (
        ("damp", "W^2 |x|^2; auto without --noise cross-validates"),
        ("l1", "W sum |x_i|"),
        ("tv", "W times the total variation of x"),
        ("tikhonov", "W^2 |Lx|^2"),
    ):
        group.add_argument(f"--{name}", type=arguments.weight, metavar="W", help=f"add {term}")
    group.add_argument("--shape", metavar="SIZES", help="for --tv: of the image, such as 256,256")
    group.add_argument("--roughness", metavar="FILE", help="for --tikhonov: the matrix L")
    group.add_argument("--roughness-name", metavar="NAME", help="which array is L")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", help="save x as .npy, .mtx, .mat or .csv; - prints it")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the residual (.png, .svg, .pdf)"
    )
    parser.add_argument(
        "--no-progress", action="store_true", help="show no progress bar and no notices"
    )
    arguments.add_matrix(parser, with_rhs=True)

    problem = parser.add_argument_group("problem")
    task = problem.add_mutually_exclusive_group()
    for name, text in (("lstsq", "minimise |Ax - b|"), ("feasible", "find x with Ax <= b")):
        task.add_argument(f"--{name}", dest="task", action="store_const", const=name, help=text)
    for side in ("lower", "upper"):
        text = f"{side} bound on x: a number or a file"
        problem.add_argument(f"--{side}", type=arguments.number_or_file, help=text)
    problem.add_argument("--x0", metavar="FILE", help="the starting point")

    _add_objective(parser)

    method = parser.add_argument_group("method")
    method.add_argument("--method", help=f"auto (the default), {', '.join(METHODS)}, sart")
    method.add_argument("--blocks", type=int, metavar="COUNT", help="for sart: the views")
    method.add_argument("--order", choices=("shuffle", "natural"), help="for cyclic and sart")
    method.add_argument("--theta", type=float, help="greediness from 0 to 1 (0.5)")
    method.add_argument("--sampling", help="residual, uniform or max; for rk, norm or uniform")
    method.add_argument(
        "--depth", type=arguments.depth, help="for gmirk: earlier rows kept, or all (1)"
    )
    method.add_argument(
        "--candidates", type=int, metavar="ROWS", help="among which a greedy method chooses (all)"
    )
    method.add_argument("--relaxation", type=float, help="step length of one-row methods (1)")
    method.add_argument("--block-size", type=int, metavar="ROWS", help="rows in a block")
    either = argparse.BooleanOptionalAction
    method.add_argument("--averaged", action=either, help="the averaged form of block")
    method.add_argument("--quantile", type=float, help="share of rows that pull in full (0.7)")

    method.add_argument(
        "--preconditioner", metavar="FILE", help="a matrix N for which AN is well conditioned"
    )
    method.add_argument("--preconditioner-name", metavar="NAME", help="which array that is")

    stopping = arguments.add_stopping(parser)
    stopping.add_argument("--sweeps", type=int, help="passes over the rows; ending there exits 0")
    stopping.add_argument("--noise", type=float, help="stop at this norm of the noise in b")
    arguments.add_machine(parser)


def _print_report(report: dict[str, Any], x: Any) -> None:
    status, steps, residual = condense(report)
    rows: list[tuple[str, object]] = [*describe_inputs(report["inputs"]), ("status", status)]
    rows += [("x", short_x(x))] * ("coefficients" not in report)
    rows += [("residual", f"{residual:.6g}"), ("steps", steps)]
    for number, (name, count, seconds) in enumerate(map(dict.values, report["stages"])):
        cost = f": {count} step{'s' * (count != 1)}, {duration(seconds)}"
        words = stage_in_words(name) + cost * (len(report["stages"]) > 1)
        rows.append(("then" if number else "method", words))
    rows += [("engine", report["engine"]), ("time", duration(report["seconds"]))]
    for name in ("rank", "objective", "weight"):
        if isinstance(report[name], int | float):
            rows.append((name, f"{report[name]:.9g}"))
    if "distrusted" in report:
        listed = str(report["distrusted"])
        rows.append(
            ("distrusted", listed if len(listed) < 70 else f"{listed[:60]}... (see --json)")
        )
    if report["output"]:
        rows.append(("saved", report["output"]))
    print_table(rows)
    if coefficients := report.get("coefficients"):
        print()
        values = (c["value"] for c in coefficients)
        shown = (f"{value:.10g}" if isinstance(value, float) else value for value in values)
        names = (c["name"] for c in coefficients)
        print_table([("name", "coefficient"), *zip(names, shown, strict=True)])
    if not ended_as_asked(report["status"]):
        say(report["message"])
    if "resume" in report:
        say(f"  {report['resume']}")


def _request(options: argparse.Namespace) -> Request:
    task = options.task or ("lstsq" if options.damp == 0 else implied_task(vars(options)))
    request = arguments.make_request(options, task=task)
    if request.random_rhs and request.seed is None:  # So that the same b can be drawn again.
        return dataclasses.replace(request, seed=secrets.randbelow(10**9))
    return request


def _way_to_go_on(options: argparse.Namespace, request: Request, saved: Path) -> dict[str, str]:
    """Of an option that is given twice the last counts, so these can simply be added."""
    added = ["--x0", f"./{saved}" if str(saved).startswith("-") else str(saved)]
    if begins_again := starts_from_zero(request.settings(), request.damp):
        added = []
    if request.seed != options.seed:
        added += ["--seed", str(request.seed)]
    way = (
        "A damped row method must begin again"
        if begins_again
        else f"Go on with {shlex.join(added)}"
    )
    return {
        "status": "interrupted",
        "message": f"Interrupted. {way}",
        "resume": shlex.join(["kaczmarz-xp", *options.words, *added]),
    }


def _coefficients(names: list[str], x: Any) -> list[dict[str, Any]]:
    values = (x.astype(str) if x.dtype.kind == "c" else x).tolist()
    return [{"name": name, "value": value} for name, value in zip(names, values, strict=True)]


def run(options: argparse.Namespace) -> Exit:
    request, to_stdout = _request(options), options.output == STANDARD_STREAM
    output = Path(options.output) if options.output and not to_stdout else None
    if output:
        check_target(output, SOLUTION_SUFFIXES, request.files(but="x0"))
    if options.plot:
        check_plot(options.plot, request.files())
    request = spare_the_compiler(request, inputs := Inputs(request))
    if options.plot:
        # One step first, so that loading the kernels does not fill the time axis.
        finish(start(request, inputs, maxiter=1))

    curve = Curve(request.method)
    progress = sys.stderr.isatty() and not options.no_progress
    job = start(request, inputs, progress=progress, callback=options.plot and curve)
    curve.add(0, float(job.norm.max()))
    with deferred_interrupt() as interrupted:
        result = finish(job, interrupted)
        seconds, x = time.perf_counter() - curve.started, inputs.whole_x(result.x)
        stopped = interrupted() and not ended_as_asked(result.status)
        if stopped and not output:
            output = Path(time.strftime("x-interrupted-%Y%m%d-%H%M%S.npy"))
        if output:
            save_solution(output, x, inputs.names)
        elif to_stdout:
            sys.stdout.flush()
            write_whole(sys.stdout.buffer, csv_bytes(x, inputs.names))

    report = plain_fields(result) | {"seconds": seconds, "output": output and str(output)}
    report |= {"inputs": inputs.described, "seed": request.seed}
    if inputs.names:
        report["coefficients"] = _coefficients(inputs.names, x)
    if stopped and output:
        report |= _way_to_go_on(options, request, output)
    if options.plot:
        draw(options.plot, Path(request.matrix).name, [curve])
    with contextlib.redirect_stdout(sys.stderr if to_stdout else sys.stdout):
        if options.json:
            print_json(report)
        else:
            _print_report(report, x)
    if stopped:
        return Exit.INTERRUPTED
    return Exit.OK if ended_as_asked(result.status) else Exit.UNCONVERGED
