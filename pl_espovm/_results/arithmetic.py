"""The operators that an estimate and an array of them have in common."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np


def _forward(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *other: self._apply(operation, self, *other)


def _both_ways(operation: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _forward(operation), lambda self, other: self._apply(operation, other, self)


class Arithmetic(ABC):
    """Python's operators, and the methods that NumPy's functions of the same names look for."""

    __array_priority__ = 1000  # A NumPy array or scalar on the left then leaves the work to us.

    @abstractmethod
    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        """Return ``operation`` of the operands, of which this is one, or ``NotImplemented``."""

    __add__, __radd__ = _both_ways(np.add)
    __sub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __rmul__ = _both_ways(np.multiply)
    __truediv__, __rtruediv__ = _both_ways(np.divide)
    __pow__, __rpow__ = _both_ways(np.power)
    __lt__, __le__ = _forward(operator.lt), _forward(operator.le)
    __gt__, __ge__ = _forward(operator.gt), _forward(operator.ge)
    __abs__, exp, log, tanh = map(_forward, (np.abs, np.exp, np.log, np.tanh))
    sin, cos, arcsin, arccos, arctan = map(
        _forward, (np.sin, np.cos, np.arcsin, np.arccos, np.arctan)
    )

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Any:
        return self

    def sqrt(self) -> Any:
        """Return the square root, as ``np.sqrt`` does."""
        return self**0.5

    def log2(self) -> Any:
        """Return the logarithm to the base 2, as ``np.log2`` does."""
        return self.log() / np.log(2)

    def log10(self) -> Any:
        """Return the logarithm to the base 10, as ``np.log10`` does."""
        return self.log() / np.log(10)

    def hypot(self, other: Any) -> Any:
        """Return the root of the sum of the squares, as ``np.hypot`` does."""
        return (self**2 + other**2).sqrt()
