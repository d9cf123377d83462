"""The options that several subcommands share, and the `Request` they describe."""

import argparse
import dataclasses
import re
from typing import Any

from .._call.gate.matrix import ENGINES
from .request import Request, byte_count


def _size(text: str) -> int:
    try:
        return byte_count(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def weight(text: str) -> float | str:
    return text if text == "auto" else float(text)


def depth(text: str) -> int | str:
    return text if text == "all" else int(text)


def number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_matrix(parser: argparse.ArgumentParser, with_rhs: bool) -> None:
    parser.add_argument(
        "matrix", metavar="A", help="a file, - for standard input, or gallery:NAME:NUMBERS"
    )
    group = parser.add_argument_group("input")
    group.add_argument("--name", help="which array is A, where the file holds several")
    if with_rhs:
        parser.add_argument("rhs", metavar="b", nargs="?", help="a file; by default A's own b")
        group.add_argument("--rhs-name", metavar="NAME", help="which array is b")
        group.add_argument("--random-rhs", action="store_true", help="b = Ax for a random x")
    either = argparse.BooleanOptionalAction
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="in text: . or ,")
    group.add_argument("--header", action=either, help="in text: the first row is labels")
    group.add_argument("--index", action=either, help="in text: the first column is labels")
    group.add_argument("--triplets", action=either, help="in text: rows are i, j and value")
    group.add_argument("--delimiter", metavar="MARK", help="in text: , ; | tab or space")
    group.add_argument("--comments", action=either, help="in text: # or %% opens no row of data")
    group.add_argument("--encoding", metavar="NAME", help="of text, such as cp1252 (utf-8)")
    group.add_argument("--totals", action=either, help="of a table: leave out rows of totals")
    group.add_argument(
        "--columns", nargs="+", metavar="NAMES", help="of a table: those of A, or spans such as 2-9"
    )
    if with_rhs:
        group.add_argument("--target", metavar="NAME", help="of a table: the column that is b")
        group.add_argument("--rhs-decimal", choices=(".", ","), metavar="MARK", help="for b's file")
        for name in ("header", "index"):
            group.add_argument(f"--rhs-{name}", action=either, help="for b's file")


def add_stopping(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("stopping")
    group.add_argument("--rtol", type=float, help="relative tolerance (1e-8; 1e-4 in single)")
    group.add_argument("--atol", type=float, help="absolute tolerance (0)")
    group.add_argument("--maxiter", type=int, metavar="STEPS", help="the most steps")
    group.add_argument("--timeout", type=float, metavar="SECONDS", help="the most time")
    return group


def add_machine(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--seed", type=int, help="for the row choice and --random-rhs")
    group.add_argument("--engine", choices=ENGINES, help="by default the fastest that fits")
    group.add_argument("--device", help="cpu, cuda or cuda:N")
    group.add_argument("--gram-budget", type=_size, metavar="SIZE", help="such as 2G")


def make_request(options: argparse.Namespace, **fixed: Any) -> Request:
    given = {
        field.name: getattr(options, field.name, None) for field in dataclasses.fields(Request)
    }
    return Request(**{name: value for name, value in given.items() if value is not None} | fixed)


def with_negatives_joined(words: list[str]) -> list[str]:
    """argparse takes -1e3 and -inf for options, unless they are written as --lower=-1e3."""
    joined: list[str] = []
    for word in words:
        is_negative = word.startswith("-") and isinstance(number_or_file(word), float)
        if is_negative and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
