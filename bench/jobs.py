"""`kaczmarz-xp batch`: jobs that share a matrix, two workers, and very many jobs."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kaczmarz_xp as kx
from kaczmarz_xp._command import main

from .common import run_parts, show_ratio, show_time, table, times_of


@contextlib.contextmanager
def workplace(manifest: str) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("jobs.toml").write_text(f"[[jobs]]\n{manifest}", encoding="utf-8")
        yield


def timed_command(*words: str, **environment: str) -> float:
    """In a process of its own, with its start-up."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "kaczmarz_xp", "batch", "jobs.toml", *words]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - started


def shared() -> None:
    def batch() -> None:
        shutil.rmtree("out", ignore_errors=True)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(["batch", "jobs.toml", "-o", "out"]) == 0

    def loop() -> None:
        solver = kx.Solver(np.load("A.npy"))
        for k in range(40):
            np.save(f"x{k}.npy", solver.lstsq(np.load(f"b{k}.npy")).x)

    with workplace('matrix = "A.npy"\nrhs = "b*.npy"\nlstsq = true'):
        rng = np.random.default_rng(0)
        np.save("A.npy", rng.standard_normal((3000, 600)))
        for k in range(40):
            np.save(f"b{k}.npy", rng.standard_normal(3000))
        ours, by_hand = times_of(batch, loop, seconds=2)
    row = ["40 sides of 3000×600", show_time(ours), show_time(by_hand), show_ratio(ours / by_hand)]
    table(
        "jobs-shared", ["without start-up", "batch", "Solver loop", "time over the loop's"], [row]
    )


def workers() -> None:
    job = 'matrix = "gallery:coherent:400,200,0.5"\nrandom_rhs = true\nmethod = "cyclic"\n'
    stop = "rtol = 0\nsweeps = 30000\nrelaxation = 0.001\n"
    with workplace(f"{job}{stop}vary = {{ seed = {list(range(24))} }}"):
        timed_command("-o", "warm", "--only", "*seed_0")
        one = timed_command("-o", "one", OMP_NUM_THREADS="1")
        two = timed_command("-o", "two", "--workers", "2")
    row = ["24 jobs on one core each", show_time(one), show_time(two), show_ratio(one / two)]
    table("jobs-workers", ["with start-up", "1 worker", "2 workers", "gain"], [row])


def many() -> None:
    def rows() -> Iterator[list[object]]:
        for count in (1000, 10_000):
            with workplace('matrix = "A.npy"\nrhs = "b*.npy"'):
                np.save("A.npy", A := kx.gallery.coherent(20, 5, 0.5))
                for k in range(count):
                    np.save(f"b{k}.npy", k * A[:, 0])
                yield [count, *(show_time(timed_command("-o", "out")) for _ in range(2))]

    table("jobs-many", ["jobs of 20×5", "first run", "run that skips them"], rows())


if __name__ == "__main__":
    run_parts(shared, workers, many)
