"""What a QNode learns about its state from one call, or from a pilot, for the next."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

from pl_espovm._pennylane.grouping import Group
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.learner import Learner
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._schemes.sums.words import Words

Learners = dict[Hashable, Learner]

_MOST_LEARNERS = 16


def _question(group: Group) -> Hashable:
    """Return what stays the same while coefficients change, or ``None`` if nothing is learnt."""
    sums = [quantity for quantity in group.quantities.values() if isinstance(quantity, PauliSum)]
    if not group.occasion.only_estimates or len(sums) < len(group.quantities):
        return None
    return group.wires, tuple(map(Words.of, sums)), group.mitigate, group.occasion.gates_are_safe


class Lessons:
    """A learner for each question that the QNode has lately been asked.

    The shifted states of a gradient vary quite unlike the state itself, so they have their own.
    """

    def __init__(self) -> None:
        self.learners: Learners = {}
        """It is replaced and never changed, so that a call that fails can go back to it."""

    def recall(self, group: Group) -> Group:
        """Return the group with the strata that have been learnt about, if its shots suffice."""
        question = _question(group)
        known = self.learners.get((question, False)) or self.learners.get((question, True))
        if known is None or len(known.blind.strata) > (group.occasion.most_settings or 0):
            return group
        return replace(group, given=known.blind)

    def _learner(self, group: Group, shifted: bool) -> Learner | None:
        if (question := _question(group)) is None:
            return None
        known = self.learners.get((question, shifted))
        if known is not None and known.blind.strata == group.scheme.strata:
            return known
        rates = None if group.mitigate is None else group.mitigate._rates(group.wires)
        if new := group.scheme.learner(list(group.quantities.values()), rates):
            self._keep((question, shifted), new)
        return new

    def _keep(self, key: Hashable, learner: Learner) -> None:
        others = [item for item in self.learners.items() if item[0] != key]
        self.learners = dict([*others[1 - _MOST_LEARNERS :], (key, learner)])

    def pilot_shots(self, group: Group, shots: int) -> int:
        """Return how many of a call's shots to spend on a pilot."""
        learner = self._learner(group, shifted=False)
        return 0 if learner is None else learner.pilot_shots(shots)

    def informed(
        self, group: Group, shifted: bool, sizes: Callable[[Scheme], Sequence[Size]]
    ) -> Group:
        """Return the group with the shares and weights that earlier shots suggest."""
        if (learner := self._learner(group, shifted)) is None:
            return group
        return replace(group, given=learner.scheme(list(group.quantities.values()), sizes))

    def learning(
        self, group: Group, shifted: bool, records: Iterator[Record], heard: set[Hashable]
    ) -> Iterator[Record]:
        """Pass on records, and learn from each. ``heard`` notes the learners of one call."""
        key = _question(group), shifted
        for record in records:
            if learner := self._learner(group, shifted):
                self._keep(key, learner.after(record, same_call=key in heard))
                heard.add(key)
            yield record
