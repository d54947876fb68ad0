"""The share of the shots that each basis gets."""

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.sums.words import Members

_BLIND_ROUNDS = 12
_LEAST_SHARE = 0.01
"""In units of an equal share."""
_FEW_BASES = 3


def hedged(spreads: FloatArray, doubt: float = 1.0) -> FloatArray:
    """Return shares in proportion to the spreads, or nearer to equal if they are few and in doubt.

    In an eigenstate, two halves of a sum vary equally whatever their coefficients. Equal shares of
    a few bases lose little at worst, and wrong ones can lose much.
    """
    even = doubt * min(1.0, _FEW_BASES / len(spreads)) ** 2
    return (1 - even) * spreads / spreads.sum() + even / len(spreads)


def blind_shares(members: Members, squares: FloatArray, most_settings: int | None) -> FloatArray:
    """Return the shares that are best if the members are uncorrelated, with these c²·variance.

    If the shots suffice for ``most_settings`` circuits, no basis gets less than one such.
    """
    shares = np.ones(len(members.spans))
    least = max(_LEAST_SHARE / len(shares), 1 / (most_settings or np.inf))
    for _ in range(_BLIND_ROUNDS):
        wanted = hedged(np.sqrt(members.by_basis(squares * members.portions(shares) ** 2)))
        above = np.maximum(wanted - least, 0.0)
        shares = least + above * (1 - least * len(shares)) / (above.sum() or 1.0)
    return shares / shares.sum()
