"""A noise model that was fitted to controls, with its uncertainty."""

import functools
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pl_espovm._circuits.noise import (
    Controlled,
    Faults,
    MeasurementNoise,
    Rates,
    Wires,
    chance_of,
    with_flips,
)
from pl_espovm._core.errors import MAX_WIRES, brief, is_integer, warn
from pl_espovm._core.saved import Saved, require
from pl_espovm._estimation.gate_fit import fit_gates
from pl_espovm._estimation.reading_fit import BOUNDS, fit_readings
from pl_espovm._estimation.resampling import stderr_of
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.quantity import digest
from pl_espovm._schemes.controls import ControlRun
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.star import Stars

_SIGMAS = 3


@dataclass(frozen=True, eq=False)
class NoiseFit(Saved):
    """Rates by rows: the fit, and then the fit as each of its independent uncertainties moves it.

    The fields are as in :class:`Faults`. ``strengths`` are θ = -log(1 - rate), for ``pairs``.
    """

    kind = "noise fit"

    wires: Wires
    start: FloatArray
    readout: FloatArray
    pulses: FloatArray
    neighbours: IntArray
    crosstalk: FloatArray
    pairs: IntArray
    strengths: FloatArray
    gates: IntArray
    paulis: FloatArray
    p_value: float
    from_stars: bool = False
    """Whether the probes were stars, and not the paper's settings."""
    qubits: tuple[int, ...] | None = None
    """The physical qubit of each wire, if the circuits are known to have run on those."""
    twirled: bool = True
    """Whether it is from controls. Up to release 0.2.0, a calibration had only plain probes."""
    chip: str | None = None
    """The name of the chip, or else of the device, if that is known."""

    def __post_init__(self) -> None:
        n, rows = len(self.wires), len(self.start)
        require(0 < len(set(self.wires)) == n <= MAX_WIRES, "its wires are invalid")
        shapes = [(self.start, (n,)), (self.readout, (n, 2)), (self.pulses, (n,))]
        shapes += [(self.crosstalk, (len(self.neighbours),)), (self.strengths, (len(self.pairs),))]
        shapes += [(self.paulis, (len(self.gates), 16))]
        fits = all(a.shape == (rows, *shape) and np.isfinite(a).all() for a, shape in shapes)
        ends = self.neighbours, self.pairs, self.gates[:, 1:]
        fits &= all(a.dtype == np.int64 and a.shape[1:] == (2,) for a in ends)
        fits &= all(((a >= 0) & (a < n)).all() for a in ends) and rows > BOUNDS * self.twirled
        require(fits and 0 <= self.p_value <= 1, "its arrays do not fit together")
        placed = self.qubits is None or (
            len(self.qubits) == n and all(map(is_integer, self.qubits))
        )
        require(placed, "its qubits are invalid")
        require(isinstance(self.chip, str | None), "its chip is invalid")

    @classmethod
    def of(cls, runs: tuple[ControlRun, ...], qubits: tuple[int, ...] | None) -> "NoiseFit":
        """Fit the controls of some jobs. The same outcomes always give the same fit."""
        rng = np.random.default_rng([zlib.crc32(run.errors.tobytes()) for run in runs])
        readings, controls = fit_readings(runs, rng), runs[0].controls
        gates = fit_gates(runs, readings, rng)
        p_value = min(1.0, 2 * readings.p_value, 2 * gates.p_value)
        stars = all(isinstance(probes.stratum, Stars) for probes in controls.probes)
        return cls(controls.layout.wires, *readings[:-1], *gates[:-1], p_value, stars, qubits)

    def rates(self, row: int, wires: Wires) -> Rates:
        """Return one row as a model on some of its wires. Any pair that probes missed is NaN."""
        index = {wire: k for k, wire in enumerate(self.wires)}
        if missing := [wire for wire in wires if wire not in index]:
            raise ValueError(
                f"the calibration does not cover the wires {brief(missing)}. Calibrate with the "
                "wires that you measure."
            )
        kept, (i, j) = [index[wire] for wire in wires], self.pairs.T
        matrix = np.full((len(index),) * 2, np.nan if len(i) else 0.0)
        matrix[i, j] = matrix[j, i] = -np.expm1(-self.strengths[row])
        rates = Rates(matrix[np.ix_(kept, kept)], self.readout[row, kept], self.from_stars)
        if not self.twirled:
            return rates
        rest = self.crosstalk[row], self.pulses[row], self.gates, self.paulis[row]
        faults = (whole := Faults(self.neighbours, *rest)).on(kept)
        readout = with_flips(rates.readout, whole.shared[kept] - faults.shared)
        return replace(rates, readout=readout, faults=faults)

    def by_label(self, row: int) -> dict[str, dict[Any, Any]]:
        """Return one row's chances, under the names and the keys of a :class:`MeasurementNoise`."""

        def by_pair(pairs: IntArray, chances: FloatArray) -> dict[Any, Any]:
            labels = ((self.wires[i], self.wires[j]) for i, j in pairs.tolist())
            return dict(zip(labels, chances.tolist(), strict=True))

        return {
            "two_qubit": by_pair(self.pairs, -np.expm1(-self.strengths[row])),
            "readout": dict(zip(self.wires, self.readout[row], strict=True)),
            "crosstalk": by_pair(self.neighbours, chance_of(self.crosstalk[row])),
            "start": dict(zip(self.wires, chance_of(self.start[row]).tolist(), strict=True)),
        }


