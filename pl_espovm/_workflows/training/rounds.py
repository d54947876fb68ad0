"""A *round* measures a loss and its gradient at one point, in one trip to the device."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._estimation.model_slopes import ModelSlopes
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.derivatives import least_budget, measure_derivatives
from pl_espovm._pennylane.evaluation import estimate_of
from pl_espovm._pennylane.shifts import least_shots
from pl_espovm._results.estimate import Estimate
from pl_espovm._runs.collect import collect
from pl_espovm._workflows.training.loss import Loss
from pl_espovm._workflows.training.points import radians_of
from pl_espovm._workflows.training.simulation import Simulation

_LEAST_SHADOW_SHOTS, _NOTHING = 200, 1e-24
_LEAST_NOISE = 0.05
"""No slope is believed to be less noisy than this share of the mean, whatever a few shots show."""


class Round(NamedTuple):
    """What a round found. Its arrays are by the point's numbers."""

    estimate: Estimate
    shots: int
    estimate_shots: int
    """Those of the ``shots`` that the estimate took."""
    slopes: FloatArray
    variances: FloatArray
    curvatures: FloatArray = np.empty(0)
    curvature_variances: FloatArray = np.empty(0)

    def by(self, units: FloatArray) -> "Round":
        """Return the derivatives by the point's numbers times ``units``."""
        return self._replace(
            slopes=self.slopes / units,
            variances=np.maximum(self.variances / units**2, _NOTHING),
            curvatures=self.curvatures / units**2,
            curvature_variances=np.maximum(self.curvature_variances / units**4, _NOTHING),
        )


class ShiftedRounds:
    """Rounds of parameter shifts. Each shares its shots by the noise that earlier ones showed."""

    def __init__(self, loss: Loss, shots: int) -> None:
        self._loss, self._shots = loss, shots
        self._noise = np.empty(0)
        """The variance that one shot gives the slope in each gate's angle."""
        tape, jacobian = self._tape(loss.points.start)
        if not jacobian.any():
            raise ValueError("no gate takes a trained angle. Pass the angles first, by position.")
        self.least, self.radians = least_budget(tape, loss.memory), radians_of(jacobian)

    def _tape(self, point: FloatArray) -> tuple[Any, FloatArray]:
        """Return the bound tape, and the derivatives of its gates' angles by the point."""
        arguments = self._loss.points.arguments(point)
        found = arguments.jacobians(lambda args, _: [self._loss.prepared(args, self._shots)])
        return found.tapes[0]

    def measure(self, point: FloatArray, shots: int, importance: FloatArray) -> Round:
        """``importance`` says what a unit of variance costs in each slope."""
        loss, (tape, jacobian) = self._loss, self._tape(point)
        squares, is_known = jacobian**2, len(self._noise) == len(jacobian)
        priorities = np.sqrt(squares @ importance * (self._noise if is_known else 1.0))
        weights = dict(enumerate(loss.weights.tolist()))
        found = measure_derivatives(tape, weights, loss.memory, shots, priorities)
        copies = np.maximum(found.shots, 1)
        noise = np.nan_to_num(found.slope_variances, posinf=0) * copies
        noise = np.maximum(noise, _LEAST_NOISE * noise.mean() or 1e-12)
        self._noise = (self._noise + noise) / 2 if is_known else noise
        variances = self._noise / copies
        # With no rule for a curvature, the noise of a shot gives its scale.
        has_rule = np.isfinite(found.curvature_variances)
        curvatures = np.where(has_rule, found.curvatures, np.sqrt(self._noise))
        doubts = np.maximum(np.where(has_rule, found.curvature_variances, 0), variances)
        return Round(
            loss.of(found.estimates),
            found.spent,
            found.centre_shots,
            slopes=found.slopes @ jacobian,
            variances=variances @ squares,
            curvatures=curvatures @ squares,
            curvature_variances=doubts @ squares**2,
        )


class ShadowRounds:
    """Rounds of one shadow each, for a fidelity.

    The chip is to make the state that the model makes at its best point, which is the target or
    the nearest to it that the circuit can reach. So the tangents are those of that one state.
    """

    def __init__(self, loss: Loss, simulation: Simulation, best: FloatArray, shots: int) -> None:
        self._loss, (model, self._jacobian) = loss, simulation.at(best)
        (group,) = loss.bound(best, shots)[0].groups
        self._group = replace(group, requests={0: replace(group.requests[0], model=True)})
        self._slopes = ModelSlopes(model, simulation.state(best), self._group.scheme)
        self._reach = simulation.value_and_gradient(best)[0] / loss.weights[0]
        """The model's own fidelity to the target."""
        metric = self._jacobian.T @ self._slopes.tangents.metric() @ self._jacobian
        self.hessian = -2 * loss.weights[0] * self._reach * metric
        self.least = max(_LEAST_SHADOW_SHOTS, least_shots([self._group]))

    def measure(self, point: FloatArray, shots: int, importance: FloatArray) -> Round:
        """One shadow serves all slopes, whatever their ``importance``."""
        loss, shots = self._loss, self._loss.rounded(shots)
        evaluation, tape = loss.bound(point, shots)
        self._group.check(shots)
        draw, (record,), _ = next(
            collect([([self._group], [tape])], evaluation.backend, loss.memory)
        )
        estimator = draw.estimators_on(record)[0]
        estimate = estimate_of(estimator, record)
        slopes, errors = self._slopes.gradient(
            estimator, record, float(estimate) / self._reach, errors=True
        )
        weight = loss.weights[0] * self._reach
        variances = np.square(weight * errors @ self._jacobian).sum(axis=0)
        slopes = weight * slopes @ self._jacobian
        return Round(loss.of({0: estimate}), shots, shots, slopes, variances)
