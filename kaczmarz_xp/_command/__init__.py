"""The command `kaczmarz-xp`: one module per subcommand."""

import argparse
import contextlib
import io
import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from .._files.writing import printable
from .._runtime.deadline import has_abandoned_work
from .._runtime.threads import keep_blas_within_quota
from .._version import __version__
from . import batch, compare, info, inspect, selftest, solve
from .arguments import with_negatives_joined
from .output import Exit
from .request import USER_ERRORS, one_line
from .signals import terminated

_EPILOG = """example:
  kaczmarz-xp solve gallery:coherent:2000,100,0.5 --random-rhs --method gmirk

exit status:
  0 converged   1 selftest failed   2 bad input   3 not converged   130 Ctrl-C   143 SIGTERM"""


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="kaczmarz-xp",
        description="Solve linear systems by greedy inertial Kaczmarz projections.",
        epilog=_EPILOG,
        formatter_class=layout,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (solve, inspect, compare, batch, info, selftest):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=layout,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.set_defaults(run=module.run, parser=command)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"kaczmarz-xp: warning: {printable(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def _notices(wanted: bool) -> Iterator[None]:
    """Show what the package logs, which is that it is compiling, and each warning as one line."""
    log, handler = logging.getLogger("kaczmarz_xp"), logging.StreamHandler()
    level = log.level
    log.setLevel(logging.INFO if wanted else logging.WARNING)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("default", ".* (is loaded whole|do not decode)")
            warnings.showwarning = _show_warning
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    terminated.clear()
    if arguments is None:
        keep_blas_within_quota()
    status = _run(arguments)
    if status == Exit.INTERRUPTED and terminated.is_set():
        status = Exit.TERMINATED
    if arguments is None and has_abandoned_work():
        sys.stdout.flush()
        os._exit(status)
    return int(status)


def _run(arguments: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = with_negatives_joined(list(sys.argv[1:] if arguments is None else arguments))
    # A second, intermixed parse lets the right-hand side follow an option.
    command = _parser().parse_known_args(arguments)[0].parser
    options = command.parse_intermixed_args(arguments[1:])
    options.words = arguments
    try:
        with _notices(not getattr(options, "no_progress", False)):
            status = options.run(options)
        sys.stdout.flush()
        return int(status)
    except KeyboardInterrupt:
        print("kaczmarz-xp: interrupted", file=sys.stderr)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.INTERRUPTED
    except USER_ERRORS as error:
        print(f"kaczmarz-xp: error: {printable(one_line(error))}", file=sys.stderr)
        if options.json:
            print(json.dumps({"status": "error", "message": one_line(error)}))
        return Exit.BAD_INPUT
