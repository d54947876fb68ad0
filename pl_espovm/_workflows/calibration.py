"""A noise model that was fitted to a device, to be read, saved and used for many runs."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from pl_espovm._core.display import MOST_ROWS, html_table
from pl_espovm._core.saved import require
from pl_espovm._estimation.fitted_noise import FittedNoise, NoiseFit
from pl_espovm._io import storage
from pl_espovm._io.documents import decoded, encoded
from pl_espovm._workflows.calibration_v2 import read_old_fit

REJECTED_BELOW = 1e-3
_MOST_LISTED_PAIRS = 50
_SIGMAS = 3


class Calibration(FittedNoise):
    """The :class:`MeasurementNoise` that :func:`calibrate` fitted. Print it for a report.

    Its rates are dicts by pair and by wire. As ``mitigate=``, it also undoes what it has learnt of
    each Pauli and of single-qubit gates, and adds its own uncertainty to the error bar.
    """

    def __init__(self, fit: NoiseFit, metadata: dict[str, Any] | None = None) -> None:
        super().__init__(fit)
        self._metadata = metadata or {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibration, (self._fit, self._metadata)

    def _stderrs(self, name: str) -> dict[Any, Any]:
        first, *moved = (self._fit.by_label(row)[name] for row in range(len(self._fit.start)))
        moves = np.array([[*own.values()] for own in moved]) - np.array([*first.values()])
        errors = np.linalg.norm(moves, axis=0).tolist()
        return {
            key: tuple(e) if isinstance(e, list) else e
            for key, e in zip(first, errors, strict=True)
        }

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The calibrated wires."""
        return self._fit.wires

    @property
    def two_qubit_stderr(self) -> dict[tuple[Hashable, Hashable], float]:
        """The standard error of each rate in ``two_qubit``."""
        return self._stderrs("two_qubit")

    @property
    def readout_stderr(self) -> dict[Hashable, tuple[float, float]]:
        """The standard errors of each pair of rates in ``readout``."""
        return self._stderrs("readout")

    @property
    def p_value(self) -> float:
        """The check of fit: how often the model would give data that is this far from it."""
        return self._fit.p_value

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the metadata that was saved with the calibration."""
        return copy.deepcopy(self._metadata)

    def __repr__(self) -> str:
        lines = (": ".join(row) for row in self._rows(_MOST_LISTED_PAIRS))
        return "\n  ".join([self._title, *lines])

    def _repr_html_(self) -> str:
        return html_table(self._title, list(self._rows(MOST_ROWS // 3)))

    @property
    def _title(self) -> str:
        verdict = "does not fit" if self.p_value < REJECTED_BELOW else "fits"
        size = len(self.wires)
        return f"Calibration of {size} wires: the model {verdict} (p = {self.p_value:.2g})"

    def _rows(self, most_gates: int) -> Iterator[tuple[str, ...]]:
        """Yield the worst gates, each wire's readout, and the other faults that are clear."""
        rates: dict[str, Any] = vars(self)
        gates = sorted(self.two_qubit_stderr.items(), key=lambda item: -rates["two_qubit"][item[0]])
        for pair, error in gates[:most_gates]:
            yield f"gate {pair!r}", f"{rates['two_qubit'][pair]:.4f} ± {error:.4f}"
        if len(gates) > most_gates:
            yield (f"and {len(gates) - most_gates:,} better gates",)
        for wire, (a, b) in self.readout_stderr.items():
            up, down = rates["readout"][wire]
            yield f"readout {wire!r}", f"0→1 {up:.4f} ± {a:.4f}, 1→0 {down:.4f} ± {b:.4f}"
        for name in ("start", "crosstalk"):
            for key, error in self._stderrs(name).items():
                if rates[name][key] > _SIGMAS * error:
                    yield f"{name} {key!r}", f"{rates[name][key]:.4f} ± {error:.4f}"

    def save(self, path: storage.PathLike, *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the calibration atomically, with ``metadata`` added to what it has."""
        arrays: dict[str, Any] = {}
        header = {
            "fit": encoded(self._fit, arrays),
            "metadata": self._metadata | storage.plain_metadata(metadata),
        }
        storage.write(path, storage.Document("calibration", header, arrays, version=3))

    @classmethod
    def _from_document(cls, document: storage.Document) -> "Calibration":
        header, old = document.header, document.version < 3
        fit = read_old_fit(document) if old else decoded(header["fit"], document.arrays)
        require(isinstance(fit, NoiseFit), "its fit is unknown")
        return cls(fit, dict(header["metadata"]))
