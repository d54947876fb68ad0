"""The scheme that reads a Pauli sum in commuting groups, and learns how to weigh them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import compress
from typing import Any, cast

import numpy as np
from scipy.sparse import csgraph

from pl_espovm._circuits.channel import Channel, ModelledChannel
from pl_espovm._circuits.fixed import MAX_FIXED_QUBITS
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.errors import LimitError
from pl_espovm._core.saved import require
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.learner import Learner
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._schemes.stratum import NoScore, Score, Stratum
from pl_espovm._schemes.sums.covariances import Covariances, DiagonalBlocks
from pl_espovm._schemes.sums.group_bases import Basis, EntangledBasis, LocalBasis, Reader
from pl_espovm._schemes.sums.lottery import Lottery, LotteryScore
from pl_espovm._schemes.sums.split import BasisScore, Split, blind_shares, hedged
from pl_espovm._schemes.sums.words import (
    Members,
    Terms,
    entangled_bases,
    leading_sum,
    local_bases,
    members_of,
    unit,
    unit_squares,
)

MAX_BASES = 50_000
_MOST_SPLITS = 8
"""So many sums get a split that is fitted to the covariances. The rest only move the shares."""
_MOST_LOSS = 1.5
"""The factor by which other sums may raise the variance of the leading one."""
_GOOD_LOTTERY = 40
"""The settings of a lottery that give it a good error bar."""
_TICKETS = 1 << 20
_ROUNDS, _STEPS = 4, 8
_MEMORY = 0.75
"""What a shot still counts for one call later."""
_PILOT_SHARE, _PILOT_SHARE_PER_BASIS = 0.15, 0.01
_LEAST_PILOT_SHOTS, _MOST_PILOT_SHOTS = 10, 1000
"""For each basis, on average."""


@dataclass(frozen=True, eq=False)
class CommutingScheme(Scheme):
    """Overlapping groups of commuting words. It measures any sum of words that its bases read.

    Each stratum is a basis, but the last may be a lottery, for the words that the others miss.
    """

    kind = "commuting"
    tailored = True

    splits: Mapping[Quantity, Split] = field(default_factory=dict, compare=False)
    """The splits that were learnt. They serve one call of a QNode, and no file holds them."""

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


@dataclass(frozen=True, eq=False)
class SumLearner:
    """Fits a commuting scheme's shares and split, in turn, to the covariances seen so far."""

    blind: CommutingScheme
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
    ) -> CommutingScheme:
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


def _channels(layout: Layout, rates: Rates | None) -> Callable[[Stratum], Channel | None]:
    """Return what gives a stratum's channel. Strata with one network share it."""
    if rates is None:
        return lambda stratum: None
    on_network = cache(lambda network: ModelledChannel.of(network, rates, layout.wires))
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
