"""The scheme that reads a Pauli sum in commuting groups, and learns how to weigh them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import Any, cast

import numpy as np
from scipy.sparse import csgraph

from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.fixed import MAX_FIXED_QUBITS
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.errors import LimitError
from pl_espovm._core.saved import require
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.learner import Learner
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.stratum import NoScore, Score, Stratum
from pl_espovm._schemes.sums.covariances import DiagonalBlocks
from pl_espovm._schemes.sums.group_bases import Basis, EntangledBasis, LocalBasis, Reader
from pl_espovm._schemes.sums.lottery import Lottery, LotteryScore
from pl_espovm._schemes.sums.split import BasisScore, Split, blind_shares
from pl_espovm._schemes.sums.sum_learner import SplitScheme, SumLearner
from pl_espovm._schemes.sums.words import (
    Members,
    Terms,
    entangled_bases,
    local_bases,
    members_of,
)

MAX_BASES = 50_000
_GOOD_LOTTERY = 40
"""The settings of a lottery that give it a good error bar."""
_TICKETS = 1 << 20


@dataclass(frozen=True, eq=False)
class CommutingScheme(SplitScheme):
    """Overlapping groups of commuting words. It measures any sum of words that its bases read.

    Each stratum is a basis, but the last may be a lottery, for the words that the others miss.
    """

    kind = "commuting"
    tailored = True

    def __post_init__(self) -> None:
        super().__post_init__()
        fits = all(isinstance(basis, Basis) for basis in self.bases) and min(self.shares) > 0
        require(fits and isinstance(self.splits, dict), "its strata are not commuting groups")

    def items(self) -> Iterator[tuple[str, Any]]:
        return (item for item in super().items() if item[0] != "splits")

    @property
    def lottery(self) -> Lottery | None:
        return last if isinstance(last := self.strata[-1], Lottery) else None

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        return cast(tuple[Basis, ...], self.strata[:-1] if self.lottery else self.strata)

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        sums = [quantity for quantity in goal.quantities if isinstance(quantity, PauliSum)]
        if len(sums) < len(goal.quantities) or not any(each.sizes.any() for each in sums):
            return
        terms, room = Terms.of(sums), goal.most_settings
        local, entangled = local_bases(terms.words, MAX_BASES), None
        if coupled := _couplings(goal):
            # Gates that do not even halve the groups gain little, and in some states they lose.
            most = len(local) // 2 if local and len(local) <= (room or MAX_BASES) else MAX_BASES
            entangled = entangled_bases(terms.words, most, coupled)
        for bases in filter(None, (local, entangled)):
            members = members_of(bases, terms.words)
            squares = terms.squares(sums)[members.words]
            if goal.rates is not None:
                readers = _readers(bases, members, goal.layout, goal.rates)
                squares *= DiagonalBlocks(members, readers).squares
                if not np.isfinite(squares).all():
                    raise LimitError(
                        "the noise in mitigate= damps the longest Pauli words too strongly to "
                        "invert. Check its rates, or leave those words out."
                    )
            if room is None or len(bases) <= room:
                yield cls(goal.layout, bases, tuple(blind_shares(members, squares, room).tolist()))
            elif bases is local:
                shares = blind_shares(members, squares, None)
                yield cls(goal.layout, *_with_lottery(local, shares, room))

    @property
    def description(self) -> str:
        kind = "" if isinstance(self.strata[0], EntangledBasis) else "qubit-wise "
        drawn = f" and a draw from {len(self.lottery.bases):,} more" if self.lottery else ""
        return f"{len(self.bases):,} {kind}commuting groups{drawn}"

    def blind_spot(self) -> str:
        return (
            "It reads only the Pauli words of its groups. Name this too in shadow(tailor_to=...), "
            "or collect a shadow that is not tailored."
        )

    def scores(self, quantity: Quantity, rates: Rates | None = None) -> list[Score]:
        if not isinstance(quantity, PauliSum):
            return [NoScore(stratum, quantity, np.inf) for stratum in self.strata]
        if (split := self.splits.get(quantity)) is None:
            terms, shares = Terms.of([quantity]), np.array(self.shares[: len(self.bases)])
            members = members_of(self.bases, terms.words)
            split = Split.by_shots(quantity, members, terms.places[0], shares)
        channel = _channels(self.layout, rates)
        scores: list[Score] = [
            BasisScore(basis, channel(basis), split, k) if spread else NoScore(basis, quantity, 0)
            for k, (basis, spread) in enumerate(zip(self.bases, split.spreads, strict=True))
        ]
        left = np.flatnonzero(split.members.by_word(split.portions)[split.places] == 0)
        if self.lottery:
            return [*scores, LotteryScore(self.lottery, quantity, channel(self.lottery), left)]
        if quantity.sizes[left].any():
            return [NoScore(basis, quantity, np.inf) for basis in self.bases]
        return scores

    def learner(self, quantities: Sequence[Quantity], rates: Rates | None) -> Learner | None:
        if self.lottery or len(self.bases) == 1:
            return None
        terms = Terms.of(cast(Sequence[PauliSum], quantities))
        members = members_of(self.bases, terms.words)
        readers = _readers(self.bases, members, self.layout, rates)
        return SumLearner(self, terms, DiagonalBlocks(members, readers))


def _channels(layout: Layout, rates: Rates | None) -> Callable[[Stratum], Channel | None]:
    """Return what gives a stratum's channel. Strata with one network share it."""
    if rates is None:
        return lambda stratum: None
    on_network = cache(lambda network: layout.channel(network, rates))
    return lambda stratum: on_network(stratum.network(layout))


def _readers(
    bases: Sequence[Basis], members: Members, layout: Layout, rates: Rates | None
) -> list[Reader]:
    channel, pairs = _channels(layout, rates), zip(bases, members.spans, strict=True)
    return [Reader(basis, members.masks[span], channel(basis)) for basis, span in pairs]


def _couplings(goal: Goal) -> bytes | None:
    """Return the matrix of the gates that cause no bias, if they connect all wires."""
    n, pairs = goal.layout.num_qubits, goal.layout.couplings
    if not (goal.two_qubit_gates and goal.gates_are_safe) or not 1 < n <= MAX_FIXED_QUBITS:
        return None
    matrix = ~np.eye(n, dtype=bool) if pairs is None else np.zeros((n, n), bool)
    for a, b in pairs or ():
        matrix[a, b] = matrix[b, a] = True
    if goal.rates is not None:
        matrix &= ~np.isnan(goal.rates.pairs)
    return matrix.tobytes() if csgraph.connected_components(matrix)[0] == 1 else None


def _with_lottery(
    bases: Sequence[LocalBasis], shares: FloatArray, room: int
) -> tuple[tuple[Stratum, ...], tuple[float, ...]]:
    """Keep the bases that deserve two of the ``room`` circuits, and put the rest in a lottery."""
    kept = shares * room >= 2
    fixed, drawn = (tuple(compress(bases, part)) for part in (kept, ~kept))
    rest = shares[~kept].sum()
    tickets = np.ceil(_TICKETS * shares[~kept] / rest).astype(np.int64)
    shares = np.append(shares[kept], max(rest, min(1.0, _GOOD_LOTTERY / room)))
    lottery = Lottery(bases[0].num_qubits, drawn, tickets)
    return (*fixed, lottery), tuple((shares / shares.sum()).tolist())
