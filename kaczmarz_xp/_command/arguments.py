"""The options that several subcommands share, and the `Request` they describe."""

import argparse
import dataclasses
import re
from typing import Any

from .._call.gate.matrix import ENGINES
from .request import Request


def byte_count(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(?:i?b)?", text.lower())
    if match is None:
        raise argparse.ArgumentTypeError(f"expected a size such as 500M or 2G, got {text!r}")
    return int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))


def number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_matrix(parser: argparse.ArgumentParser, with_rhs: bool) -> None:
    parser.add_argument("matrix", metavar="A", help="a file, or gallery:NAME:NUMBERS")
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
    group.add_argument("--gram-budget", type=byte_count, metavar="SIZE", help="such as 2G")


def make_request(options: argparse.Namespace, **fixed: Any) -> Request:
    given = {
        field.name: getattr(options, field.name, None) for field in dataclasses.fields(Request)
    }
    return Request(**{name: value for name, value in given.items() if value is not None} | fixed)
