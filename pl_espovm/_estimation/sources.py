"""Where the error of an estimate comes from, which says what it may be combined with."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.plan import Record


@dataclass(frozen=True, eq=False)
class Sources:
    """The draws of settings and the calibrations behind an estimate, by their names."""

    plans: frozenset[str] = frozenset()
    calibrations: Mapping[bytes, FloatArray | None] = field(default_factory=dict)
    """How far each of a calibration's independent uncertainties moves the value, if it is known."""

    @classmethod
    def of(
        cls,
        records: Iterable[Record],
        noise: MeasurementNoise | None,
        deviations: FloatArray | None = None,
    ) -> "Sources":
        """Name what an estimate from these records rests on, if ``noise`` is removed from it."""
        name = None if noise is None else noise._fit_name()
        plans = frozenset(plan for record in records for plan in record.plans)
        return cls(plans, {} if name is None else {name: deviations})

    def __mul__(self, factor: float) -> "Sources":
        scaled = {k: None if v is None else factor * v for k, v in self.calibrations.items()}
        return Sources(self.plans, scaled)

    def __add__(self, other: "Sources") -> "Sources":
        both = {**self.calibrations, **other.calibrations}
        for name in self.calibrations.keys() & other.calibrations.keys():
            mine, theirs = self.calibrations[name], other.calibrations[name]
            both[name] = None if mine is None or theirs is None else mine + theirs
        return Sources(self.plans | other.plans, both)

    def covariance(self, other: "Sources") -> float:
        """Return the covariance of two estimates, or refuse if it is not known."""
        if not self.plans.isdisjoint(other.plans):
            raise ValueError(
                "the estimates share snapshots or settings, so their errors are not independent. "
                "Ask for the combination as one observable, or collect each with its own seed. "
                "For a number with no error bar, combine their .value."
            )
        total = 0.0
        for name in self.calibrations.keys() & other.calibrations.keys():
            mine, theirs = self.calibrations[name], other.calibrations[name]
            if mine is None or theirs is None:
                raise ValueError(
                    "the estimates share the error of one calibration, so they are not "
                    "independent. Calibrate for each, or combine their .value."
                )
            total += float(mine @ theirs)
        return total
