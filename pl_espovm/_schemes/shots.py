"""Sharing out the shots between the strata of a scheme, and between their settings."""

from typing import NamedTuple

import numpy as np

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, check_size
from pl_espovm._core.packing import num_words
from pl_espovm._core.snapshots import setting_words
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.scheme import Scheme

CIRCUITS = 200
LEAST_SHOTS = 20


class Size(NamedTuple):
    """The shots of one stratum, and how many of them each of its circuits but the last gets."""

    num_shots: int
    each: int

    @property
    def num_settings(self) -> int:
        return -(-self.num_shots // self.each)


def cut(shots: int, each: int) -> list[int]:
    """Return the shots of circuits that get ``each``, the last perhaps fewer."""
    return [min(each, shots - start) for start in range(0, shots, each)]


def share_out(scheme: Scheme, shots: int, shots_each: int | None) -> tuple[Size, ...]:
    """Return the size of each stratum. With no ``shots_each``, there are about 200 circuits."""
    counts = _counts(scheme, shots)
    random = [k for k, stratum in enumerate(scheme.strata) if stratum.varies and counts[k]]
    fixed = [k for k, stratum in enumerate(scheme.strata) if not stratum.varies and counts[k]]
    total, flexible = sum(counts[k] for k in random), bool(fixed) and not scheme.fixed_shares
    if shots_each is None:
        shots_each = max(1, -(-total // max(CIRCUITS - len(fixed), CIRCUITS // 2)))
        if not flexible:
            near = range(shots_each, min(shots_each + shots_each // 4, shots_each + 1000) + 1)
            shots_each = next((each for each in near if total % each == 0), shots_each)
    # A device takes one batch for each number of shots, so settings get equal shots.
    for k in random if flexible else ():
        rest = counts[k] % shots_each
        if counts[k] > shots_each and rest <= counts[k] // 20:
            counts[k] -= rest
            counts[fixed[-1]] += rest
    sizes = tuple(
        Size(count, shots_each if stratum.varies else max(count, 1))
        for stratum, count in zip(scheme.strata, counts, strict=True)
    )
    n, settings = len(scheme.wires), sum(size.num_settings for size in sizes)
    size = 8 * (settings * (setting_words(n) + 1) + shots * num_words(n))
    what, remedy = f"a shadow of {shots:,} shots", "Use fewer shots, or more per setting."
    check_size(what, size, MAX_SNAPSHOT_BYTES, "bytes", remedy)
    return sizes


def _counts(scheme: Scheme, shots: int) -> list[int]:
    """Round the shares to shots, with enough in each needed stratum for an error bar."""
    shares = np.array(scheme.shares)
    needed = shares > 0
    if shots < (least := 2 * int(needed.sum())):
        raise ValueError(f"shots is {shots}, too few for an error bar. Use at least {least}.")
    floor = 2 if scheme.fixed_shares else max(2, min(LEAST_SHOTS, shots // (5 * needed.sum())))
    return apportion(shares, shots, floor * needed).tolist()


def apportion(shares: FloatArray, total: int, floors: IntArray) -> IntArray:
    """Split ``total`` into whole numbers by ``shares``, with none below its floor."""
    raised, exact = np.zeros(len(shares), bool), shares * total
    while (low := ~raised & (exact < floors)).any():
        raised |= low
        scale = (total - floors[raised].sum()) / (shares[~raised].sum() or 1.0)
        exact = np.where(raised, floors, shares * scale)
    # Rounding the running total keeps the sum.
    totals = np.round(np.cumsum(np.append(0, exact[::-1]))).astype(np.int64)
    return np.diff(totals)[::-1]
