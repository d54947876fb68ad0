"""Finding what two shadows have in common, and so where they are not independent.

Two machines may have run the same settings, and one shadow may be a part of another. Both show as
runs of equal settings that are too long to be an accident.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.packing import weight
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._estimation.marginals import Marginal
from pl_espovm._kernels.bits import IntArray

_ACCIDENT = 1e-6
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SORTED_BEYOND = 4.0
_PROBED_SHOTS = 1 << 16


class Link(NamedTuple):
    """The settings of two marginals that go together, one for one."""

    left: IntArray
    right: IntArray
    equal: bool = True
    """Whether they are the same settings, and not just drawn from one seed."""

    @classmethod
    def aligned(cls, count: int, equal: bool = True) -> "Link":
        return cls(np.arange(count), np.arange(count), equal)


def link(left: Marginal, right: Marginal, related: bool) -> Link:
    """Return the settings that go together. ``related`` says that the shadows share some."""
    if left is right:
        return Link.aligned(len(left))
    if type(left) is not type(right):
        return Link.aligned(0)
    mine, theirs = (part.bases if part.varies else part.readings for part in (left, right))
    found = _common_runs(mine, theirs) if mine.shape[1:] == theirs.shape[1:] else Link.aligned(0)
    if len(found.left) or not related:
        return found
    return Link.aligned(min(len(left), len(right)), equal=not left.varies)


def _common_runs(left: NDArray[Any], right: NDArray[Any]) -> Link:
    most = min(len(left), len(right))
    if np.array_equal(left[:most], right[:most]):
        return Link.aligned(most)
    rows = np.ascontiguousarray(np.concatenate([left, right]))
    rows = rows.reshape(len(rows), -1).view(np.uint8)
    _, names, counts = np.unique(
        rows.view(np.dtype((np.void, rows.shape[1])))[:, 0], return_inverse=True, return_counts=True
    )
    # Shared settings raise this chance of agreeing, which only makes the runs longer.
    chance = np.square(counts / len(rows)).sum()
    length = int(np.ceil(np.log(_ACCIDENT / len(left) / len(right)) / np.log(chance)))
    if length > most:
        return Link.aligned(0)
    runs = _run_hashes(names[: len(left)], length), _run_hashes(names[len(left) :], length)
    _, mine, theirs = np.intersect1d(*runs, return_indices=True)
    partners = np.full(len(left), -1)
    for step in range(length):
        partners[mine + step] = theirs + step
    linked = np.flatnonzero(partners >= 0)
    linked = np.sort(linked[np.unique(partners[linked], return_index=True)[1]])
    return Link(linked, partners[linked])


def _run_hashes(names: IntArray, length: int) -> NDArray[np.uint64]:
    hashes = np.zeros(len(names) - length + 1, np.uint64)
    for step in range(length):
        hashes = (hashes + names[step : step + len(hashes)].astype(np.uint64)) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def is_sorted(snapshots: Snapshots) -> bool:
    """Say whether a setting's shots are plainly not in the order taken, as counts leave them.

    In the order taken, a shot is no more like the next one than like any other of its setting.
    """
    settings = snapshots.settings
    shots = np.flatnonzero(np.diff(settings.owners) == 0)[:_PROBED_SHOTS]
    owners = settings.owners[shots]
    starts, counts = settings.offsets[owners], settings.shots[owners]
    far = (starts + (shots - starts + counts // 2) % counts).astype(np.int64)

    def distances(others: IntArray) -> IntArray:
        return weight(snapshots.outcomes[shots] ^ snapshots.outcomes[others])

    excess = distances(far) - distances(shots + 1)
    return bool(excess.sum() > _SORTED_BEYOND * np.sqrt(np.square(excess).sum()))
