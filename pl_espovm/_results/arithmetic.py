"""The operators that an estimate and an array of them have in common."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np


class Arithmetic(ABC):
    """Python's operators, and the methods that ``np.sqrt``, ``np.exp`` and ``np.log`` look for."""

    __array_priority__ = 1000  # A NumPy array or scalar on the left then leaves the work to us.

    @abstractmethod
    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        """Return ``operation`` of the operands, of which this is one, or ``NotImplemented``."""

    def __add__(self, other: Any) -> Any:
        return self._apply(np.add, self, other)

    def __radd__(self, other: Any) -> Any:
        return self._apply(np.add, other, self)

    def __sub__(self, other: Any) -> Any:
        return self._apply(np.subtract, self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._apply(np.subtract, other, self)

    def __mul__(self, other: Any) -> Any:
        return self._apply(np.multiply, self, other)

    def __rmul__(self, other: Any) -> Any:
        return self._apply(np.multiply, other, self)

    def __truediv__(self, other: Any) -> Any:
        return self._apply(np.divide, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply(np.divide, other, self)

    def __pow__(self, other: Any) -> Any:
        return self._apply(np.power, self, other)

    def __rpow__(self, other: Any) -> Any:
        return self._apply(np.power, other, self)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return self._apply(np.abs, self)

    def sqrt(self) -> Any:
        """Return the square root, as ``np.sqrt`` does."""
        return self**0.5

    def exp(self) -> Any:
        """Return the exponential, as ``np.exp`` does."""
        return self._apply(np.exp, self)

    def log(self) -> Any:
        """Return the natural logarithm, as ``np.log`` does."""
        return self._apply(np.log, self)

    def __lt__(self, other: Any) -> Any:
        return self._apply(operator.lt, self, other)

    def __le__(self, other: Any) -> Any:
        return self._apply(operator.le, self, other)

    def __gt__(self, other: Any) -> Any:
        return self._apply(operator.gt, self, other)

    def __ge__(self, other: Any) -> Any:
        return self._apply(operator.ge, self, other)
