"""Adding shadows up: their snapshots are copied once, and their metadata stays flat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, brief, check_size, warn
from pl_espovm._core.provenance import UNKNOWN, Provenance, joined, listed_facts
from pl_espovm._core.saved import same
from pl_espovm._estimation.sketch import pooled
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.sums import CommutingScheme
from pl_espovm._schemes.sums.group_bases import EntangledBasis, LocalBasis


class Pool:
    """Records of one scheme, which are joined only when the snapshots are needed."""

    def __init__(self, records: tuple[Record, ...], plans: frozenset[str], size: int) -> None:
        self._records, self._plans, self._size = records, plans, size

    @classmethod
    def of(cls, record: Record) -> "Pool":
        """Return the pool of one record."""
        size = sum(part.settings.words.nbytes + part.outcomes.nbytes for part in record.snapshots)
        return cls((record,), frozenset(record.plans), size)

    @property
    def record(self) -> Record:
        """All the snapshots as one record, which then takes the place of its parts."""
        records = self._records
        if len(records) > 1:
            self._records = records = (pooled(records),)
        return records[0]

    @property
    def _scheme(self) -> Scheme:
        return self._records[0].scheme

    def __add__(self, other: "Pool") -> "Pool":
        records, schemes = self._records + other._records, (self._scheme, other._scheme)
        _check_twirls(self._records[0], other._records[0])
        if _differ_in_gates(*schemes):
            records = _side_by_side(self.record, other.record)
        else:
            _check_alike(*schemes)
        if not self._plans.isdisjoint(other._plans):
            raise ValueError(
                "the shadows share settings, so their snapshots would be counted twice. Collect "
                "with different seeds, or add up the counts of one Experiment before from_counts."
            )
        size, remedy = self._size + other._size, "Estimate from each, and average."
        check_size("the merged shadow", size, MAX_SNAPSHOT_BYTES, "bytes", remedy)
        _warn_of_lost_weights(self._records[0], other._records[0])
        return Pool(records, self._plans | other._plans, size)


def _check_twirls(*records: Record) -> None:
    if len({(record.scheme.layout.twirled, bool(record.controls)) for record in records}) > 1:
        raise ValueError(
            "the shadows were collected with different mitigate=, so they differ in their twirls "
            "or their controls. Estimate from each, and average."
        )


def _warn_of_lost_weights(left: Record, right: Record) -> None:
    """Warn where the bases of a complete set, which counted equally, will count by their shots."""
    if left.is_complete_set == right.is_complete_set:
        return
    whole = left if left.is_complete_set else right
    bases = whole.scheme.strata[0].complete_set(whole.settings[0])
    if bases is not None and np.ptp(np.bincount(bases)):
        warn(
            "a complete set of bases with unequal shots is merged with other settings, so each "
            "basis now counts by its shots, which biases estimates. Estimate from each shadow.",
            UserWarning,
        )


def _differ_in_gates(left: Scheme, right: Scheme) -> bool:
    """Say whether both are commuting groups, some with gates and some without.

    A shadow that is tailored to a Pauli sum has gates on a fast path, and none in an export.
    """
    kinds = {type(stratum) for stratum in (*left.strata, *right.strata)}
    grouped = isinstance(left, CommutingScheme) and isinstance(right, CommutingScheme)
    return grouped and kinds == {EntangledBasis, LocalBasis} and same(left.layout, right.layout)


def _side_by_side(left: Record, right: Record) -> tuple[Record]:
    """Return the record that has the groups of both, with shares that follow their shots."""
    snapshots = left.snapshots + right.snapshots
    shots = np.maximum([len(part.outcomes) for part in snapshots], 1)
    strata, shares = left.scheme.strata + right.scheme.strata, tuple((shots / shots.sum()).tolist())
    placements = tuple(dict.fromkeys(left.placements + right.placements))
    scheme = CommutingScheme(left.scheme.layout, strata, shares)
    plans, rejected = left.plans + right.plans, left.rejected + right.rejected
    runs = joined([left.provenance, right.provenance])
    return (Record(scheme, snapshots, plans, placements, (), rejected, runs),)


def _check_alike(left: Scheme, right: Scheme) -> None:
    if not same(left, right):
        mine, theirs = left.traits, right.traits
        name = next((name for name in mine if mine[name] != theirs.get(name)), None)
        how = f"{name}: {brief(mine[name])} and {brief(theirs[name])}" if name else "their settings"
        raise ValueError(
            f"the shadows differ in {how}. Only shadows that were collected alike can be merged."
        )


@dataclass(frozen=True)
class Metadata:
    """A shadow's metadata.

    Under a ``pooled`` key stands a list of the distinct values of the shadows that were added up.
    That tells it from a list of the user's own, which is one value.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    pooled: frozenset[str] = frozenset()

    def updated(self, values: Mapping[str, Any]) -> "Metadata":
        """Return the metadata with these keys set."""
        return Metadata({**self.values, **values}, self.pooled.difference(values))

    def __add__(self, other: "Metadata") -> "Metadata":
        values, listed = {}, set()
        for key in {**self.values, **other.values}:
            mine = self._distinct(key)
            both = mine + [value for value in other._distinct(key) if value not in mine]
            values[key] = both if len(both) > 1 else both[0]
            if len(both) > 1:
                listed.add(key)
        return Metadata(values, frozenset(listed))

    def _distinct(self, key: str) -> list[Any]:
        if key not in self.values:
            return []
        return self.values[key] if key in self.pooled else [self.values[key]]


def provenance_of(parts: Sequence[Provenance]) -> dict[str, Any]:
    """Return the facts of some runs as one dict, pooled as metadata is. Job ids are one list."""
    facts = listed_facts(parts or UNKNOWN)
    ids = list(dict.fromkeys(name for each in facts for name in each["job_ids"]))
    return {**sum((Metadata(each | {"job_ids": ids}) for each in facts), Metadata()).values}
