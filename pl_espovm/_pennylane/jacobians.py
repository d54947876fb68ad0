"""How the parameters of the gates depend on the arguments of a QNode."""

from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np
import pennylane as qml

from pl_espovm._core import tensors
from pl_espovm._inputs.parameters import plain
from pl_espovm._kernels.bits import FloatArray


class Arguments:
    """One call's arguments. Those that require grad are ``trained``, in lists and dicts too."""

    def __init__(self, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._leaves, self._structure = qml.pytrees.flatten(
            [*args, kwargs], is_leaf=lambda item: type(item) not in (list, tuple, dict)
        )
        self._places = [k for k, leaf in enumerate(self._leaves) if _requires_grad(leaf)]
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

    def jacobians(self, prepare: Callable[..., Sequence[Any]]) -> list[tuple[Any, FloatArray]]:
        """Return each tape that ``prepare(args, kwargs)`` makes, with its Jacobian.

        A Jacobian has a row for each trainable parameter, and a column for each trained number.
        """
        tapes: list[Any] = []

        def parameters(values: Sequence[Any]) -> list[Any]:
            tapes.extend(prepare(*self.replaced(values)))
            return [value for tape in tapes for value in tape.get_parameters()]

        if qml.math.get_interface(*self.trained) == "torch":
            with tensors.enable_grad():
                rows = tensors.jacobian(parameters(self.trained), self.trained)
        else:
            rows = _autograd_jacobian(parameters, self.trained, sum(self.sizes))
        ends = np.cumsum([len(tape.trainable_params) for tape in tapes])
        return list(zip(tapes, np.split(rows, ends[:-1]), strict=True))


def _autograd_jacobian(function: Callable[..., Any], values: list[Any], size: int) -> FloatArray:
    def stacked(values: Sequence[Any]) -> Any:
        return autograd.numpy.array([0.0, *function(values)])

    pull_back, outputs = autograd.make_vjp(stacked)(values)
    rows = np.zeros((len(outputs), size))
    for k, row in enumerate(rows):
        unit = np.zeros(len(outputs))
        unit[k] = 1
        row += np.concatenate([np.ravel(part) for part in pull_back(unit)])
    return rows[1:]


def _requires_grad(value: Any) -> bool:
    return qml.math.get_interface(value) in ("torch", "autograd") and qml.math.requires_grad(value)


def _fresh(value: Any) -> Any:
    """Return a copy that starts a graph of its own, and that no optimiser changes in place."""
    if qml.math.get_interface(value) == "torch":
        return value.detach().clone().requires_grad_()
    return np.array(plain(value), np.result_type(plain(value), float))
