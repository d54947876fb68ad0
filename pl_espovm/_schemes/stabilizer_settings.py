"""Pauli settings for a stabilizer target, with no two-qubit gate.

F is the mean of ⟨S⟩ over the target's group (Flammia and Liu, arXiv:1104.4695). One setting reads a
whole subgroup, such as the Z half of GHZ's. The other elements are drawn at random.
"""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pl_espovm._circuits.channel import Channel, ModelledChannel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.frames import inverted, onto_z
from pl_espovm._core.packing import (
    all_ones,
    nonzero_strings,
    num_words,
    random_strings,
    unpack,
    weight,
)
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.stabilizer_target import StabilizerTarget
from pl_espovm._schemes.allowances import Extremes
from pl_espovm._schemes.framed_basis import FramedBasis, as_stabilizer
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.stratum import NoScore, Score, Stratum
from pl_espovm._states.stabilizer_group import Generators

_DRAW_ROWS = 1 << 14
_GAIN_SETTINGS = 512
_AXES = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
"""Z, X and Y."""


@dataclass(frozen=True, eq=False)
class Elements(Stratum):
    """Random elements of a stabilizer group, outside the subgroup that one setting reads.

    The generators are the rows of ``x`` and ``z``, of which the first ``rank`` are outside it.
    Each wire is read in the element's letter, and a setting's ``marks`` say which wires have one.
    """

    kind = "stabilizer elements"

    x: IntArray
    z: IntArray
    rank: int

    def __post_init__(self) -> None:
        n = self.num_qubits
        shaped = all(a.shape == (n, num_words(n)) and a.dtype == np.int64 for a in (self.x, self.z))
        fits = shaped and not ((self.x | self.z) & ~all_ones(n)).any() and 0 <= self.rank <= n
        require(fits, "its generators are malformed")

    @property
    def share(self) -> float:
        """The part of the group that it covers."""
        return 1 - 2.0**-self.rank

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        n, count, ones = self.num_qubits, len(offsets) - 1, all_ones(self.num_qubits)
        group = Generators(n, self.x, self.z, np.zeros(n, np.int64))
        x, z = np.zeros((2, count, len(ones)), np.int64)
        for start in range(0, count, _DRAW_ROWS):
            rows = slice(start, min(start + _DRAW_ROWS, count))
            chosen = unpack(random_strings(rng, rows.stop - start, ones), n).copy()
            if self.rank:  # Else the subgroup is the whole group, and these settings weigh nothing.
                outside = nonzero_strings(rng, len(chosen), all_ones(self.rank))
                chosen[:, : self.rank] = unpack(outside, self.rank)
            found = group.products(chosen)
            x[rows], z[rows] = found.x, found.z
        flips = random_strings(rng, count, ones) & (x | z)
        return replace(Settings.local(ones & ~x, x & z, flips, n, offsets), marks=x | z)

    def could_draw(self, settings: Settings) -> bool:
        if settings.marks is None or settings.frames is not None:
            return False
        (x, z), flips, n = _words(settings), settings.strings()[2], self.num_qubits
        plain = Settings.local(all_ones(n) & ~x, x & z, flips & settings.marks, n, settings.offsets)
        return np.array_equal(plain.words, settings.words)

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        drawn = np.repeat(_marks(settings), np.diff(starts), axis=0)
        return (masks == drawn).all(axis=1) * (self.share * 2.0**self.num_qubits)

    def network(self, layout: Layout) -> Network:
        return layout.local()

    def untwirled(self, settings: Settings) -> IntArray:
        return all_ones(self.num_qubits) & ~_marks(settings)

    def corrupt(
        self, snapshots: Snapshots, channel: ModelledChannel, rng: np.random.Generator
    ) -> None:
        """A wire outside the element is not twirled, so its two readout errors count apart."""
        apart = snapshots.outcomes.copy()
        channel.strike(snapshots, rng)
        if np.ptp(channel.readout, axis=1).any():
            # A stream of its own leaves the scored bits of a seed as they are without this step.
            channel.misread(apart, np.random.default_rng(copy.deepcopy(rng).integers(1 << 62)))
            wires = self.untwirled(snapshots.settings)[snapshots.settings.owners]
            snapshots.outcomes[:] = snapshots.outcomes & ~wires | apart & wires

    def _score(self, quantity: Quantity, channel: Channel | None) -> Score:
        target = as_stabilizer(quantity)
        if target is None or not target.generators.expectations(self.x, self.z).all():
            return NoScore(self, quantity, np.inf)
        return _ElementScore(self, target, channel) if self.rank else NoScore(self, quantity, 0.0)


