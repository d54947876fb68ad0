"""A weighted sum of quantities of different kinds, such as a projector and a Hamiltonian."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pl_espovm._core.ensemble import Ensemble
from pl_espovm._core.snapshots import Settings
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.base import Quantity, Shortfall, Spreads
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._states.base import Density


class Combination(Quantity):
    """Σ wₖ·Oₖ. The parts share snapshots, so bounds on their spreads add linearly."""

    def __init__(self, weights: FloatArray, parts: Sequence[Quantity], source: Any = None) -> None:
        self._weights, self._parts, self.source = weights, parts, source
        self._sizes = np.maximum(np.abs(self._weights), 1e-100 if source is None else 0.01)
        self.num_qubits = parts[0].num_qubits
        self.is_real = all(part.is_real for part in parts)
        self.trace_mean = float(self._weights @ [part.trace_mean for part in parts])
        self.largest_step = float(self._sizes @ [min(part.largest_step, 1e150) for part in parts])
        ends = self._weights[:, None] * [part.diagonal_range for part in parts]
        self.diagonal_range = float(ends.min(axis=1).sum()), float(ends.max(axis=1).sum())

    @property
    def trainable(self) -> bool:
        return self.source is not None or any(part.trainable for part in self._parts)

    @property
    def traceless_norm(self) -> float:
        return float(self._sizes @ np.sqrt([part.traceless_norm for part in self._parts])) ** 2

    def check_inverse(self, inverse: Inverse) -> None:
        for part in self._parts:
            part.check_inverse(inverse)

    def chunk_size(self, repeats: float, inverse: Inverse, control: bool = False) -> int:
        return min(part.chunk_size(repeats, inverse) for part in self._parts)

    def table(self, settings: Settings, inverse: Inverse, control: bool = False) -> Table:
        tables = [part.table(settings, inverse) for part in self._parts]
        return Table(lambda outcomes: self._weights @ [table.scores(outcomes) for table in tables])

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        return self._weights @ np.array([part.diagonal(outcomes, signs) for part in self._parts])

    def _expectations(self, density: Density) -> FloatArray:
        return np.array([part.expectation(density) for part in self._parts])

    def expectation(self, density: Density) -> float:
        return float(self._weights @ self._expectations(density))

    def cotangents(self, density: Density) -> list[Cotangent]:
        own = [] if self.source is None else [Cotangent(self.source, self._expectations(density))]
        return own + [
            Cotangent(source, weight * slopes)
            for weight, part in zip(self._weights, self._parts, strict=True)
            for source, slopes in part.cotangents(density)
        ]

    def spreads(self, ensemble: Ensemble) -> Spreads:
        return Spreads(*self._sizes @ np.array([part.spreads(ensemble) for part in self._parts]))

    def shortfall(
        self, ensemble: Ensemble, num_settings: int, wires: Sequence[Hashable]
    ) -> Shortfall:
        each = [part.shortfall(ensemble, num_settings, wires) for part in self._parts]
        added, floor = (self._sizes @ np.sqrt([(part.added, part.floor) for part in each])) ** 2
        return Shortfall(added, floor, next((part.warning for part in each if part.warning), None))
