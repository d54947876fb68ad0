"""The distributions that settings are drawn from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_espovm._core.packing import num_words, pack, random_strings, unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels.bits import FloatArray, IntArray, clear_later_edges

KINDS = ("complex", "real", "clifford")

_DRAW_ROWS = 1 << 14


@dataclass(frozen=True)
class Ensemble:
    """Random settings on wires that are cut, from the first, into independent blocks.

    One complex or real block is the paper's scheme. It is *stratified*: its computational-basis
    copies are a sample of their own. With several blocks, each is instead in the computational
    basis with probability ``z_probability``. A Clifford block needs neither.
    """

    kind: str
    num_qubits: int
    block_size: int
    z_probability: float = 0.0

    @property
    def one_block(self) -> bool:
        return self.block_size == self.num_qubits

    @property
    def stratified(self) -> bool:
        return self.one_block and self.kind != "clifford"

    @cached_property
    def block_of(self) -> IntArray:
        """The block of each wire."""
        return np.arange(self.num_qubits) // self.block_size

    @cached_property
    def chances(self) -> FloatArray:
        """Pr[a block measures a given Pauli word on it], for words with X or Y and words without.

        The shape is ``(blocks, 2)``. A real block never measures an odd number of Y.
        """
        dimensions = 2.0 ** np.bincount(self.block_of)
        if self.kind == "clifford":
            return np.stack([1 / (dimensions + 1)] * 2, axis=1)
        equatorial = (1 - self.z_probability) * (2 if self.kind == "real" else 1) / dimensions
        return np.stack([equatorial, np.full_like(equatorial, self.z_probability)], axis=1)

    @property
    def overlap_scale(self) -> float:
        """The factor c/2ⁿ that turns 2ⁿ|⟨φ|σ⟩|² - 1 into a score, for one block."""
        return float(2.0**-self.num_qubits / self.chances[0, 0])

    @cached_property
    def free_bits(self) -> IntArray:
        """The bits of a setting, other than ``h``, that the ensemble may set."""
        n = self.num_qubits
        matrix = (self.block_of[:, None] == self.block_of).astype(np.uint8)
        np.fill_diagonal(matrix, 2 if self.kind == "real" else 3)
        return Settings.from_matrices(np.zeros((1, n), np.uint8), matrix[None]).words[0]

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        """Draw one setting for each run of shots in ``offsets``."""
        words = random_strings(rng, len(offsets) - 1, self.free_bits)
        if not self.stratified:
            width = num_words(self.num_qubits)
            for start in range(0, len(words), _DRAW_ROWS):
                rows = words[start : start + _DRAW_ROWS]
                rows[:, :width] = self._draw_h(rng, len(rows))
                rows[:, width : 2 * width] &= ~rows[:, :width]
            clear_later_edges(words, self.num_qubits)
        return Settings(self.num_qubits, words, offsets)

    def _draw_h(self, rng: np.random.Generator, count: int) -> IntArray:
        if self.kind != "clifford":
            blocks = rng.random((count, len(self.chances))) < self.z_probability
            return pack(blocks[:, self.block_of])
        # In row echelon form, a pivot with m - 1 later wires has 2^m choices and a non-pivot has
        # one, whatever the other wires do. So the uniform basis has independent pivots.
        ends = np.cumsum(np.bincount(self.block_of))[self.block_of]
        choices = 2.0 ** (ends - np.arange(self.num_qubits))
        return pack(rng.random((count, self.num_qubits)) < 1 / (1 + choices))

    def could_draw(self, settings: Settings) -> bool:
        """Say whether every setting is one that :meth:`draw` can give."""
        n, width = self.num_qubits, num_words(self.num_qubits)
        for part in settings.slices(_DRAW_ROWS):
            words = settings.words[part]
            h = unpack(words[:, :width], n)
            if self.kind != "clifford":
                h = h[:, self.block_of * self.block_size] * (not self.stratified)
            allowed = words & self.free_bits
            allowed[:, :width] = pack(h)
            allowed[:, width : 2 * width] &= ~allowed[:, :width]
            if not self.stratified:
                clear_later_edges(allowed, n)
            if not np.array_equal(allowed, words):
                return False
        return True
