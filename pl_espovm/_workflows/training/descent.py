"""Steps that need no model: all that they know of the loss comes from its shifts.

Near a minimum they are Newton steps. Each angle's curvature is measured, and that between angles is
learnt from the gradients, as in BFGS. The gradient is carried from point to point, so that all
earlier shots still count. From a random start, cheap steps with momentum first find a valley.

All is in radians of the gates.
"""

from collections import deque
from typing import Any

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._workflows.training.rounds import Round, ShiftedRounds
from pl_espovm._workflows.training.shrinking import shrunk
from pl_espovm._workflows.training.steps import Steps

_NEWTON_ROUNDS, _MOST_ROAMING, _SHARE_TO_ROAM = 7, 100, 0.7
_LONGEST_STEP = 0.6
_MOMENTUM, _RATE = 0.85, 0.5
_ROAMING_NOISE = 0.1
"""The most variance that noise may give a plain Newton step while roaming."""
_CLEAR_GAIN = 10
"""A round whose gain is so many times its noise shows that steps are lacking, so it is an extra."""
_CALM_ROUNDS = 4
"""The loss counts as settled only after so many rounds in a row with no clear gain. One round sees
little slope beside a saddle or in a flat valley too, and it takes a few steps to learn of those."""


class Descent(Steps):
    """Lowers a loss from ``start``. It roams no more precisely than an ``error`` calls for."""

    growth, rounds = 1.5, _NEWTON_ROUNDS

    def __init__(self, rounds: ShiftedRounds, start: FloatArray, error: float | None) -> None:
        self._rounds, self.least, self.point, self._error = rounds, rounds.least, start, error
        self._importance, self._velocity = np.ones(len(start)), np.zeros(len(start))
        self._squares: FloatArray | None = None
        """The mean square of each angle's sine wave, while it roams."""
        self._excesses = deque([np.inf] * _CALM_ROUNDS, _CALM_ROUNDS)
        self._newton: _Newton | None = None
        self._roaming, self._kept = 0, 0
        """The rounds of roaming that are left, and the shots that are kept for after them."""
        self._bounds = 0.0, np.inf
        """The least and the most shots that a round of roaming should have."""

    def next_shots(self, left: int, jobs: int) -> int:
        self._kept = self._kept or int((1 - _SHARE_TO_ROAM) * left)
        if (count := min(self._roaming, jobs - _NEWTON_ROUNDS)) > 0:
            least, most = self._bounds
            shots = int(max(min((left - self._kept) / count, most), least, self.least))
            if shots <= left - self._kept:
                return shots
        self._roaming = 0
        return super().next_shots(left, jobs)

    def step(self, shots: int) -> Round:
        radians = self._rounds.radians
        found = self._rounds.measure(self.point, shots, self._importance / radians**2).by(radians)
        is_first = self._squares is None and self._newton is None
        if is_first and _is_on_a_hill(found):
            self._roaming = min(3 * len(radians), _MOST_ROAMING)
        step = self._roam(found) if self._roaming else self._settle(found)
        self.point = self.point + step / radians
        return found

    def _roam(self, found: Round) -> FloatArray:
        """Take a step with momentum, scaled by the size of each angle's sine wave."""
        squares = found.slopes**2 + found.curvatures**2
        self._squares = squares if self._squares is None else 0.8 * self._squares + 0.2 * squares
        scales = _at_least(np.sqrt(self._squares), 0.5)
        self._velocity = _MOMENTUM * self._velocity - _RATE * found.slopes / scales
        noise = found.shots * found.variances / scales
        most = noise.sum() / (20 * self._error) if self._error else np.inf
        self._bounds = float(np.mean(noise / scales)) / _ROAMING_NOISE, most
        self._roaming -= 1
        return self._velocity

    def _settle(self, found: Round) -> FloatArray:
        if self._newton is None:
            self._newton = _Newton(found)
        else:
            self._newton.update(found)
        step, self._importance, excess = self._newton.step()
        gain, noise = np.array([found.slopes**2, found.variances]) @ (1 / self._newton.scales)
        is_falling = gain > _CLEAR_GAIN * noise
        if not is_falling:
            self.rounds -= 1
        elif self._error:  # The budget is then only a ceiling, so the next round can be smaller.
            self.rounds += 1
        self._excesses.append(np.inf if is_falling else excess)
        self.excess = max(self._excesses)
        return step


