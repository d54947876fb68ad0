"""The numbers that a training moves, as one vector: a *point*."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core import tracers
from pl_espovm._core.errors import brief, check_size
from pl_espovm._core.tensors import Tensor
from pl_espovm._inputs.parameters import plain
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.jacobians import Arguments, flattened, requires_grad

MOST_TRAINED = 4096


class Points:
    """Turns points into a QNode's positional arguments.

    Those that require grad are trained. If none does, the floats of the first are.
    """

    def __init__(self, args: Sequence[Any]) -> None:
        self._leaves, self._structure = flattened(tuple(args))
        if tracers.is_staging() or any(map(tracers.is_tracer, self._leaves)):
            raise ValueError("train cannot be compiled or differentiated. Call it with numbers.")
        self._places = [k for k, leaf in enumerate(self._leaves) if requires_grad(leaf)] or [
            k for k, leaf in enumerate(flattened(list(args[:1]))[0]) if _holds_floats(leaf)
        ]
        values = [plain(self._leaves[k]).ravel() for k in self._places]
        if not sum(map(len, values)) or any(map(np.iscomplexobj, values)):
            raise ValueError(
                f"the arguments {brief(args)} hold no real angles to train. Pass an array of "
                "floats first, or arrays that require grad, by position."
            )
        self.start: FloatArray = np.concatenate(values).astype(float)
        check_size("the training", len(self.start), MOST_TRAINED, "numbers", "Train fewer at once.")
        self._ends = np.cumsum(list(map(len, values)))[:-1]

    def args(self, point: FloatArray, trained: bool = False) -> tuple[Any, ...]:
        """Return new arguments of the user's types, which require grad if ``trained``."""
        leaves = list(self._leaves)
        for k, values in zip(self._places, np.split(point, self._ends), strict=True):
            leaves[k] = _like(leaves[k], values.reshape(qml.math.shape(leaves[k])), trained)
        return qml.pytrees.unflatten(leaves, self._structure)

    def arguments(self, point: FloatArray) -> Arguments:
        """Return the same, ready to be differentiated by."""
        return Arguments(self.args(point, trained=True), {})


def radians_of(jacobian: FloatArray) -> FloatArray:
    """Return the most that a unit of each trained number turns a gate, or 1 if it turns none."""
    most = np.abs(jacobian).max(axis=0)
    return np.where(most > 0, most, 1.0)


def _holds_floats(leaf: Any) -> bool:
    return isinstance(leaf, float) or "float" in str(getattr(leaf, "dtype", ""))


def _like(old: Any, values: FloatArray, trained: bool) -> Any:
    if isinstance(old, Tensor):
        return old.new_tensor(values).requires_grad_(trained or old.requires_grad)
    if qml.math.get_interface(old) == "jax":
        return qml.math.asarray(values, like="jax").astype(old.dtype)
    if trained or isinstance(old, qml.numpy.tensor):
        return qml.numpy.array(values, requires_grad=trained or old.requires_grad)
    return float(values) if isinstance(old, float) else values.astype(old.dtype)
