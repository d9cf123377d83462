"""What the gate makes of an operator whose products are inexact, or no adjoint pair."""

from collections.abc import Iterable
from typing import NamedTuple

from ..._matrices.base import Matrix
from ..._matrices.joined import JoinedOperator
from ..._matrices.operator import Linearity, Operator
from ..._matrices.pairing import Pairing
from ..._result import warn_caller
from .options import Options

_GROSS = 0.5
"""A mismatch beyond that of an unmatched back-projector."""


class Flaws(NamedTuple):
    """The worst of the operators in a call; see `Pairing`."""

    eps: float = 0.0
    mismatch: float = 0.0
    notice: str = ""
    """For the result's message."""


NO_FLAWS = Flaws()


def linearity_of(matrix: Matrix) -> Linearity:
    return matrix.linearity if isinstance(matrix, Operator) else Linearity.FULL


def pairings_of(name: str, matrix: Matrix) -> list[tuple[str, Pairing]]:
    if isinstance(matrix, JoinedOperator) and matrix.flaws:
        return [*matrix.flaws, (name, Pairing(matrix.pairing.eps))]
    return [(name, matrix.pairing)]


def flaws_of(pairings: Iterable[tuple[str, Pairing]], options: Options) -> Flaws:
    """A solution of Ax = b shows in its residual, but a minimiser only by the adjoint."""
    flaws = NO_FLAWS
    for name, (eps, mismatch, scale) in pairings:
        if not (eps or mismatch or scale != 1):
            continue
        stops_early = options.sweeps is not None
        if scale != 1:
            notice = f"rmatvec of {name} lacks a factor of {scale:.6g}, which was supplied"
        elif mismatch:
            notice = (
                f"rmatvec of {name} is not the adjoint of its matvec: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ "
                f"by about {mismatch:.1g} of their size"
            )
        else:
            notice = f"the products of {name} are exact only to about {eps:.1g}"
        if mismatch > _GROSS and options.task == "lstsq":
            if not (stops_early or options.noise or options.maxiter is not None):
                raise ValueError(f"{notice}. Mend it, or use kx.solve or sweeps")
        elif (scale != 1 or (mismatch > _GROSS and not stops_early)) and not options.in_double:
            warn_caller(notice)
        notice = f" Note: {notice}."
        flaws = Flaws(max(flaws.eps, eps), max(flaws.mismatch, mismatch), flaws.notice + notice)
    return flaws
