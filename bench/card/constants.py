"""The constants of the CUDA engine's cost model, as this card has them."""

import math

import kaczmarz_xp as kx
from kaczmarz_xp._engines.cuda import model

from .sitting import Sitting
from .timing import warm_time


def launch_seconds(count: int) -> float:
    """Of one small array operation among many."""
    import cupy

    vector = cupy.ones(32)
    return warm_time(lambda: [vector * 2.0 for _ in range(count)])[0] / count


def device_rate(entries: int) -> float:
    """Bytes read and written by a copy."""
    import cupy

    vector = cupy.ones(entries)
    return 2 * vector.nbytes / warm_time(vector.copy)[0]


def step_seconds(m: int, steps: int, bytes_per_barrier: float = math.inf) -> float:
    """On a Gram matrix of order m, without what a call costs. By default one block takes it."""
    import cupy

    A = cupy.asarray(kx.gallery.coherent(m, m // 2, 0.99))
    b = A @ cupy.arange(float(m // 2))
    solver = kx.Solver(A, method="grk", engine="cuda")
    usual, model.BYTES_PER_BARRIER = model.BYTES_PER_BARRIER, bytes_per_barrier
    few = warm_time(lambda: solver.solve(b, maxiter=1, rng=0))[0]
    many = warm_time(lambda: solver.solve(b, maxiter=1 + steps, rng=0))[0]
    model.BYTES_PER_BARRIER = usual
    return (many - few) / steps


def run(sitting: Sitting) -> list[str]:
    small, large, steps = sitting.pick((512, 4096, 2000), (16, 64, 20))
    short_step = step_seconds(small, steps)
    long_step = step_seconds(large, steps)
    further_bytes = 4 * 8 * (large - small)  # As the model counts those of a step.
    block_rate = further_bytes / (long_step - short_step)
    barrier = (step_seconds(small, steps, 1) - short_step) / 2
    measured = {
        "LAUNCH_OVERHEAD": launch_seconds(steps),
        "DEVICE_RATE": device_rate(sitting.pick(1 << 28, 1 << 12)),
        "STEP_LATENCY": short_step,
        "BLOCK_RATE": block_rate,
        "BYTES_PER_BARRIER": barrier * block_rate,
    }
    table = sitting.table("constants", ["constant", "measured", "in model.py"])
    for name, value in measured.items():
        table.add(name, f"{value:.3g}", f"{getattr(model, name):.3g}")
    print(", ".join(f"{value:.3g}" for value in measured.values()))
    return []
