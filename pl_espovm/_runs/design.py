"""Deciding what a call measures: which settings, with how many shots, on which states.

Nothing here draws a random number, changes a learner or touches a device. So a call, its gradient,
``plan`` and ``shadow_tapes`` can all ask, and get the same answer.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pl_espovm._circuits.routes import Pairs
from pl_espovm._core.errors import check_circuit_count
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._runs.group import Group
from pl_espovm._schemes.controls import Controls
from pl_espovm._schemes.equal_shots import aligned
from pl_espovm._schemes.learner import Learner
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._schemes.twirled_shots import control_circuits

Work = Sequence[tuple[Sequence[Group], Sequence[Any]]]
"""Groups, each time with the tapes to measure for them: one for a value, or a gradient's shifts."""
Learners = Mapping[tuple[Hashable, bool], Learner]
"""Keyed by a group's question, and by whether the states are shifted, as those vary differently."""


@dataclass(frozen=True, eq=False)
class Draw:
    """One set of settings to be drawn for a group, and the tapes that are all measured in it."""

    group: Group
    tapes: Sequence[Any]
    entry: int
    """Which entry of the tapes' shot vector it serves."""
    shifted: bool
    scheme: Scheme
    """The group's scheme, with the shares and weights that earlier shots suggest."""
    sizes: Sequence[Size]
    control_shots: int = 0
    """Those of the controls, which all of the tapes share."""
    step: int | None = None
    """Each circuit's shots are rounded to a multiple of this, so that draws can share a job."""

    @property
    def shots(self) -> int:
        """The shots of each tape, without the controls."""
        return sum(size.num_shots for size in self.sizes)

    @property
    def total_shots(self) -> int:
        """The shots of all its tapes and of the controls."""
        return len(self.tapes) * self.shots + self.control_shots

    @property
    def rounded_sizes(self) -> Sequence[Size]:
        return self.sizes if self.step is None else aligned(self.scheme, self.sizes, self.step)

    @property
    def num_circuits(self) -> int:
        """The circuits that its settings make on all its tapes."""
        return len(self.tapes) * sum(size.num_settings for size in self.rounded_sizes) + len(
            self._controls
        )

    @property
    def _controls(self) -> list[int]:
        """The shots of each circuit of the controls."""
        if not self.control_shots:
            return []
        capabilities = self.group.capabilities
        each = 1 if capabilities.fast_path else self.rounded_sizes[0].each
        return control_circuits(self.control_shots, each, capabilities.least_shots)

    @property
    def _joined(self) -> Pairs:
        """The pairs of measured wires that a gate of the preparation joins."""
        index = {wire: k for k, wire in enumerate(self.scheme.wires)}
        ends = ([index.get(wire, -1) for wire in op.wires] for op in self.tapes[0].operations)
        return tuple({(min(own), max(own)): 0 for own in ends if len(own) == 2 and min(own) >= 0})

    @property
    def is_learnt(self) -> bool:
        return self.scheme is not self.group.scheme

    @cached_property
    def estimators(self) -> dict[int, Estimator]:
        """One for each of the group's quantities."""
        group = replace(self.group, given=self.scheme) if self.is_learnt else self.group
        return group.estimators

    def estimators_on(self, record: Record) -> dict[int, Estimator]:
        """The same for one of its records, whose controls may show the noise to undo."""
        return {place: estimator.on(record) for place, estimator in self.estimators.items()}

    def plan(self, rng: np.random.Generator) -> Plan:
        """Draw the settings, and any controls."""
        plan = Plan.draw(self.scheme, self.rounded_sizes, rng)
        if not self.control_shots:
            return plan
        return replace(plan, controls=Controls.draw(self.scheme, self._controls, self._joined, rng))


def design(work: Work, learners: Learners | None, pilots: Sequence[Draw] = ()) -> list[Draw]:
    """Return the draws that spend the tapes' shots, less what ``pilots`` have spent of them.

    Tapes of one gradient that have equal shots share a draw, so the settings' own noise cancels.
    With no ``learners`` at all, each group keeps its scheme as it was chosen.
    """
    spent = {(pilot.group, pilot.tapes[0], 0): pilot.shots for pilot in pilots}
    draws = []
    for groups, tapes in work:
        alike: dict[Any, list[Any]] = {}
        for tape in tapes:
            alike.setdefault(tape.shots, []).append(tape)
        for group in groups:
            for shot_vector, own in alike.items():
                for entry, shots in enumerate(shot_vector):
                    left = shots - spent.get((group, own[0], entry), 0)
                    draws.append(_draw(group, own, entry, len(tapes) > 1, left, learners))
    draws = _with_common_step(draws)
    check_circuit_count(sum(d.num_circuits for d in draws if not d.group.capabilities.fast_path))
    return draws


def design_pilots(work: Work, learners: Learners) -> list[Draw]:
    """Return a small first draw for each group whose learner wants one.

    Gradients get none, and nor do groups with controls, which are promised to be one job.
    """
    pilots: dict[Group, Draw] = {}
    for groups, tapes in work:
        for group in groups if len(tapes) == 1 and tapes[0].shots else ():
            learner = (
                None
                if group in pilots or group.has_controls
                else learner_for(group, False, learners)
            )
            shots = learner.pilot_shots(next(iter(tapes[0].shots))) if learner else 0
            if shots and group.room(shots) >= len(group.scheme.strata):
                # A copy counts as learnt, so a checkpoint knows the pilot as it does the rest.
                pilots[group] = Draw(
                    group, tapes, 0, False, replace(group.scheme), group.sizes(shots)
                )
    return _with_common_step(list(pilots.values()))


def learner_for(group: Group, shifted: bool, learners: Learners) -> Learner | None:
    """Return what is known of the group's states, or ``None`` if its scheme learns nothing."""
    if group.question is None:
        return None
    known = learners.get((group.question, shifted))
    fits = known is not None and known.blind.strata == group.scheme.strata
    return known if fits else group.new_learner


def with_learnt_strata(group: Group, learners: Learners) -> Group:
    """Return the group with the strata that its learner knows, if its shots suffice for them."""
    known = learners.get((group.question, False)) or learners.get((group.question, True))
    if known is None or len(known.blind.strata) > (group.most_settings or 0):
        return group
    return group if group.has_scheme(known.blind) else replace(group, given=known.blind)


def for_shifts(group: Group, shots: int, learners: Learners) -> Group:
    """Return the group for a gradient whose shifts get about so many shots, not the value's."""
    if not group.has_sum:
        return group
    own = {(question, True): each for (question, shifted), each in learners.items() if shifted}
    return with_learnt_strata(replace(group, given=None).with_shots(max(shots, 1)), own)


def _draw(
    group: Group,
    tapes: Sequence[Any],
    entry: int,
    shifted: bool,
    shots: int,
    learners: Learners | None,
) -> Draw:
    if learners is None or (learner := learner_for(group, shifted, learners)) is None:
        scheme, sizes = group.scheme, group.sizes(shots)
    else:
        share_out = partial(group.share_out, shots=shots)
        sizes = share_out(scheme := learner.scheme(list(group.quantities.values()), share_out))
    left = shots - sum(size.num_shots for size in sizes) if group.has_controls else 0
    return Draw(group, tapes, entry, shifted, scheme, sizes, left)


def _with_common_step(draws: list[Draw]) -> list[Draw]:
    limits = draws[0].group.capabilities.limits if draws else None
    if limits is None or not limits.jobs_are_dear or limits.least_shots > 1:
        return draws
    step = min(draw.sizes[0].each for draw in draws)
    return [replace(draw, step=step) for draw in draws]
