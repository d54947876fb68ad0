"""Choosing the scheme with the least predicted variance."""

from collections.abc import Iterable

import numpy as np

from pl_espovm._schemes.base import Goal, Scheme


def cost(scheme: Scheme, goal: Goal) -> float:
    """Return the predicted variances of the goal's quantities, added up in like units."""
    pairs = zip(goal.quantities, goal.sizes, strict=True)
    return sum(scheme.variance(quantity, goal.rates) / size for quantity, size in pairs)


def choose(kinds: Iterable[type[Scheme]], goal: Goal) -> Scheme:
    """Return the best of all that ``kinds`` offer. Of equals it is the first."""
    offers = [scheme for kind in kinds for scheme in kind.offers(goal)]
    if not offers:
        raise ValueError(
            "this ensemble has no settings for what is asked, on these wires and in this layout. "
            "Use ensemble='auto'."
        )
    best = offers[0] if len(offers) == 1 else min(offers, key=lambda scheme: cost(scheme, goal))
    for quantity in goal.quantities:
        if not all(np.isfinite(score.spread) for score in best.scores(quantity)):
            raise ValueError(
                f"with the {best.description}, part of what is asked would never be measured. "
                f"{best.blind_spot()}"
            )
    return best
