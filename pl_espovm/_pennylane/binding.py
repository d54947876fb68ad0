"""The last transform of a call: it decides how a tape is measured, before PennyLane shifts it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._circuits.noise import Wires
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.evaluation import Evaluation
from pl_espovm._pennylane.measurements import ScalarMeasurement
from pl_espovm._pennylane.memory import Memory


class BoundMeasurement(ScalarMeasurement):
    """A shadow measurement whose wires and scheme have been decided."""

    def __init__(self, evaluation: Evaluation, place: int, wires: Wires) -> None:
        self.evaluation, self.place = evaluation, place
        super().__init__(wires)


def bind(
    tape: Any, backend: Backend, memory: Memory, rewriter: Rewriter | None = None
) -> tuple[list[Any], Callable[[Any], Any]]:
    """Return a tape for each set of broadcast parameters, and the function that stacks results.

    On each, the shadow measurements are bound to an evaluation of its own. A ``rewriter`` gives
    the trained parameters their shift rules.
    """
    check_finite(tape.operations)
    _check_optimiser(tape)
    # Parameter shift refuses broadcast parameters, so they are split ahead of it.
    tapes, stack = qml.transforms.broadcast_expand.tape_transform(tape)
    first = Evaluation(tapes[0], backend, memory)
    wires = {place: group.wires for group in first.groups for place in group.requests}
    if is_dynamic(tape.operations):
        # PennyLane skips the shifts of a gate from which no wire leads to a measurement.
        wires = dict.fromkeys(wires, tuple(tape.wires))

    def bound(single: Any) -> Any:
        evaluation = copy.copy(first)
        measurements = [
            BoundMeasurement(evaluation, place, wires[place]) if place in wires else measurement
            for place, measurement in enumerate(tape.measurements)
        ]
        if rewriter is None:
            return qml.tape.QuantumScript(
                single.operations, measurements, single.shots, single.trainable_params
            )
        new = single.copy(operations=rewriter(single.operations), measurements=measurements)
        new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(False))
        return new

    return list(map(bound, tapes)), stack


def evaluations_of(tapes: Sequence[Any]) -> dict[Evaluation, list[int]]:
    """Return the evaluations that the tapes are bound to, each with the places of its tapes."""
    found: dict[Evaluation, list[int]] = {}
    for index, tape in enumerate(tapes):
        for measurement in tape.measurements:
            if isinstance(measurement, BoundMeasurement):
                found.setdefault(measurement.evaluation, []).append(index)
                break
    return found


def _check_optimiser(tape: Any) -> None:
    """Refuse what ``ShotAdaptiveOptimizer`` makes of a QNode whose observable it cannot read."""
    ours = any(isinstance(m, ScalarMeasurement) for m in tape.measurements)
    single_shots = ours and tape.shots.has_partitioned_shots and set(tape.shots) == {1}
    if single_shots or any(
        isinstance(m, qml.measurements.ExpectationMP) and m.obs is None and not m.wires
        for m in tape.measurements
    ):
        raise ValueError(
            "an optimiser such as ShotAdaptiveOptimizer asks for single shots or single terms, and "
            "shadows have neither. Return qml.expval for it, or use qml.AdamOptimizer."
        )
