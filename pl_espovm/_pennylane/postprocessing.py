"""Error bars for the result of a transform that combines several evaluations.

Its post-processing is a function of their values. Its slopes, by central differences over one
standard error, carry their errors to the result. That is exact for a linear function, such as a
polynomial fit to zero noise, and it stands the rounding of single precision.
"""

import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

from pl_espovm._core.tensors import to_tensor
from pl_espovm._inputs.parameters import plain
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._results.estimate import Estimate, stacked
from pl_espovm._results.linear import combined
from pl_espovm._results.shadow import Shadow

_STEP_IF_EXACT = 1e-3
_ROUNDING = 1e-5


class Postprocessing:
    """What a transform does to the results of its tapes, whose ``estimates`` have their tuples.

    Make it before ``process`` runs, since that may change the results in place.
    """

    def __init__(self, process: Callable[[Any], Any], results: Any, estimates: Any) -> None:
        leaves, self._structure = _leaves(tuple(results), (tuple,))
        self._process, self._first = process, estimates[0]
        self._in_torch = qml.math.get_interface(*filter(_is_array, leaves)) == "torch"
        self._results = list(map(_copy, leaves))
        self._estimates = _leaves(tuple(estimates), (tuple,))[0]
        self._inputs = [each for each in _leaves(self._estimates)[0] if each is not None]
        self._returned: list[Any] | None = None

    def note(self, returned: Any) -> None:
        """Keep what the call returned, which the estimates must agree with."""
        self._returned = list(map(_copy, _leaves(returned)[0]))

    @unrecorded()
    def estimates(self) -> Any:
        """Return an estimate for each array of the processed result, in the same containers.

        What depends on a result with no estimate gets ``None``. So does everything, if the
        post-processing fails on plain arrays, or has changed since the call.
        """
        values = np.array(list(map(float, self._inputs)))
        try:
            results = self._results_with(values)
            made, entries = self._process(results)[0], self._entries(values)
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            return None
        kept = [id(entry) for entry in entries if entry is not None]
        if made is results[0] and kept == list(map(id, self._inputs)):
            return self._first
        rest, (leaves, structure) = iter(entries), _leaves(made)
        shapes = [qml.math.shape(leaf) if _is_array(leaf) else (0,) for leaf in leaves]
        arrays = [_array([*islice(rest, math.prod(shape))], shape) for shape in shapes]
        return qml.pytrees.unflatten(arrays, structure)

    def _results_with(self, values: FloatArray, disturbed: bool = False) -> Any:
        """Return the results with ``values`` for the estimates, and the rest perhaps changed."""
        results, rest, rng = [], iter(values), np.random.default_rng(0)
        for result, own in zip(self._results, self._estimates, strict=True):
            if own is not None:
                result = np.reshape([*islice(rest, result.size)], result.shape)
            else:
                result = _disturbed(result, rng) if disturbed else _copy(result)
            if _is_array(result):
                result = to_tensor(np.asarray(result)) if self._in_torch else result[()]
            results.append(result)
        return qml.pytrees.unflatten(results, self._structure)

    def _outputs(self, values: FloatArray, disturbed: bool = False) -> NDArray[Any]:
        return _numbers(self._process(self._results_with(values, disturbed))[0])

    def _entries(self, values: FloatArray) -> list[Estimate | None]:
        """Return the estimate of each number that the post-processing makes."""
        errors = np.array([float(each.stderr) for each in self._inputs])
        steps = np.where(errors > 0, errors, _STEP_IF_EXACT)
        marked = values + steps * np.random.default_rng(0).uniform(0.5, 1, len(steps))
        made, moved = self._outputs(values), self._outputs(marked)
        ours = (made != moved) & (made == self._outputs(values, disturbed=True)) & np.isreal(moved)
        if self._returned is not None:
            ours &= np.isclose(made, _numbers(self._returned), _ROUNDING, _ROUNDING)
        # A result that is only moved, as by batch_input, is known by a value that no other has.
        places = {value: k for k, value in enumerate(marked.tolist())}
        if places.keys() >= set(copied := moved[ours].real.tolist()):
            found = iter([self._inputs[places[value]] for value in copied])
        else:
            changes = (step * np.eye(1, len(steps), k)[0] for k, step in enumerate(steps))
            rises = [(self._outputs(values + c) - self._outputs(values - c))[ours] for c in changes]
            found = iter(combined(made[ours].real, np.real(rises).T / (2 * steps), self._inputs))
        return [next(found) if own else None for own in ours]


def _leaves(tree: Any, containers: tuple[type, ...] = (tuple, list)) -> tuple[list[Any], Any]:
    return qml.pytrees.flatten(tree, is_leaf=lambda item: type(item) not in containers)


def _is_array(value: Any) -> bool:
    other = value is None or isinstance(value, dict | list | Shadow)
    return not other and getattr(value, "dtype", None) != np.dtype(object)


def _copy(value: Any) -> Any:
    """Return plain numbers. The tracers of JAX cannot be read once the call is over."""
    return plain(value).copy() if _is_array(value) else value


def _numbers(tree: Any) -> NDArray[Any]:
    arrays = [plain(leaf).ravel() for leaf in _leaves(tree)[0] if _is_array(leaf)]
    return np.concatenate([np.empty(0), *arrays])


def _disturbed(result: Any, rng: np.random.Generator) -> Any:
    """Return another outcome of a measurement, to see what depends on it. A shadow is withheld."""
    if isinstance(result, dict):
        return {key: count * rng.uniform(1, 2) for key, count in result.items()}
    return np.asarray(result + rng.uniform(0.1, 0.2, result.shape)) if _is_array(result) else None


def _array(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    if not entries or any(entry is None for entry in entries):
        return None
    return stacked(entries)[np.arange(len(entries)).reshape(shape)]
