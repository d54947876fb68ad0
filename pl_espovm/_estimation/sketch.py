"""Keeping the errors of a record's settings and shots in a vector of bounded size.

Up to ``CELLS`` errors are kept as they are. More are added up in so many cells, which are chosen at
random but alike for every estimate. Sums of independent errors are independent, so a covariance
stays unbiased, and a standard error that rests on it is uncertain by 1/√(2·CELLS), or 3%.
"""

import uuid
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pl_espovm._estimation.sources import Cause, Source, Sources
from pl_espovm._estimation.unseen import Unseen
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.plan import Record

CELLS = 512
_MOST_PARTS = 8
"""A pool of more records is sketched as one, and its covariance with them is only bounded."""
_CHECKED_SETTINGS = 1024


class _Part(NamedTuple):
    """One of the records that were pooled."""

    name: int
    shots: int
    counts: dict[Source, dict[int, int]]
    """How many independent errors each stratum has, under the source that they belong to."""

    @classmethod
    def of(cls, record: Record) -> "_Part":
        name, plans, checksum = uuid.uuid4().int, frozenset(record.plans), 0
        random, fixed = {}, {}
        for k, (stratum, own) in enumerate(zip(record.scheme.strata, record.settings, strict=True)):
            if stratum.varies and not record.is_complete_set:
                random[k], step = len(own), 1 + len(own) // _CHECKED_SETTINGS
                checksum = zlib.crc32(b"%d" % len(own) + own.words[::step].tobytes(), checksum)
            else:
                fixed[k] = own.num_shots
        # Two runs of the same settings pair up setting by setting. Their shots do not pair up, as
        # counts lose the order, so those are named for this very record.
        sources = Source(plans, Cause.SETTINGS, checksum), Source(plans, Cause.SHOTS, name)
        pairs = zip(sources, (random, fixed), strict=True)
        return cls(name, record.num_shots, {source: counts for source, counts in pairs if counts})


class Sketch:
    """The cell that each random setting of a record, and each shot of a fixed one, is added to."""

    def __init__(self, record: Record, parts: Sequence[_Part]) -> None:
        self.parts, self.size = parts, 0
        self._plans, self._shots = frozenset(record.plans), {p.name: p.shots for p in parts}
        self._allowance = Source(self._plans, Cause.ALLOWANCE, sum(self._shots))
        self._spans: dict[Source, slice] = {}
        pieces: list[list[NDArray[np.uint16]]] = [[] for _ in record.snapshots]
        for source, counts in (each for part in parts for each in part.counts.items()):
            total, start = sum(counts.values()), 0
            cells = _cells(total) + np.uint16(self.size)
            for stratum, count in counts.items():
                pieces[stratum].append(cells[start : start + count])
                start += count
            self._spans[source] = slice(self.size, self.size + min(total, CELLS))
            self.size += min(total, CELLS)
        self.cells = list(map(np.concatenate, pieces))

    def sources(self, errors: Sequence[FloatArray | None], unseen: Unseen | None = None) -> Sources:
        """Return the sources of an estimate that has these errors in each stratum, or none."""
        sums, variance = np.zeros(self.size), 0.0
        for cells, own in zip(self.cells, errors, strict=True):
            if own is not None and len(own) > 1:
                sums += np.bincount(cells, own, self.size)
                variance += np.einsum("k,k", own, own)
        found = self.of_sums(sums * exact_scale(sums, variance))
        return found if unseen is None else replace(found, unseen={self._allowance: unseen})

    def unknown(self) -> Sources:
        """Return the sources of an estimate whose errors do not follow the cells."""
        return Sources(plans=self._plans, shots=self._shots)

    def of_sums(self, sums: FloatArray) -> Sources:
        """Return the sources of an estimate whose errors have these sums in the cells."""
        errors = {source: sums[span] for source, span in self._spans.items()}
        return Sources(errors, self._plans, {}, self._shots)


def exact_scale(sums: FloatArray, variance: FloatArray | float) -> FloatArray:
    """Return the factor that gives each row of sums the variance of the errors that it adds up."""
    found = np.einsum("...k,...k", sums, sums)
    return np.sqrt(variance / (found + (found == 0)))


@lru_cache(maxsize=8)
def _cells(count: int) -> NDArray[np.uint16]:
    if count <= CELLS:
        return np.arange(count, dtype=np.uint16)
    return np.random.default_rng(0).integers(CELLS, size=count, dtype=np.uint16)


_SKETCHES: WeakKeyDictionary[Record, Sketch] = WeakKeyDictionary()


def sketch_of(record: Record) -> Sketch:
    """Return the one sketch that all estimates from ``record`` share."""
    return _SKETCHES.get(record) or _SKETCHES.setdefault(record, Sketch(record, [_Part.of(record)]))


def pooled(records: Sequence[Record]) -> Record:
    """Join records, so that the estimates from the whole know their covariance with the parts'."""
    whole = Record.join(records)
    if len(records) <= _MOST_PARTS and not any(r.is_complete_set for r in (whole, *records)):
        parts = [part for record in records for part in sketch_of(record).parts]
        if len(parts) <= _MOST_PARTS:
            _SKETCHES[whole] = Sketch(whole, parts)
    return whole
