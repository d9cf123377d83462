"""What ran, and what came out, in words for a reader who has not seen the manual."""

import re
from typing import Any

_KINDS = {
    r"gmirk": "greedy projections onto rows, with inertia",
    r"(grko?|motzkin)\b": "greedy projections onto rows",
    r"(mirk|rk|two-subspace)\b": "projections onto rows at random",
    r"cyclic|.*Gauss-Seidel": "sweeps over the rows",
    r"sart|sirt|averaged": "steps on blocks of rows",
    r"exact projection|.*factorization|active set": "a direct solve",
    r"": "an iteration",
}
"""By how the name of a stage begins. The first that fits counts."""
_SHOWN = 6


def stage_in_words(name: str) -> str:
    kind = next(words for pattern, words in _KINDS.items() if re.match(pattern, name))
    return f"{name} ({kind})"


def short_x(x: Any) -> str:
    entries = "  ".join(f"{value:.6g}" for value in x.flat[:_SHOWN].tolist())
    size = " x ".join(map(str, x.shape))
    return entries if x.ndim == 1 and x.size <= _SHOWN else f"{entries}  ... ({size} in all)"
