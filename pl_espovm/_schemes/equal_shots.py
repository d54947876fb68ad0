"""Sharing out shots for hardware, where one job takes only circuits with equal shots.

Every stratum gets a whole number of circuits. One whose setting is fixed repeats its circuit.
"""

import math
from collections.abc import Sequence

import numpy as np

from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import CIRCUITS, LEAST_SHOTS, Size, apportion, share_out

_MANY_CIRCUITS = 300
_CIRCUITS_PER_STRATUM = 8
_ROUNDING_LOSS = 1.1
"""The growth of the variance above which rounding to whole circuits is worth more circuits."""
_GOOD_SETTINGS, LEAST_SETTINGS = 100, 60
"""Random settings give the error bar. More circuits are sent for the first number, and shots are
taken from the other strata for the second."""


def share_equally(
    scheme: Scheme, shots: int, shots_each: int | None, least: int, most: int
) -> tuple[Size, ...]:
    """Return sizes whose circuits all have one number of shots, from ``least`` to ``most``.

    The shots add up exactly, so one circuit is short if no fitting number divides them. More are
    short only where the user's ``shots_each`` or shares leave no other way.
    """
    counts = np.array([size.num_shots for size in share_out(scheme, shots, shots_each or shots)])
    varies = np.array([stratum.varies for stratum in scheme.strata])
    if shots_each is not None:
        moved = rounded(scheme, counts, shots_each, 0)
        if least == 1 and _loss(counts, moved) > _ROUNDING_LOSS:
            moved = counts
        return tuple(Size(int(count), shots_each) for count in moved)
    whole = math.gcd(*counts.tolist()) if scheme.fixed_shares else shots
    limit = max(_MANY_CIRCUITS, _CIRCUITS_PER_STRATUM * int(np.count_nonzero(counts)))
    circuits, random = CIRCUITS, int(counts[varies].sum())
    while True:
        each = divisor(whole, min(max(-(-shots // circuits), least), most), least, most)
        moved = rounded(scheme, counts, each, LEAST_SETTINGS)
        enough = moved[varies].sum() >= each * min(random, _GOOD_SETTINGS)
        fine = shots >= each * np.count_nonzero(counts) and _loss(counts, moved) <= _ROUNDING_LOSS
        if (enough and fine) or circuits >= limit:
            return tuple(Size(int(count), each) for count in moved)
        circuits = min(circuits + circuits // 4, limit)


def aligned(scheme: Scheme, sizes: Sequence[Size], step: int) -> tuple[Size, ...]:
    """Round the shots of each circuit down to a multiple of ``step``, and keep the total.

    The circuits of several plans can then all be cut into runs of ``step`` shots, for one job.
    """
    each, counts = sizes[0].each // step * step, np.array([size.num_shots for size in sizes])
    if each != sizes[0].each:
        counts = rounded(scheme, counts, each * (2 if scheme.layout.twirled else 1), 0)
    return tuple(Size(int(count), each) for count in counts)


def divisor(whole: int, near: int, least: int, most: int) -> int:
    """Return a number a little above ``near``, or below, that leaves ``whole`` least short."""
    reach = min(near // 4, 1000)
    above, below = range(near, near + reach + 1), range(near - 1, near - reach // 2 - 1, -1)
    return min((k for k in (*above, *below) if least <= k <= most), key=lambda k: -whole % k)


def rounded(scheme: Scheme, counts: IntArray, each: int, settings: int) -> IntArray:
    """Round shots to whole circuits, with at least so many random settings if there is room."""
    shots, varies = int(counts.sum()), np.array([s.varies for s in scheme.strata]) & (counts > 0)
    circuits = -(-shots // each)
    floors = -(-np.minimum(counts, LEAST_SHOTS) // each)
    if scheme.fixed_shares or floors.sum() > circuits:
        return counts
    room = min(settings, circuits // 5, circuits - int(floors.sum())) // max(varies.sum(), 1)
    floors = np.where(varies, np.maximum(floors, np.minimum(counts, room)), floors)
    moved = each * apportion(counts / shots, circuits, floors)
    # The short circuit is one of a fixed stratum's repeats, if any stratum has those.
    repeats = ~varies & (moved > each)
    moved[(moved * repeats if repeats.any() else moved).argmax()] -= circuits * each - shots
    return moved if (moved >= np.minimum(counts, 2)).all() else counts


def _loss(counts: IntArray, moved: IntArray) -> float:
    """Return the factor by which the variance grows, if ``counts`` is what makes it least."""
    needed = counts > 0
    return float((counts[needed].astype(float) ** 2 / moved[needed]).sum() / counts.sum())
