"""A weighted sum of quantities of different kinds, such as a projector and a Hamiltonian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._states.state import Density


class Combination(Quantity):
    """Σ wₖ·Oₖ. ``sizes`` say how much each part matters, even while a trained weight is 0."""

    def __init__(self, weights: FloatArray, parts: Sequence[Quantity], source: Any = None) -> None:
        self.weights, self.parts, self.source = weights, parts, source
        self.sizes = np.maximum(np.abs(self.weights), 1e-100 if source is None else 0.01)
        self.num_qubits = parts[0].num_qubits
        self.is_real = all(part.is_real for part in parts)
        self.trace_mean = float(self.weights @ [part.trace_mean for part in parts])
        self.largest_step = float(self.sizes @ [min(part.largest_step, 1e150) for part in parts])
        self.diagonal_range = self.range_of([part.diagonal_range for part in parts])

    @property
    def trainable(self) -> bool:
        return self.source is not None or any(part.trainable for part in self.parts)

    @property
    def without_constant(self) -> "Combination":
        """The sum without a multiple of the identity, as in 1 - |σ⟩⟨σ|, which needs no shot."""
        kept = [k for k, p in enumerate(self.parts) if not isinstance(p, PauliSum) or len(p.values)]
        return Combination(self.weights[kept], [self.parts[k] for k in kept], self.source)

    @property
    def traceless_norm(self) -> float:
        return float(self.sizes @ np.sqrt([part.traceless_norm for part in self.parts])) ** 2

    @property
    def diagonal_spread(self) -> float:
        return float(self.sizes @ [part.diagonal_spread for part in self.parts])

    def range_of(self, ranges: Sequence[tuple[float, float]]) -> tuple[float, float]:
        """Return bounds on a sum with these weights, from bounds on each of its terms."""
        ends = self.weights[:, None] * np.array(ranges)
        return float(ends.min(axis=1).sum()), float(ends.max(axis=1).sum())

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        return self.weights @ np.array([part.diagonal(outcomes, signs) for part in self.parts])

    def _expectations(self, density: Density) -> FloatArray:
        return np.array([part.expectation(density) for part in self.parts])

    def expectation(self, density: Density) -> float:
        return float(self.weights @ self._expectations(density))

    def cotangents(self, density: Density) -> list[Cotangent]:
        own = [] if self.source is None else [Cotangent(self.source, self._expectations(density))]
        return own + [
            Cotangent(source, weight * slopes)
            for weight, part in zip(self.weights, self.parts, strict=True)
            for source, slopes in part.cotangents(density)
        ]
