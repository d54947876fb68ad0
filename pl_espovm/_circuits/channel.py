"""What noise does to the outcomes of a stratum's circuits, and the factors that undo it."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pl_espovm._circuits.network import Network
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.errors import LimitError, brief
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import faults, walsh
from pl_espovm._kernels.bits import FloatArray, IntArray

_LEAST_SURVIVAL = 1e-12
"""A certain fault is taken to be this far from certain, so that every number stays finite."""
_MOST_DECAY = 60.0
_EVENTS_AT_ONCE = 1 << 20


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
    """

    readout: FloatArray
    """``readout[i, b]`` is the probability that wire i is misread when it holds b."""
    num_slots: int
    """The number of gates and readings, from which the time to compute gains is estimated."""
    num_noisy_slots: int
    """How many of those can fail. With none, every gain is 1."""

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

    def __init__(self, network: Network, strengths: FloatArray, readout: FloatArray) -> None:
        self.network, self.strengths, self.readout = network, strengths, readout
        self.num_slots, self.num_noisy_slots = len(strengths), int(np.count_nonzero(strengths))

    @classmethod
    def of(cls, network: Network, rates: Rates, wires: Sequence[Hashable]) -> "ModelledChannel":
        """Put ``rates`` on the slots of ``network``. ``wires`` are the labels, for messages."""
        kind, _, _, i, j = network.slots.T
        rate = np.where((kind == faults.CZ) | (kind == faults.CNOT), rates.pairs[i, j], 0.0)
        rate = np.where(kind == faults.MEASURE, rates.readout.sum(axis=1)[i], rate)
        for slot in np.flatnonzero(np.isnan(rate))[:1]:
            raise LimitError(
                f"the calibration has no rate for the gate on wires {brief(wires[i[slot]])} and "
                f"{brief(wires[j[slot]])}. Calibrate with the wires, the layout and the "
                "ensemble that you measure with."
            )
        return cls(network, strength(rate), rates.readout)

    @property
    def largest_gain(self) -> float:
        return float(np.exp(min(self.strengths.sum(), _MOST_DECAY)))

    def gains(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        decays = np.empty(len(masks))
        for part, powers in self.network.runs(settings):
            own = starts[part.start : part.stop + 1]
            terms = slice(own[0], own[-1])
            decays[terms] = faults.decay(
                self.network.slots,
                powers,
                settings.num_qubits,
                self.strengths,
                own - own[0],
                masks[terms],
            )
        return np.exp(np.minimum(decays, _MOST_DECAY))

    def all_gains(self, settings: Settings) -> FloatArray:
        powers = self.network.powers(settings)
        rates = faults.flip_rates(self.network.slots, powers, settings.num_qubits, self.strengths)
        return np.exp(np.minimum(-walsh.transform(rates), _MOST_DECAY))

    def gates_only(self) -> "ModelledChannel":
        strengths = np.where(self.network.slots[:, 0] == faults.MEASURE, 0.0, self.strengths)
        return ModelledChannel(self.network, strengths, self.readout)

    def gate_gains(self, settings: Settings) -> FloatArray:
        strengths = self.gates_only().strengths
        decays = [(powers > 0) @ strengths for _, powers in self.network.runs(settings)]
        return np.exp(np.minimum(np.concatenate([np.zeros(0), *decays]), _MOST_DECAY))

    def misreadings(self, settings: Settings) -> Misreadings:
        powers, errors = self.network.powers(settings), self.readout.mean(axis=1)
        flips = faults.reading_flips(self.network.slots, powers, settings.num_qubits)
        return Misreadings(np.minimum(errors, (1 - _LEAST_SURVIVAL) / 2), flips)

    def strike(self, snapshots: Snapshots, rng: np.random.Generator) -> None:
        """Add the noise to the outcomes of random settings, in place."""
        # Two uniform Paulis in a row are one, so a slot's faults may be a Poisson process.
        settings, slots = snapshots.settings, self.network.slots
        window = max(1, int(_EVENTS_AT_ONCE / max(self.strengths.sum(), 1.0)))
        for part, powers in self.network.runs(settings):
            offsets = settings.offsets[part.start : part.stop + 1]
            for first in range(offsets[0], offsets[-1], window):
                last = min(first + window, offsets[-1])
                hit = np.repeat(np.arange(len(slots)), rng.poisson(self.strengths * (last - first)))
                shots = rng.integers(first, last, len(hit))
                events = np.stack([shots, hit, rng.integers(16, size=len(hit))], axis=1)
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


def signs_of(channel: Channel | None, num_qubits: int) -> FloatArray:
    """Return what each bit of each wire counts as, with a channel's readout errors undone."""
    return np.tile([1.0, -1.0], (num_qubits, 1)) if channel is None else channel.unbiased_signs()
