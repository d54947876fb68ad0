"""An array of values with their error bars, as a gradient is."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pl_espovm._core.tensors import Tensor, to_tensor
from pl_espovm._estimation.moments import Moments
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._results.estimate import Estimate


def estimates_of(fields: FloatArray) -> Estimate:
    """Return the estimate whose :class:`Moments` have these four fields, each of any one shape."""
    return Estimate(Moments(*fields.tolist())) if fields.ndim == 1 else EstimateArray(fields)


class EstimateArray(Estimate):
    """An :class:`Estimate` whose ``value`` and ``stderr`` have a shape. It can be indexed."""

    def __init__(self, fields: FloatArray) -> None:
        self._fields, self._num_shots = fields, None

    @property
    def value(self) -> Tensor:
        return to_tensor(self._fields[0].copy())

    @property
    def stderr(self) -> Tensor:
        return to_tensor(np.sqrt(self._fields[1]))

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and the upper ends. Each entry's interval holds on its own."""
        ends = np.array([entry.interval(confidence) for entry in self._entries().flat])
        low, high = ends.T.reshape(2, *self._fields.shape[1:])
        return to_tensor(low), to_tensor(high)

    def _entries(self) -> Any:
        entries = np.empty(self._fields.shape[1:], object)
        for index in np.ndindex(entries.shape):
            entries[index] = self[index]
        return entries

    def __len__(self) -> int:
        return self._fields.shape[1]

    def __getitem__(self, index: Any) -> Estimate:
        return estimates_of(np.array([field[index] for field in self._fields]))

    def __iter__(self) -> Iterator[Estimate]:
        return (self[k] for k in range(len(self)))

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        formatter: Any = {"all": lambda entry: format(entry, spec)}
        return np.array2string(self._entries(), separator=", ", formatter=formatter)
