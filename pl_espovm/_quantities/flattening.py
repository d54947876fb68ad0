"""Finding the frame in which a state vector is flattest.

Σ|σₓ|⁴ depends on one wire's axis u as uᵀ(Σ r·rᵀ)u, where r is the unnormalised Bloch vector of each
pair of amplitudes. So the best axis is the lowest eigenvector, and the wires are swept in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pl_espovm._core.frames import in_frame, onto_z
from pl_espovm._kernels import dense, unitaries
from pl_espovm._kernels.bits import ComplexArray, FloatArray

_RANDOM_STARTS = 3
_TRIAL_SWEEPS = 2
_MOST_SWEEPS = 20
LEAST_PROGRESS = 2e-3


@dataclass(frozen=True)
class Axes:
    """The axes that a wire may be read along."""

    real: bool
    """Whether they lie between X and Z, so that a real state stays real."""
    clifford: bool

    @property
    def _used(self) -> list[int]:
        return [2, 0] if self.real else [2, 0, 1]

    def best(self, products: FloatArray) -> FloatArray:
        """Return the axis u with the least uᵀ·products·u. Where Z is as good, it is Z."""
        own, axis = products[np.ix_(self._used, self._used)], np.zeros(3)
        if self.clifford:
            axis[self._used[own.diagonal().argmin()]] = 1
        else:
            axis[self._used] = np.linalg.eigh(own)[1][:, 0]
        gain = products[2, 2] - axis @ products @ axis
        return axis if gain > 1e-9 * products.trace() else np.eye(3)[2]

    def starts(self, num_qubits: int) -> list[ComplexArray]:
        """Return frames to start from, as there are local minima. They are always the same."""
        rng, straight = np.random.default_rng(0), np.eye(3)[self._used]
        axes = [np.tile(axis, (num_qubits, 1)) for axis in straight]
        for _ in range(_RANDOM_STARTS):
            slanted = rng.normal(size=(num_qubits, len(straight))) @ straight
            axes.append(rng.choice(straight, num_qubits) if self.clifford else slanted)
        return [np.array([onto_z(axis) for axis in start]) for start in axes]


def _swept(
    vector: ComplexArray, start: ComplexArray, axes: Axes, sweeps: int
) -> tuple[float, ComplexArray]:
    """Return κ = 2ⁿ·Σ|σₓ|⁴ and the frame, after at most so many sweeps."""
    frame, rotated, kappa = start.copy(), in_frame(vector, start), np.inf
    values, n = rotated.view(np.float64), len(frame)
    for _ in range(sweeps):
        for wire in range(n):
            turn = onto_z(axes.best(unitaries.bloch_products(values, n - 1 - wire)))
            unitaries.rotate_wire(values, turn, n - 1 - wire)
            frame[wire] = turn @ frame[wire]
        before, kappa = kappa, len(vector) * dense.weight_statistics(rotated)[1]
        if kappa > before * (1 - LEAST_PROGRESS):
            break
    return kappa, frame


def best_frames(
    swept: Callable[[ComplexArray, Axes, int], tuple[float, ComplexArray]],
    num_qubits: int,
    real: bool,
    clifford: bool,
) -> list[ComplexArray]:
    """Return the best real frame if the state is ``real``, and the best of all if that may pay.

    ``swept`` improves a frame by at most so many sweeps, and returns its κ with it.
    """
    found = []
    for axes in [Axes(True, clifford)] * real + [Axes(False, clifford)]:
        trials = [swept(start, axes, _TRIAL_SWEEPS) for start in axes.starts(num_qubits)]
        kappa, frame = swept(min(trials, key=lambda trial: trial[0])[1], axes, _MOST_SWEEPS)
        found.append(frame)
        if kappa <= 2:  # A complex frame doubles the variance, so it cannot do better.
            break
    return found


def flat_frames(vector: ComplexArray, real: bool, clifford: bool) -> list[ComplexArray]:
    """Return the :func:`best_frames` of a vector."""
    return best_frames(partial(_swept, vector), len(vector).bit_length() - 1, real, clifford)
