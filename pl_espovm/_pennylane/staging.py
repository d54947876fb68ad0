"""A call under ``jax.jit`` or ``jax.vmap``, where the numbers come only after it was recorded.

JAX calls back with the numbers, and the tapes then run as any others do, under autograd. PennyLane
has such a callback too, but JAX may run that once for a whole loop, and it reaches no target.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.tracer import getval

from pl_espovm._core import tracers
from pl_espovm._core.errors import brief
from pl_espovm._inputs.parameters import parameters_of, taken_apart
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.target_forms import LaterTarget, as_target
from pl_espovm._pennylane.latest import Latest
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.outputs import nested

Change = Callable[[Any], Any]


def is_staged(tape: Any) -> bool:
    """Say whether JAX will run the tape later, or for many values."""
    if not tracers.is_transforming():
        return False
    return tracers.is_staging() or any(map(tracers.is_symbolic, _jax_arrays([tape])))


def symbolic_arguments(args: Any, kwargs: Any) -> list[Any]:
    """Return the arguments that ``vmap`` may map over. Each entry is then owed its own shots."""
    if not tracers.is_transforming():
        return []
    return list(filter(tracers.is_symbolic, _held([args, kwargs])))


def _held(tree: Any) -> list[Any]:
    """Return the leaves of a tree. JAX would sort a dict's keys, which may not be comparable."""
    leaves = sys.modules["jax"].tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    parts = (_held([*leaf.values()]) if isinstance(leaf, dict) else [leaf] for leaf in leaves)
    return [leaf for part in parts for leaf in part]


def tied_to(arguments: Sequence[Any], tape: Any) -> Any:
    """Return the tape with its arrays of JAX mapped over wherever one of ``arguments`` is."""
    return _changed(tape, partial(_tied, arguments)) if arguments else tape


def _tied(arguments: Sequence[Any], array: Any) -> Any:
    """Return ``array`` as it is, but mapped over wherever one of ``arguments`` is."""
    jnp = sys.modules["jax"].numpy
    for argument in arguments:
        array = jnp.where(jnp.any(jnp.equal(argument, argument)), array, array)
    return array


def staged(
    tapes: Sequence[Any],
    run: Callable[[Sequence[Any]], tuple[Any, Any]],
    latest: Latest,
    device_wires: Any,
    max_diff: int,
    arguments: Sequence[Any],
) -> Any:
    """Return the tapes' results in JAX. ``run`` gives results and deferred estimates."""
    import jax

    shapes, structure = jax.tree.flatten([_shapes(tape, device_wires) for tape in tapes])

    def host(numbers: Sequence[Any]) -> tuple[list[Any], Any]:
        remaining = iter(numbers)
        filled = [_changed(tape, lambda _: next(remaining)) for tape in tapes]
        results, estimates = run(filled)
        return _leaves(results), estimates

    callback = _Callback(host, shapes, latest, max_diff)
    ticket = _tied(arguments, _ticket(latest))
    return tuple(jax.tree.unflatten(structure, callback(ticket, *_jax_arrays(tapes))))


def _ticket(latest: Latest) -> Any:
    """Return an input for the callback that keeps JAX from taking two of its runs for one.

    JAX never merges effects. It does lift them out of a loop that it differentiates, unless they
    read an array that may change.
    """
    import jax
    from jax.experimental import io_callback

    latest.stage()
    with jax.core.eval_context():
        changeable = jax.array_ref(jax.numpy.zeros((), np.int32))
    shape = jax.ShapeDtypeStruct((), np.int32)
    return io_callback(lambda _: latest.begin(), shape, changeable[...], ordered=True)