def _marks(settings: Settings) -> IntArray:
    return settings.strings()[0] if settings.marks is None else settings.marks


def _words(settings: Settings) -> tuple[IntArray, IntArray]:
    """Return the X and Z parts of the element that each setting was drawn for."""
    (h, s, _), marks = settings.strings(), _marks(settings)
    return marks & ~h, marks & (h | s)


class _ElementScore(Score):
    """A shot scores the share of the group, times +1 if the element reads as on the target."""

    stratum: Elements
    quantity: StabilizerTarget

    def __init__(
        self, stratum: Elements, target: StabilizerTarget, channel: Channel | None
    ) -> None:
        super().__init__(stratum, target, channel)
        self.spread = self.own_mean = stratum.share

    def chunk_size(self, repeats: float, control: bool) -> int:
        n = self.stratum.num_qubits
        return chunk_size(100 + 10 * n + n * num_words(n) + 10 * repeats)

    def _gains(self, settings: Settings) -> FloatArray:
        if self.channel is None:
            return np.ones(len(settings))
        if self.channel.excess_size:
            return self.channel.gains(settings, np.arange(len(settings) + 1), _marks(settings))
        read = unpack(_marks(settings), settings.num_qubits)
        return np.minimum(
            np.exp(read @ np.log(self.channel.twirled_gains)), self.channel.largest_gain
        )

    def table(self, settings: Settings, control: bool = False) -> Table:
        signs = self.quantity.generators.expectations(*_words(settings))
        owners, share = settings.owners, self.stratum.share
        values = (share * signs * self._gains(settings))[owners]
        marks, flips = _marks(settings)[owners], settings.strings()[2][owners]

        def scores(outcomes: IntArray) -> FloatArray:
            return values * (1.0 - 2 * (weight((outcomes ^ flips) & marks) & 1))

        return Table(scores, np.full(len(settings), share))

    @cached_property
    def gain(self) -> float:
        settings = self.stratum.draw(np.random.default_rng(0), np.arange(_GAIN_SETTINGS + 1))
        return float(np.sqrt(np.square(self._gains(settings)).mean()))

    def moments(self, fidelities: FloatArray) -> tuple[FloatArray, FloatArray]:
        share = self.stratum.share
        return share * fidelities, share**2 * (1 - fidelities**2)

    @cached_property
    def extremes(self) -> Extremes:
        share, gain = self.stratum.share, self._largest_gain
        return Extremes(self._usual_step(), least=-share * gain, setting_mean=share)


def _shared_frame(generators: Generators) -> ComplexArray:
    """Return the Clifford frame whose computational basis reads many elements at once.

    Two single-wire Paulis multiply to an element if they anticommute with the same generators. So
    each wire takes the letter that is an element itself, or that most others pair up with.
    """
    x, z = (unpack(part, generators.num_qubits).T for part in (generators.x, generators.z))
    syndromes = [[row.tobytes() for row in wire] for wire in zip(x, z, x ^ z, strict=True)]
    partners = Counter(syndrome for wire in syndromes for syndrome in set(wire))
    partners[bytes(generators.num_qubits)] = generators.num_qubits + 1
    letters = [np.argmax([partners[syndrome] for syndrome in wire]) for wire in syndromes]
    return np.array([onto_z(axis) for axis in _AXES[letters]])


class StabilizerScheme(Scheme):
    """Random elements of a target's group, and one setting for a subgroup."""

    kind = "pauli"
    tailored = True
    serves_others = False

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        first = as_stabilizer(goal.parts[0]) if goal.parts else None
        if first is None:
            return
        n, frame = first.num_qubits, _shared_frame(first.generators)
        rotated = first.generators.in_frame(frame)
        group = rotated.reduced.in_frame(inverted(frame))
        strata = Elements(n, group.x, group.z, rotated.x_rank), FramedBasis(n, frame)
        yield cls(goal.layout, strata, (0.5, 0.5)).balanced(goal)

    @property
    def description(self) -> str:
        return "Pauli settings from the target's stabilizers"

    def blind_spot(self) -> str:
        return (
            "They measure fidelities to states with the same stabilizers, and a few Pauli words. "
            "Name it in shadow(tailor_to=[...]), or collect with a plain shadow()."
        )
