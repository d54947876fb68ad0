"""Strata of one fixed setting, each of which reads a group of commuting Pauli words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_espovm._circuits.channel import Channel, ModelledChannel
from pl_espovm._circuits.fixed import FixedNetwork, are_gates, mapped
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.packing import as_keys, pack
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import groups
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.computational import FixedSetting

_PLAIN = np.empty((0, 2))
_FEW_VALUES, _VALUES_AT_ONCE = 1 << 14, 1 << 20


class Basis(FixedSetting):
    """The setting of one commuting group. Its outcomes may be sums of the bits that were read."""

    def bits_read(self, outcomes: IntArray) -> IntArray:
        """Return the packed bits that the wires gave for each outcome."""
        return outcomes

    def wires_read(self, masks: IntArray) -> IntArray:
        """Return, for each mask of an outcome, the wires whose bits have the same parity."""
        return masks


@dataclass(frozen=True, eq=False)
class LocalBasis(Basis):
    """Each wire is read in its letter, with no two-qubit gate."""

    kind = "local basis"

    letters: str

    def __post_init__(self) -> None:
        fits = isinstance(self.letters, str) and len(self.letters) == self.num_qubits
        require(fits and not self.letters.strip("XYZ"), "a basis is not one letter for each wire")

    @cached_property
    def words(self) -> IntArray:
        letters = np.frombuffer(self.letters.encode(), np.uint8)[None]
        h, s = pack(letters == ord("Z")), pack(letters == ord("Y"))
        return Settings.local(h, s, 0 * s, self.num_qubits, np.arange(2)).words


@dataclass(frozen=True, eq=False)
class EntangledBasis(Basis):
    """The wires are read after ``gates``, which are rows ``(kind, first wire, second wire)``."""

    kind = "entangled basis"

    gates: IntArray

    def __post_init__(self) -> None:
        require(are_gates(self.gates, self.num_qubits), "the gates of a basis are malformed")

    @cached_property
    def _network(self) -> FixedNetwork:
        return FixedNetwork(self.gates, self.num_qubits)

    @cached_property
    def words(self) -> IntArray:
        return self._network.words

    def network(self, layout: Layout) -> Network:
        return self._network

    def bits_read(self, outcomes: IntArray) -> IntArray:
        return mapped(outcomes, self._network.to_bits)

    def wires_read(self, masks: IntArray) -> IntArray:
        return mapped(masks, self._network.to_masks)

    def corrupt(
        self, snapshots: Snapshots, channel: ModelledChannel, rng: np.random.Generator
    ) -> None:
        channel.gates_only().strike(snapshots, rng)
        bits = self.bits_read(snapshots.outcomes)
        channel.misread(bits, rng)
        snapshots.outcomes[:] = mapped(bits, self._network.to_outcomes)


class Reader:
    """Reads some Pauli words, given as masks, from the outcomes of a basis, with noise undone.

    Faults of the gates damp a mask by a factor. Readout errors are undone on the bits as read.
    """

    def __init__(self, basis: Basis, masks: IntArray, channel: Channel | None) -> None:
        self._basis, self._masks, self._signs = basis, masks, _PLAIN
        self._gains = np.ones(len(masks))
        if channel is None:
            return
        if (gates := channel.gates_only()).num_noisy_slots:
            setting = Settings(basis.num_qubits, basis.words, np.arange(2))
            self._gains = gates.gains(setting, np.array([0, len(masks)]), masks)
        if channel.readout.any():
            self._masks = basis.wires_read(masks)
            self._signs = channel.unbiased_signs()[::-1].copy()

    def values(self, outcomes: IntArray) -> FloatArray:
        """Return the value of each mask in each outcome, shape ``(outcomes, masks)``."""
        bits = self._basis.bits_read(outcomes) if len(self._signs) else outcomes
        return groups.readings(self._masks, bits, self._signs, self._gains)

    def _distinct(self, outcomes: IntArray) -> tuple[IntArray, list[IntArray]]:
        """Return each outcome's index among the distinct ones, and those in chunks."""
        _, first, which = np.unique(as_keys(outcomes), return_index=True, return_inverse=True)
        chunks = 1 + len(first) * len(self._masks) // _VALUES_AT_ONCE
        return which, np.array_split(outcomes[first], chunks)

    def sums(self, outcomes: IntArray, coefficients: FloatArray) -> FloatArray:
        """Return ``values(outcomes) @ coefficients``, in little memory."""
        if len(outcomes) * len(self._masks) <= _FEW_VALUES:
            return self.values(outcomes) @ coefficients
        which, chunks = self._distinct(outcomes)
        return np.concatenate([self.values(chunk) @ coefficients for chunk in chunks])[which]

    def means(self, outcomes: IntArray, weights: FloatArray) -> FloatArray:
        """Return ``weights @ values(outcomes)``, in little memory."""
        which, chunks = self._distinct(outcomes)
        totals = np.array_split(np.bincount(which, weights), len(chunks))
        return np.sum([w @ self.values(c) for w, c in zip(totals, chunks, strict=True)], axis=0)

    @property
    def squares(self) -> FloatArray:
        """The mean square of each mask's value on the fully mixed state."""
        return self._products(np.square(self._signs).mean(axis=1), self._gains**2)

    @property
    def largest(self) -> FloatArray:
        """The largest size of each mask's value."""
        return self._products(np.abs(self._signs).max(axis=1), self._gains)

    def _products(self, factors: FloatArray, gains: FloatArray) -> FloatArray:
        """Return each mask's gain times the factors of its wires."""
        zero = np.zeros((1, self._masks.shape[1]), np.int64)
        return groups.readings(self._masks, zero, factors[:, None].repeat(2, axis=1), gains)[0]
