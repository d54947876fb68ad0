"""What noise does to the outcomes of a stratum's circuits, and the factors that undo it."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pl_espovm._circuits.excess import BOTH_FLIP, FaultyNetwork
from pl_espovm._circuits.network import Network
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.errors import LimitError, brief
from pl_espovm._core.packing import num_words, pack, unpack
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import faults, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray

_LEAST_SURVIVAL = 1e-12
"""A certain fault is taken to be this far from certain, so that every number stays finite."""
_MOST_DECAY = 60.0
_EVENTS_AT_ONCE = 1 << 20
_MOST_ORDER = 256

Scores = Callable[[IntArray], FloatArray]


def strength(rate: FloatArray) -> FloatArray:
    """Return θ with rate = 1 - e^(-θ). Strengths add where survival probabilities multiply."""
    return -np.log(np.maximum(1 - rate, _LEAST_SURVIVAL))


class Misreadings(NamedTuple):
    """Independent wrong readings of the wires, in some settings with a uniform ``z``."""

    errors: FloatArray
    """The chance that each wire is misread."""
    flips: IntArray
    """The bits of the outcome that this flips, shape ``(settings, n, words)``."""


class Channel(Protocol):
    """The noise of a stratum's circuits, as far as mitigation needs to know it.

    It is a random flip ξ of each outcome, which damps the parity on a mask a by λ(a) = E(-1)^(a·ξ).
    A *gain* is 1/λ. The damping may come from a model of the gates, or be measured.

    The random ``z`` of a setting flips every bit at random before it is read, so there only the
    mean of a wire's two readout errors counts. Computational-basis copies have no such twirl.

    Gains hold all of the noise. A score that is no sum over masks undoes gates that err uniformly
    and readings that err on their own, and leaves any *excess* over that to :meth:`undoing_excess`.
    """

    readout: FloatArray
    """``readout[i, b]`` is the probability that wire i is misread when it holds b."""
    num_slots: int
    """The number of gates and readings, from which the time to compute gains is estimated."""
    num_noisy_slots: int
    """How many of those can fail. With none, every gain is 1."""
    excess_size: float = 0.0
    """The sum of the sizes of the rates in the excess, over all slots."""

    @property
    def largest_gain(self) -> float:
        """A bound on 1/λ for any setting and mask."""

    def gains(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        """Return 1/λ for each mask. Setting k owns those from ``starts[k]`` to ``starts[k+1]``."""

    def all_gains(self, settings: Settings) -> FloatArray:
        """Return 1/λ for every mask, shape ``(settings, 2ⁿ)``."""

    def gates_only(self) -> "Channel":
        """Return the channel whose gains leave out the errors of readout."""

    def gate_gains(self, settings: Settings) -> FloatArray:
        """Return each setting's 1/λ from its gates, for a word that every one of them touches."""

    def misreadings(self, settings: Settings) -> Misreadings:
        """Return what the readout errors do to the outcomes of a network without ancillas."""

    def undoing_excess(self, scores: Scores, settings: Settings) -> Scores:
        """Return scores whose mean is that of ``scores`` as it would be without the excess."""
        return scores

    @property
    def twirled_gains(self) -> FloatArray:
        """Each wire's 1/λ from its own reading, in a setting with a uniform ``z``."""
        return 1 / np.maximum(1 - self.readout.sum(axis=1), _LEAST_SURVIVAL)

    def unbiased_signs(self) -> FloatArray:
        """Return u[wire, bit read], whose mean over readings is (-1) to the bit that was held."""
        up, down = self.readout.T
        contrast = np.maximum(1 - up - down, _LEAST_SURVIVAL)
        return (np.array([1.0, -1.0]) - (down - up)[:, None]) / contrast[:, None]


