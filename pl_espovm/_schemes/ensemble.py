"""What the paper's ensembles share: independent random settings on blocks of wires."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.errors import brief, is_integer
from pl_espovm._core.packing import num_words, pack, random_strings, unpack
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray, clear_later_edges
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.ensemble_scores import ensemble_score
from pl_espovm._schemes.scheme import Goal, Scheme, Stratum
from pl_espovm._schemes.score import Score

_DRAW_ROWS = 1 << 14
_LARGEST_AUTO_BLOCK = 8


@dataclass(frozen=True, eq=False)
class Ensemble(Stratum):
    """Settings with a uniform A on each block. The wires are cut into blocks from the first."""

    block_size: int
    real: bool = False
    """Whether the diagonal of A is even, so that no word with an odd number of Y is measured."""

    has_h: ClassVar[bool] = True
    """Whether ``h`` may hold a wire. If not, the diagonal of a quantity needs another stratum."""

    def __post_init__(self) -> None:
        fits = is_integer(self.block_size) and 1 <= self.block_size <= self.num_qubits
        require(fits, f"its block size is {brief(self.block_size)}")

    @property
    @abstractmethod
    def chances(self) -> FloatArray:
        """Pr[a block measures a given Pauli word on it], for words with X or Y and words without.

        The shape is ``(blocks, 2)``.
        """

    @abstractmethod
    def _draw_h(self, rng: np.random.Generator, count: int) -> ByteArray:
        """Draw the masks ``h``, shape ``(count, n)``."""

    def _nearest_h(self, h: ByteArray) -> ByteArray:
        """Return ``h`` if it can be drawn, and otherwise some other mask."""
        return h

    def overlap_moments(self, p2: float, p3: float) -> tuple[float, float]:
        """Return the second and third moments of 2ⁿ|⟨φ|σ⟩|² over uniform φ, for one block.

        ``p2`` and ``p3`` are Σ|σₓ|⁴ and Σ|σₓ|⁶. These are the paper's Lemmas 1 and 2.
        """
        if self.real:
            return 3 - 2 * p2, 15 - 30 * p2 + 16 * p3
        return 2 - p2, 6 - 9 * p2 + 4 * p3

    @property
    def one_block(self) -> bool:
        return self.block_size == self.num_qubits

    @cached_property
    def block_of(self) -> IntArray:
        """The block of each wire."""
        return np.arange(self.num_qubits) // self.block_size

    @property
    def dimensions(self) -> FloatArray:
        """2 to the size of each block."""
        return np.exp2(np.bincount(self.block_of), dtype=np.float64)

    @property
    def overlap_scale(self) -> float | None:
        return float(2.0**-self.num_qubits / self.chances[0, 0]) if self.one_block else None

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        chances, block_of = self.chances, self.block_of[::-1].copy()
        factors = np.divide(1, chances, out=np.zeros_like(chances), where=chances > 0)
        return pauli.block_products(settings.words, starts, masks, block_of, factors)

    def network(self, layout: Layout) -> Network:
        return layout.phases(self.block_size)

    def width(self, layout: Layout) -> int:
        return self.num_qubits + layout.ancillas(self.block_size)

    def check(self, layout: Layout) -> None:
        layout.check_blocks(self.block_size)

    def score(self, quantity: Quantity, channel: Channel | None) -> Score:
        return ensemble_score(self, quantity, channel)

    @cached_property
    def _free_bits(self) -> IntArray:
        """The bits of a setting, other than ``h``, that the ensemble may set."""
        matrix = (self.block_of[:, None] == self.block_of).astype(np.uint8)
        np.fill_diagonal(matrix, 2 if self.real else 3)
        h = np.zeros((1, self.num_qubits), np.uint8)
        return Settings.from_matrices(h, matrix[None]).words[0]

    def _put_h(self, words: IntArray, h: ByteArray) -> None:
        """Write ``h`` into rows of words, and clear what its wires may not have."""
        width = num_words(self.num_qubits)
        words[:, :width] = pack(h)
        words[:, width : 2 * width] &= ~words[:, :width]
        clear_later_edges(words, self.num_qubits)

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        words = random_strings(rng, len(offsets) - 1, self._free_bits)
        for start in range(0, len(words) * self.has_h, _DRAW_ROWS):
            rows = words[start : start + _DRAW_ROWS]
            self._put_h(rows, self._draw_h(rng, len(rows)))
        return Settings(self.num_qubits, words, offsets)

    def could_draw(self, settings: Settings) -> bool:
        for part in settings.slices(_DRAW_ROWS):
            words = settings.words[part]
            allowed = words & self._free_bits
            if self.has_h:
                h = unpack(settings[part].strings()[0], self.num_qubits)
                self._put_h(allowed, self._nearest_h(h))
            if not np.array_equal(allowed, words):
                return False
        return settings.frames is None


class EnsembleScheme(Scheme):
    """An ensemble, and after it the computational basis if it needs that."""

    round_variance: ClassVar[float]
    """For any state, the variance of one copy in each stratum is at most this times tr(O₀²)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        first = self.strata[0]
        fits = isinstance(first, Ensemble) and len(self.strata) == 2 - first.has_h
        require(fits, "its strata are not those of an ensemble")

    @property
    def ensemble(self) -> Ensemble:
        return self.strata[0]  # type: ignore[return-value]

    @property
    def traits(self) -> dict[str, Any]:
        sizes = {"block_size": self.ensemble.block_size}
        return super().traits | sizes | {"z_fraction": float(self.ensemble.chances[0, 1])}

    def blind_spot(self) -> str:
        return (
            "Real settings miss whatever is complex or whose phases are being trained, and "
            "z_fraction=0 misses Z. Use ensemble='complex' and z_fraction='auto'."
        )

    @staticmethod
    def block_sizes(goal: Goal) -> Iterable[int]:
        """Return the sizes of block that are worth comparing."""
        n = goal.layout.num_qubits
        if goal.block_size is not None:
            return [min(goal.block_size, n)]
        if goal.open_ended or not all(quantity.is_sum for quantity in goal.quantities):
            return [n]
        return [n, *range(1, min(n, _LARGEST_AUTO_BLOCK + 1))]
