"""Octave's text format: named variables, each under a few lines of the form `# key: value`."""

import functools
import math
import re
from typing import Any

import numpy as np

from .common import Contents, Entry, Hints, require_memory, require_sparse_memory
from .decoding import decode, with_plain_minus
from .numerals import parse_real
from .sources import Source

OPENING = re.compile(r"^[#%] name: .*\n[#%] type: ", re.M)
_VARIABLE = re.compile(r"^[#%] name: (.*)\n(?=[#%] type: )", re.M)
_FACT = re.compile(r"^[#%] *(?:([a-z]+): *(.*))?.*$", re.M)
_NUMERIC = re.compile(r"(?!null).*(scalar|matrix|range|bool)")


def _numbers(body: str, count: int) -> Any:
    words = re.sub(r"[(),]", " ", body).split()
    if len(words) != count:
        fault = "it is cut short" if len(words) < count else "it is too long"
        raise ValueError(f"{fault}: expected {count} numbers, found {len(words)}")
    values = [math.nan if word == "NA" else parse_real(word) for word in words]
    if None in values:
        raise ValueError(f"{words[values.index(None)][:40]!r} is not a number")
    return np.array(values, float)


def _sparse(shape: tuple[int, ...], values: Any, rows: Any, columns: Any) -> Any:
    import scipy.sparse

    require_sparse_memory(shape, len(values))
    places = np.array([rows, columns])
    if ((places % 1 != 0) | (places < 0) | (places >= np.array(shape)[:, None])).any():
        raise ValueError(f"an index lies outside {shape}")
    return scipy.sparse.csr_array((values, tuple(places.astype(np.int64))), shape=shape)


def _array(facts: dict[str, str], shape: tuple[int, ...], body: str) -> Any:
    kind, order = facts["type"], np.arange
    parts = 1 + ("complex" in kind)

    def joined(table: Any) -> Any:
        values = np.ascontiguousarray(table).view(complex if parts == 2 else float)[:, 0]
        return values.astype("F" if parts == 2 else "f") if "float" in kind else values

    if "sparse" in kind:
        table = _numbers(body, int(facts["nnz"]) * (2 + parts)).reshape(-1, 2 + parts)
        return _sparse(shape, joined(table[:, 2:]), table[:, 0] - 1, table[:, 1] - 1)
    if "permutation" in kind:
        places = _numbers(body, shape[0]) - 1, order(shape[0])
        return _sparse(shape, np.ones(shape[0]), *places[:: 1 if facts["orient"] == "c" else -1])
    if "range" in kind:
        first, last, step = _numbers(body, 3)
        count = max(0, math.floor((last - first) / step * (1 + 1e-15)) + 1) if step else 0
        require_memory(8 * count, "the range")
        return (first + step * order(count))[None, :]
    count = min(shape) if "diagonal" in kind else math.prod(shape)
    values = joined(_numbers(body, count * parts).reshape(-1, parts))
    if "diagonal" in kind:
        return _sparse(shape, values, order(count), order(count))
    return np.ascontiguousarray(values.reshape(shape, order="F" if "ndims" in facts else "C"))


def _read_variable(name: str, *arguments: Any) -> Any:
    try:
        return _array(*arguments)
    except ValueError as error:
        raise ValueError(f"in {name}: {error}") from error


def _shape_and_body(facts: dict[str, str], body: str) -> tuple[tuple[int, ...], str]:
    if "ndims" in facts:
        sizes, _, body = body.lstrip().partition("\n")
        return tuple(map(int, sizes.split())), body
    if "range" in facts["type"]:
        return (1, 2), body
    sides = (facts.get(side, facts.get("size", 1)) for side in ("rows", "columns"))
    return tuple(map(int, sides)), body


def read(source: Source, hints: Hints) -> Contents:
    _, *pieces = _VARIABLE.split(with_plain_minus(decode(source.whole(), hints.encoding)))
    contents: Contents = {}
    parents: list[list[Any]] = []
    """The open structs and cells: the name, or None for a cell, and the members still to come."""
    for name, text in zip(pieces[::2], pieces[1::2], strict=True):
        facts = {key: value.strip() for key, value in _FACT.findall(text) if key}
        kind, path = facts["type"].removeprefix("global "), [own for own, _ in parents] + [name]
        shape, body = _shape_and_body(facts, _FACT.sub("", text))
        if parents:
            parents[-1][1] -= 1
        if None not in path and (
            kind in ("struct", "cell") or (path == ["A"] and "string" in kind)
        ):
            contents[".".join(path)] = Entry.refused(name, f"a {kind}")
        if kind in ("scalar struct", "struct"):
            parents.append([name if kind == "scalar struct" else None, int(facts["length"])])
        elif kind == "cell":
            parents.append([None, math.prod(shape)])
        elif None not in path and _NUMERIC.fullmatch(kind):
            whole = ".".join(path)
            contents[whole] = Entry(
                shape, functools.partial(_read_variable, whole, facts, shape, body)
            )
        while parents and not parents[-1][1]:
            parents.pop()
    return contents
