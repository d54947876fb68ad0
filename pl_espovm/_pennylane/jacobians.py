"""How the gates, targets and observables depend on the arguments of a QNode."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd
import numpy as np
import pennylane as qml

from pl_espovm._core import tensors, tracers
from pl_espovm._core.tensors import Cotangent
from pl_espovm._inputs.parameters import plain
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.evaluation import evaluations_of
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.quantity import Quantity

PullBack = Callable[[FloatArray], FloatArray]
"""From rows of weights on a function's outputs, to the gradients of those weighted sums."""


class Jacobians(NamedTuple):
    """The derivatives of a recorded call. Each has a column for each trained number."""

    tapes: list[tuple[Any, FloatArray]]
    """Each tape, with a row for each of its trainable parameters."""
    slopes: Callable[[Sequence[Sequence[Cotangent]]], FloatArray]
    """Gives a row for each set of cotangents of the tapes' targets and observables."""

    def move_a_question(self) -> bool:
        """Say whether a target or an observable changes with the trained numbers."""
        sources = _trained_sources([tape for tape, _ in self.tapes])
        # With random slopes, no two changes cancel.
        draw = np.random.default_rng(0).normal
        cotangents = [Cotangent(each, draw(size=(*each.shape, 2)) @ [1, 1j]) for each in sources]
        return bool(cotangents) and bool(self.slopes([cotangents]).any())


def flattened(arguments: Any) -> tuple[list[Any], Any]:
    """Return all that some lists, tuples and dicts hold, and their structure."""
    return qml.pytrees.flatten(arguments, lambda item: type(item) not in (list, tuple, dict))


