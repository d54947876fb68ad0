"""Newton steps on the chip, from the best point of a model and with the model's curvature.

Along each eigenvector of that curvature, every round gives an estimate of where the chip's own best
point lies. They are averaged by their information, and drawn towards the model's point.
"""

from typing import Any

import numpy as np

from pl_espovm._core.errors import warn
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._results.estimate import Estimate
from pl_espovm._workflows.training.loss import Loss
from pl_espovm._workflows.training.rounds import Round, ShadowRounds, ShiftedRounds
from pl_espovm._workflows.training.shrinking import shrunk
from pl_espovm._workflows.training.simulation import Simulation
from pl_espovm._workflows.training.steps import Steps

_FLAT = 1e-4
"""A direction with less than this share of the largest curvature is left as it is."""
_MISS = 0.2
"""The share of a step's gain that it is expected to miss, as the curvature is only the model's."""
_LEAST_CONTRAST, _HEALTHY_CONTRAST, _TOLERATED_FALL = 0.1, 0.5, 0.02
_LEAST_FIDELITY = 1e-6
_REMEDY = "Check that the model has the chip's gates, wires and signs, or use model=False."


class Corrections(Steps):
    """Fits the model, which is free, and then corrects its point by what the chip shows."""

    growth, rounds = 2.0, 5

    def __init__(self, loss: Loss, shots: int) -> None:
        self._loss, simulation = loss, Simulation(loss)
        self.point = self._fitted = simulation.best_point()
        self._promised = simulation.value_and_gradient(self.point)[0]
        if loss.is_fidelity and (reach := self._promised / loss.weights[0]) < _LEAST_FIDELITY:
            raise ValueError(
                f"the best fidelity that was found for the model is {reach:z.1g}, too low to train "
                "from. Check the target and the wires, or start from other gates or angles."
            )
        # A circuit with little freedom may do no better than the mixed state.
        least_lead = -self._promised / 2 if loss.is_fidelity else 0.5
        self._lead = max(simulation.operator.trace_mean - self._promised, least_lead)
        self._rounds: ShadowRounds | ShiftedRounds
        if loss.is_fidelity and not isinstance(simulation.operator.parts[0], Combination):
            self._rounds = ShadowRounds(loss, simulation, self.point, shots)
            hessian = self._rounds.hessian
        else:
            self._rounds, hessian = ShiftedRounds(loss, shots), simulation.hessian(self.point)
        self.least, self._diagonal = self._rounds.least, np.abs(hessian.diagonal())
        self._curvatures, self._directions = _directions(hessian, simulation.at(self.point)[1])
        self._offsets = np.zeros(len(self._curvatures))
        """How far the point lies from the model's, along each direction."""
        self.excess = np.inf if len(self._offsets) else 0.0
        self._seen: list[tuple[FloatArray, FloatArray, FloatArray]] = []
        """Each round's offsets, its estimate of the best ones, and that estimate's variances."""
        self._visited: list[tuple[Estimate, FloatArray]] = []
        """Each round's contrast and point."""

    def _contrast(self, estimate: Any) -> Any:
        """Return how much the chip shows of the model's lead over the fully mixed state."""
        return 1 - (self._loss.factor * estimate - self._promised) / self._lead

    def step(self, shots: int) -> Round:
        importance = 1 / (self._diagonal + 0.1 * self._diagonal.mean() + 1e-300)
        found = self._rounds.measure(self.point, shots, importance)
        contrast, self.rounds = self._contrast(found.estimate), self.rounds - 1
        self._visited.append((contrast, self.point))
        best, point = max(self._visited, key=lambda visit: visit[0].interval()[0])
        if (best - contrast).interval(0.9999)[0] > _TOLERATED_FALL:
            warn(
                "a step that the model advised made the result worse, so the model does not "
                f"describe the chip. The training ends at the best point so far. {_REMEDY}",
                UserWarning,
            )
            self.point, self.rounds = point, 0
        elif contrast.interval(0.99)[1] < _LEAST_CONTRAST or not len(self._offsets):
            self.rounds = 0
        else:
            hopeful = float(contrast) + float(contrast.stderr)  # Too low a one would overshoot.
            self._move(found, np.clip(hopeful, _LEAST_CONTRAST, 1))
        return found

    def _move(self, found: Round, contrast: float) -> None:
        """Go to the best point that all rounds show. Noise flattens the loss by the contrast."""
        curvatures = contrast * self._curvatures
        if isinstance(self._rounds, ShadowRounds):  # Its noise has the shape of the curvature.
            noise = self._curvatures * found.variances.sum() / self._diagonal.sum()
        else:
            noise = found.variances @ self._directions**2
        best = self._offsets - found.slopes @ self._directions / curvatures
        self._seen.append((self._offsets, best, noise / curvatures**2 + 1e-12))
        places, bests, variances = map(np.array, zip(*self._seen, strict=True))
        for _ in range(3):  # The further off a round was, the less it counts.
            missed = _MISS * np.square(places - self._offsets) @ self._curvatures / len(best)
            weights = 1 / (variances + missed[:, None] / self._curvatures)
            mean = np.average(bests, axis=0, weights=weights)
            self._offsets, doubts = shrunk(mean, 1 / weights.sum(axis=0))
        self.point = self._fitted + self._directions @ self._offsets
        self.excess = float(curvatures @ doubts) / 2

    def check(self, estimate: Estimate) -> None:
        if self._contrast(estimate).interval()[1] < _HEALTHY_CONTRAST:
            warn(
                f"the model reaches {self._promised / self._loss.factor:.4g} and the chip gives "
                f"{estimate}, so either noise rules the chip or the model does not describe it. "
                + _REMEDY,
                UserWarning,
            )


def _directions(hessian: FloatArray, jacobian: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the curvatures, and columns that are their directions.

    Each turns the gates by one radian in all, as it is the gates' angles that a chip gets wrong.
    """
    _, sizes, rows = np.linalg.svd(jacobian, full_matrices=False)
    basis = rows[sizes > 1e-9 * sizes[0]].T / sizes[sizes > 1e-9 * sizes[0]]
    curvatures, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    kept = curvatures > _FLAT * np.abs(curvatures).max(initial=1e-8)
    return curvatures[kept], basis @ vectors[:, kept]
