"""Moving numbers and gradients between NumPy and torch, autograd or JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from pl_espovm._core import tracers

Tensor = torch.Tensor
no_grad, enable_grad = torch.no_grad, torch.enable_grad
is_grad_enabled = torch.is_grad_enabled


class Cotangent(NamedTuple):
    """The gradient of a value by a user's tensor: d(value) = Re Σ conj(slopes)·d(source)."""

    source: Any
    slopes: NDArray[Any]


def torch_threads() -> int:
    """Return how many threads torch has been told to use."""
    return torch.get_num_threads()


def to_tensor(value: float | NDArray[Any]) -> Tensor:
    """Return a number or an array as a tensor, in double precision."""
    return torch.from_numpy(np.asarray(value))


def is_trainable(value: Any) -> bool:
    """Say whether ``value`` is an array whose gradient torch, autograd or JAX is recording."""
    if isinstance(value, Tensor):
        return value.requires_grad and torch.is_grad_enabled()
    return tracers.is_tracer(value)


def from_tensor(tensor: Tensor) -> NDArray[Any]:
    """Return the numbers in a tensor of any device, layout and precision."""
    tensor = tensor.detach().to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def complex_copy(tensor: Any) -> Any:
    """Return a copy that passes its gradient on, in the best precision that its library has."""
    if not isinstance(tensor, Tensor):
        return tracers.as_complex(tensor)
    try:
        _ = tensor.grad_fn
    except RuntimeError:
        # ``qml.dot`` iterates over its coefficients, and torch refuses to differentiate the views
        # that this gives once an optimiser has changed their base in place. So take the view again.
        base: Any = tensor._base
        tensor = base.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return tensor.to_dense().to("cpu", torch.complex128, copy=True)


def sums_by_index(values: Any, indices: NDArray[Any], size: int) -> Any:
    """Add each value into its place among ``size`` zeros. A tensor keeps its gradient."""
    if isinstance(values, Tensor):
        return values.new_zeros(size).index_add(0, torch.as_tensor(indices), values)
    return tracers.sums_by_index(values, indices, size)


def jacobian(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> NDArray[np.float64]:
    """Return the derivatives of scalars, with a column for each number in the inputs."""
    rows = np.zeros((len(outputs), sum(tensor.numel() for tensor in inputs)))
    for row, output in zip(rows, outputs, strict=True):
        if output.requires_grad:
            parts = torch.autograd.grad(output, inputs, retain_graph=True, materialize_grads=True)
            row += np.concatenate([from_tensor(part).real.ravel() for part in parts])
    return rows


class _Frozen(torch.autograd.Function):
    """Passes a gradient on, and raises an error if it is differentiated again.

    Torch's ``once_differentiable`` will not do: ``hessian`` and ``jvp`` pass it by, and give 0.
    """

    @staticmethod
    def forward(ctx: Any, source: Tensor, slopes: Tensor) -> Tensor:
        return slopes.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> None:
        tracers.no_second_derivative()


class _FirstOrder(torch.autograd.Function):
    """A zero whose gradient by ``source`` is ``slopes``."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, slopes: NDArray[Any]) -> Tensor:
        ctx.slopes = torch.from_numpy(slopes if source.is_complex() else slopes.real).to(source)
        ctx.source = source
        return torch.zeros((), dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        slopes = _Frozen.apply(ctx.source, ctx.slopes)  # type: ignore[no-untyped-call]
        return cotangent * slopes, None


def with_gradient(value: float, cotangents: Sequence[Cotangent]) -> Any:
    """Return ``value`` with these gradients attached, as a number of the sources' library."""
    traced = [each for each in cotangents if not isinstance(each.source, Tensor)]
    if traced:
        return sum((tracers.first_order(*each) for each in traced), float(value))
    result = to_tensor(float(value))
    for source, slopes in cotangents:
        slopes = np.asarray(slopes)
        result = result + _FirstOrder.apply(source, slopes)  # type: ignore[no-untyped-call]
    return result
