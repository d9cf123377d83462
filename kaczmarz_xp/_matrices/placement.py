"""Running tasks beside the chunks of a Dask array.

Left to itself a cluster balances its load by moving chunks to idle workers, again and again. So
each task is pinned to the worker that holds its chunk, and pinned anew if that worker is lost.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import dask

from .._runtime.deadline import NoWorkersError, expired

_POLL_SECONDS = 1


class Placement:
    """For Dask's schedulers within one process, where nothing travels."""

    while_waiting: Callable[[], Any] = staticmethod(lambda: None)

    def __init__(self, chunks: list[Any]) -> None:
        self.chunks = self.hold(chunks)
        self._kept: dict[Any, tuple[Any, list[Any]]] = {}

    def hold(self, chunks: list[Any]) -> list[Any]:
        """Handles for delayed chunks. Computing them here would fill this process's memory."""
        return chunks

    def task(self, function: Callable[..., Any], *arguments: Any, beside: int | None = None) -> Any:
        return dask.delayed(function)(*arguments)

    def constant(self, value: Any) -> Any:
        return dask.delayed(value, traverse=False)

    def _persist(self, tasks: list[Any]) -> list[Any]:
        return list(dask.persist(*tasks))

    def kept(self, function: Callable[[Any], Any], handles: list[Any]) -> list[Any]:
        """function(handle) beside each chunk, computed once."""
        key = function, id(handles)
        if key not in self._kept:
            tasks = [self.task(function, one, beside=place) for place, one in enumerate(handles)]
            self._kept[key] = handles, self._persist(tasks)
        return self._kept[key][1]

    def forget(self, function: Callable[[Any], Any]) -> None:
        self._kept = {key: kept for key, kept in self._kept.items() if key[0] is not function}

    def compute(self, build: Callable[[], Any]) -> Any:
        return build().compute()


class _OnCluster(Placement):
    def __init__(self, chunks: list[Any], client: Any) -> None:
        self._client = client
        self._holders: list[str] = []
        super().__init__(chunks)

    def hold(self, chunks: list[Any]) -> list[Any]:
        return self._client.compute(chunks, optimize_graph=False)

    def task(self, function: Callable[..., Any], *arguments: Any, beside: int | None = None) -> Any:
        workers = None if beside is None else [self._holders[beside]]
        return self._client.submit(function, *arguments, workers=workers, pure=False)

    def constant(self, value: Any) -> Any:
        return value

    def _persist(self, tasks: list[Any]) -> list[Any]:
        return tasks

    def _has_ended(self, futures: list[Any]) -> bool:
        """Wait a moment for them. A round is seen through, unless no worker is left to do it."""
        from distributed import wait

        with contextlib.suppress(TimeoutError):
            wait(futures, timeout=_POLL_SECONDS)
        self.while_waiting()
        if expired() and not self._client.nthreads():
            raise NoWorkersError("the timeout passed while the Dask cluster had no workers")
        return all(future.done() for future in futures)

    def _locate(self) -> None:
        while not self._holders:
            if not self._has_ended(self.chunks):
                continue
            for chunk in self.chunks:
                if chunk.status in ("error", "cancelled"):
                    chunk.result()
            places = self._client.who_has(self.chunks)
            if all(places.get(chunk.key) for chunk in self.chunks):
                self._holders = [places[chunk.key][0] for chunk in self.chunks]

    def compute(self, build: Callable[[], Any]) -> Any:
        while True:
            self._locate()
            answer = build()
            while self._holders:
                if self._has_ended([answer]):
                    return answer.result()
                if not self._client.nthreads().keys() >= set(self._holders):
                    self._holders, self._kept = [], {}


def place(chunks: list[Any]) -> Placement:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return _OnCluster(chunks, client) if hasattr(client, "who_has") else Placement(chunks)
