"""What a training lowers: a weighted sum of a QNode's measurements, as a function of a point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import brief, is_real
from pl_espovm._core.tensors import no_grad
from pl_espovm._inputs.parameters import check_finite, plain
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.device import runnable
from pl_espovm._pennylane.evaluation import Evaluation, evaluate, evaluations_of
from pl_espovm._pennylane.jacobians import flattened
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._results.estimate import Estimate
from pl_espovm._runs.group import Group
from pl_espovm._workflows.training.points import Points

AMPLE_SHOTS = 20_000
"""The QNode is tried out with at least so many, so that a small budget is refused by its name."""
_MOST_HALVINGS = 30


class Loss:
    """A QNode with its arguments.

    The user sees one measurement or a weighted sum. The steps see that value in a ``unit`` of its
    own size, so that they are the same for joules as for hartrees. They always lower it, so a lone
    fidelity has the weight -1.
    """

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
        self._given = _read_weights(weights, [request.name for request in self.requests])
        self._check_questions_are_fixed()
        groups = self.groups(AMPLE_SHOTS)
        self._least_of_a_circuit = groups[0].capabilities.least_shots
        asked = (pair for group in groups for pair in group.quantities.items())
        size = max(abs(self._given[place]) * _size(quantity) for place, quantity in asked)
        self.unit = 2.0 ** round(np.log2(size or 1.0))
        """About the largest term. As a power of two, it adds no rounding."""
        self.weights = self._given / self.unit

    @property
    def is_fidelity(self) -> bool:
        """Whether it is one fidelity, which is to be raised."""
        return (
            len(self.weights) == 1 and self.requests[0].name == "fidelity" and self.weights[0] < 0
        )

    @property
    def factor(self) -> float:
        """What turns the value that the user sees into the one that is lowered."""
        return 1 / self.unit if self._is_weighted else float(self.weights[0])

    def of(self, estimates: dict[int, Estimate]) -> Estimate:
        """Return what the user sees of the measurements: the only one, or their weighted sum."""
        if not self._is_weighted:
            return estimates[0]
        first, *others = (w * estimates[place] for place, w in enumerate(self._given.tolist()))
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
        """Return the groups of a call at the start."""
        return self.bound(self.points.start, shots)[0].groups

    def _check_questions_are_fixed(self) -> None:
        found = self.points.arguments(self.points.start).jacobians(
            lambda args, _: [self.prepared(args, AMPLE_SHOTS)]
        )
        if found.move_a_question():
            raise ValueError(
                "a target or an observable depends on a trained argument, and train moves only "
                "gates. Detach it, or pass it by keyword."
            )

    @no_grad()
    def is_defined(self, point: FloatArray) -> bool:
        """Say whether all gates are finite. An arcsine or a root of an argument may not be."""
        with np.errstate(all="ignore"):
            try:
                gates = self.qnode.construct(self.points.args(point), self.kwargs).operations
                check_finite(gates)
            except ValueError:
                return False
        return True

    def towards(self, goal: FloatArray, origin: FloatArray) -> FloatArray:
        """Return the goal, after halving the way there until the circuit is defined."""
        for _ in range(_MOST_HALVINGS):
            if self.is_defined(goal):
                return goal
            goal = (goal + origin) / 2
        return origin

    @no_grad()
    def measure(self, point: FloatArray, shots: int) -> tuple[Estimate, int]:
        """Return a new estimate from at most so many shots in all, and how many it took."""
        count = len(self.bound(point, self.rounded(shots))[0].groups)
        evaluation, tape = self.bound(point, each := self.rounded(shots // count))
        evaluation.keeps_answers = True
        estimates = evaluate([tape], evaluation.backend, self.memory)[tape][0]
        return self.of(estimates), each * count

    def rounded(self, shots: int) -> int:
        """Round shots down, as a chip with a minimum for each circuit may refuse the remainder."""
        return shots - shots % self._least_of_a_circuit


def _size(quantity: Quantity) -> float:
    """Return the largest coefficient of a word or a projector."""
    if isinstance(quantity, Combination):
        return float(np.abs(quantity.weights * list(map(_size, quantity.parts))).max())
    return float(np.abs(quantity.values).max(initial=0)) if isinstance(quantity, PauliSum) else 1.0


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
