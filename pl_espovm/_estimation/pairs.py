"""tr(ρσ) = Σ ⟨P⟩ᵨ⟨P⟩_σ/2ᵏ on k wires, from pairs of independent estimates of each word P.

The two of a pair come from different settings, or from different shots of one setting (Brydges and
others, arXiv:1806.05747). A purity is the case σ = ρ. Errors are the jackknife's, over settings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pl_espovm._estimation.links import Link
from pl_espovm._estimation.marginals import Marginal
from pl_espovm._estimation.moments import Moments, errors_of_mean
from pl_espovm._kernels.bits import FloatArray, IntArray

ENOUGH_HITS = 10
_SETTING_STEP = 4.0
"""A rare setting moves a fidelity's score by about 2, and enters each pair from both sides."""
_SHOT_STEP = 2.0


@dataclass(frozen=True, eq=False)
class Expansion:
    """An estimate, and what each independent setting adds to its error, to first order.

    Estimates from the same data can then be combined with their correlations.
    """

    value: float
    errors: dict[Marginal, FloatArray] = field(default_factory=dict)
    floor: float = 0.0
    """The least that the variance from ``errors`` may be."""
    unseen: float = 0.0
    """The variance that is allowed for what the data cannot show."""

    def __add__(self, other: "Expansion") -> "Expansion":
        errors = self.errors | {k: self.errors.get(k, 0) + v for k, v in other.errors.items()}
        totals = self.floor + other.floor, self.unseen + other.unseen
        return Expansion(self.value + other.value, errors, *totals)

    def __mul__(self, factor: float) -> "Expansion":
        errors = {part: factor * own for part, own in self.errors.items()}
        return Expansion(
            factor * self.value, errors, factor**2 * self.floor, factor**2 * self.unseen
        )

    def moments(self, links: Sequence["Linked"] = ()) -> Moments:
        """Return the estimate with its error bar. Linked settings count as one."""
        errors = dict(self.errors)
        for left, right, link in links:
            if left is not right and left in errors and right in errors:
                theirs = errors.pop(right)
                errors[left] = np.append(errors[left], np.delete(theirs, link.right))
                errors[left][link.left] += theirs[link.right]
        random, fixed = (
            sum(
                (Moments.of_errors(own) for k, own in errors.items() if k.varies is kind), Moments()
            )
            for kind in (True, False)
        )
        random = replace(random, variance=np.maximum(random.variance, self.floor))
        return random + fixed + Moments(self.value, self.unseen)


class Linked(NamedTuple):
    """Two marginals, and the settings of theirs that go together."""

    left: Marginal
    right: Marginal
    link: Link


def _products(part: Marginal, table: FloatArray) -> FloatArray:
    return np.concatenate([each.against(table) for _, each in part.estimates_by_run()])


def _with_twins(left: Marginal, right: Marginal, rows: IntArray, twins: IntArray) -> FloatArray:
    """Return the product of the estimates of each pair of equal settings, word by word."""
    values = left.read(rows).values
    return values * (values if right is left else right.read(twins).values)


def _both_sides(linked: Linked) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each side's settings times the other's mean, and the products of linked settings."""
    left, right, link = linked
    if left is right:
        both = [
            (each.against(left.means), np.einsum("sa,sa->s", each.values, each.values))
            for _, each in left.estimates_by_run()
        ]
        mine, own = np.concatenate(both, axis=1)
        return mine, mine, own
    own = np.zeros(len(link.left))
    for run in left.runs(len(own)):
        own[run] = _with_twins(left, right, link.left[run], link.right[run]).sum(axis=1)
    return _products(left, right.means), _products(right, left.means), own


def between_settings(linked: Linked) -> Expansion:
    """Average the product of two marginals' estimates over all pairs of unlinked settings."""
    left, right, link = linked
    link = link if link.equal else Link.aligned(0)
    mine, theirs, own = _both_sides(Linked(left, right, link))
    shares = left.weights[link.left] * right.weights[link.right]
    value = (left.weights @ mine - shares @ own) / (1 - shares.sum())

    def errors(part: Marginal, rows: IntArray, products: FloatArray, lost: FloatArray) -> Expansion:
        products = products.copy()
        # Two linked settings make one pair, which has no spread.
        leverage = len(part) / (len(part) - 2) if len(part) > 2 else np.nan
        products[rows] = (products[rows] - lost * own) / (1 - lost)
        return Expansion(0.0, {part: errors_of_mean(products, part.weights) * leverage})

    total = Expansion(float(value)) + errors(left, link.left, mine, right.weights[link.right])
    total += errors(right, link.right, theirs, left.weights[link.left])
    return total * (1 / left.size)


