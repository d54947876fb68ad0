"""From the numbers that PennyLane hands back to what a call returns, and its ``estimates``."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.tensors import Cotangent, Tensor, is_trainable, with_gradient
from pl_espovm._inputs.parameters import parameters_of
from pl_espovm._pennylane.evaluation import Answers, evaluations_of
from pl_espovm._pennylane.measurements import MeasurementArray
from pl_espovm._results.estimate import Estimate, stacked
from pl_espovm._results.lost_gradient import warn_of_lost_gradient
from pl_espovm._results.shadow import Shadow


def numbers_of(tape: Any) -> list[Any]:
    """Return the parameters of a tape's gates and of PennyLane's own observables."""
    return list(parameters_of([*tape.operations, *(m.obs for m in tape.measurements)]))


def is_differentiated(tape: Any) -> bool:
    """Say whether a gradient may later be asked of the tape's results."""
    return any(map(is_trainable, numbers_of(tape)))


def nested(tape: Any, value: Callable[[int, int], Any]) -> Any:
    """Return ``value(entry, place)`` for the tape's results, in the tuples that PennyLane uses."""
    entries = [
        tuple(value(entry, place) for place in range(len(tape.measurements)))
        for entry in range(tape.shots.num_copies or 1)
    ]
    entries = [each if len(each) > 1 else each[0] for each in entries]
    return tuple(entries) if tape.shots.has_partitioned_shots else entries[0]


def completed(
    tape: Any, bound: Sequence[Any], result: Any, interface: str, first_order: bool
) -> tuple[Any, Any]:
    """Return a tape's result with its shadows and its questions' gradients, and its estimates.

    ``bound`` are the tapes that were run for it. With ``first_order``, a second derivative is
    refused.
    """
    answers = [evaluation.answers for evaluation in evaluations_of(bound)]
    if answers and is_differentiated(tape):
        _note_lost_gradient(tape, answers)
    gates = _total([p for each in bound for p in each.get_parameters()]) if first_order else None

    def apply(rule: Callable[..., Any], entry: int, place: int) -> Any:
        value = result[entry] if tape.shots.has_partitioned_shots else result
        value = value[place] if len(tape.measurements) > 1 else value
        own = [each[entry].get(place) for each in answers] or [None]
        return rule(value, own, tape.batch_size is not None)

    rules = partial(_returned, interface, gates), _estimates_of
    returned, estimates = (nested(tape, partial(apply, rule)) for rule in rules)
    return returned, estimates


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


def _estimates_of(value: Any, answers: list[Any], broadcast: bool) -> Any:
    if not isinstance(answers[0], Estimate):
        return None
    kept = [answer._outliving_trace() for answer in answers]
    return kept if broadcast else kept[0]


def _total(values: Sequence[Any]) -> Any:
    """Return one real number that depends on all trained ``values``, or ``None`` if none is."""
    trained = [qml.math.sum(v) if v.ndim else v for v in values if is_trainable(v)]
    return qml.math.real(sum(trained)) if trained else None


def _returned(interface: str, gates: Any, value: Any, answers: list[Any], broadcast: bool) -> Any:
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


class _Indexable(Estimate):
    """The first of some estimates, which can be indexed for any of them.

    The ``estimates`` of a tuple of one are those of the bare measurement, and must serve as that
    tuple too. With no length, this is still one number to NumPy and pandas.
    """

    __slots__ = ("_items",)

    def __init__(self, items: Sequence[Estimate]) -> None:
        self.__dict__, self._items = items[0].__dict__, items

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Indexable, (self._items,)


def _is_scalar(estimate: Any) -> bool:
    return isinstance(estimate, Estimate) and not getattr(estimate, "shape", ())


class Output:
    """The lists, tuples and dicts in which a quantum function returned its measurements."""

    def __init__(self, returned: Any, shots: Any) -> None:
        leaves, self._structure = qml.pytrees.flatten(returned, is_leaf=_is_measurement)
        self._lengths = [len(x) if isinstance(x, MeasurementArray) else None for x in leaves]
        self._kind = type(returned)
        self._is_bare, self._has_entries = _is_measurement(returned), shots.has_partitioned_shots

    def estimates(self, found: Any) -> Any:
        """Return a tape's estimates, with one array for each list that was asked."""
        if found is None:
            return None
        if self._has_entries:
            return tuple(self._indexable(self._merged(entry, -1)) for entry in found)
        return self._indexable(self._merged(found, -1))

    def _indexable(self, found: Any) -> Any:
        """Let ``[0]`` give the estimates of a measurement that was alone in a container."""
        if self._is_bare or len(self._lengths) > 1 or found is None or isinstance(found, tuple):
            return found
        if isinstance(found, list) and not self._lengths[0]:
            return [_Indexable(found), *found[1:]] if _is_scalar(found[0]) else found
        return _Indexable([found]) if _is_scalar(found) else (found,)

    def shaped(self, result: Any, axis: int = -1) -> Any:
        """Return a tape's result in the containers, with each list stacked along ``axis``."""
        if self._has_entries:
            return tuple(self._in_containers(self._merged(entry, axis)) for entry in result)
        return self._in_containers(self._merged(result, axis))

    def holding(self, values: Sequence[Any], axis: int) -> Any:
        """Return the containers with one of ``values`` for each measurement on the tape."""
        return qml.pytrees.unflatten(self._stacked(values, axis), self._structure)

    def _stacked(self, values: Sequence[Any], axis: int) -> list[Any]:
        """Return one value for each measurement or list that the function returned."""
        rest = iter(values)
        return [_stack([*islice(rest, n)], axis) if n else next(rest) for n in self._lengths]

    def _merged(self, entry: Any, axis: int) -> Any:
        """Do the same to a result as PennyLane gives it: a tuple of several, or one bare."""
        count = sum(length or 1 for length in self._lengths)
        values = [entry] if count == 1 else entry
        if not any(self._lengths) or not isinstance(values, Sequence) or len(values) != count:
            return entry  # There is no list, or a transform has changed the results.
        merged = self._stacked(values, axis)
        return tuple(merged) if len(merged) > 1 else merged[0]

    def _in_containers(self, entry: Any) -> Any:
        if self._is_bare:
            return entry
        found, _ = qml.pytrees.flatten(entry, is_leaf=lambda item: isinstance(item, dict))
        if len(found) != len(self._lengths):  # A transform changed them, or they were in an array.
            return entry if issubclass(self._kind, Sequence) else self._kind(entry)
        return qml.pytrees.unflatten(found, self._structure)


def _is_measurement(item: Any) -> bool:
    return isinstance(item, qml.measurements.MeasurementProcess | MeasurementArray)


def _stack(values: Sequence[Any], axis: int) -> Any:
    """Stack numbers, arrays or estimates. Containers of them are stacked item by item."""
    first = values[0]
    if any(value is None for value in values):
        return None
    if isinstance(first, dict):
        return {key: _stack([value[key] for value in values], axis) for key in first}
    if type(first) in (list, tuple):
        return type(first)(_stack(items, axis) for items in zip(*values, strict=True))
    if not isinstance(first, Estimate):
        return qml.math.stack(values, axis)
    shape = getattr(first, "shape", ())
    entries = [value[index] if shape else value for value in values for index in np.ndindex(shape)]
    return stacked(entries)[np.moveaxis(np.arange(len(entries)).reshape(-1, *shape), 0, axis)]
