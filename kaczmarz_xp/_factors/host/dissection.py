"""Nested dissection by METIS.

pymetis holds the GIL, so no thread could answer a timeout or Ctrl-C beside it. A large graph is
therefore ordered in another process, which can be killed.
"""

import contextlib
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

from ..._arrays import Host
from ..._deadline import interruptibly

_WORTH_A_PROCESS = 250_000
"""Nodes, which take some two seconds."""
_PROGRAM = """
import sys
sys.path[:] = sys.argv[2:]
import numpy, pymetis
graph = numpy.frombuffer(sys.stdin.buffer.read(), "i8")
starts, neighbours = numpy.split(graph, [int(sys.argv[1])])
order = pymetis.nested_dissection(pymetis.CSRAdjacency(starts.copy(), neighbours.copy()))[0]
sys.stdout.buffer.write(numpy.asarray(order, "i8").tobytes())
"""


def _in_a_process(starts: Host, neighbours: Host) -> Host:
    graph = np.concatenate([starts, neighbours], dtype=np.int64).tobytes()
    words = [sys.executable, "-I", "-c", _PROGRAM, str(len(starts)), *map(str, sys.path)]
    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    process = subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=quiet)
    try:
        answer = interruptibly(lambda: process.communicate(graph)[0])
    finally:
        process.kill()
    if process.returncode or len(answer) != 8 * (len(starts) - 1):
        raise MemoryError("METIS found no ordering")
    return np.frombuffer(answer, np.int64).copy()


def order(metis: ModuleType, starts: Host, neighbours: Host) -> Host:
    """Of a graph without loops. It is sound, so nothing but memory can fail."""
    # In a frozen or embedding program, `sys.executable` is that program.
    if len(starts) > _WORTH_A_PROCESS and Path(sys.executable or "").name.startswith("python"):
        with contextlib.suppress(OSError):
            return _in_a_process(starts, neighbours)
    try:
        return np.asarray(metis.nested_dissection(metis.CSRAdjacency(starts, neighbours))[0])
    except RuntimeError as error:
        raise MemoryError(f"METIS: {error}") from error
