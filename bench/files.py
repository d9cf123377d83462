"""Reading 100 MB of text, against the readers of SciPy and NumPy."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

import kaczmarz_xp as kx

from .common import random_sparse, show_ratio, show_time, table, times_of


def rows(folder: Path) -> Iterator[list[object]]:
    scipy.io.mmwrite(folder / "A.mtx", random_sparse(300_000, 100_000, 10))
    np.savetxt(folder / "A.csv", np.random.default_rng(0).random((20_000, 200)), delimiter=",")
    for name, peer in (("A.mtx", scipy.io.mmread), ("A.csv", partial(np.loadtxt, delimiter=","))):
        path = folder / name
        ours, theirs = times_of(partial(kx.load, path), partial(peer, path), seconds=8)
        size = f"{path.suffix}, {path.stat().st_size / 1e6:.0f} MB"
        yield [size, show_time(ours), show_time(theirs), show_ratio(ours / theirs)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table(
            "files",
            ["file", "kx.load", "mmread, loadtxt", "our time over theirs"],
            rows(Path(scratch)),
        )
