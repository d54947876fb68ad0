"""Fitting rates of noise to parities whose ideal value is known.

A product eigenstate of the Pauli word that a setting turns into Zᵃ gives the parity a·p for
certain, so its mean is the damping λ(a) = Π(1 - rate) over the gates and readings that can flip it.
This is averaged circuit eigenvalue sampling (Flammia, arXiv:2108.05803), on our own circuits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pl_espovm._kernels.bits import FloatArray

_REWEIGHTINGS = 3
_PRIOR_WIDTH = 0.3
"""The uncertainty of a combination of rates that the circuits do not show at all."""
_MOST_FLIP = 0.499


class Fit(NamedTuple):
    """The fitted rates of a calibration, with their covariance and the χ² check of the fit."""

    parameters: FloatArray
    """The gates' strengths θ = -log(1 - rate), then each wire's two readout errors."""
    covariance: FloatArray
    p_value: float
    from_stars: bool = False
    """Whether the circuits were stars, which are twirled, and not the paper's settings."""
    qubits: tuple[int, ...] | None = None
    """The physical qubit of each wire, if the circuits are known to have run on those."""


@dataclass(frozen=True, eq=False)
class Observations:
    """What the circuits of a calibration gave."""

    gates: FloatArray
    """How many gates of each rate can flip each parity, shape ``(parities, rates)``."""
    readings: FloatArray
    """How many readings of each wire it holds, shape ``(parities, wires)``."""
    means: FloatArray
    squares: FloatArray
    """The mean of each parity, and of its square, with the readout's offset taken off each sign."""
    shots: FloatArray
    flips: FloatArray
    trials: FloatArray
    """How often a wire that held 0 or 1 was misread, and was read, shape ``(wires, 2)``."""

    def _model(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what the parities and the shares of flips should be, and the Jacobian of that."""
        strengths, flips = np.split(parameters, [self.gates.shape[1]])
        contrast = 1 - flips.reshape(-1, 2).sum(axis=1)
        damping = np.exp(self.readings @ np.log(contrast) - self.gates @ strengths)
        slopes = np.hstack([self.gates, np.repeat(self.readings / contrast, 2, axis=1)])
        direct = np.eye(len(parameters))[len(strengths) :]
        return np.append(damping, flips), np.vstack([-damping[:, None] * slopes, direct])

    def _errors(self, expected: FloatArray) -> FloatArray:
        """Return the standard errors, with room for an outcome too rare to have been seen."""
        damping, flips = np.split(expected, [len(self.means)])
        variances = np.append(np.maximum(self.squares - damping**2, 0), flips * (1 - flips))
        shots, steps = np.append(self.shots, self.trials), np.append(4 + 0 * damping, 1 + 0 * flips)
        return np.sqrt((variances + steps / shots) / shots)

    def fit(self) -> Fit:
        """Fit by least squares. Weights come from the model, as the data's own would bias it."""
        observed = np.append(self.means, self.flips / self.trials)
        rates = self.gates.shape[1]
        upper = np.append(np.full(rates, np.inf), np.full(self.flips.size, _MOST_FLIP))
        start = 0.1 / max(self.gates.sum(axis=1).mean(), 1)
        parameters = np.append(
            np.full(rates, start), np.clip(observed[len(self.means) :], 1e-4, 0.4)
        )
        errors = self._errors(np.append(0 * self.means, parameters[rates:]))
        for _ in range(_REWEIGHTINGS):
            parameters = optimize.least_squares(
                lambda x, errors: (self._model(x)[0] - observed) / errors,
                parameters,
                lambda x, errors: self._model(x)[1] / errors[:, None],
                bounds=(0, upper),
                x_scale="jac",
                args=(errors,),
            ).x
            expected, jacobian = self._model(parameters)
            errors = self._errors(expected)
        misfit, freedom = (((expected - observed) / errors) ** 2).sum(), len(self.means) - rates
        weighted = jacobian / errors[:, None]
        precision = weighted.T @ weighted / max(1, misfit / freedom)
        covariance = np.linalg.inv(precision + np.eye(len(parameters)) / _PRIOR_WIDTH**2)
        p_value = float(special.chdtrc(freedom, misfit))
        return Fit(parameters, covariance.astype(np.float64), p_value)
