"""The groups of release 0.2.0, by which the runs that it left in a checkpoint are found.

It put all Pauli sums in one group, or with a fidelity where a random state would lose little. It
learnt for at most eight sums, and gave tailored groups two-qubit gates on any device.
"""

from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

from pl_espovm._runs.design import Learners, Work, with_learnt_strata
from pl_espovm._runs.group import Group
from pl_espovm._runs.grouping import group_requests
from pl_espovm._runs.requests import known_wires
from pl_espovm._schemes.scheme import Goal

_MOST_LEARNT_SUMS = 8


class _OldGroup(Group):
    @cached_property
    def question(self) -> Hashable:
        return super().question if len(self.quantities) <= _MOST_LEARNT_SUMS else None

    def _goal(self) -> Goal:
        goal = super()._goal()
        return replace(goal, gates_are_safe=goal.gates_are_safe or _tailors(self))


def old_work(work: Work, learners: Learners) -> Work | None:
    """Return the work in that release's groups, or ``None`` if they are sure to be today's."""
    # A gradient's shifts may differ in their shots, and the groups must suit the one with fewest.
    sampled = [(tuple(groups), tape) for groups, tapes in work for tape in tapes if tape.shots]
    distinct = dict(sorted(sampled, key=lambda pair: -min(pair[1].shots)))
    if not any(map(_may_differ, distinct)):
        return None
    old = {groups: _old_groups(groups, tape, learners) for groups, tape in distinct.items()}
    return [(old.get(tuple(groups), ()), tapes) for groups, tapes in work]


def _tailors(group: Group) -> bool:
    return group.options.tailors or bool(group.tailored_to)


def _may_differ(groups: Sequence[Group]) -> bool:
    return any(
        len(groups) > 1 or len(group.quantities) > _MOST_LEARNT_SUMS or _tailors(group)
        for group in groups
        if group.has_sum and not group.capabilities.fast_path
    )


def _old_groups(groups: Sequence[Group], tape: Any, learners: Learners) -> list[Group]:
    if not _may_differ(groups):
        return list(groups)
    requests = dict(sorted(item for group in groups for item in group.requests.items()))
    options, capabilities = groups[0].options, groups[0].capabilities
    found = group_requests(requests, known_wires(tape, capabilities.wires), options, capabilities)
    old = (_OldGroup(*(getattr(group, field.name) for field in fields(group))) for group in found)
    return [with_learnt_strata(group.with_shots(min(tape.shots)), learners) for group in old]
