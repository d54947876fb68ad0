"""Error bars for the result of a transform that combines several evaluations.

Its post-processing is a function of their values. Its slopes, by central differences, carry their
errors to the result. That is exact for a linear one, such as a polynomial fit to zero noise.
"""

import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.tensors import to_tensor
from pl_espovm._inputs.parameters import plain
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._results.estimate import Estimate, combined, stacked
from pl_espovm._results.shadow import Shadow

_STEP = 1e-6
"""Relative to a value and its error."""


class Postprocessing:
    """What a transform does to the results of its tapes, whose ``estimates`` have their tuples."""

    def __init__(self, process: Callable[[Any], Any], results: Any, estimates: Any) -> None:
        leaves, self._structure = _leaves(tuple(results))
        self._process, self._estimates = process, estimates
        self._in_torch = qml.math.get_interface(*filter(_is_array, leaves)) == "torch"
        # The tracers of JAX cannot be read once the call is over.
        self._results = [plain(leaf) if _is_array(leaf) else leaf for leaf in leaves]

    @unrecorded()
    def estimates(self) -> Any:
        """Return an estimate for each array of the first result, in the same tuples.

        What depends on a result with no estimate gets ``None``. So does everything, if the
        post-processing fails on plain arrays.
        """
        try:
            inputs, values = self._inputs()
            results = self._filled(values)
            made = self._process(results)[0]
            for result, own in zip(results, self._estimates, strict=True):
                if made is result:
                    return own
            entries = iter(self._entries(inputs, values))
        except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError):
            return None
        leaves, structure = _leaves(made)
        shapes = [qml.math.shape(leaf) if _is_array(leaf) else (0,) for leaf in leaves]
        arrays = [_array([*islice(entries, math.prod(shape))], shape) for shape in shapes]
        return qml.pytrees.unflatten(arrays, structure)

    def _inputs(self) -> tuple[list[Any], FloatArray]:
        """Return the estimate behind each number of the results, or ``None``, and the numbers."""
        inputs, values = [], []
        for result, own in zip(self._results, _leaves(tuple(self._estimates))[0], strict=True):
            if _is_array(result):
                entries = own if isinstance(own, list) else [own] * result.size
                inputs += entries
                values += list(map(float, result.ravel().tolist() if own is None else entries))
        return inputs, np.array(values)

    def _filled(self, values: FloatArray) -> Any:
        """Return the results with other numbers."""
        results, start = [], 0
        for result in self._results:
            if _is_array(result):
                own, start = (
                    values[start:][: result.size].reshape(result.shape),
                    start + result.size,
                )
                result = to_tensor(own) if self._in_torch else own[()]
            results.append(result)
        return qml.pytrees.unflatten(results, self._structure)

    def _outputs(self, values: FloatArray) -> FloatArray:
        made, _ = _leaves(self._process(self._filled(values))[0])
        return np.concatenate(
            [plain(each).ravel() for each in made if _is_array(each)], dtype=float
        )

    def _entries(self, inputs: list[Any], values: FloatArray) -> list[Estimate | None]:
        """Return the estimate of each number that the post-processing makes."""
        errors = np.nan_to_num([0 if each is None else float(each.stderr) for each in inputs])
        steps = _STEP * (np.abs(values) + errors)
        steps[steps == 0] = _STEP
        # A result that is only moved, as by batch_input, is known by a value that no other has.
        marked = values + steps * np.random.default_rng(0).uniform(0.5, 1, len(steps))
        places = {value: k for k, value in enumerate(marked.tolist())}
        if places.keys() >= set(moved := self._outputs(marked).tolist()):
            return [inputs[places[value]] for value in moved]
        changes = (step * np.eye(1, len(steps), k)[0] for k, step in enumerate(steps))
        rises = [self._outputs(values + each) - self._outputs(values - each) for each in changes]
        slopes, known = np.transpose(rises) / (2 * steps), np.array([e is not None for e in inputs])
        ours = slopes.any(axis=1) & ~slopes[:, ~known].any(axis=1)
        estimates = [each for each in inputs if each is not None]
        found = iter(combined(self._outputs(values)[ours], slopes[ours][:, known], estimates))
        return [next(found) if own else None for own in ours]


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    return qml.pytrees.flatten(tree, is_leaf=lambda item: type(item) is not tuple)


def _is_array(value: Any) -> bool:
    return not isinstance(value, dict | list | Shadow)


def _array(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    if not entries or any(entry is None for entry in entries):
        return None
    return stacked(entries)[np.arange(len(entries)).reshape(shape)]