class _Newton:
    """What the rounds so far say of the gradient and the curvature at the present point."""

    def __init__(self, first: Round) -> None:
        self._slopes, self._variances = first.slopes, first.variances
        self._curvatures, self._doubts = first.curvatures, first.curvature_variances
        """Each angle's own curvature, and the variance of that."""
        count = len(self._slopes)
        self._travelled, self._step = np.zeros(count), np.zeros(count)
        self._coupling = np.eye(count)
        """The curvature between angles, in units of their ``scales``."""
        self._miss = 0.3 / count
        """The variance that carrying a slope adds, for each square unit of a step."""

    @property
    def scales(self) -> FloatArray:
        """Each angle's curvature, guarded from below by its slope and its own error."""
        return _at_least(np.sqrt(self._curvatures**2 + self._slopes**2 + 2 * self._doubts), 0.1)

    def step(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the step, what noise in each slope will cost, and the excess that is left."""
        scales, roots = self.scales, np.sqrt(self.scales)
        newton = -np.linalg.solve(self._coupling, self._slopes / roots) / roots
        variances = self._variances / scales**2
        goal, doubts = shrunk(self._travelled + newton, variances)
        step = goal - self._travelled
        self._step = step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        self._travelled = self._travelled + self._step
        missed = len(step) * self._miss * step**2 + (step - self._step) ** 2
        importance = np.clip(doubts / variances, 0.1, 1) / scales
        return self._step, importance, float(scales @ (variances + missed)) / 2

    def update(self, found: Round) -> None:
        """Take in the round that followed the step."""
        scales, roots = self.scales, np.sqrt(self.scales)
        step = roots * self._step
        length, expected = max(float(step @ step), 1e-30), self._coupling @ step
        carried = self._slopes + roots * expected
        surprise = (found.slopes - carried) / roots
        noise = (self._variances + found.variances) / scales
        # What noise does not explain of the surprise is an error of the curvature.
        weights = (noise + self._miss * length) ** -2.0
        shown = np.average(surprise**2 - noise, weights=weights) / length
        self._miss, _ = _merged(self._miss, self._miss**2, shown, 2 / weights.sum() / length**2)
        self._miss = max(self._miss, 0.01 / len(step))
        missed = self._miss * length
        self._coupling = _bfgs(
            self._coupling, step, expected + surprise * missed / (missed + noise)
        )
        self._slopes, self._variances = _merged(
            carried, self._variances + missed * scales, found.slopes, found.variances
        )
        doubts = self._doubts + scales**2 * (self._step @ self._step) / 4
        self._curvatures, self._doubts = _merged(
            self._curvatures, doubts, found.curvatures, found.curvature_variances
        )


def _is_on_a_hill(found: Round) -> bool:
    """Say whether the loss clearly curves down in a tenth of the angles, as at a random point."""
    return bool(np.mean(found.curvatures < -2.5 * np.sqrt(found.curvature_variances)) > 0.1)


def _at_least(values: FloatArray, share: float) -> FloatArray:
    """Raise values to a share of their median."""
    return np.maximum(values, share * max(np.median(values), share * values.mean(), 1e-12))


def _merged(old: Any, old_variance: Any, new: Any, variance: Any) -> tuple[Any, Any]:
    """Return the mean of two independent estimates by their information, and its variance."""
    share = old_variance / (old_variance + variance)
    return old + share * (new - old), share * variance


def _bfgs(matrix: FloatArray, step: FloatArray, change: FloatArray) -> FloatArray:
    """Return the curvature that explains a ``change`` of the gradient, with Powell's damping."""
    expected = matrix @ step
    old, new = step @ expected, step @ change
    if old < 1e-30:
        return matrix
    if new < 0.3 * old:
        change = expected + (change - expected) * 0.7 * old / (old - new)
    return matrix + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / old
