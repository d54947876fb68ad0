"""Sums of Pauli words, each group of which one fixed setting reads."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from scipy.sparse import csgraph

from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.fixed import MAX_FIXED_QUBITS
from pl_espovm._circuits.network import Network
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.saved import require
from pl_espovm._quantities.base import Quantity
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.base import Goal, Scheme
from pl_espovm._schemes.learner import Learner
from pl_espovm._schemes.score import NoScore, Score
from pl_espovm._schemes.sums.bases import Basis, LocalBasis, Reader
from pl_espovm._schemes.sums.covariances import Blocks
from pl_espovm._schemes.sums.learner import SumLearner
from pl_espovm._schemes.sums.shares import blind_shares
from pl_espovm._schemes.sums.split import BasisScore, Split
from pl_espovm._schemes.sums.words import (
    Members,
    Terms,
    Words,
    entangled_bases,
    local_bases,
    members_of,
)

MAX_BASES = 50_000
_MOST_LEARNT_SUMS = 8


@dataclass(frozen=True, eq=False)
class CommutingScheme(Scheme):
    """Overlapping groups of commuting words. It measures any sum of words that its bases read."""

    kind = "commuting"
    tailored = True

    strata: tuple[Basis, ...]
    splits: Mapping[Quantity, Split] = field(default_factory=dict, compare=False)
    """The splits that were learnt. They serve one call of a QNode, and no file holds them."""

    def __post_init__(self) -> None:
        super().__post_init__()
        fits = all(isinstance(basis, Basis) for basis in self.strata) and min(self.shares) > 0
        require(fits and isinstance(self.splits, dict), "its strata are not commuting groups")

    def items(self) -> Iterator[tuple[str, Any]]:
        return (item for item in super().items() if item[0] != "splits")

    @classmethod
    def offers(cls, goal: Goal) -> Iterable[Scheme]:
        sums = [quantity for quantity in goal.quantities if isinstance(quantity, PauliSum)]
        if len(sums) < len(goal.quantities) or not any(each.sizes.any() for each in sums):
            return
        terms, most = Terms.of(sums), min(goal.most_settings or MAX_BASES, MAX_BASES)
        local, entangled = local_bases(terms.words, most), None
        if coupled := _couplings(goal):
            # Gates that do not even halve the groups gain little, and in some states they lose.
            entangled = entangled_bases(terms.words, len(local) // 2 if local else most, coupled)
        for bases in filter(None, (local, entangled)):
            blank = cls(goal.layout, bases, (1 / len(bases),) * len(bases))
            members = members_of(bases, terms.words)
            squares = terms.squares(sums)[members.words]
            if goal.rates is not None:
                squares *= Blocks(members, blank.readers(members, goal.rates)).squares
            shares = blind_shares(members, squares, goal.most_settings)
            yield replace(blank, shares=tuple(shares.tolist()))

    @property
    def description(self) -> str:
        local = isinstance(self.strata[0], LocalBasis)
        return f"tailored set of {len(self.strata):,} {'qubit-wise ' * local}commuting groups"

    def blind_spot(self) -> str:
        return (
            "It reads only the Pauli words of its groups. Name this too in shadow(tailor_to=...), "
            "or collect a shadow that is not tailored."
        )

    def _channels(self, rates: Rates | None) -> Callable[[Basis], Channel | None]:
        """Return what gives a basis's channel. Bases with one network share it."""
        known: dict[Network, Channel] = {}

        def channel(basis: Basis) -> Channel | None:
            if rates is None:
                return None
            if (network := basis.network(self.layout)) not in known:
                known[network] = basis.channel(self.layout, rates)
            return known[network]

        return channel

    def readers(self, members: Members, rates: Rates | None) -> list[Reader]:
        """Return what reads the members of each basis, mitigated if ``rates`` are given."""
        channel, pairs = self._channels(rates), zip(self.strata, members.spans, strict=True)
        return [Reader(basis, members.masks[span], channel(basis)) for basis, span in pairs]

    def _split(self, quantity: Quantity) -> Split | None:
        if quantity in self.splits or not isinstance(quantity, PauliSum):
            return self.splits.get(quantity)
        members = members_of(self.strata, Words.of(quantity))
        if quantity.sizes[np.bincount(members.words, minlength=members.num_words) == 0].any():
            return None
        places = np.arange(members.num_words)
        return Split.by_shots(quantity, members, places, np.array(self.shares))

    def scores(self, quantity: Quantity, rates: Rates | None = None) -> list[Score]:
        if (split := self._split(quantity)) is None:
            return [NoScore(basis, quantity, np.inf) for basis in self.strata]
        channel = self._channels(rates)
        return [
            BasisScore(basis, channel(basis), split, k) if spread else NoScore(basis, quantity, 0)
            for k, (basis, spread) in enumerate(zip(self.strata, split.spreads, strict=True))
        ]

    def variance(
        self,
        quantity: Quantity,
        rates: Rates | None = None,
        least_fidelity: float = 0.0,
        repeats: float = 1.0,
    ) -> float:
        if rates is not None or (split := self._split(quantity)) is None:
            return super().variance(quantity, rates, least_fidelity, repeats)
        return float((split.spreads**2 / split.shares).sum())

    def learner(self, quantities: Sequence[Quantity], rates: Rates | None) -> Learner | None:
        if len(self.strata) == 1 or len(quantities) > _MOST_LEARNT_SUMS:
            return None
        terms = Terms.of(cast(Sequence[PauliSum], quantities))
        members = members_of(self.strata, terms.words)
        return SumLearner(self, terms, Blocks(members, self.readers(members, rates)))


def _couplings(goal: Goal) -> bytes | None:
    """Return the matrix of the gates that may be used, if they connect all wires."""
    n, pairs = goal.layout.num_qubits, goal.layout.couplings
    if not goal.two_qubit_gates or not 1 < n <= MAX_FIXED_QUBITS:
        return None
    matrix = ~np.eye(n, dtype=bool) if pairs is None else np.zeros((n, n), bool)
    for a, b in pairs or ():
        matrix[a, b] = matrix[b, a] = True
    if goal.rates is not None:
        matrix &= ~np.isnan(goal.rates.pairs)
    return matrix.tobytes() if csgraph.connected_components(matrix)[0] == 1 else None