def allowance_between(left: Sequence[Marginal], right: Sequence[Marginal]) -> Expansion:
    """Return the variance to allow for words and scores too rare to be seen in two settings."""
    floor = 0.0
    if left and left[0].varies:
        # A word counts only once two settings have measured it. A pure state may lie in 2ᵏ of the
        # rarest words, and the spread cannot show pairs that never came.
        mine, theirs = (side[0].draws / side[0].rarity for side in (left, right))
        floor = 2 / max(left[0].size * mine * theirs, 2)
    unseen = 0.0
    for part in (*left, *right):
        step = _SETTING_STEP if part.varies else _SHOT_STEP
        if part.cuts_blocks:  # Then a few words are the whole of the purity, and each hit tells.
            step = max(step, min(2 * part.rarity / part.size, len(part) / 2))
        unseen += Moments.of_unseen(step, part.draws).variance / 2
    return Expansion(0.0, floor=floor, unseen=unseen)


def within_settings(linked: Linked, side_by_side: bool) -> Expansion:
    """Average over the linked settings the product of different shots' estimates.

    With ``side_by_side``, a shot is not paired with the other side's shot of the same number.
    """
    left, right, link = linked
    mine, theirs = left.shots[link.left], right.shots[link.right]
    pairs = mine * theirs - side_by_side * np.minimum(mine, theirs)
    rows, twins, products = link.left[pairs > 0], link.right[pairs > 0], (mine * theirs)[pairs > 0]
    pairs, sums = pairs[pairs > 0], np.empty(len(rows))
    for run in left.runs(len(rows)):
        words = _with_twins(left, right, rows[run], twins[run]) * left.read_chances(rows[run])
        sums[run] = products[run] * words.sum(axis=1)
        if side_by_side:
            sums[run] -= left.coincident(rows[run], right, twins[run])
    values, weights = sums / pairs / left.size, np.sqrt(pairs) / np.sqrt(pairs).sum()
    errors = np.zeros(len(left))
    errors[rows] = errors_of_mean(values, weights)
    floor = _mixed_within(left, weights, pairs)
    unseen = rare_settings(left, len(rows), float(np.ptp(values)))
    unseen += Moments.of_unseen(_SHOT_STEP, int(left.shots[rows].sum())).variance
    return Expansion(float(weights @ values), {left: errors}, floor, unseen)


def _mixed_within(part: Marginal, weights: FloatArray, pairs: IntArray) -> float:
    """Return the variance of pairs of shots on the mixed state, whose collisions may be unseen."""
    return min(part.power(1) * float(np.square(weights) @ (1 / pairs)), 1.0)


def familiarity(part: Marginal, count: int) -> float:
    """Return what an allowance for the rarest word is divided by, after ``count`` settings."""
    hits = count / part.rarity
    return 1 + (2 * hits / ENOUGH_HITS) ** 2


def rare_settings(part: Marginal, count: int, largest: float = 0.0) -> float:
    """Allow for settings that would have read a rare word which the state holds.

    Such a word comes on top of a setting's others, which moved one value by ``largest``.
    """
    word = part.rarity / part.size
    step = (word + largest * max(0.0, 1 - 1 / word)) / familiarity(part, count)
    return min(Moments.of_unseen(min(step, count), count).variance, 1.0)


def _pairs_of_shots(linked: Linked) -> IntArray:
    mine, theirs = linked.left.shots[linked.link.left], linked.right.shots[linked.link.right]
    return mine * theirs - np.minimum(mine, theirs)


def can_pair_shots(linked: Linked) -> bool:
    """Say whether both sides have several shots of the same settings of one ensemble."""
    alike = linked.link.equal and np.array_equal(linked.left.chances, linked.right.chances)
    return bool(alike and np.count_nonzero(_pairs_of_shots(linked)) > 1)


def prefers_within(linked: Linked) -> bool:
    """Say whether pairs of shots are predicted to spread less than pairs of settings.

    The prediction is for a purity halfway between the extremes, on a logarithmic scale. It uses no
    outcome, so the choice biases nothing.
    """
    if not can_pair_shots(linked):
        return False
    (left, right, _), pairs = linked, _pairs_of_shots(linked)
    count = np.count_nonzero(pairs)
    of_a_setting, word = left.rarity / left.size**2, left.size**-1.5
    within = of_a_setting / count + 2 * left.power(1) / pairs.sum()
    mine, theirs = (1 / side.offsets[-1] + word / len(side) for side in (left, right))
    between = 2 * of_a_setting * (1 / len(left) + 1 / len(right))
    return bool(within < between + 2 * left.power(2) * mine * theirs)


def with_known(parts: Sequence[Marginal], table: FloatArray) -> Expansion:
    """Return tr(ρσ) for a σ whose ⟨P⟩ are the exact ``table``."""
    size, largest = parts[0].size, np.abs(table[1:]).max()
    total = Expansion(1 / size)
    for part in parts:
        values = _products(part, table) / size
        unseen = largest**2 * rare_settings(part, part.draws, float(np.ptp(values)))
        unseen += Moments.of_unseen(largest, part.num_shots).variance
        errors = {part: errors_of_mean(values, part.weights)}
        total += Expansion(float(part.weights @ values), errors, unseen=unseen)
    return total
