"""Solve Ax = b, a least-squares problem, or Ax <= b."""

import argparse
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._call import finish
from .._files.writing import SOLUTION_SUFFIXES, check_target, save_solution
from .._result import ended_as_asked
from .._settings import METHODS
from . import arguments
from .output import Exit, condense, duration, print_json, print_table
from .plot import Curve, check_plot, draw
from .request import plain_fields

EXAMPLE = "kaczmarz-xp solve gallery:tomography:32,60 --lstsq --lower 0 --rtol 1e-4 -o x.npy"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, help="save x as .npy, .mtx, .mat or .csv")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the residual (.png, .svg, .pdf)"
    )
    parser.add_argument("--no-progress", action="store_true", help="never show the progress bar")
    arguments.add_matrix(parser, with_rhs=True)

    problem = parser.add_argument_group("problem")
    task = problem.add_mutually_exclusive_group()
    for name, text in (("lstsq", "minimise |Ax - b|"), ("feasible", "find x with Ax <= b")):
        task.add_argument(f"--{name}", dest="task", action="store_const", const=name, help=text)
    problem.add_argument("--damp", type=float, help="add damp^2 |x|^2; implies --lstsq")
    for side in ("lower", "upper"):
        text = f"{side} bound on x: a number or a file"
        problem.add_argument(f"--{side}", type=arguments.number_or_file, help=text)
    problem.add_argument("--x0", metavar="FILE", help="the starting point")

    method = parser.add_argument_group("method")
    method.add_argument("--method", help=f"auto (the default), {', '.join(METHODS)}, sart")
    method.add_argument("--blocks", type=int, metavar="COUNT", help="for sart: the views")
    method.add_argument("--order", choices=("shuffle", "natural"), help="for cyclic and sart")
    method.add_argument("--theta", type=float, help="greediness from 0 to 1 (0.5)")
    method.add_argument("--sampling", help="residual, uniform or max; for rk, norm or uniform")
    method.add_argument("--relaxation", type=float, help="step length of one-row methods (1)")
    method.add_argument("--block-size", type=int, metavar="ROWS", help="rows in a block")
    either = argparse.BooleanOptionalAction
    method.add_argument("--averaged", action=either, help="the averaged form of block")
    method.add_argument("--quantile", type=float, help="share of rows that pull in full (0.7)")

    stopping = arguments.add_stopping(parser)
    stopping.add_argument("--sweeps", type=int, help="passes over the rows; ending there exits 0")
    stopping.add_argument("--noise", type=float, help="stop at this norm of the noise in b")
    arguments.add_machine(parser)


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Let the first Ctrl-C end the run after its chunk, with x intact. A second ends it at once."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield pressed.is_set
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    before = signal.signal(signal.SIGINT, note)
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, before)


def _print_report(report: dict[str, Any]) -> None:
    status, steps, residual = condense(report)
    rows: list[tuple[str, object]] = [
        ("status", status),
        ("steps", steps),
        ("residual", f"{residual:.6g}"),
        ("method", report["method"]),
        ("engine", report["engine"]),
        ("time", duration(report["seconds"])),
    ]
    for number, (name, count, seconds) in enumerate(map(dict.values, report["stages"]), 1):
        rows.append(
            (f"stage {number}", f"{name}: {count} step{'s' * (count != 1)}, {duration(seconds)}")
        )
    if report["rank"] is not None and not isinstance(report["rank"], list):
        rows.append(("rank", report["rank"]))
    if "distrusted" in report:
        listed = str(report["distrusted"])
        rows.append(
            ("distrusted", listed if len(listed) < 70 else f"{listed[:60]}... (see --json)")
        )
    if report["output"]:
        rows.append(("saved", report["output"]))
    print_table(rows)
    if not ended_as_asked(report["status"]):
        print(report["message"], file=sys.stderr)


def run(options: argparse.Namespace) -> Exit:
    task = options.task or ("solve" if options.damp is None else "lstsq")
    request = arguments.make_request(options, task=task)
    if options.output:
        check_target(options.output, SOLUTION_SUFFIXES, request.files())
    if options.plot:
        check_plot(options.plot, request.files())
    A, b = request.read_system()
    if options.plot:
        # One step first, so that loading the kernels does not fill the time axis.
        finish(request.start(A, b, maxiter=1))

    curve = Curve(request.method)
    progress = sys.stderr.isatty() and not options.no_progress
    job = request.start(A, b, progress=progress, callback=options.plot and curve)
    curve.add(0, float(job.norm.max()))
    with _deferred_interrupt() as interrupted:
        result = finish(job, interrupted)
        seconds, output = time.perf_counter() - curve.started, options.output
        stopped = interrupted() and not ended_as_asked(result.status)
        if stopped and not output:
            output = Path(time.strftime("x-interrupted-%Y%m%d-%H%M%S.npy"))
        if output:
            save_solution(output, result.x)

    report = plain_fields(result) | {"seconds": seconds, "output": output and str(output)}
    if stopped:
        report |= {"status": "interrupted", "message": f"Interrupted. Go on with --x0 {output}"}
    if options.plot:
        draw(options.plot, Path(request.matrix).name, [curve])
    (print_json if options.json else _print_report)(report)
    if stopped:
        return Exit.INTERRUPTED
    return Exit.OK if ended_as_asked(result.status) else Exit.UNCONVERGED
