"""What undoing the noise of the measurement circuit costs in precision."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.errors import warn
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._estimation.scoring import Scorer
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.base import Quantity
from pl_espovm._schemes.base import Scheme
from pl_espovm._schemes.choose import tailoring_advice
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.score import Score

_PROBE_SHOTS = 5000
_STRONGEST_GAIN = 10.0


class Mitigation(NamedTuple):
    """How much mitigation enlarges the scores, and the error that a fitted model adds."""

    gain: float = 1.0
    deviations: FloatArray = np.empty(0)
    """How far each of the model's independent uncertainties moves the estimate."""

    @property
    def variance(self) -> float:
        return float(self.deviations @ self.deviations)


def check_gain(gain: float, scheme: Scheme, quantity: Quantity, rates: Rates | None) -> None:
    """Warn of noise that is too strong to invert."""
    if gain > _STRONGEST_GAIN:
        remedy = "Measure fewer wires, or with fewer two-qubit gates."
        warn(
            f"the noise damps the signal about {gain:.3g}-fold, too strongly to invert: the "
            f"estimate needs {gain**2:.3g} times the shots of a noiseless one, and its error "
            f"bar rests on a few settings. {tailoring_advice(scheme, quantity, rates) or remedy}"
        )


def _first(score: Score, snapshots: Snapshots) -> Snapshots:
    if score.stratum.varies:
        return snapshots[: score.probe_settings]
    outcomes = snapshots.outcomes[:_PROBE_SHOTS]
    return Snapshots(snapshots.settings.take(slice(1), np.array([0, len(outcomes)])), outcomes)


def mitigation(
    quantity: Quantity, scores: Sequence[Score], record: Record, noise: MeasurementNoise
) -> Mitigation:
    """Score the first snapshots of each stratum with and without mitigation, and compare."""
    scheme = record.scheme
    noise._check_placements(scheme.wires, record.placements)
    probes = {
        k: _first(score, snapshots)
        for k, (score, snapshots) in enumerate(zip(scores, record.snapshots, strict=True))
        if score.spread and len(snapshots.outcomes)
    }

    def probe(rates: Rates | None) -> tuple[float, float]:
        """Return the mean score and its mean square, each summed over the strata."""
        own, runner = scheme.scores(quantity, rates), Runner(progress=False)
        parts = [Scorer(own[k], p.settings, runner)(p.outcomes)[0] for k, p in probes.items()]
        return sum(p.mean() for p in parts), sum(np.square(p).mean() for p in parts)

    rates = noise._rates(scheme.wires)
    (mean, power), (_, plain_power) = probe(rates), probe(None)
    gain = max(1.0, np.sqrt(power / plain_power)) if plain_power > 1e-20 * power else 1.0
    check_gain(gain, scheme, quantity, rates)
    moved = noise._deviations(scheme.wires)
    return Mitigation(gain, np.array([probe(each)[0] - mean for each in moved]))
