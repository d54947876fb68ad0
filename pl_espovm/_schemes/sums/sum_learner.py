"""Fitting the shares and the split of commuting groups to the covariances that shots show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._schemes.sums.covariances import Covariances, DiagonalBlocks
from pl_espovm._schemes.sums.split import Split, blind_shares, hedged
from pl_espovm._schemes.sums.words import (
    Terms,
    leading_sum,
    unit,
    unit_squares,
)

_ROUNDS, _STEPS = 4, 8
_MEMORY = 0.75
"""What a shot still counts for one call later."""
_PILOT_SHARE, _PILOT_SHARE_PER_BASIS = 0.15, 0.01
_LEAST_PILOT_SHOTS, _MOST_PILOT_SHOTS = 10, 1000
"""For each basis, on average."""
_MOST_SPLITS = 8
"""So many sums get a split that is fitted to the covariances. The rest only move the shares."""
_MOST_LOSS = 1.5
"""The factor by which other sums may raise the variance of the leading one."""


@dataclass(frozen=True, eq=False)
class SplitScheme(Scheme):
    """A scheme whose strata share the words of a sum between them."""

    splits: Mapping[Quantity, Split] = field(default_factory=dict, compare=False)
    """The splits that were learnt. They serve one call of a QNode, and no file holds them."""


@dataclass(frozen=True, eq=False)
class SumLearner:
    """Fits a commuting scheme's shares and split, in turn, to the covariances seen so far."""

    blind: SplitScheme
    terms: Terms
    blocks: DiagonalBlocks
    seen: Covariances | None = None

    def pilot_shots(self, shots: int) -> int:
        count = len(self.blind.strata)
        pilot = int(shots * min(_PILOT_SHARE, _PILOT_SHARE_PER_BASIS * count))
        worthwhile = self.seen is None and pilot >= _LEAST_PILOT_SHOTS * count
        return min(pilot, _MOST_PILOT_SHOTS * count) * worthwhile

    def after(self, record: Record, same_call: bool) -> "SumLearner":
        seen = Covariances.of(self.blocks, record)
        if self.seen is not None:
            seen = seen.added_to(self.seen, 1.0 if same_call else _MEMORY)
        return replace(self, seen=seen)

    def scheme(
        self, quantities: Sequence[Quantity], sizes: Callable[[Scheme], Sequence[Size]]
    ) -> Scheme:
        sums = cast(Sequence[PauliSum], quantities)
        leader = leading_sum(sums) if len(sums) > 1 else None
        ranked = sorted(range(len(sums)), key=lambda k: (k != leader, -len(sums[k].x)))
        fitted = {k: sums[k] for k in sorted(ranked[:_MOST_SPLITS])}
        others = np.zeros(len(self.terms.words))
        for k in ranked[_MOST_SPLITS:]:
            np.add.at(others, self.terms.places[k], unit_squares(sums[k]))
        if leader is not None and self.seen is None:
            guarded = replace(self.blind, shares=self._blind_shares_for(sums[leader], leader))
            return replace(self, blind=guarded)._fitted(fitted, others, sizes)
        scheme = self._fitted(fitted, others, sizes)
        if leader is None:
            return scheme
        alone = self._fitted({leader: sums[leader]}, 0 * others, sizes)
        # Shares that hold the part p of the leader's own raise its variance by at most 1/p.
        most = _MOST_LOSS * self._variance(alone.splits[sums[leader]])
        for part in np.linspace(0, 1 / _MOST_LOSS, _ROUNDS + 1)[1:]:
            if self._variance(scheme.splits[sums[leader]]) <= most:
                break
            scheme = self._fitted(fitted, others, sizes, part * np.array(alone.shares))
        return scheme

    def _blind_shares_for(self, leader: PauliSum, index: int) -> tuple[float, ...]:
        """Return shares that read each of the leader's words at least half as often as its own.

        Before any shot, it is not known which of those words carry its variance.
        """
        members, places, shares = self.blocks.members, self.terms.places[index], self.blind.shares
        squares = np.bincount(places, unit_squares(leader), members.num_words)[members.words]
        both = np.array([shares, blind_shares(members, squares * self.blocks.squares, None)])
        now, alone = (members.by_word(each[members.bases])[places] for each in both)
        if (2 * now >= alone).all():
            return shares
        return tuple(([1 - 1 / _MOST_LOSS, 1 / _MOST_LOSS] @ both).tolist())

    def _fitted(
        self,
        sums: Mapping[int, PauliSum],
        others: FloatArray,
        sizes: Callable[[Scheme], Sequence[Size]],
        granted: FloatArray | float = 0.0,
    ) -> SplitScheme:
        """Return the scheme with the least variance of some sums, each in units of its Σc².

        ``others`` is the weight of each word in further sums, and ``granted`` are shares that have
        been given away.
        """

        def rounded(scheme: Scheme) -> FloatArray:
            counts = np.array([size.num_shots for size in sizes(scheme)])
            return counts / counts.sum()

        scheme, shares, members = self.blind, rounded(self.blind), self.blocks.members
        splits = [Split.by_shots(q, members, self.terms.places[k], shares) for k, q in sums.items()]
        if (seen := self.seen) is not None:
            parts = [split.coefficients / unit(split.quantity) for split in splits]
            reserve = np.sum([split.reserve for split in splits], axis=0)
            for _ in range(_ROUNDS):
                squares = others[members.words] * members.portions(shares) ** 2
                variances = reserve + sum(members.by_basis(c * seen.times(c)) for c in parts)
                variances += members.by_basis(squares * seen.diagonal)
                if not variances.any():
                    break
                guessed = sum(seen.guessed @ c**2 for c in parts) + seen.guessed @ squares
                wanted = np.maximum(hedged(np.sqrt(variances), guessed / variances.sum()), 1e-9)
                wanted = granted + (1 - np.sum(granted)) * wanted
                scheme = replace(scheme, shares=tuple(wanted.tolist()))
                shares = rounded(scheme)
                parts = [seen.improved(c, shares, _STEPS) for c in parts]
            splits = [
                replace(split, shares=shares, coefficients=c * unit(split.quantity))
                for split, c in zip(splits, parts, strict=True)
            ]
        return replace(scheme, splits=dict(zip(sums.values(), splits, strict=True)))

    def _variance(self, split: Split) -> float:
        """Return shots × the variance of a sum with this split, by the covariances seen."""
        seen, parts = cast(Covariances, self.seen), split.coefficients
        return float((split.members.by_basis(parts * seen.times(parts)) / split.shares).sum())
