"""A stratum is a distribution over settings, and a score is the value of one of its snapshots.

The mean score is the stratum's part of tr(ρO). A new stratum is scored by the general formula of
:mod:`pl_espovm._quantities.inverse`, until it is given a :class:`Score` of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pl_espovm._circuits.channel import Channel, ModelledChannel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.packing import all_ones, random_strings
from pl_espovm._core.saved import Saved
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.allowances import Extremes, ScoredWords, Shortfall
from pl_espovm._states.dense_state import rotated_back, rotations
from pl_espovm._states.state import State

_PROBE_SETTINGS = 256
_PROBE_SHOTS = 8


@dataclass(frozen=True, eq=False)
class Stratum(Saved, ABC):
    """A distribution over settings. A new kind needs only :meth:`draw` and :meth:`weights`."""

    num_qubits: int

    varies: ClassVar[bool] = True
    """Whether its settings are random. If not, it has one, and its shots are independent."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        """Draw one setting for each run of shots in ``offsets``.

        Mitigation relies on a uniform ``z`` in the settings, which flips each bit at random.
        """

    @abstractmethod
    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        """Return 1/Pr[it is measured] for the Pauli word that each mask of an outcome reads.

        Setting k owns the masks from ``starts[k]`` to ``starts[k + 1]``. The empty mask, and words
        that are left to other strata, get 0.
        """

    @property
    def overlap_scale(self) -> float | None:
        """If every mask has the weight 2ⁿ·c, the factor c, which turns an overlap into a score."""
        return None

    def could_draw(self, settings: Settings) -> bool:
        """Say whether settings from a file are ones that :meth:`draw` can give."""
        return True

    def untwirled(self, settings: Settings) -> IntArray:
        """Return, for each random setting, the wires whose bits its ``z`` never flips."""
        return 0 * settings.strings()[2]

    def complete_set(self, settings: Settings) -> IntArray | None:
        """Return the index of each shot's basis, if all of its bases were run and none drawn."""
        return None

    @property
    def frames(self) -> ComplexArray | None:
        """The frame that all its settings share, as :attr:`Settings.frames` holds it."""
        return None

    def network(self, layout: Layout) -> Network:
        """Return the gates that read its settings."""
        return layout.phases(self.num_qubits)

    def width(self, layout: Layout) -> int:
        """Count the qubits of its circuits, ancillas included."""
        return self.network(layout).width

    def check(self, layout: Layout) -> None:
        """Refuse a layout that has no gates for its settings."""
        return

    def channel(self, layout: Layout, rates: Rates) -> ModelledChannel:
        """Return what noise at these rates does to its outcomes."""
        frame = None if self.frames is None else self.frames[0]
        return layout.channel(self.network(layout), rates, frame)

    def corrupt(
        self, snapshots: Snapshots, channel: ModelledChannel, rng: np.random.Generator
    ) -> None:
        """Add simulated noise to outcomes, in place."""
        channel.strike(snapshots, rng)

    def sampler(
        self, state: State, repeats: float
    ) -> tuple[Callable[[Settings, int], IntArray], int]:
        """Return what draws outcomes from a state in their frame, and its settings per chunk."""
        return state.sample, state.chunk_size(repeats)

    def missing_shots(self, shots: int) -> str:
        """Return the warning for a stratum that has one setting, and under two shots of it."""
        return (
            f"a circuit that is needed has {shots} shots, so the whole range of what it measures "
            "is in the error bar. Run it too."
        )

    def score(self, quantity: Quantity, channel: Channel | None) -> "Score":
        """Return how its snapshots are scored for ``quantity``, with ``channel`` undone."""
        if isinstance(quantity, Combination):
            return CombinedScore(self, quantity, channel)
        return self._score(quantity, channel)

    def _score(self, quantity: Quantity, channel: Channel | None) -> "Score":
        """Do the same for one target or one Pauli sum."""
        return GeneralScore(self, quantity, channel)

    def apply(
        self,
        channel: Channel | None,
        vector: ComplexArray,
        snapshots: Snapshots,
        weights: FloatArray,
    ) -> ComplexArray:
        """Return ρ̂·vector, for the traceless part of ρ̂ that these weighted snapshots give.

        That is Σ V†·diag(f)·V·vector, where f is a setting's histogram through the inverse.
        """
        settings, counts = snapshots.settings, snapshots.histograms(weights)
        inverse = Inverse(self, channel)
        if inverse.uniform:
            excess = len(vector) * counts - counts.sum(axis=1, keepdims=True)
            filtered = inverse.overlap_scale * excess
        else:
            spectra = walsh.transform(counts) * inverse.all_weights(settings)
            filtered = walsh.transform(spectra) / len(vector)
        return rotated_back(rotations(vector, settings) * filtered, settings)


