"""What a training lowers: a weighted sum of a QNode's measurements, as a function of a point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import brief, is_real
from pl_espovm._core.tensors import no_grad
from pl_espovm._inputs.parameters import plain
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.device import runnable
from pl_espovm._pennylane.evaluation import Evaluation, evaluate, evaluations_of
from pl_espovm._pennylane.jacobians import flattened
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._results.estimate import Estimate
from pl_espovm._runs.group import Group
from pl_espovm._workflows.training.points import Points


class Loss:
    """A QNode with its arguments. A lone fidelity has the weight -1, and so is raised."""

    def __init__(
        self, qnode: ShadowQNode, args: Sequence[Any], kwargs: dict[str, Any], weights: Any
    ) -> None:
        self.qnode, self.kwargs, self.points = qnode, kwargs, Points(args)
        self.memory = qnode.device.memory
        self.recorded = qnode.construct(args, kwargs)
        """The tape at the start, as the quantum function wrote it."""
        self.requests = [_request(each) for each in self.recorded.measurements]
        self._is_weighted = weights is not None
        self.name = "loss" if self._is_weighted else self.requests[0].name
        self.weights = _read_weights(weights, [request.name for request in self.requests])

    @property
    def is_fidelity(self) -> bool:
        """Whether it is one fidelity, which is to be raised."""
        return (
            len(self.weights) == 1 and self.requests[0].name == "fidelity" and self.weights[0] < 0
        )

    @property
    def sign(self) -> float:
        """What turns the value that the user sees into the one that is lowered."""
        return 1.0 if self._is_weighted else float(self.weights[0])

    def of(self, estimates: dict[int, Estimate]) -> Estimate:
        """Return what the user sees of the measurements: the only one, or their weighted sum."""
        if not self._is_weighted:
            return estimates[0]
        first, *others = (w * estimates[place] for place, w in enumerate(self.weights.tolist()))
        return sum(others, first)

    def prepared(self, args: Sequence[Any], shots: int) -> Any:
        """Return the one bound tape of a call with so many shots."""
        _, tapes, batch = self.qnode.without_model(shots).prepare(args, self.kwargs)
        if batch != ():
            raise ValueError(
                "the QNode is broadcast, or a transform combines several runs of it, and train "
                "follows one circuit. Train it without that, and apply it to the result."
            )
        return tapes[0]

    @no_grad()
    def bound(self, point: FloatArray, shots: int) -> tuple[Evaluation, Any]:
        """Return the evaluation and the tape, with plain numbers, of a call at this point."""
        tape = runnable(self.prepared(self.points.args(point), shots))
        (evaluation,) = evaluations_of([tape])
        return evaluation, tape

    def groups(self, shots: int) -> list[Group]:
        """Return the groups of a call at the start, unless a trained number moves what is asked."""
        found = self.points.arguments(self.points.start).jacobians(
            lambda args, _: [self.prepared(args, shots)]
        )
        if found.move_a_question():
            raise ValueError(
                "a target or an observable depends on a trained argument, and train moves only "
                "gates. Detach it, or pass it by keyword."
            )
        return self.bound(self.points.start, shots)[0].groups

    @no_grad()
    def measure(self, point: FloatArray, shots: int) -> Estimate:
        """Return a new estimate from so many shots in all."""
        groups = self.bound(point, shots)[0].groups
        evaluation, tape = self.bound(point, shots // len(groups))
        evaluation.keeps_answers = True
        return self.of(evaluate([tape], evaluation.backend, self.memory)[tape][0])


def _request(measurement: Any) -> Any:
    if not isinstance(measurement, ShadowMeasurement) or measurement.request.name == "shadow":
        raise ValueError(
            f"the QNode returns {brief(measurement)}, which train cannot follow. Return only "
            "espovm.fidelity and espovm.expval."
        )
    return measurement.request


def _read_weights(weights: Any, names: Sequence[str]) -> FloatArray:
    if weights is None and len(names) == 1:
        return np.array([-1.0 if names[0] == "fidelity" else 1.0])
    found = [] if weights is None else [x for w in flattened(weights)[0] for x in plain(w).flat]
    if (
        len(found) != len(names)
        or not all(is_real(x) and np.isfinite(x) for x in found)
        or not any(found)
    ):
        raise ValueError(
            f"weights is {brief(weights)}, and the QNode returns {len(names)} values. Pass a real "
            "weight for each, not all of them 0. Their weighted sum is lowered."
        )
    return np.array(found, float)
