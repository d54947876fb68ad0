"""One call of a decorated QNode, from its recorded tape to what the user gets back."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.tensors import Cotangent, Tensor, is_trainable, with_gradient
from pl_espovm._core.tracers import is_symbolic
from pl_espovm._inputs.parameters import parameters_of
from pl_espovm._pennylane.binding import bind, evaluations_of
from pl_espovm._pennylane.device import ShadowDevice, check_only_numbers
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.evaluation import Answers
from pl_espovm._pennylane.gradients import check_rules
from pl_espovm._results.estimate import Estimate, warn_of_lost_gradient
from pl_espovm._results.shadow import Shadow


class Call:
    """Binds the call's tapes, and then puts shadows and estimates in place among their results."""

    def __init__(
        self, device: ShadowDevice, rewriter: Rewriter | None, interface: str, max_diff: int
    ) -> None:
        self._device, self._rewriter = device, rewriter
        self._like, self._max_diff = interface, max_diff
        self._finished: list[tuple[Any, Any]] = []

    def transform(self) -> Any:
        """Return the transform that goes between the user's transforms and a gradient's."""
        return qml.transforms.core.BoundTransform(_bind_shadows, (self,))

    def estimates_behind(self, result: Any) -> Any:
        """Return the estimates of ``result``, unless another transform has made it from them."""
        return next((estimates for made, estimates in self._finished if made is result), None)

    def bind(self, tape: Any) -> tuple[Sequence[Any], Callable[[Any], Any]]:
        device = self._device
        tapes, stack = bind(tape, device.backend, device.memory, self._rewriter)
        evaluations = list(evaluations_of(tapes))
        quantities = [q for e in evaluations[:1] for g in e.groups for q in g.quantities.values()]
        if self._max_diff > 1 and any(quantity.trainable for quantity in quantities):
            raise ValueError(
                "max_diff is above 1, but a target or an observable that requires grad has only "
                "first derivatives. Detach it, or use max_diff=1."
            )
        if not device.keeps_answers:
            check_only_numbers(tapes)
            if self._rewriter and not any(map(is_symbolic, tape.data)):
                check_rules(tapes[0])
            return tapes, stack

        def finish(results: Any) -> Any:
            answers = [device.answers[evaluation] for evaluation in evaluations]
            rebuild = partial(_rebuild, tape, answers, stack(results))
            if answers and is_differentiated(tape):
                _note_lost_gradient(tape, answers)
            once = self._rewriter is not None and self._max_diff == 1
            gates = [p for each in tapes for p in each.get_parameters()] if once else []
            result = rebuild(partial(_completed, self._like, _total(gates)))
            self._finished.append((result, rebuild(_estimates_of)))
            return result

        return tapes, finish


@qml.transform
def _bind_shadows(tape: Any, call: Call) -> tuple[Sequence[Any], Callable[[Any], Any]]:
    return call.bind(tape)


def numbers_of(tape: Any) -> list[Any]:
    """Return the parameters of a tape's gates and of PennyLane's own observables."""
    return list(parameters_of([*tape.operations, *(m.obs for m in tape.measurements)]))


def is_differentiated(tape: Any) -> bool:
    """Say whether a gradient may later be asked of the tape's results."""
    return any(map(is_trainable, numbers_of(tape)))


def shaped_like(output: Any, result: Any, shots: Any) -> Any:
    """Put the results into the lists, tuples and dicts in which the measurements were returned."""
    if shots.has_partitioned_shots:
        return tuple(shaped_like(output, entry, qml.measurements.Shots()) for entry in result)
    if isinstance(output, qml.measurements.MeasurementProcess):
        return result
    leaves, structure = qml.pytrees.flatten(
        output, is_leaf=lambda item: isinstance(item, qml.measurements.MeasurementProcess)
    )
    found, _ = qml.pytrees.flatten(result, is_leaf=lambda item: isinstance(item, dict))
    if len(found) != len(leaves):  # A transform has changed them, or they came in an array.
        return result if isinstance(output, Sequence) else type(output)(result)
    return qml.pytrees.unflatten(found, structure)


def _note_lost_gradient(tape: Any, answers: Sequence[Sequence[Answers]]) -> None:
    """See to it that a loss which is computed from a shadow of a trained circuit gets a warning."""
    found = [answer for each in answers for entry in each for answer in entry.values()]
    shadows = [answer for answer in found if isinstance(answer, Shadow)]
    if any(isinstance(value, Tensor) and is_trainable(value) for value in numbers_of(tape)):
        for shadow in shadows:
            shadow._loses_gradient = True
    elif len(shadows) == len(found) and len(answers[0][0]) == len(tape.measurements):
        # Autograd and JAX trace only while they take a gradient, and take no tensor of torch.
        warn_of_lost_gradient()


def _rebuild(tape: Any, answers: Sequence[Any], result: Any, rule: Callable[..., Any]) -> Any:
    """Apply ``rule`` to each measurement's result and its answer, a list of them if broadcast."""
    partitioned, single = tape.shots.has_partitioned_shots, len(tape.measurements) == 1
    entries = []
    for index, entry in enumerate(result if partitioned else [result]):
        values = []
        for place, value in enumerate([entry] if single else entry):
            own = [each[index].get(place) for each in answers] or [None]
            values.append(rule(value, own, tape.batch_size is not None))
        entries.append(values[0] if single else tuple(values))
    return tuple(entries) if partitioned else entries[0]


def _estimates_of(value: Any, answers: list[Any], broadcast: bool) -> Any:
    if not isinstance(answers[0], Estimate):
        return None
    kept = [answer._outliving_trace() for answer in answers]
    return kept if broadcast else kept[0]


def _total(values: Sequence[Any]) -> Any:
    """Return one real number that depends on all trained ``values``, or ``None`` if none is."""
    trained = [qml.math.sum(v) if v.ndim else v for v in values if is_trainable(v)]
    return qml.math.real(sum(trained)) if trained else None


def _completed(interface: str, gates: Any, value: Any, answers: list[Any], broadcast: bool) -> Any:
    """Put a shadow in its place, and add the gradient of a target or an observable.

    Past ``max_diff``, PennyLane takes the slopes by the gates for constants. So the value gains a 0
    that refuses a second derivative by anything that ``gates`` or its question depends on.
    """
    if isinstance(answers[0], Shadow):
        return answers if broadcast else answers[0]
    if isinstance(answers[0], Estimate) and gates is not None:
        source = _total([gates, *(each.source for each in answers[0]._cotangents)])
        zero = with_gradient(0, [Cotangent(source, np.zeros(()))])
        value = value + (zero.to(value) if isinstance(zero, Tensor) else zero)
    if isinstance(answers[0], Estimate) and answers[0]._cotangents:
        zeros = [with_gradient(0, answer._cotangents) for answer in answers]
        change = qml.math.stack(zeros) if broadcast else zeros[0]
        return change + (
            qml.math.convert_like(value, change) if isinstance(change, Tensor) else value
        )
    # PennyLane converts nothing for a circuit without parameters.
    if interface not in ("auto", "numpy") and qml.math.get_interface(value) == "numpy":
        like = qml.math.Interface(interface).get_like()
        return value if isinstance(value, dict) else qml.math.asarray(value, like=like)
    return value