class ModelledChannel(Channel):
    """Independent Pauli faults on the slots of a network. They can be simulated, too."""

    def __init__(
        self,
        network: Network,
        strengths: FloatArray,
        readout: FloatArray,
        excess: FloatArray | None = None,
        unmoved: FloatArray | None = None,
    ) -> None:
        self._unmoved = unmoved
        self.network, self.strengths, self.readout = network, strengths, readout
        self._excess = np.zeros((len(strengths), 1)) if excess is None else excess
        self.excess_size = float(np.abs(self._excess[:, 1:]).sum())
        self.num_slots = len(strengths)
        self.num_noisy_slots = int(np.count_nonzero((strengths != 0) | self._excess.any(axis=1)))

    @classmethod
    def of(
        cls,
        network: Network,
        rates: Rates,
        wires: Sequence[Hashable],
        frame: ComplexArray | None = None,
    ) -> "ModelledChannel":
        """Put ``rates`` on ``network``, after a ``frame``. The labels ``wires`` are for errors."""
        excess = unmoved = None
        if rates.unmoved is not None:
            unmoved = FaultyNetwork(network, rates.unmoved).excess(frame)
        if rates.faults is not None:
            network = FaultyNetwork(network, rates.faults)
            excess = network.excess(frame)
        kind, _, _, i, j = network.slots.T
        rate = np.where((kind == faults.CZ) | (kind == faults.CNOT), rates.pairs[i, j], 0.0)
        rate = np.where(kind == faults.MEASURE, rates.readout.sum(axis=1)[i], rate)
        for slot in np.flatnonzero(np.isnan(rate))[:1]:
            raise LimitError(
                f"the calibration has no rate for the gate on wires {brief(wires[i[slot]])} and "
                f"{brief(wires[j[slot]])}. Calibrate with the wires, the layout and the "
                "ensemble that you measure with."
            )
        return cls(network, strength(rate), rates.readout, excess, unmoved)

    @cached_property
    def _rates(self) -> FloatArray:
        """The rate of each Pauli on each slot."""
        return self.strengths[:, None] * (1 / 16 - np.eye(16)[0]) + self._excess

    @cached_property
    def _decays(self) -> FloatArray:
        """What each slot adds to -log λ, for each pattern."""
        uniform = self.strengths[:, None] * (np.arange(16) > 0)
        return uniform - walsh.transform(self._excess.copy()) if self.excess_size else uniform

    @property
    def largest_gain(self) -> float:
        return float(
            np.exp(min(np.maximum(self.strengths, 0).sum() + 2 * self.excess_size, _MOST_DECAY))
        )

    def gains(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        decays = np.empty(len(masks))
        for part, powers in self.network.runs(settings):
            own = starts[part.start : part.stop + 1]
            terms = slice(own[0], own[-1])
            decays[terms] = faults.decay(
                self.network.slots,
                powers,
                settings.num_qubits,
                self._decays,
                own - own[0],
                masks[terms],
            )
        return np.exp(np.minimum(decays, _MOST_DECAY))

    def all_gains(self, settings: Settings) -> FloatArray:
        powers = self.network.powers(settings)
        rates = faults.flip_rates(self.network.slots, powers, settings.num_qubits, self._rates)
        return np.exp(np.minimum(-walsh.transform(rates), _MOST_DECAY))

    def gates_only(self) -> "ModelledChannel":
        strengths = np.where(self.network.slots[:, 0] == faults.MEASURE, 0.0, self.strengths)
        return ModelledChannel(self.network, strengths, self.readout, self._excess)

    def gate_gains(self, settings: Settings) -> FloatArray:
        strengths = self.gates_only().strengths
        decays = [(powers > 0) @ strengths for _, powers in self.network.runs(settings)]
        return np.exp(np.minimum(np.concatenate([np.zeros(0), *decays]), _MOST_DECAY))

    def misreadings(self, settings: Settings) -> Misreadings:
        powers, errors = self.network.powers(settings), self.readout.mean(axis=1)
        flips = faults.reading_flips(self.network.slots, powers, settings.num_qubits)
        return Misreadings(np.minimum(errors, (1 - _LEAST_SURVIVAL) / 2), flips)

    def undoing_excess(self, scores: Scores, settings: Settings) -> Scores:
        if not self.excess_size:
            return scores
        if self._unmoved is None:
            return _undoing(scores, *self.inverse_terms(settings))
        # New draws would change a mean by far more than the move does. So the fit keeps its own.
        scores = _undoing(scores, *self._drawn_terms(self._unmoved, settings))
        return _undoing(scores, *self._drawn_terms(self._excess - self._unmoved, settings, 1))

    def inverse_terms(
        self, settings: Settings, readings: bool = False
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        """Return each shot's weight as it was read, and its weight with the flip that follows.

        That undoes the excess, and with ``readings`` the mean error of each reading too.
        """
        rates = np.zeros((self.num_slots, 16)) + self._excess
        rates[:, 1] += readings * (self.network.slots[:, 0] == faults.MEASURE) * self.strengths / 2
        return self._drawn_terms(rates, settings)

    def _drawn_terms(
        self, rates: FloatArray, settings: Settings, stream: int = 0
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        # The draws follow from the settings, so that the same data always gives the same number.
        rng = np.random.default_rng(zlib.crc32(settings.words.tobytes(), stream))
        uniforms = rng.random((2, settings.num_shots + _MOST_ORDER))
        circuits = self.network.slots, self.network.powers(settings), settings.num_qubits
        return faults.inverse_terms(*circuits, rates, settings.offsets, uniforms)

    def trial_faults(
        self, others: Sequence["ModelledChannel"], settings: Settings, rng: np.random.Generator
    ) -> tuple[IntArray, FloatArray]:
        """Draw one fault for each shot. Return its flip, and its weight for each other channel.

        To first order, undoing that channel in place of this one moves a mean score by the mean of
        weight·(score - score after the flip).
        """
        changes = np.array([(other._rates - self._rates)[:, 1:].ravel() for other in others])
        odds = np.linalg.norm(changes, axis=0) + np.finfo(float).tiny
        picks = rng.choice(len(odds), settings.num_shots, p=(odds := odds / odds.sum()))
        events = np.stack([np.arange(len(picks)), picks // 15, picks % 15 + 1], axis=1)
        flips = np.zeros((len(picks), num_words(settings.num_qubits)), np.int64)
        for part, powers in self.network.runs(settings):
            offsets = settings.offsets[part.start : part.stop + 1]
            own = events[offsets[0] : offsets[-1]]
            faults.strike(self.network.slots, powers, settings.num_qubits, offsets, own, flips)
        return flips, changes[:, picks] / odds[picks]

    def strike(self, snapshots: Snapshots, rng: np.random.Generator) -> None:
        """Add the noise, but for the excess, to the outcomes of random settings, in place."""
        # Two uniform Paulis in a row are one, so a slot's faults may be a Poisson process.
        strengths = np.maximum(self.strengths, 0)
        self._strike(snapshots, rng, strengths, lambda count: rng.integers(16, size=count))

    def add_crosstalk(self, snapshots: Snapshots, rng: np.random.Generator) -> None:
        """Misread pairs of wires together, in place."""
        if self.excess_size:
            pairs = self.network.slots[:, 0] == faults.IDLE
            rates = pairs * np.maximum(self._excess[:, BOTH_FLIP], 0)
            self._strike(snapshots, rng, rates, lambda count: np.full(count, BOTH_FLIP))

    def _strike(
        self,
        snapshots: Snapshots,
        rng: np.random.Generator,
        rates: FloatArray,
        paulis: Callable[[int], IntArray],
    ) -> None:
        settings, slots = snapshots.settings, self.network.slots
        window = max(1, int(_EVENTS_AT_ONCE / max(rates.sum(), 1.0)))
        for part, powers in self.network.runs(settings):
            offsets = settings.offsets[part.start : part.stop + 1]
            for first in range(offsets[0], offsets[-1], window):
                last = min(first + window, offsets[-1])
                hit = np.repeat(np.arange(len(slots)), rng.poisson(rates * (last - first)))
                shots = rng.integers(first, last, len(hit))
                events = np.stack([shots, hit, paulis(len(hit))], axis=1)
                events = events[np.argsort(shots, kind="stable")]
                faults.strike(
                    slots, powers, settings.num_qubits, offsets, events, snapshots.outcomes
                )

    def misread(self, outcomes: IntArray, rng: np.random.Generator) -> None:
        """Add the readout errors to computational-basis outcomes, in place."""
        n = len(self.readout)
        for start in range(0, len(outcomes), _EVENTS_AT_ONCE // n):
            part = outcomes[start : start + _EVENTS_AT_ONCE // n]
            bits = unpack(part, n)
            part ^= pack(rng.random(bits.shape) < self.readout[np.arange(n), bits])


def _undoing(scores: Scores, first: FloatArray, drawn: FloatArray, flips: IntArray) -> Scores:
    return lambda outcomes: first * scores(outcomes) + drawn * scores(outcomes ^ flips)


def signs_of(channel: Channel | None, num_qubits: int) -> FloatArray:
    """Return what each bit of each wire counts as, with a channel's readout errors undone."""
    return np.tile([1.0, -1.0], (num_qubits, 1)) if channel is None else channel.unbiased_signs()
