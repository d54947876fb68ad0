"""The one bridge to torch. Every other module works with NumPy arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.autograd.function import once_differentiable

Tensor = torch.Tensor
no_grad = torch.no_grad


class Cotangent(NamedTuple):
    """How a value depends on a user's tensor: it moves by Re Σ conj(slopes)·d(source)."""

    source: Any
    slopes: NDArray[Any]


def torch_threads() -> int:
    """Return how many threads torch has been told to use."""
    return torch.get_num_threads()


def to_tensor(value: float | NDArray[Any]) -> Tensor:
    """Return a number or an array as a tensor, in double precision."""
    return torch.from_numpy(np.asarray(value))


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: Tensor, slopes: NDArray[Any]) -> Tensor:
        ctx.slopes = torch.from_numpy(slopes if source.is_complex() else slopes.real).to(source)
        return torch.zeros((), dtype=torch.float64)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return cotangent * ctx.slopes, None


def with_gradient(value: float, cotangents: Sequence[Cotangent]) -> Tensor:
    """Return ``value`` as a tensor that passes its gradient on to the cotangents' sources."""
    result = to_tensor(float(value))
    with torch.enable_grad():
        for source, slopes in cotangents:
            result = result + _FirstOrder.apply(source, slopes)  # type: ignore[no-untyped-call]
    return result
