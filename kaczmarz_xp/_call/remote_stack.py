"""A stack on Dask: each chunk of matrices is one plain call, on the worker that holds it."""

import copy
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np

from .._arrays.backend import locate, make_backend
from .._matrices.placement import place
from .._result import Result
from .._runtime.deadline import ending_at
from .gate import arrays
from .gate.layout import Layout, inspect_bounds
from .gate.matrix import GivenMatrix
from .gate.options import Options
from .report import merge, reading_bar

Call = Callable[[GivenMatrix, Any, Options], tuple[Result, Any]]


@dataclasses.dataclass
class _Order:
    """What a worker needs beside its arrays. `end` is the deadline by the calendar's clock."""

    call: Call
    settings: tuple[Any, ...]
    options: Options
    names: tuple[str, ...]
    first: int
    end: float


def _solve_chunk(stack: Any, order: _Order, *vectors: Any) -> Result:
    backend, options = make_backend(*locate(stack), "float64"), copy.copy(order.options)
    with backend.scope():
        named = dict(zip(order.names, map(backend.xp.asarray, vectors), strict=True))
    options.x0, options.weights = named.get("x0"), named.get("weights")
    options.bounds = (named["lower"], named["upper"]) if "lower" in named else None
    options.deadline = time.monotonic() + order.end - time.time()
    try:
        result = order.call(given := GivenMatrix(stack, *order.settings), named["b"], options)[0]
    except ValueError as error:
        raise ValueError(f"in the chunk that begins at matrix {order.first}: {error}") from error
    given.release()
    x: Any = result.x
    return dataclasses.replace(result, x=backend.to_host(x))


def _vectors(A: GivenMatrix, b: Any, options: Options) -> tuple[Layout, dict[str, Any]]:
    side = arrays.inspect_side(b, A.operand, options.weights is not None)
    layout, vectors = Layout.of(A.operand.shape, side.shape, False), {"b": side}
    if options.weights is not None:
        vectors["weights"] = arrays.inspect_vector("weights", options.weights, keep_dask=True)
        layout.check_like_b(vectors["weights"], A.operand.shape[1])
    like_x = dict(zip(("lower", "upper"), inspect_bounds(options.bounds), strict=False))
    if options.x0 is not None:
        like_x["x0"] = arrays.inspect_vector("x0", options.x0, keep_dask=True)
    for vector in like_x.values():
        if vector.shape:
            layout.check_like_x(vector)
    return layout, {name: own.value for name, own in (vectors | like_x).items()}


def solve_where_they_lie(A: GivenMatrix, b: Any, options: Options, call: Call) -> Result:
    if options.callback is not None or options.preconditioner is not None:
        raise ValueError(
            "a stack on Dask is solved on its workers: it takes no callback or preconditioner"
        )
    (layout, vectors), stack = _vectors(A, b, options), A.operand.value.rechunk({1: -1, 2: -1})
    lengths, edges = stack.chunks[0], np.cumsum((0, *stack.chunks[0])).tolist()
    filled = np.flatnonzero(lengths).tolist()
    placement = place(stack.to_delayed(optimize_graph=False).ravel()[filled].tolist())

    def shared_out(vector: Any) -> list[Any]:
        if vector.ndim < 2:
            return [np.asarray(vector)] * len(filled)
        chunked = dask.array.asarray(vector).rechunk((lengths, *[-1] * (vector.ndim - 1)))
        return placement.hold(chunked.to_delayed(optimize_graph=False).ravel()[filled].tolist())

    def order_for(number: int) -> Any:
        own, first, last = copy.copy(options), edges[number], edges[number + 1]
        own.x0 = own.weights = own.bounds = None
        own.progress, own._keys = False, keys[first:last].ravel()
        return placement.constant(_Order(call, A.settings, own, tuple(vectors), first, end))

    keys = options.keys(np.arange(layout.systems)).reshape(edges[-1], -1)
    end = time.time() + options.deadline - time.monotonic()
    arguments = placement.chunks, map(order_for, filled), *map(shared_out, vectors.values())
    tasks = list(zip(*arguments, strict=True))

    def build() -> Any:
        results = [placement.task(_solve_chunk, *own, beside=k) for k, own in enumerate(tasks)]
        placement.while_waiting = functools.partial(_show_done, show, results)
        return placement.task(merge, *results)

    with ending_at(options.deadline), reading_bar(options.progress, "chunks") as show:
        return placement.compute(build)


def _show_done(show: Callable[[float], Any], futures: list[Any]) -> None:
    show(sum(future.done() for future in futures) / len(futures))