@dataclass(frozen=True)
class _Callback:
    """A function that autograd can differentiate, made one that JAX can stage and differentiate."""

    host: Callable[[Sequence[Any]], tuple[list[Any], Any]]
    shapes: list[Any]
    latest: Latest
    derivatives_left: int

    def __call__(self, ticket: Any, *arrays: Any) -> list[Any]:
        import jax

        call = partial(jax.pure_callback, self._each, self.shapes, vmap_method="broadcast_all")
        function = jax.custom_jvp(lambda *values: call(*values))
        function.defjvp(self._jvp, symbolic_zeros=True)
        return function(ticket, *arrays)

    def _each(self, tickets: Any, *arrays: Any) -> list[Any]:
        """Run once for each entry along the axes of ``vmap``, which the ticket has gained too."""
        tickets, numbers = np.asarray(tickets), list(map(_in_double_precision, arrays))
        outputs = [np.empty(tickets.shape + each.shape, each.dtype) for each in self.shapes]
        estimates = np.empty(tickets.shape, object)
        for index in np.ndindex(tickets.shape):
            results, estimates[index] = self.host([array[index] for array in numbers])
            for output, result, each in zip(outputs, results, self.shapes, strict=True):
                output[index] = np.reshape(getval(result), each.shape)
        self.latest.finish(tickets, partial(_read, estimates))
        return outputs

    def _jvp(self, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        import jax

        if not self.derivatives_left:
            raise ValueError(
                "the QNode is differentiated more often than its max_diff allows, or has "
                "diff_method=None. Raise max_diff, or use parameter shift."
            )
        # An angle that ``vmap`` does not map over may still be a Python number.
        (_, *arrays), (_, *changes) = map(jax.numpy.asarray, primals), tangents
        zero = jax.custom_derivatives.SymbolicZero
        trained = [k for k, change in enumerate(changes) if not isinstance(change, zero)]
        ends = np.cumsum([math.prod(each.shape) for each in self.shapes])
        shapes = [
            jax.ShapeDtypeStruct((int(ends[-1]), *arrays[k].shape), arrays[k].dtype)
            for k in trained
        ]
        host = partial(_with_jacobians, self.host, trained)
        found = _Callback(host, self.shapes + shapes, self.latest, self.derivatives_left - 1)
        outputs, count = found(*primals), len(self.shapes)
        moved = sum(
            jax.numpy.tensordot(jacobian, changes[k], arrays[k].ndim).real
            for k, jacobian in zip(trained, outputs[count:], strict=True)
        )
        return outputs[:count], [
            part.reshape(each.shape).astype(each.dtype)
            if np.issubdtype(each.dtype, np.inexact)
            else np.zeros(each.shape, jax.dtypes.float0)
            for part, each in zip(jax.numpy.split(moved, ends[:-1]), self.shapes, strict=True)
        ]


def _read(deferred: Any) -> Any:
    """Return the estimates of each entry along the axes of ``vmap``, as nested lists."""
    return (
        [_read(each) for each in deferred] if np.ndim(deferred) else np.asarray(deferred).item()()
    )


def _with_jacobians(
    host: Callable[..., Any], trained: list[int], numbers: Sequence[Any]
) -> tuple[list[Any], Any]:
    """Return the host's results, and then the Jacobian of them all by each trained array."""
    calls = []

    def joined(values: Any) -> Any:
        new = dict(zip(trained, values, strict=True))
        calls.append(host([new.get(k, number) for k, number in enumerate(numbers)]))
        return anp.concatenate([anp.ravel(result) * 1.0 for result in calls[0][0]])

    pull_back, flat = autograd.make_vjp(joined)(
        autograd.builtins.list([numbers[k] for k in trained])
    )
    rows = [pull_back(np.eye(1, len(flat), k)[0]) for k in range(len(flat))]
    results, estimates = calls[0]
    values = anp.split(flat, np.cumsum([anp.size(result) for result in results])[:-1])
    return [*values, *(anp.stack([row[k] for row in rows]) for k in range(len(trained)))], estimates


def _in_double_precision(array: Any) -> Any:
    array = np.asarray(array)
    kind = array.dtype.kind
    return array if kind in "biu" else array.astype(complex if kind == "c" else float)


def _leaves(results: Any) -> list[Any]:
    return qml.pytrees.flatten(results, is_leaf=lambda item: type(item) not in (list, tuple))[0]


def _shapes(tape: Any, device_wires: Any) -> Any:
    """Return the shapes and types of a tape's results, which JAX must know beforehand."""
    import jax

    batch = () if tape.batch_size is None else (tape.batch_size,)
    shots = list(tape.shots) or [None]

    def shape(entry: int, place: int) -> Any:
        each = tape.measurements[place]
        is_shadow = isinstance(each, ShadowMeasurement) and each.request.name == "shadow"
        if is_shadow or isinstance(each, qml.measurements.CountsMP):
            raise ValueError(
                f"{brief(each)} is no array, so jax.jit and jax.vmap cannot use it. Return it from "
                "a QNode that you call outside them."
            )
        own = each.shape(shots[entry], len(device_wires or tape.wires))
        return jax.ShapeDtypeStruct(batch + own, jax.dtypes.canonicalize_dtype(each.numeric_type))

    return nested(tape, shape)


def _is_jax(value: Any) -> bool:
    return isinstance(value, sys.modules["jax"].Array)


def _jax_arrays(tapes: Sequence[Any]) -> list[Any]:
    """List the tapes' arrays of JAX, in the order in which :func:`_changed` meets them."""
    found = []

    def note(array: Any) -> Any:
        found.append(array)
        return array

    for tape in tapes:
        _changed(tape, note)
    return found


@unrecorded()
def _changed(tape: Any, change: Change) -> Any:
    """Return the tape with ``change`` applied to each array of JAX in it."""
    new = tape.copy(
        operations=[_operator(op, change) for op in tape.operations],
        measurements=[_measurement(each, change) for each in tape.measurements],
    )
    new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(False))
    return new


def _all_changed(values: Sequence[Any], change: Change) -> list[Any]:
    return [change(value) if _is_jax(value) else value for value in values]


def _operator(op: Any, change: Change) -> Any:
    if isinstance(op, qml.pauli.PauliSentence):
        return qml.pauli.PauliSentence(zip(op, _all_changed([*op.values()], change), strict=True))
    if not any(map(_is_jax, parameters_of(op))):
        return op
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, _operator(op.base, change))
    values, rebuild = taken_apart(op)
    return rebuild(_all_changed(values, change))


def _measurement(measurement: Any, change: Change) -> Any:
    if not isinstance(measurement, ShadowMeasurement):
        operator = _operator(measurement.obs, change)
        return measurement if operator is measurement.obs else type(measurement)(operator)
    request = measurement.request
    if request.observable is not None:
        operator = _operator(request.observable.operator, change)
        request = replace(request, observable=replace(request.observable, operator=operator))
    elif isinstance(request.target, LaterTarget):
        amplitudes = change(request.target.amplitudes)
        if not _is_jax(amplitudes):
            request = replace(request, target=as_target(amplitudes))
    if isinstance(request.model, tuple):
        request = replace(request, model=tuple(_operator(op, change) for op in request.model))
    return ShadowMeasurement(request)
