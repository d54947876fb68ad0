"""Reading the numbers in a user's arrays and tensors.

Numbers stay in NumPy unless their gradient is being recorded. The steps that must keep a gradient
go through ``qml.math``, so that they do not depend on the library that records it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from scipy import sparse

from pl_espovm._core.errors import brief
from pl_espovm._core.tensors import Tensor, complex_copy, from_tensor, is_trainable
from pl_espovm._core.tracers import is_tracer, numbers_in

PLAIN_NUMBERS = (int, float, complex, np.number)


def is_number(value: Any) -> bool:
    """Say whether ``value`` is one number, of Python or of any array library."""
    shape = getattr(value, "shape", None)
    return isinstance(value, PLAIN_NUMBERS) or (shape == () and not isinstance(value, str))


def are_plain_numbers(values: Any) -> bool:
    """Say whether all of ``values`` are numbers that have no gradient and cannot be changed."""
    return all(issubclass(kind, PLAIN_NUMBERS) for kind in set(map(type, values)))


def to_numpy(value: Any) -> NDArray[Any]:
    """Return the numbers in ``value``, without their gradient."""
    if isinstance(value, Tensor):
        return from_tensor(value)
    if is_tracer(value):
        return numbers_in(value)
    try:
        array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{brief(value)} is not an array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{brief(value)} is not an array of numbers. Pass amplitudes, or use espovm.targets."
        )
    return array


def check_finite_array(what: str, array: NDArray[Any]) -> None:
    """Refuse an array that holds NaN or infinity."""
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds NaN or infinity. Check how it was computed.")


def as_array(value: Any) -> Any:
    """Return a nested list as one array, with any gradients. An array stays as it is."""
    if isinstance(value, list | tuple) and not are_plain_numbers(value):
        parts = [as_array(part) for part in value]
        if any(map(is_trainable, parts)) and len({tuple(part.shape) for part in parts}) == 1:
            return qml.math.stack([to_complex(part) for part in parts])
        value = [to_numpy(part) for part in parts]
    return value if hasattr(value, "shape") else to_numpy(value)


def to_complex(value: Any) -> Any:
    """Return a complex copy: a tensor if its gradient is recorded, else a NumPy array."""
    if is_trainable(value):
        return complex_copy(value)
    return np.array(to_numpy(value), np.complex128, order="C")


def times(left: Any, right: Any) -> Any:
    """Multiply two numbers or arrays, either of which may carry a gradient."""
    arrays = isinstance(left, np.ndarray) or isinstance(right, np.ndarray)
    if arrays and (isinstance(left, Tensor) or isinstance(right, Tensor)):
        left, right = qml.math.coerce([left, right], like=qml.math.get_interface(left, right))
    return left * right


def stacked(numbers: Sequence[Any]) -> Any:
    """Return single numbers as one complex vector."""
    if are_plain_numbers(numbers):
        return np.array(numbers, np.complex128)
    numbers = [coefficient(number) for number in numbers]
    if not any(map(is_trainable, numbers)):
        return np.array(numbers)
    # As arrays, plain numbers keep their double precision on the way into a tensor.
    return qml.math.stack([n if is_trainable(n) else np.array(n) for n in numbers])


def coefficient(value: Any) -> Any:
    """Return ``value`` as one complex number, with its gradient if it has one."""
    if isinstance(value, PLAIN_NUMBERS):
        return complex(value)
    number = to_complex(value)
    if number.ndim:
        raise ValueError(
            f"the coefficient {brief(value)} is not one number. Measure each value apart."
        )
    return number if is_trainable(number) else complex(number)


def source_of(values: Any) -> Any:
    """Return ``values`` if a gradient is to flow back to them, and else ``None``."""
    return values if is_trainable(values) else None