class Score(ABC):
    """Scores one stratum's snapshots for one quantity, and knows how those scores spread.

    A new kind needs only :meth:`table`. The rest has defaults, which it may sharpen.
    """

    own_mean: float | None = None
    """The known mean of the control variate, the score that the target itself would get, if any."""
    slow: bool = False
    """Whether a setting costs so much more than a shot that a fast path should repeat it."""
    probe_settings = 500
    """How many settings show the effect of mitigation well enough."""
    terms: Sequence[tuple[float, "Score"]] = ()
    """The weights and the scores that it is the sum of, if it is one."""

    def __init__(self, stratum: Stratum, quantity: Quantity, channel: Channel | None) -> None:
        self.stratum, self.quantity, self.channel = stratum, quantity, channel
        self.inverse = Inverse(stratum, channel)

    # Scoring

    @abstractmethod
    def table(self, settings: Settings, control: bool = False) -> Table:
        """Prepare to score outcomes of ``settings``, with own scores if ``control`` is set."""

    def chunk_size(self, repeats: float, control: bool) -> int:
        """Return how many settings of ``repeats`` shots to put in one table. By default, all."""
        return 1 << 30

    def check(self) -> None:
        """Refuse, before any shot is spent, to score in a way that is past a limit."""
        return

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        """Return the weighted sum of the shots' scores for each word of a Pauli sum on its own."""
        settings = snapshots.settings
        starts, found = pauli.measured(x, z, settings.words, settings.num_qubits)
        masks = found[:, :-2].copy()
        means = pauli.parity_sums(settings.offsets, snapshots.outcomes, weights, starts, masks)
        values = found[:, -1] * self.inverse.weights(settings, starts, masks) * means
        return np.bincount(found[:, -2], values, len(x)).astype(float)

    # How the scores spread, as far as that is known before any shot

    @cached_property
    def spread(self) -> float:
        """The standard deviation of one score without noise.

        It is 0 if the stratum is not needed, and infinite if it misses part of the quantity.
        """
        return float(np.sqrt(self._power(None)))

    def moments(self, fidelities: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance of one score without noise, at each fidelity."""
        return 0 * fidelities, np.full_like(fidelities, self.spread**2)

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
        """Mitigation's factor on a state's mean square score, less the fully mixed state's."""
        return self.gain**2

    @cached_property
    def extremes(self) -> Extremes:
        """How far the scores can lie from those that were seen."""
        return Extremes(self._usual_step())

    @property
    def largest(self) -> float:
        """A number that no score exceeds, for bounds that hold at any number of shots."""
        return np.inf

    @property
    def _largest_gain(self) -> float:
        return 1.0 if self.channel is None else self.channel.largest_gain

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        """Say what ``num_settings`` random settings are too few to show."""
        return Shortfall()

    def scored_words(self, num_settings: int) -> ScoredWords | None:
        """Return its part of a Pauli sum. With ``None``, its allowances cancel against no other."""
        return None

    def _usual_step(self) -> float:
        return 2 * min(self.spread, self.quantity.largest_step)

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


class GeneralScore(Score):
    """A target or a Pauli sum scores itself, from the weights of any stratum."""

    quantity: Target | PauliSum

    def table(self, settings: Settings, control: bool = False) -> Table:
        return self.quantity.table(settings, self.inverse, control)

    def chunk_size(self, repeats: float, control: bool) -> int:
        return self.quantity.chunk_size(repeats, self.inverse, control)

    def check(self) -> None:
        if isinstance(self.quantity, Target):
            self.quantity.check_inverse(self.inverse)


class NoScore(Score):
    """The score of a stratum that is not needed (``spread=0``), or that cannot serve (infinite)."""

    def __init__(self, stratum: Stratum, quantity: Quantity, spread: float) -> None:
        super().__init__(stratum, quantity, None)
        self.spread = spread

    def table(self, settings: Settings, control: bool = False) -> Table:
        return Table(lambda outcomes: np.zeros(len(outcomes)))


class CombinedScore(Score):
    """A weighted sum of quantities, scored part by part.

    The parts share snapshots, so bounds on their spreads add linearly.
    """

    quantity: Combination

    def __init__(self, stratum: Stratum, quantity: Combination, channel: Channel | None) -> None:
        super().__init__(stratum, quantity.without_constant, channel)
        self._parts = [stratum.score(part, channel) for part in self.quantity.parts]
        self.terms = list(zip(self.quantity.weights.tolist(), self._parts, strict=True))
        # The overlaps of orthogonal states with a random one hardly go together.
        self._uncorrelated = isinstance(quantity, Subspace) and self.inverse.flat
        self.slow = any(part.slow for part in self._parts)
        self.probe_settings = min(part.probe_settings for part in self._parts)

    def table(self, settings: Settings, control: bool = False) -> Table:
        tables, weights = [part.table(settings) for part in self._parts], self.quantity.weights
        return Table(lambda outcomes: weights @ [table.scores(outcomes) for table in tables])

    def chunk_size(self, repeats: float, control: bool) -> int:
        return min(part.chunk_size(repeats, False) for part in self._parts)

    def check(self) -> None:
        for part in self._parts:
            part.check()

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        # One stratum reads a word in one way, whichever part it is scoring.
        return self._parts[-1].pauli_expectations(x, z, snapshots, weights)

    @cached_property
    def spread(self) -> float:
        spreads = [part.spread for part in self._parts]
        return float(
            np.linalg.norm(spreads) if self._uncorrelated else self.quantity.sizes @ spreads
        )

    @cached_property
    def gain(self) -> float:
        return max(part.gain for part in self._parts)

    @cached_property
    def extremes(self) -> Extremes:
        each, weights = [part.extremes for part in self._parts], self.quantity.weights
        steps = float(self.quantity.sizes @ [part.step for part in each])
        step = max(self._usual_step(), min(steps, 2 * self.quantity.largest_step))
        least = float(weights @ [part.least for part in each]) if (weights > 0).all() else -np.inf
        ranges = [part.mean_range for part in each if part.mean_range]
        mean_range = self.quantity.range_of(ranges) if len(ranges) == len(each) else None
        return Extremes(step, least, mean_range)

    @property
    def largest(self) -> float:
        return sum(w * (p.largest if w > 0 else p.extremes.least) for w, p in self.terms if w)

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        each = [part.shortfall(num_settings, wires) for part in self._parts]
        added, floor = (self.quantity.sizes @ np.sqrt([(s.added, s.floor) for s in each])) ** 2
        return Shortfall(added, floor, next((part.warning for part in each if part.warning), None))
