"""Separate settings for each of several targets and observables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pl_espovm._circuits.noise import Rates
from pl_espovm._core.saved import require, same
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.choose import cost, tailor
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.stratum import NoScore, Score


@dataclass(frozen=True, eq=False)
class UnionScheme(Scheme):
    """The strata of all ``members``. A quantity is estimated from the one that suits it best."""

    kind = "union"
    tailored = True

    members: tuple[Scheme, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        strata = tuple(stratum for member in self.members for stratum in member.strata)
        require(same(strata, self.strata), "its strata are not those of its members")

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        sums = [quantity for quantity in goal.quantities if quantity.is_sum]
        asked = [[q] for q in goal.quantities if not q.is_sum] + [sums] * bool(sums)
        if len(asked) < 2:
            return
        room = goal.most_settings and max(1, goal.most_settings // len(asked))
        goals = [replace(goal, quantities=each, most_settings=room) for each in asked]
        members = tuple(map(tailor, goals))
        spreads = np.sqrt(
            [np.clip(cost(*pair), 1e-4, 1e8) for pair in zip(members, goals, strict=True)]
        )
        parts = zip(members, (spreads / spreads.sum()).tolist(), strict=True)
        shares = tuple(part * share for member, part in parts for share in member.shares)
        strata = tuple(stratum for member in members for stratum in member.strata)
        yield cls(goal.layout, strata, shares, members=members)

    @property
    def description(self) -> str:
        kinds = dict.fromkeys(member.description for member in self.members)
        return f"{len(self.members)} sets of settings ({'; '.join(kinds)})"

    def scores(self, quantity: Quantity, rates: Rates | None = None) -> list[Score]:
        # Judged without the noise, so that mitigation does not move a quantity to another member.
        best = min(self.members, key=lambda member: member.variance(quantity))
        return [
            score
            for member in self.members
            for score in (
                member.scores(quantity, rates)
                if member is best
                else [NoScore(stratum, quantity, 0.0) for stratum in member.strata]
            )
        ]
