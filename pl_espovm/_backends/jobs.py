"""Packing circuits into as few jobs as a device's limits allow."""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from pl_espovm._schemes.shots import cut

_MOST_PADDING = 0.01
"""The share of shots that may be run and dropped, so that all circuits have equal shots."""

_FINEST_CUT = 32
_MOST_GROWTH = 16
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
    least_job_shots: int = 1
    """For a job of several circuits."""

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
        if len(shots) > 1 and (1 + _MOST_PADDING) * sum(shots) < self.least_job_shots:
            raise ValueError(
                f"the device takes at least {self.least_job_shots:,} shots a job, and these "
                f"circuits have {sum(shots):,}. Use more shots."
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
    best = _Cutting(most, {})
    if limits.jobs_are_dear and counts:
        best = min(_cuttings(counts, limits, most), key=lambda way: way.price(counts, limits))
    by_shots: dict[int, list[Part]] = {}
    for circuit, wanted in shots.items():
        for size in cut(wanted, best.size):
            by_shots.setdefault(best.sent(size, limits), []).append(Part(circuit, size))
    return [job for sent, parts in by_shots.items() for job in _jobs(sent, parts, limits)]


def _jobs(shots: int, parts: Sequence[Part], limits: Limits) -> Iterator[Job]:
    """Pack parts that have equal shots. A job below the device's minimum is padded, or split."""
    size = limits.capacity(shots)
    starts: Sequence[int] = range(0, len(parts), size)
    if shots * (len(parts) % size or size) < limits.least_job_shots:
        # The last job would be short, so all get equal shares.
        starts = [k * len(parts) // len(starts) for k in range(len(starts))]
    for start, stop in pairwise([*starts, len(parts)]):
        own = tuple(parts[start:stop])
        enough = max(shots, -(-limits.least_job_shots // len(own)))
        if len(own) > 1 and enough <= min(limits.most_shots, limits.job_shots // len(own)):
            yield Job(enough, own)
        else:
            yield from (Job(shots, (part,)) for part in own)


class _Cutting(NamedTuple):
    """Circuits are cut into parts of at most ``size`` shots, and some of those are ``padded``."""

    size: int
    padded: Mapping[int, int]

    def sent(self, shots: int, limits: Limits) -> int:
        return max(self.padded.get(shots, shots), limits.least_shots)

    def parts(self, counts: Counter[int], limits: Limits) -> Counter[int]:
        """Count the parts by the shots that they are sent with."""
        parts: Counter[int] = Counter()
        for shots, count in counts.items():
            whole, rest = divmod(shots, self.size)
            parts[self.sent(self.size, limits)] += whole * count
            parts[self.sent(rest, limits)] += count * (rest > 0)
        return +parts

    def price(self, counts: Counter[int], limits: Limits) -> tuple[int, int]:
        """Return the jobs, and the circuits and shots together, which decide a tie."""
        parts = self.parts(counts, limits)
        jobs = sum(-(-count // limits.capacity(shots)) for shots, count in parts.items())
        return jobs, parts.total() + _shots(parts)


def _shots(counts: Counter[int]) -> int:
    return sum(shots * count for shots, count in counts.items())


def _cuttings(counts: Counter[int], limits: Limits, most: int) -> Iterator[_Cutting]:
    """Yield ways to send circuits: as they are, with odd ones padded, or all in equal parts."""
    plain = _Cutting(most, {})
    own, allowed = plain.parts(counts, limits), (1 + _MOST_PADDING) * _shots(counts)
    yield plain
    yield _Cutting(most, _odd_ones_padded(own, allowed - _shots(own)))
    for unit in set(_units(counts, limits.least_shots, most)):
        equal = _Cutting(unit, {shots % unit: unit for shots in counts})
        parts = equal.parts(counts, limits)
        few = parts.total() <= max(_MOST_GROWTH * own.total(), _FEW_CIRCUITS)
        if few and _shots(parts) <= allowed:
            yield equal


def _odd_ones_padded(parts: Counter[int], spare: float) -> dict[int, int]:
    """Raise rare numbers of shots to the next commoner one, while there are ``spare`` shots."""
    padded, above = {}, max(parts)
    for shots in sorted(parts, reverse=True):
        padding = (above - shots) * parts[shots]
        if parts[shots] < parts[above] and padding <= spare:
            padded[shots], spare = above, spare - padding
        else:
            above = shots
    return padded


def _units(counts: Counter[int], least: int, most: int) -> Iterator[int]:
    """Yield numbers of shots that divide the commonest circuits, or nearly so."""
    for shots in (math.gcd(*counts), *dict(counts.most_common(_FINEST_CUT))):
        fewest = -(-shots // most)
        yield from (max(least, -(-shots // k)) for k in range(fewest, fewest + _FINEST_CUT))
