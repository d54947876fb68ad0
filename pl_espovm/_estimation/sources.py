"""Where the error of an estimate comes from, and so its covariance with other estimates.

To first order, an error is a sum of independent terms: one for each random setting, one for each
shot of a fixed setting, and one for each uncertainty of a calibration. An estimate keeps its terms
as vectors. Those of a sum of estimates add up, and the variance is the sum of their squares.

Where a covariance is not known, the standard errors add up instead. That is the worst case.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.provenance import Provenance, joined
from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.unseen import Unseen
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.plan import Record

Plans = frozenset[str]
ROUNDING = 1e-12
_MOST_BOUNDS = 32


class Cause(Enum):
    """What a vector of errors is due to. The first three are independent of each other."""

    SETTINGS = auto()
    SHOTS = auto()
    ALLOWANCE = auto()
    """One number, for what the data cannot show: rare scores, or a function's curvature."""
    UNKNOWN = auto()
    """One number, for an error that may depend on its plans' data in any way."""


@dataclass(frozen=True)
class Source:
    """The name of a vector of errors. Sources that have no plan in common are independent."""

    plans: Plans
    cause: Cause
    name: int = field(default_factory=lambda: uuid.uuid4().int)
    call: int | None = field(default=None, compare=False)
    """Shots that one call took in different runs of a plan are independent too."""

    def __hash__(self) -> int:
        return self.name


