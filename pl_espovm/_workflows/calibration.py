"""A noise model that was fitted to a device, with its uncertainty."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates, Wires
from pl_espovm._core.errors import MAX_WIRES, brief
from pl_espovm._core.saved import require
from pl_espovm._io import storage
from pl_espovm._io.documents import read_qubits
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.quantity import digest
from pl_espovm._workflows.noise_fit import Fit

REJECTED_BELOW = 1e-3


class Calibration(MeasurementNoise):
    """The :class:`MeasurementNoise` that :func:`calibrate` fitted. Print it for a report.

    ``two_qubit`` and ``readout`` are dicts by pair and by wire. As ``mitigate=``, it adds its own
    uncertainty to the error bar.
    """

    def __init__(
        self, wires: Wires, pairs: IntArray, fit: Fit, metadata: dict[str, Any] | None = None
    ) -> None:
        # A row of ``pairs`` holds two wires, and the parameter that is their gate's strength.
        self._wires, self._pairs, self._fit, self._metadata = wires, pairs, fit, metadata or {}
        gates, flips = self._split(fit.parameters)
        two_qubit, readout = self._by_label(-np.expm1(-gates), flips)
        super().__init__(two_qubit, None, readout)

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibration, (self._wires, self._pairs, self._fit, self._metadata)

    def _split(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        return parameters[self._pairs[:, 2]], parameters[-2 * len(self._wires) :].reshape(-1, 2)

    def _by_label(
        self, gates: FloatArray, flips: FloatArray
    ) -> tuple[dict[Any, Any], dict[Any, Any]]:
        pairs = [(self._wires[i], self._wires[j]) for i, j, _ in self._pairs]
        by_wire = zip(self._wires, map(tuple, flips.tolist()), strict=True)
        return dict(zip(pairs, gates.tolist(), strict=True)), dict(by_wire)

    def _stderrs(self) -> tuple[dict[Any, Any], dict[Any, Any]]:
        gates, flips = self._split(np.sqrt(np.diag(self._fit.covariance)))
        return self._by_label(gates * np.exp(-self._split(self._fit.parameters)[0]), flips)

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The calibrated wires."""
        return self._wires

    @property
    def two_qubit_stderr(self) -> dict[tuple[Hashable, Hashable], float]:
        """The standard error of each rate in ``two_qubit``."""
        return self._stderrs()[0]

    @property
    def readout_stderr(self) -> dict[Hashable, tuple[float, float]]:
        """The standard errors of each pair of rates in ``readout``."""
        return self._stderrs()[1]

    @property
    def p_value(self) -> float:
        """The χ² check of fit: how often the model would give data that is this far from it."""
        return self._fit.p_value

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the metadata that was saved with the calibration."""
        return copy.deepcopy(self._metadata)

    def __repr__(self) -> str:
        verdict = "does not fit" if self.p_value < REJECTED_BELOW else "fits"
        lines = [
            f"Calibration of {len(self._wires)} wires: the model {verdict} (p = {self.p_value:.2g})"
        ]
        rates: Any = self.two_qubit
        flips: Any = self.readout
        gate_errors, flip_errors = self._stderrs()
        _, firsts, shared = np.unique(self._pairs[:, 2], return_index=True, return_counts=True)
        pairs = list(rates)
        for first, count in zip(firsts, shared, strict=True):
            pair, more = pairs[first], f" and {count - 1} more" * int(count > 1)
            lines.append(f"  gate {pair!r}{more}: {rates[pair]:.4f} ± {gate_errors[pair]:.4f}")
        for wire, (up, down) in flips.items():
            a, b = flip_errors[wire]
            lines.append(f"  readout {wire!r}: 0→1 {up:.4f} ± {a:.4f}, 1→0 {down:.4f} ± {b:.4f}")
        return "\n".join(lines)

    def _rates_at(self, parameters: FloatArray, wires: Wires) -> Rates:
        if missing := [wire for wire in wires if wire not in self._wires]:
            raise ValueError(
                f"the calibration does not cover the wires {brief(missing)}. Calibrate with the "
                "wires that you measure."
            )
        (gates, flips), (i, j, _) = self._split(parameters), self._pairs.T
        matrix = np.full((len(self._wires),) * 2, np.nan)
        matrix[i, j] = matrix[j, i] = -np.expm1(-gates)
        kept = [self._wires.index(wire) for wire in wires]
        return Rates(matrix[np.ix_(kept, kept)], flips[kept], self._fit.from_stars)

    def _rates(self, wires: Wires) -> Rates:
        return self._rates_at(self._fit.parameters, wires)

    def _deviations(self, wires: Wires) -> list[Rates]:
        variances, directions = np.linalg.eigh(self._fit.covariance)
        steps = (directions * np.sqrt(np.maximum(variances, 0))).T
        return [self._rates_at(self._fit.parameters + step, wires) for step in steps]

    def _qubits(self) -> Mapping[Hashable, int]:
        return dict(zip(self._wires, self._fit.qubits or (), strict=False))

    def _fit_name(self) -> bytes:
        return digest(self._fit.parameters)

    def save(self, path: storage.PathLike, *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the calibration atomically, with ``metadata`` added to what it has."""
        header = {
            "wires": list(map(storage.encode_label, self._wires)),
            "p_value": self.p_value,
            "from_stars": self._fit.from_stars,
            "qubits": self._fit.qubits,
            "metadata": self._metadata | storage.plain_metadata(metadata),
        }
        parameters, covariance = self._fit.parameters, self._fit.covariance
        arrays: Any = {"pairs": self._pairs, "parameters": parameters, "covariance": covariance}
        storage.write(path, storage.Document("calibration", header, arrays, version=2))

    @classmethod
    def _from_document(cls, document: storage.Document) -> "Calibration":
        header, arrays = document.header, document.arrays
        wires = tuple(map(storage.decode_label, header["wires"]))
        pairs, parameters, covariance = arrays["pairs"], arrays["parameters"], arrays["covariance"]
        n, size = len(wires), len(parameters)
        require(0 < len(set(wires)) == n <= MAX_WIRES, "its wires are invalid")
        shaped = (
            pairs.shape[1:] == (3,) and covariance.shape == 2 * parameters.shape and size >= 2 * n
        )
        inside = shaped and ((pairs >= 0) & (pairs < [n, n, size - 2 * n])).all()
        require(inside and np.isfinite(covariance).all(), "its arrays do not fit together")
        qubits = None if header.get("qubits") is None else read_qubits(header["qubits"], n)
        from_stars = header.get("from_stars") is True
        fit = Fit(parameters, covariance, float(header["p_value"]), from_stars, qubits)
        return cls(wires, pairs, fit, dict(header["metadata"]))
