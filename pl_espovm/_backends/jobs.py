"""Packing circuits into as few jobs as a device's limits allow."""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pl_espovm._schemes.shots import cut

_MOST_PADDING = 0.01
"""The share of shots that may be run and dropped, so that all circuits have equal shots."""

_FINEST_CUT = 32
_MOST_GROWTH = 8
_FEW_CIRCUITS = 1000


@dataclass(frozen=True)
class Limits:
    """What a device takes. A job is what Braket calls a task, and PennyLane a batch."""

    least_shots: int = 1
    most_shots: int = sys.maxsize
    """Both are for one circuit."""
    job_circuits: int = sys.maxsize
    job_shots: int = sys.maxsize
    jobs_at_once: int = 1
    jobs_are_dear: bool = False
    """Whether a job has a queue or a fee, so that saving one is worth cutting circuits up."""

    def capacity(self, shots: int) -> int:
        """Return how many circuits of so many shots fit one job."""
        return min(self.job_circuits, self.job_shots // shots)

    def check(self, shots: Sequence[int], remedy: str) -> None:
        """Refuse circuits with these shots if the device's minimum would inflate the bill."""
        padding = sum(max(self.least_shots - count, 0) for count in shots)
        if padding > _MOST_PADDING * sum(shots):
            raise ValueError(
                f"the device takes at least {self.least_shots:,} shots a circuit, and "
                f"{sum(shots):,} shots in {len(shots):,} circuits leave one with {min(shots):,}. "
                f"{remedy}"
            )


class Part(NamedTuple):
    """One run of a circuit, and how many of the circuit's shots it is to give."""

    circuit: int
    shots: int


class Job(NamedTuple):
    """Circuits that are sent together, each with the same ``shots``."""

    shots: int
    parts: tuple[Part, ...]


def schedule(shots: Mapping[int, int], limits: Limits) -> list[Job]:
    """Return the jobs that give each circuit its ``shots``.

    A circuit with more shots than its job is repeated, and one with fewer is padded.
    """
    most = min(limits.most_shots, limits.job_shots)
    counts = Counter(shots.values())
    unit = _best_unit(counts, limits, most) if limits.jobs_are_dear and counts else None
    by_shots: dict[int, list[Part]] = {}
    for circuit, wanted in shots.items():
        for size in cut(wanted, unit or most):
            sent = unit or max(size, limits.least_shots)
            by_shots.setdefault(sent, []).append(Part(circuit, size))
    return [
        Job(sent, tuple(parts[start : start + limits.capacity(sent)]))
        for sent, parts in by_shots.items()
        for start in range(0, len(parts), limits.capacity(sent))
    ]


class _Price(NamedTuple):
    jobs: int
    overhead: int
    """Circuits and padded shots together, which decide between equal numbers of jobs."""


def _best_unit(counts: Counter[int], limits: Limits, most: int) -> int | None:
    """Return the shots that all circuits should get, or ``None`` if each is best left its own."""
    total = sum(shots * count for shots, count in counts.items())

    def price(sent: Counter[int]) -> _Price:
        jobs = sum(-(-count // limits.capacity(shots)) for shots, count in sent.items())
        return _Price(jobs, sum((1 + shots) * count for shots, count in sent.items()) - total)

    own: Counter[int] = Counter()
    for shots, count in counts.items():
        for size in cut(shots, most):
            own[max(size, limits.least_shots)] += count
    prices: dict[int | None, _Price] = {None: price(own)}
    for unit in _units(counts, limits.least_shots, most):
        parts = sum(-(-shots // unit) * count for shots, count in counts.items())
        few = parts <= max(_MOST_GROWTH * own.total(), _FEW_CIRCUITS)
        if few and parts * unit <= (1 + _MOST_PADDING) * total:
            prices[unit] = price(Counter({unit: parts}))
    return min(prices, key=prices.__getitem__)


def _units(counts: Counter[int], least: int, most: int) -> Iterator[int]:
    """Yield numbers of shots that divide the commonest circuits, or nearly so."""
    for shots in (math.gcd(*counts), *dict(counts.most_common(_FINEST_CUT))):
        fewest = -(-shots // most)
        yield from (max(least, -(-shots // k)) for k in range(fewest, fewest + _FINEST_CUT))
