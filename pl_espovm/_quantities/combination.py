"""A weighted sum of quantities of different kinds, such as a projector and a Hamiltonian."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch

from pl_espovm._data.ensemble import Ensemble
from pl_espovm._data.snapshots import Settings
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.base import Quantity, Shortfall, Spreads
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._states.base import Density


class Combination(Quantity):
    """Σ wₖ·Oₖ. The parts share snapshots, so bounds on their spreads add linearly."""

    def __init__(self, weights: torch.Tensor, parts: Sequence[Quantity]) -> None:
        self._tensor, self._parts = weights, parts
        self._weights: FloatArray = weights.detach().numpy()
        self._sizes = np.maximum(np.abs(self._weights), 0.01 if weights.requires_grad else 1e-100)
        self.num_qubits = parts[0].num_qubits
        self.is_real = all(part.is_real for part in parts)
        self.trainable = weights.requires_grad or any(part.trainable for part in parts)
        self.trace_mean = float(self._weights @ [part.trace_mean for part in parts])
        self.largest_step = float(self._sizes @ [min(part.largest_step, 1e150) for part in parts])
        ends = self._weights[:, None] * [part.diagonal_range for part in parts]
        self.diagonal_range = float(ends.min(axis=1).sum()), float(ends.max(axis=1).sum())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tensor": self._tensor.detach()}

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

    def expectation(self, density: Density) -> torch.Tensor:
        return self._tensor @ torch.stack([part.expectation(density) for part in self._parts])

    def spreads(self, ensemble: Ensemble) -> Spreads:
        return Spreads(*self._sizes @ np.array([part.spreads(ensemble) for part in self._parts]))

    def shortfall(
        self, ensemble: Ensemble, num_settings: int, wires: Sequence[Hashable]
    ) -> Shortfall:
        each = [part.shortfall(ensemble, num_settings, wires) for part in self._parts]
        added, floor = (self._sizes @ np.sqrt([(part.added, part.floor) for part in each])) ** 2
        return Shortfall(added, floor, next((part.warning for part in each if part.warning), None))
