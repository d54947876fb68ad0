"""Sharing out coefficients and shots by the covariances that earlier shots have shown."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._schemes.sums.covariances import Covariances, DiagonalBlocks
from pl_espovm._schemes.sums.shares import hedged
from pl_espovm._schemes.sums.split import Split
from pl_espovm._schemes.sums.words import Terms, unit

if TYPE_CHECKING:
    from pl_espovm._schemes.sums.commuting import CommutingScheme

_ROUNDS, _STEPS = 4, 8
_MEMORY = 0.75
"""What a shot still counts for one call later."""
_PILOT_SHARE, _PILOT_SHARE_PER_BASIS = 0.15, 0.01
_LEAST_PILOT_SHOTS, _MOST_PILOT_SHOTS = 10, 1000
"""For each basis, on average."""


@dataclass(frozen=True, eq=False)
class SumLearner:
    """The :class:`Learner` of a commuting scheme. It alternates between shares and split."""

    blind: "CommutingScheme"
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
        sums, members = cast(Sequence[PauliSum], quantities), self.blocks.members

        def rounded(scheme: Scheme) -> FloatArray:
            counts = np.array([size.num_shots for size in sizes(scheme)])
            return counts / counts.sum()

        scheme, shares = self.blind, rounded(self.blind)
        pairs = zip(sums, self.terms.places, strict=True)
        splits = [Split.by_shots(each, members, places, shares) for each, places in pairs]
        if (seen := self.seen) is not None:
            parts = [split.coefficients / unit(split.quantity) for split in splits]
            reserve = np.sum([split.reserve for split in splits], axis=0)
            for _ in range(_ROUNDS):
                variances = reserve + sum(members.by_basis(c * seen.times(c)) for c in parts)
                if not variances.any():
                    break
                doubt = sum(seen.guessed @ c**2 for c in parts) / variances.sum()
                wanted = np.maximum(hedged(np.sqrt(variances), doubt), 1e-9)
                scheme = replace(scheme, shares=tuple(wanted.tolist()))
                shares = rounded(scheme)
                parts = [seen.improved(c, shares, _STEPS) for c in parts]
            splits = [
                replace(split, shares=shares, coefficients=c * unit(split.quantity))
                for split, c in zip(splits, parts, strict=True)
            ]
        return replace(scheme, splits=dict(zip(sums, splits, strict=True)))