@dataclass(eq=False)
class Sources:
    """The error of one estimate, as vectors by their sources."""

    errors: Mapping[Source, FloatArray] = field(default_factory=dict)
    plans: Plans = frozenset()
    calibrations: Mapping[bytes, FloatArray] = field(default_factory=dict)
    """How far each of a calibration's independent uncertainties moves the value, or NaN."""
    shots: Mapping[int, int] = field(default_factory=dict)
    """The shots of each record, so that they are counted once."""
    unseen: Mapping[Source, Unseen] = field(default_factory=dict)
    """The allowances of each record's Pauli sums, which cancel as far as their words do."""
    runs: tuple[Provenance, ...] = ()
    """Those of a gradient's shifts, whose records are not kept."""

    @classmethod
    def of(cls, records: Sequence[Record], noise: MeasurementNoise | None) -> "Sources":
        """Describe an error that depends on these records and on ``noise`` in an unknown way."""
        plans = frozenset(plan for record in records for plan in record.plans)
        names = () if noise is None else noise._uncertainties()
        runs = joined(record.provenance for record in records)
        return cls(plans=plans, calibrations=dict.fromkeys(names, np.full(1, np.nan)), runs=runs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle. One of version 0.2 has only plans and calibrations, with None for NaN."""
        fits = {k: np.full(1, np.nan) if v is None else v for k, v in state["calibrations"].items()}
        vars(self).update(vars(Sources(**state)), calibrations=fits)

    def __mul__(self, factor: float) -> "Sources":
        if factor == 1:
            return self
        errors = {source: factor * own for source, own in self.errors.items()}
        calibrations = {name: factor * own for name, own in self.calibrations.items()}
        unseen = {source: own * factor for source, own in self.unseen.items()}
        return Sources(errors, self.plans, calibrations, self.shots, unseen, self.runs)

    def __add__(self, other: "Sources") -> "Sources":
        return Sources(
            _added(self.errors, other.errors),
            self.plans | other.plans,
            _added(self.calibrations, other.calibrations),
            {**self.shots, **other.shots},
            _added(self.unseen, other.unseen),
            joined([self.runs, other.runs]) if other.runs else self.runs,
        )

    def completed(self, variance: float) -> "Sources":
        """Return the sources of a measured estimate, made to account for all of its variance."""
        if any(own.bound for own in self.unseen.values()):
            return self  # It was completed before it was copied.
        variance -= self._calibration_variance()
        rest = variance - (found := Sources(self.errors).variance())
        if abs(rest) <= ROUNDING * found:
            return self
        if rest < 0:
            scale = math.sqrt(max(variance, 0) / found) if found else 0.0
            return replace(self * scale, calibrations=self.calibrations)
        if self.unseen and math.isfinite(rest):
            unseen = {key: own.with_stderr(math.sqrt(rest)) for key, own in self.unseen.items()}
            return replace(self, unseen=unseen)
        if self.errors:
            return self.with_allowance(rest)
        return replace(self, errors={Source(self.plans, Cause.UNKNOWN): np.sqrt([rest])})

    def with_allowance(self, variance: float) -> "Sources":
        """Add to the variance, in equal parts for the plans."""
        scopes = dict.fromkeys(source.plans for source in self.errors)
        each = np.sqrt([variance / max(len(scopes), 1)])
        return self + Sources({Source(plans, Cause.ALLOWANCE): each for plans in scopes})

    def shortened(self) -> "Sources":
        """Add up the errors that are only bounded, if they are many. They then no longer cancel."""
        bounded = [s for s in self.errors if s.cause in (Cause.ALLOWANCE, Cause.UNKNOWN)]
        totals = dict.fromkeys(((s.plans, s.cause) for s in bounded), 0.0)
        if len(bounded) <= len(totals) + _MOST_BOUNDS:
            return self
        errors = dict(self.errors)
        for source in bounded:
            totals[source.plans, source.cause] += abs(errors.pop(source).item())
        errors |= {Source(*key): np.array([total]) for key, total in totals.items()}
        return replace(self, errors=errors)

    def in_call(self, call: int) -> "Sources":
        """Mark its shots as taken by ``call``, which took no shot twice."""
        errors = {
            replace(source, call=call) if source.cause is Cause.SHOTS else source: own
            for source, own in self.errors.items()
        }
        return replace(self, errors=errors)

    def _calibration_variance(self) -> float:
        return sum(float(np.nansum(own * own)) for own in self.calibrations.values())

    def calibration_covariance(self, other: "Sources") -> float:
        """Return the covariance that comes from shared calibrations, or refuse if it is unknown."""
        shared = self.calibrations.keys() & other.calibrations.keys()
        total = sum(float((self.calibrations[k] * other.calibrations[k]).sum()) for k in shared)
        if math.isnan(total):
            raise ValueError(
                "the estimates share the error of one calibration, and that of a gradient cannot "
                "be followed. Calibrate for each, or combine their .value."
            )
        return total

    def variance(self) -> float:
        """Return the variance, or a bound on it where a covariance is not known."""
        pools, total = _pools([*self.errors, *self.unseen]), self._calibration_variance()
        known: dict[tuple[Plans, Cause, int], float] = defaultdict(float)
        for source, own in self.errors.items():
            known[pools[source.plans], source.cause, source.call or source.name] += float(own @ own)
        stderrs: dict[Plans, dict[Cause, float]] = defaultdict(lambda: defaultdict(float))
        for (pool, cause, _), variance in known.items():
            stderrs[pool][cause] += math.sqrt(variance)
        floors: dict[Plans, float] = defaultdict(float)
        for source, unseen in self.unseen.items():
            stderrs[pools[source.plans]][Cause.ALLOWANCE] += unseen.stderr
            floors[pools[source.plans]] += unseen.floor
        for pool, by_cause in stderrs.items():
            stderr = by_cause.pop(Cause.UNKNOWN, 0) + math.hypot(*by_cause.values())
            total += np.square(np.maximum(stderr, floors[pool]))
        return float(total)

    def moments(self) -> Moments:
        """Return the variance, with the skew and the degrees of freedom that the vectors show."""
        parts = (Moments.of_errors(own) for own in self.errors.values() if len(own) > 1)
        return replace(sum(parts, Moments()), variance=self.variance())


def _added(left: Mapping[Any, Any], right: Mapping[Any, Any]) -> dict[Any, Any]:
    return {**left, **{key: left[key] + own if key in left else own for key, own in right.items()}}


def calibration_errors(
    noise: MeasurementNoise | None, deviations: FloatArray
) -> dict[bytes, FloatArray]:
    """Return ``deviations`` under the names of a fit's uncertainties, if ``noise`` has any."""
    runs = {} if noise is None else noise._uncertainties()
    return {name: deviations[run] for name, run in runs.items()}


def _pools(sources: Iterable[Source]) -> dict[Plans, Plans]:
    """Map each source's plans to all plans that they were pooled with, in any of the sources."""
    scopes, pool_of = dict.fromkeys(source.plans for source in sources), dict[str, Plans]()
    for plans in scopes:
        pool = plans.union(*{pool_of[plan] for plan in plans if plan in pool_of})
        pool_of |= dict.fromkeys(pool, pool)
    return {plans: pool_of[min(plans)] if plans else plans for plans in scopes}


def covariance_matrix(entries: Sequence[Sources]) -> FloatArray:
    """Return the covariance of each pair of estimates, with NaN where it is not known."""
    users: dict[Source | bytes, dict[int, FloatArray]] = defaultdict(dict)
    for k, entry in enumerate(entries):
        vectors: list[tuple[Source | bytes, FloatArray]] = [*entry.errors.items()]
        for key, own in [*vectors, *entry.calibrations.items()]:
            if own.any():
                users[key][k] = own
    matrix = np.zeros((len(entries), len(entries)))
    for rows in users.values():
        block = np.array(np.broadcast_arrays(*rows.values()))
        matrix[np.ix_([*rows], [*rows])] += block @ block.T
    sources = [key for key in users if isinstance(key, Source) and key.cause is not Cause.ALLOWANCE]
    pools, related = _pools(sources), defaultdict(list)
    for source in sources:
        related[pools[source.plans]].append(source)
    for pool in related.values():
        for source in pool:
            rows_of = [k for other in pool if _is_unknown(source, other) for k in users[other]]
            matrix[np.ix_([*users[source]], rows_of)] = np.nan
    return matrix


def _is_unknown(left: Source, right: Source) -> bool:
    """Say whether two sources of one pool may have a covariance that no vector shows."""
    may_depend = left.cause is right.cause or Cause.UNKNOWN in (left.cause, right.cause)
    return may_depend and (left.call or left.name) != (right.call or right.name)
