"""How one stratum's snapshots are scored for one quantity, and how those scores will spread."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._core.packing import all_ones, random_strings
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._states.dense_state import rotated_back, rotations

if TYPE_CHECKING:
    from pl_espovm._schemes.scheme import Stratum

FIDELITIES = np.linspace(0, 1, 21)

_PROBE_SETTINGS = 256
_PROBE_SHOTS = 8


@dataclass(frozen=True)
class Shortfall:
    """What the spread of the scores cannot show, because it comes from too rare an event.

    ``added`` is added to the estimate's variance, and ``floor`` is the least that it may be.
    """

    added: float = 0.0
    floor: float = 0.0
    warning: str | None = None


class Score:
    """A stratum's part of tr(ρO), by the one formula of :mod:`pl_espovm._quantities.inverse`.

    That serves any stratum. A subclass has a faster table or a sharper prediction.
    """

    own_mean: float | None = None
    """The mean over all settings of a target's own scores, if the control variate can use it."""
    has_rare_settings: bool = False
    """Whether much of that mean may lie in so few settings that none of them is drawn."""
    slow: bool = False
    """Whether a setting costs so much more than a shot that a fast path should repeat it."""
    probe_settings = 500
    """How many settings show the effect of mitigation well enough."""

    def __init__(self, stratum: "Stratum", quantity: Quantity, channel: Channel | None) -> None:
        self.stratum, self.quantity, self.channel = stratum, quantity, channel
        self.inverse = Inverse(stratum, channel)

    # Scoring

    def check(self) -> None:
        """Refuse, before any shot is spent, to score in a way that is past a limit."""
        self.quantity.check_inverse(self.inverse)

    def chunk_size(self, repeats: float, control: bool) -> int:
        """Return how many settings of ``repeats`` shots to put in one table."""
        return self.quantity.chunk_size(repeats, self.inverse, control)

    def table(self, settings: Settings, control: bool = False) -> Table:
        """Prepare to score outcomes of ``settings``, with own scores if ``control`` is set."""
        return self.quantity.table(settings, self.inverse, control)

    # Predictions, from the quantity alone

    @cached_property
    def spread(self) -> float:
        """The standard deviation of one score without noise.

        It is 0 if the stratum is not needed, and infinite if it misses part of the quantity.
        """
        return float(np.sqrt(self._power(None)))

    def _probe(self, count: int) -> Snapshots:
        """Return snapshots of the fully mixed state, the same on every call."""
        rng = np.random.default_rng(0)
        settings = self.stratum.draw(rng, _PROBE_SHOTS * np.arange(count + 1))
        ones = all_ones(settings.num_qubits)
        return Snapshots(settings, random_strings(rng, settings.num_shots, ones))

    def _power(self, channel: Channel | None) -> float:
        """Return the mean square of the scores on the fully mixed state."""
        score = self.stratum.score(self.quantity, channel)
        probe = self._probe(min(_PROBE_SETTINGS, 8 * self.chunk_size(_PROBE_SHOTS, False)))
        return float(np.square(score.table(probe.settings).scores(probe.outcomes)).mean())

    @cached_property
    def gain(self) -> float:
        """The factor by which mitigation enlarges the scores."""
        if self.channel is None:
            return 1.0
        if self.chunk_size(_PROBE_SHOTS, False) > 1 and (plain := self._power(None)):
            return max(1.0, float(np.sqrt(self._power(self.channel) / plain)))
        # Where tables are costly a quantity has many words, and random masks stand in for them.
        probe = self._probe(_PROBE_SHOTS)
        gains = self.channel.gains(probe.settings, probe.settings.offsets, probe.outcomes)
        return float(np.sqrt(np.square(gains).mean()))

    @property
    def excess_factor(self) -> float:
        """Mitigation's factor on what the state adds to the mixed state's mean square score."""
        return self.gain**2

    def moments(self, fidelities: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance of one score without noise.

        For a target they are those on the states F·|σ⟩⟨σ| + (1 - F)·I/2ⁿ, and for any other
        quantity those on the fully mixed state.
        """
        return 0 * fidelities, np.full_like(fidelities, self.spread**2)

    def variances(self, fidelities: FloatArray) -> FloatArray:
        """Return the variance of one score on the same states, with the noise."""
        mean, variance = self.moments(fidelities)
        if self.channel is None:
            return variance
        mixed = self.moments(np.zeros(1))[1]
        excess = variance + mean**2 - mixed
        return self.gain**2 * mixed + self.excess_factor * excess - mean**2

    def setting_variances(self, fidelities: FloatArray) -> FloatArray:
        """Bound the part of the variance that more shots of one setting do not lower.

        The control variate leaves only what comes from the part of the state off the target.
        """
        return self.spread**2 * (1 - fidelities * (self.own_mean is not None)) ** 2

    @cached_property
    def noisy_spread(self) -> float:
        """The standard deviation that the stratum's share of the shots follows."""
        if self.channel is None or not 0 < self.spread < np.inf:
            return self.spread
        return max(self.spread, float(np.sqrt(self.variances(FIDELITIES).max())))

    # What an error bar or a bound must allow for

    @property
    def step(self) -> float:
        """How far an outcome that was never seen would move a score, without noise."""
        return 2 * min(self.spread, self.quantity.largest_step)

    def setting_step(self, power: float) -> float:
        """Bound the mean score of a setting that was never drawn, for a state off the target.

        ``power`` is the mean square of the scores that were seen, as it would be without noise.
        """
        return 0.0

    @property
    def mean_range(self) -> tuple[float, float] | None:
        """Bounds on the mean score, if they may stand in for a stratum that got no shots."""
        return None

    def missing(self, shots: int) -> str:
        """Word the warning for a stratum with one setting and under two shots."""
        return (
            f"a circuit that is needed has {shots} shots, so the whole range of what it measures "
            "is in the error bar. Run it too."
        )

    @property
    def least(self) -> float:
        """A number that no score falls below, for bounds that hold at any number of shots."""
        return -np.inf

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        """Say what ``num_settings`` random settings are too few to show."""
        return Shortfall()

    # The stratum's part of the operator ρ̂, for gradients in the quantity

    def density_chunk_size(self, words: int | None) -> int:
        """Return the settings per chunk for so many Pauli words, or for :meth:`apply`."""
        n = self.stratum.num_qubits
        return chunk_size(300 + 4 * (n * 2**n if words is None else words))

    def apply(
        self, vector: ComplexArray, snapshots: Snapshots, weights: FloatArray
    ) -> ComplexArray:
        """Return Σ V†·diag(f)·V·vector, where f is a setting's histogram through the inverse."""
        settings, counts = snapshots.settings, snapshots.histograms(weights)
        if self.inverse.uniform:
            excess = len(vector) * counts - counts.sum(axis=1, keepdims=True)
            filtered = self.inverse.overlap_scale * excess
        else:
            spectra = walsh.transform(counts) * self.inverse.all_weights(settings)
            filtered = walsh.transform(spectra) / len(vector)
        return rotated_back(rotations(vector, settings) * filtered, settings)

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        """Return the weighted sum of the shots' scores for each Pauli word on its own."""
        settings = snapshots.settings
        starts, found = pauli.measured(x, z, settings.words, settings.num_qubits)
        masks = found[:, :-2].copy()
        means = pauli.parity_sums(settings.offsets, snapshots.outcomes, weights, starts, masks)
        values = found[:, -1] * self.inverse.weights(settings, starts, masks) * means
        return np.bincount(found[:, -2], values, len(x)).astype(float)


class NoScore(Score):
    """The score of a stratum that is not needed (``spread=0``), or that cannot serve (infinite)."""

    def __init__(self, stratum: "Stratum", quantity: Quantity, spread: float) -> None:
        super().__init__(stratum, quantity, None)
        self.spread = spread

    def check(self) -> None:
        return

    def table(self, settings: Settings, control: bool = False) -> Table:
        return Table(lambda outcomes: np.zeros(len(outcomes)))
