"""Reading the numbers in a user's arrays and tensors."""

from typing import Any

import numpy as np
import pennylane as qml
import torch
from numpy.typing import NDArray


def is_trainable(value: Any) -> bool:
    """Say whether ``value`` is a tensor whose gradient is being recorded."""
    return isinstance(value, torch.Tensor) and value.requires_grad and torch.is_grad_enabled()


def check_not_traced(value: Any) -> None:
    """Refuse a value whose gradient would silently be lost."""
    if type(value).__name__ == "ArrayBox" or qml.math.is_abstract(value):
        raise TypeError(
            "a target or an observable is being differentiated by autograd or JAX, "
            "but only torch can do that here. Pass it as a torch tensor."
        )


def to_numpy(value: Any) -> NDArray[Any]:
    """Return the numbers in ``value``."""
    if isinstance(value, torch.Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    check_not_traced(value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{value!r:.80} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{value!r:.80} is not an array of numbers. Pass amplitudes, or use espovm.targets."
        )
    return array


def _renewed(tensor: torch.Tensor) -> torch.Tensor:
    """Take a view again if torch has given up on it.

    ``qml.dot`` iterates over its coefficients, and torch refuses to differentiate the views that
    this gives once an optimiser has changed their base in place.
    """
    try:
        _ = tensor.grad_fn
    except RuntimeError:
        base: Any = tensor._base
        return base.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return tensor


def to_complex_tensor(value: Any) -> torch.Tensor:
    """Return ``value`` in double precision on the CPU, with its gradient if it has one."""
    if is_trainable(value):
        return _renewed(value).to("cpu", torch.complex128)
    return torch.from_numpy(np.array(to_numpy(value), np.complex128))
