"""What a checkpoint keeps of a gradient besides its runs, so that it finds their circuits again."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from pl_espovm._backends.journal import Variances
from pl_espovm._core.errors import LimitError
from pl_espovm._pennylane.evaluation import Evaluation
from pl_espovm._runs.checkpoint_v2 import old_work
from pl_espovm._runs.collect import was_begun
from pl_espovm._runs.design import Work
from pl_espovm._runs.group import Group
from pl_espovm._runs.memory import Memory


@dataclass(frozen=True)
class GradientJournal:
    """A gradient is known by its budget, its groups and the first plain shift of each tape."""

    evaluation: Evaluation
    firsts: Sequence[Any]
    budget: int | None
    memory: Memory

    def _define(self, groups: Sequence[Group], cones: bool) -> list[Any]:
        gates = [(op.name, op.data) for tape in self.firsts for op in tape.operations]
        return [gates, [group.definition(self.budget) for group in groups], *["cones"] * cones]

    def _holds(self, groups: Sequence[Group], cones: bool) -> bool:
        return self.memory.checkpoint.holds(partial(self._define, groups, cones))

    def began_without_cones(self, plain: Work) -> bool:
        """Say whether release 0.2.0 began the gradient. It must then go on in the same way."""
        groups, memory = self.evaluation.groups, self.memory
        if self.evaluation.capabilities.fast_path or not memory.checkpoint.folder:
            return False
        if self._holds(groups, cones=True):
            return False
        if self.budget is None:
            with suppress(LimitError):  # Then that release refused it.
                return was_begun(plain, self.evaluation.backend, memory)
            return False
        old = old_work([(groups, self.firsts[:1])], memory.learners) or []
        return any(self._holds(own, cones=False) for own in [groups, *(own for own, _ in old)])

    def recall(self, cones: bool) -> None:
        """Go back to the variances that the gradient began with, and note whether it has cones."""
        evaluation, memory = self.evaluation, self.memory
        if evaluation.capabilities.fast_path or (self.budget is None and not cones):
            return
        with evaluation.attempt():
            journal = memory.checkpoint.open(partial(self._define, evaluation.groups, cones))
            own = Variances(memory.shift_variances)
            (kept,) = journal.keep([own], Variances.document, Variances.read)
        memory.shift_variances = kept.values
