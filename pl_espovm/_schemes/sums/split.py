"""Sharing out the shots, and a sum's coefficients, between the bases that read its words.

Any split whose parts add up to the coefficients is unbiased, if it is fixed before the shots.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.allowances import Extremes, ScoredWords
from pl_espovm._schemes.stratum import Score
from pl_espovm._schemes.sums.group_bases import Basis, Reader
from pl_espovm._schemes.sums.words import Members, unit

_BLIND_ROUNDS = 12
_LEAST_SHARE = 0.01
"""In units of an equal share."""
_FEW_BASES = 3
_STEP = 2.0
"""An outcome that was never seen is taken to move a score by so many times √Σc²."""


def hedged(spreads: FloatArray, doubt: float = 1.0) -> FloatArray:
    """Return shares in proportion to the spreads, or nearer to equal if they are few and in doubt.

    In an eigenstate, two halves of a sum vary equally whatever their coefficients. Equal shares of
    a few bases lose little at worst, and wrong ones can lose much.
    """
    even = doubt * min(1.0, _FEW_BASES / len(spreads)) ** 2
    return (1 - even) * spreads / spreads.sum() + even / len(spreads)


def blind_shares(members: Members, squares: FloatArray, most_settings: int | None) -> FloatArray:
    """Return the best shares of the shots before any is taken, as if words were uncorrelated.

    ``squares`` holds each member's c² times its variance. If the shots suffice for only
    ``most_settings`` circuits, every basis gets at least one of them.
    """
    shares = np.ones(len(members.spans))
    least = max(_LEAST_SHARE / len(shares), 1 / (most_settings or np.inf))
    for _ in range(_BLIND_ROUNDS):
        wanted = hedged(np.sqrt(members.by_basis(squares * members.portions(shares) ** 2)))
        above = np.maximum(wanted - least, 0.0)
        shares = least + above * (1 - least * len(shares)) / (above.sum() or 1.0)
    return shares / shares.sum()


@dataclass(frozen=True, eq=False)
class Split:
    """The part of a sum that each entry of ``members`` measures, if the bases get ``shares``.

    The members may hold words of other sums too. ``places`` says which words are this sum's.
    """

    quantity: PauliSum
    members: Members
    places: IntArray
    shares: FloatArray
    coefficients: FloatArray

    @classmethod
    def by_shots(
        cls, quantity: PauliSum, members: Members, places: IntArray, shares: FloatArray
    ) -> "Split":
        """Give every shot that reads a word the same weight, the best for uncorrelated words."""
        values = np.bincount(places, quantity.values, members.num_words)
        parts = values[members.words] * members.portions(shares)
        return cls(quantity, members, places, shares, parts)

    @cached_property
    def portions(self) -> FloatArray:
        return self.members.portions(self.shares)

    @cached_property
    def reserve(self) -> FloatArray:
        """Each basis's extra variance over Σc², so that a trained coefficient of 0 gets shots."""
        members, scale = self.members, unit(self.quantity)
        lacking = (self.quantity.sizes / scale) ** 2 - (self.quantity.values / scale) ** 2
        owed = np.bincount(self.places, lacking, members.num_words)[members.words]
        return members.by_basis(owed * self.portions**2)

    @cached_property
    def spreads(self) -> FloatArray:
        """The standard deviation of each basis's score on the fully mixed state."""
        scale = unit(self.quantity)
        squares = self.members.by_basis(np.square(self.coefficients / scale))
        return scale * np.sqrt(squares + self.reserve)

    @cached_property
    def reaches(self) -> FloatArray:
        """The largest score that each basis can give without noise, Σ|c|."""
        return self.members.by_basis(np.abs(self.coefficients))

    @cached_property
    def steps(self) -> FloatArray:
        """How far an unseen outcome may move each basis's score, as far as an error bar must care.

        The variances that the bases show are right on average, and what they happen to miss is
        independent. So the allowances for it add in quadrature, and are scaled down to do so.
        Words may also all turn over at once, so at the least one such shot counts among all shots.
        """
        allowances = np.square(self.spreads / unit(self.quantity) / self.shares)
        usual = _STEP * self.spreads * np.sqrt(np.linalg.norm(allowances) / allowances.sum())
        return np.maximum(usual, 2 * self.reaches * self.shares)


class BasisScore(Score):
    """An outcome scores Σ c·(the word's value), over the basis's part of the coefficients."""

    stratum: Basis

    def __init__(self, basis: Basis, channel: Channel | None, split: Split, index: int) -> None:
        super().__init__(basis, split.quantity, channel)
        span, members = split.members.spans[index], split.members
        self.spread, reach = float(split.spreads[index]), float(split.reaches[index])
        self.extremes = Extremes(float(split.steps[index]), mean_range=(-reach, reach))
        self._masks, self._signs = members.masks[span], members.signs[span]
        self._coefficients, self._portions = split.coefficients[span], split.portions[span]
        self._words, self._places = members.words[span], split.places

    @cached_property
    def _reader(self) -> Reader:
        return Reader(self.stratum, self._masks, self.channel)

    def table(self, settings: Settings, control: bool = False) -> Table:
        reader, values = self._reader, self._coefficients * self._signs
        return Table(lambda outcomes: reader.sums(outcomes, values))

    @cached_property
    def gain(self) -> float:
        squares = np.square(self._coefficients / self.spread)
        return float(np.sqrt(1 + squares @ (self._reader.squares - 1)))

    @property
    def largest(self) -> float:
        return float(np.abs(self._coefficients) @ self._reader.largest)

    def scored_words(self, num_settings: int) -> ScoredWords:
        return ScoredWords(self._masks.repeat(2, axis=1), self._coefficients)

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        """Return this basis's portion of each word's mean. The words must be the sum's own."""
        means = self._reader.means(snapshots.outcomes, weights) * self._signs * self._portions
        values, totals = np.zeros(len(x)), np.bincount(self._words, means, self._places.max() + 1)
        values[x.any(axis=1) | z.any(axis=1)] = totals[self._places]
        return values
