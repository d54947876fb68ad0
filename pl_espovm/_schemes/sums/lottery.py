"""Commuting groups drawn at random, for a sum with more groups than the shots can cover."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.packing import all_ones, num_words, random_strings, weight
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.allowances import ScoredWords
from pl_espovm._schemes.stratum import Score, Stratum
from pl_espovm._schemes.sums.group_bases import LocalBasis
from pl_espovm._schemes.sums.words import Words, members_of, unit

_SETTINGS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Lottery(Stratum):
    """Each setting is one of ``bases``, with random flips of its bits. ``tickets`` are the odds."""

    kind = "lottery"

    bases: tuple[LocalBasis, ...]
    tickets: IntArray

    def __post_init__(self) -> None:
        n, tickets = self.num_qubits, self.tickets
        fits = all(isinstance(basis, LocalBasis) and basis.num_qubits == n for basis in self.bases)
        fits &= isinstance(tickets, np.ndarray) and tickets.shape == (len(self.bases),) != (0,)
        require(fits and tickets.min() > 0, "the bases of its lottery are malformed")
        require(len(self._places) == len(self.bases), "its lottery has a basis twice")

    @cached_property
    def chances(self) -> FloatArray:
        return self.tickets / self.tickets.sum(dtype=float)

    @cached_property
    def _places(self) -> dict[bytes, int]:
        return {basis.words.tobytes(): k for k, basis in enumerate(self.bases)}

    def drawn(self, settings: Settings) -> IntArray:
        """Return the index of each setting's basis, or -1 for none."""
        words, width = settings.words.copy(), num_words(self.num_qubits)
        words[:, 2 * width : 3 * width] = 0
        return np.array([self._places.get(row.tobytes(), -1) for row in words], np.int64)

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        n, width, count = self.num_qubits, num_words(self.num_qubits), len(offsets) - 1
        which = rng.choice(len(self.bases), count, p=self.chances)
        words = np.vstack([basis.words for basis in self.bases])[which]
        words[:, 2 * width : 3 * width] = random_strings(rng, count, all_ones(n))
        return Settings(n, words, offsets)

    def could_draw(self, settings: Settings) -> bool:
        inside = not (settings.strings()[2] & ~all_ones(self.num_qubits)).any()
        return inside and settings.frames is None and bool((self.drawn(settings) >= 0).all())

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        """Return 1: its score divides by each word's chance, which a mask alone does not show."""
        return masks.any(axis=1).astype(float)

    def network(self, layout: Layout) -> Network:
        return layout.local()


class LotteryScore(Score):
    """A word that no fixed basis reads scores its sign over its chance. ``left`` lists them."""

    stratum: Lottery
    quantity: PauliSum

    def __init__(
        self, lottery: Lottery, quantity: PauliSum, channel: Channel | None, left: IntArray
    ) -> None:
        super().__init__(lottery, quantity, channel)
        words = Words(quantity.num_qubits, quantity.x[left], quantity.z[left])
        self._left, self._members = left, members_of(lottery.bases, words)
        self._chances = self._members.by_word(lottery.chances[self._members.bases])

    @cached_property
    def spread(self) -> float:
        sizes, read, scale = self.quantity.sizes[self._left], self._chances > 0, unit(self.quantity)
        if sizes[~read].any():
            return np.inf
        return scale * float(np.linalg.norm(sizes[read] / scale / np.sqrt(self._chances[read])))

    @property
    def largest(self) -> float:
        words = self._members.words
        sizes = np.abs(self.quantity.values[self._left])[words] / self._chances[words]
        return self._largest_gain * float(self._members.by_basis(sizes).max())

    def chunk_size(self, repeats: float, control: bool) -> int:
        return _SETTINGS_AT_ONCE

    def _terms(self, settings: Settings) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
        """Return where each setting's words start, and their masks, indices and sign/chance."""
        members, drawn = self._members, self.stratum.drawn(settings)
        counts = np.diff(members.starts)[drawn]
        starts = np.append(0, np.cumsum(counts))
        entries = np.arange(starts[-1]) + np.repeat(members.starts[drawn] - starts[:-1], counts)
        masks, words = members.masks[entries], members.words[entries]
        flips = weight(masks & np.repeat(settings.strings()[2], counts, axis=0)) & 1
        values = (1 - 2 * flips) * members.signs[entries] / self._chances[words]
        return starts, masks, self._left[words], values

    def table(self, settings: Settings, control: bool = False) -> Table:
        starts, masks, words, values = self._terms(settings)
        values *= self.quantity.values[words]
        return self.inverse.table_of_terms(settings, starts, masks, values)

    def scored_words(self, num_settings: int) -> ScoredWords:
        words, left = self.quantity, self._left
        return ScoredWords(np.hstack([words.x[left], words.z[left]]), words.values[left])

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        """Return the means of the words left to it, else 0. The words must be the sum's own."""
        settings = snapshots.settings
        starts, masks, words, values = self._terms(settings)
        values *= pauli.parity_sums(settings.offsets, snapshots.outcomes, weights, starts, masks)
        values *= self.inverse.weights(settings, starts, masks)
        own = np.flatnonzero(x.any(axis=1) | z.any(axis=1))
        return np.bincount(own[words], values, len(x)).astype(float)