class FittedNoise(MeasurementNoise):
    """It shows the rates of a fit as probabilities, and mitigates with them as they were fitted."""

    def __init__(self, fit: NoiseFit) -> None:
        self._fit = fit
        shown: dict[str, Any] = {
            name: {
                key: np.clip(value, 0, 1 if name == "two_qubit" else 0.5)
                for key, value in own.items()
            }
            for name, own in fit.by_label(0).items()
        }
        super().__init__(**shown)

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedNoise, (self._fit,)

    @property
    def _wants_twirls(self) -> bool:
        return self._fit.twirled

    def _starts(self, wires: Wires) -> FloatArray:
        """To simulate starts is slow, and on some devices refused, so chance ones are left out."""
        total = self._fit.start.sum(axis=1)
        return super()._starts(wires) * (total[0] > _SIGMAS * stderr_of(total))

    def _rates(self, wires: Wires) -> Rates:
        return self._fit.rates(0, wires)

    def _deviations(self, wires: Wires) -> list[Rates]:
        first, *moved = (self._fit.rates(row, wires) for row in range(len(self._fit.start)))
        return [replace(rates, unmoved=first.faults) for rates in moved]

    def _qubits(self) -> Mapping[Hashable, int]:
        return dict(zip(self._fit.wires, self._fit.qubits or (), strict=False))

    def _uncertainties(self) -> Mapping[bytes, slice]:
        fit = self._fit
        name = digest(fit.readout, fit.strengths)
        if not fit.twirled:
            return {name: slice(None)}
        # What the bounds allow for is the chip's own, and is the same in every job on it.
        place = repr((fit.wires, fit.qubits, fit.chip)).encode()
        return {name: slice(-BOUNDS), place: slice(-BOUNDS, None)}


def noise_of(
    record: Record, noise: MeasurementNoise | None, kept: MeasurementNoise | None = None
) -> MeasurementNoise | None:
    """Return the noise to undo. For ``mitigate=True`` it is the ``kept`` one, or the controls'."""
    if isinstance(noise, Controlled) and kept is not None:
        noise = kept
    if isinstance(noise, FittedNoise):
        _check_chip(noise._fit.chip, record)
    if not isinstance(noise, Controlled):
        return noise
    if not record.controls:
        raise ValueError(
            "mitigate is True, but this shadow has no controls and no calibration of its own, as "
            "a sum has none unless its parts have the same. Collect it with "
            "espovm.shadow(mitigate=True), or pass a noise model or a calibration."
        )
    qubits = record.placements[0] if len(record.placements) == 1 else None
    chips = sorted({run.machine for run in record.provenance if run.machine})
    return _fitted(record.controls, qubits, ", ".join(chips) or None)


def _check_chip(own: str | None, record: Record) -> None:
    """Warn of a calibration from another chip, whose qubits may well have the same numbers."""
    chips = {run.facts.get("chip") for run in record.provenance}
    if own and (others := sorted(chip for chip in chips if chip and chip != own)):
        warn(
            f"the calibration in mitigate= is of {brief(own)}, but the wires were measured on "
            f"{brief(others[0])}, so the estimate is biased. Calibrate on the chip that measures.",
            UserWarning,
        )


@functools.lru_cache(maxsize=4)
def _fitted(
    runs: tuple[ControlRun, ...], qubits: tuple[int, ...] | None, chip: str | None
) -> FittedNoise:
    return FittedNoise(replace(NoiseFit.of(runs, qubits), chip=chip))
