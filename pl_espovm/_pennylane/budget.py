"""The backward pass of a QNode that has ``gradient_shots``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pl_espovm._inputs.recording import unrecorded
from pl_espovm._pennylane.evaluation import BoundMeasurement
from pl_espovm._pennylane.jacobians import Arguments
from pl_espovm._pennylane.outputs import nested
from pl_espovm._pennylane.shifts import Shifts, measure, share_budget, shifts_of
from pl_espovm._runs.memory import Memory


class Budget:
    """Takes the shifted tapes that PennyLane would run, and measures them within the budget.

    PennyLane first asks for the shifts of all tapes of a call, and only then for their gradients.
    So the first gradient that is asked for measures them all.
    """

    def __init__(
        self, memory: Memory, arguments: Arguments, prepare: Callable[..., Sequence[Any]]
    ) -> None:
        self._memory, self._arguments, self._prepare = memory, arguments, prepare
        self._waiting: list[Shifts] = []

    def take(self, tape: Any, tapes: Sequence[Any], process: Any) -> tuple[list[Any], Any]:
        """Turn a gradient transform's result into one with no tapes left to run."""
        if not all(isinstance(m, BoundMeasurement) for m in tape.measurements):
            raise ValueError(
                "gradient_shots cannot bound the shots of PennyLane's own measurements. Return "
                "espovm.expval in their place, or leave gradient_shots out."
            )
        shifts = shifts_of(tape, tapes, process)
        self._waiting.append(shifts)

        def gradient(_: Any) -> Any:
            self._measure()

            def result(index: int) -> Any:
                def value(entry: int, place: int) -> np.float64:
                    found = shifts.found.get((entry, place), {})
                    return np.float64(found[index].own.mean if index in found else 0)

                return nested(tape, value)

            return process(tuple(map(result, range(len(tapes)))))

        return [], gradient

    @unrecorded()
    def _measure(self) -> None:
        batch, self._waiting = self._waiting, []
        if batch:
            self._weigh(batch)
            measure(batch, self._memory, self._memory.gradient_shots, error_bars=False)

    def planned(self, tapes: Sequence[Any], transform: Any) -> list[Any]:
        """Return the shifted tapes with their shots, and run nothing."""
        batch = [shifts_of(tape, *transform(tape)) for tape in tapes]
        self._weigh(batch)
        if batch[0].needed() and self._memory.gradient_shots:
            for shifts in batch:
                shifts.use(shifts.light_cones())
            share_budget(batch, self._memory, self._memory.gradient_shots)
        return [tape for shifts in batch for tape in shifts.circuits()]

    def _weigh(self, batch: Sequence[Shifts]) -> None:
        found = self._arguments.jacobians(self._prepare).tapes if self._arguments.trained else []
        if [len(rows) for _, rows in found] == [len(shifts.rule) for shifts in batch]:
            for shifts, (_, rows) in zip(batch, found, strict=True):
                shifts.weights = _importance(rows)[:, None] * shifts.rule


def _importance(jacobian: Any) -> Any:
    """Return how much each parameter's derivative adds to those by the QNode's arguments.

    One that no argument moves may be trained from elsewhere, so it counts as an average one.
    """
    norms = np.linalg.norm(jacobian, axis=1)
    moved = np.isfinite(norms) & (norms > 0)
    return np.where(moved, norms, norms[moved].mean() if moved.any() else 1.0)
