"""The bridge between torch tensors and the arrays that kernels take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
import torch
from numpy.typing import NDArray
from torch.autograd.function import once_differentiable

from pl_espovm._kernels.bits import ComplexArray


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


class _QuadraticForm(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, vector: torch.Tensor, apply: Callable[[ComplexArray], ComplexArray]
    ) -> torch.Tensor:
        ctx.image = torch.from_numpy(apply(to_numpy(vector)))
        return torch.vdot(vector, ctx.image).real.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor, None]:
        return 2 * cotangent * ctx.image, None


def quadratic_form(
    vector: torch.Tensor, apply: Callable[[ComplexArray], ComplexArray]
) -> torch.Tensor:
    """Return ⟨v|ρ|v⟩ for the Hermitian map ``apply``. Its graph holds one vector, ρ·v."""
    return _QuadraticForm.apply(vector, apply)  # type: ignore[no-untyped-call]
