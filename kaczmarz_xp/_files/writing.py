"""Writing files so that a reader finds the old one or the new one, and never a part."""

import contextlib
import csv
import errno
import io
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

SOLUTION_SUFFIXES = (".npy", ".mtx", ".mat", ".csv")
PARTIAL_SUFFIX = ".partial"


def _partial_name(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot write here: {error.strerror or error}"
        raise OSError(error.errno, cause, str(path)) from error


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Writers get a buffer. Given the file, NumPy writes through C and drops the last error."""
    yield (contents := io.BytesIO())
    partial = _partial_name(path)
    with _naming(path):
        try:
            with partial.open("xb") as stream:
                write_whole(stream, contents.getvalue())
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_whole(stream: IO[bytes], data: bytes) -> None:
    """An unbuffered stream may take only a part, and say so by its count alone."""
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]
    stream.flush()


def _is_same_file(facts: os.stat_result, other: Path) -> bool:
    try:
        return os.path.samestat(facts, other.stat())
    except (OSError, ValueError):
        return False


def check_target(path: Path, suffixes: tuple[str, ...], inputs: Iterable[Path]) -> None:
    """Find out before the work, not after it, that its result could not be saved."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    facts = path.stat() if path.exists() else None
    if facts and any(_is_same_file(facts, other) for other in inputs):
        raise ValueError(f"{path}: it is an input, and inputs are never overwritten")
    with _naming(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, "it is a folder")
        probe = _partial_name(path)
        probe.touch()
        probe.unlink()


def _numeral(value: float | complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a name or message for a formula, also if it splits at ;."""
    text = "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + printable(cell)
    return re.sub(r"""([;|])(?=[\s"]*[=+@-])""", r"\1'", text)


def printable(text: object) -> str:
    """Text from a file or its name must not drive the terminal."""
    if (text := str(text)).isprintable():
        return text
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)


def csv_bytes(x: Any, names: Sequence[str] | None) -> bytes:
    rows = [list(map(_numeral, row)) for row in x.reshape(len(x), -1).tolist()]
    if names:
        heading = ["name", *["coefficient"] * len(rows[0])]
        rows = [heading, *([as_text(name), *row] for name, row in zip(names, rows, strict=True))]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def save_solution(path: Path, x: Any, names: Sequence[str] | None = None) -> None:
    """The names of the unknowns go into every format but .npy, which has no place for them."""
    import scipy.io

    table, suffix = x.reshape(len(x), -1), path.suffix.lower()
    with atomic(path) as stream:
        if suffix == ".npy":
            np.save(stream, x, allow_pickle=False)
        elif suffix == ".mat":
            labels = {"names": np.array(names, object)[:, None]} if names else {}
            scipy.io.savemat(stream, {"x": table} | labels)
        elif suffix == ".mtx":
            comment = "\n".join(map(printable, names or ())) or None
            scipy.io.mmwrite(stream, table, comment, symmetry="general")
        else:
            stream.write(csv_bytes(x, names))