class Arguments:
    """One call's arguments. Those that require grad are ``trained``, in lists and dicts too."""

    def __init__(self, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._leaves, self._structure = flattened([*args, kwargs])
        # JAX does not mark its arrays, unless it is differentiating some of them right now.
        chosen = (
            tracers.is_jax_tracer
            if any(map(tracers.is_jax_tracer, self._leaves))
            else requires_grad
        )
        self._places = [k for k, leaf in enumerate(self._leaves) if chosen(leaf)]
        self.trained = [_fresh(self._leaves[k]) for k in self._places]

    @property
    def sizes(self) -> list[int]:
        return [int(np.prod(qml.math.shape(value))) for value in self.trained]

    def replaced(self, values: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        """Return the arguments with ``values`` in place of the trained ones."""
        *args, kwargs = self._filled(self._leaves, values)
        return args, kwargs

    def shaped(self, values: Sequence[Any]) -> Any:
        """Return a value for each trained argument, in its containers, and a tuple of several."""
        *args, kwargs = self._filled([None] * len(self._leaves), values)
        found = [
            item
            for item in (*args, *kwargs.values())
            if any(leaf is not None for leaf in qml.pytrees.flatten(item)[0])
        ]
        return tuple(found) if len(found) > 1 else found[0]

    def _filled(self, leaves: Sequence[Any], values: Sequence[Any]) -> Any:
        new = dict(zip(self._places, values, strict=True))
        return qml.pytrees.unflatten(
            [new.get(k, leaf) for k, leaf in enumerate(leaves)], self._structure
        )

    def jacobians(self, prepare: Callable[..., Sequence[Any]]) -> Jacobians:
        """Differentiate the tapes that ``prepare(args, kwargs)`` makes."""
        if qml.math.get_interface(*self.trained) != "torch":
            return self._traced(prepare)
        with tensors.enable_grad():
            tapes = prepare(*self.replaced(self.trained))
            rows = tensors.jacobian(_parameters(tapes), self.trained)

        def slopes(sets: Sequence[Sequence[Cotangent]]) -> FloatArray:
            with tensors.enable_grad():
                return tensors.jacobian([tensors.with_gradient(0, s) for s in sets], self.trained)

        return Jacobians(_by_tape(tapes, rows), slopes)

    def jacobian(self, scalars: Callable[..., Sequence[Any]]) -> FloatArray:
        """Differentiate the numbers that ``scalars(args, kwargs)`` lists, with a row for each."""
        if qml.math.get_interface(*self.trained) == "torch":
            with tensors.enable_grad():
                return tensors.jacobian(scalars(*self.replaced(self.trained)), self.trained)
        found: list[Any] = []

        def joined(values: Sequence[Any]) -> Any:
            found.extend(scalars(*self.replaced(values)))
            return qml.math.stack(found)

        return self._pull_back(joined)(np.eye(len(found)))

    def _pull_back(self, function: Callable[..., Any]) -> PullBack:
        in_jax = qml.math.get_interface(*self.trained) == "jax"
        return (_jax_pull_back if in_jax else _autograd_pull_back)(function, self.trained)

    def _traced(self, prepare: Callable[..., Sequence[Any]]) -> Jacobians:
        """Trace one real vector: a 0, the gates' parameters, and those of the questions."""
        tapes: list[Any] = []
        sources: list[Any] = []

        def joined(values: Sequence[Any]) -> Any:
            made = prepare(*self.replaced(values))
            tapes.extend(map(_outliving_trace, made))
            sources.extend(filter(tracers.is_tracer, _trained_sources(made)))
            parts = [part(each) for each in sources for part in (qml.math.real, qml.math.imag)]
            parts = [qml.math.reshape(each, (-1,)) for each in [*_parameters(made), *parts]]
            return qml.math.concatenate([np.zeros(1), *parts])

        pull_back = self._pull_back(joined)
        count = len(_parameters(tapes))
        edges = 1 + count + np.cumsum([0, *(2 * source.size for source in sources)])
        starts = dict(zip(map(id, sources), edges, strict=False))

        def slopes(sets: Sequence[Sequence[Cotangent]]) -> FloatArray:
            weights = np.zeros((len(sets), edges[-1]))
            for row, cotangents in zip(weights, sets, strict=True):
                for source, own in (each for each in cotangents if id(each.source) in starts):
                    row[starts[id(source)] :][: 2 * own.size] += np.append(own.real, own.imag)
            return pull_back(weights)

        return Jacobians(_by_tape(tapes, pull_back(np.eye(1 + count, edges[-1]))[1:]), slopes)


def _parameters(tapes: Sequence[Any]) -> list[Any]:
    return [value for tape in tapes for value in tape.get_parameters()]


def _by_tape(tapes: Sequence[Any], rows: FloatArray) -> list[tuple[Any, FloatArray]]:
    ends = np.cumsum([len(tape.trainable_params) for tape in tapes])
    return list(zip(tapes, np.split(rows, ends[:-1]), strict=True))


def _trained_sources(tapes: Sequence[Any]) -> list[Any]:
    """Return the arrays through which targets, observables and models get a gradient."""
    evaluations = evaluations_of(tapes)
    quantities = {q for each in evaluations for g in each.groups for q in g.quantities.values()}
    asked = [source for each in quantities for source in _sources(each) if source is not None]
    return asked + [slopes.model.source for each in evaluations for slopes in each.models.values()]


def _sources(quantity: Quantity) -> list[Any]:
    parts = quantity.parts if isinstance(quantity, Combination) else ()
    return [quantity.source, *(source for part in parts for source in _sources(part))]


def _outliving_trace(tape: Any) -> Any:
    """Return the tape with no tracers of JAX, which cannot be used once their trace has ended."""
    values = tape.get_parameters()
    if not any(map(tracers.is_jax_tracer, values)):
        return tape
    return tape.bind_new_parameters([float(plain(v)) for v in values], tape.trainable_params)


def _autograd_pull_back(function: Callable[..., Any], values: list[Any]) -> PullBack:
    one, _ = autograd.make_vjp(function)(values)
    return lambda rows: np.array([np.concatenate(list(map(np.ravel, one(row)))) for row in rows])


def _jax_pull_back(function: Callable[..., Any], values: list[Any]) -> PullBack:
    jax = sys.modules["jax"]
    outputs, one = jax.vjp(lambda values: jax.numpy.asarray(function(values)), values)

    def pull_back(rows: FloatArray) -> FloatArray:
        (parts,) = jax.vmap(one)(rows.astype(outputs.dtype))
        return np.hstack([plain(part).reshape(len(rows), -1) for part in parts]).astype(float)

    return pull_back


def requires_grad(value: Any) -> bool:
    """Say whether an argument is one to differentiate by. All float arrays of JAX are."""
    interface = qml.math.get_interface(value)
    if interface == "jax":
        return sys.modules["jax"].numpy.issubdtype(value.dtype, np.inexact)
    return interface in ("torch", "autograd") and qml.math.requires_grad(value)


def _fresh(value: Any) -> Any:
    """Return a copy that starts a graph of its own, and that no optimiser changes in place."""
    interface = qml.math.get_interface(value)
    if interface == "torch":
        return value.detach().clone().requires_grad_()
    if interface == "jax":
        return qml.math.detach(value)
    return np.array(plain(value), np.result_type(plain(value), float))
