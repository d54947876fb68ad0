"""The arrays that autograd and JAX trace. JAX is optional, so it is used only once imported."""

import sys
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.extend import Box, defvjp, primitive
from autograd.tracer import getval
from numpy.typing import NDArray


def is_jax_tracer(value: Any) -> bool:
    """Say whether ``value`` is an array inside one of JAX's transformations."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def is_tracer(value: Any) -> bool:
    """Say whether autograd or JAX is tracing ``value``."""
    return isinstance(value, Box) or is_jax_tracer(value)


def is_symbolic(value: Any) -> bool:
    """Say whether ``value`` has no one value yet, as under ``jax.jit`` and ``jax.vmap``."""
    return is_jax_tracer(value) and not sys.modules["jax"].core.is_concrete(value)


def is_transforming() -> bool:
    """Say whether this code runs inside one of JAX's transformations. It does not start JAX."""
    jax = sys.modules.get("jax")
    if jax is None:
        return False
    now = jax.core.get_opaque_trace_state(None)
    with jax.core.eval_context():
        return now != jax.core.get_opaque_trace_state(None)


def is_staging() -> bool:
    """Say whether JAX is recording a program that it will run later, and perhaps many times."""
    return is_transforming() and is_symbolic(sys.modules["jax"].numpy.negative(0.0))


def numbers_in(tracer: Any) -> NDArray[Any]:
    """Return the numbers behind a tracer."""
    if isinstance(tracer, Box):
        return np.asarray(getval(tracer))
    if is_symbolic(tracer):
        raise TypeError(
            "an array has no value yet under jax.jit or jax.vmap, and one is needed here. Use "
            "jax.grad alone, or pass it straight to espovm.fidelity or espovm.expval in a QNode."
        )
    return np.asarray(tracer.to_concrete_value())


def as_complex(tracer: Any) -> Any:
    """Return a tracer's numbers as complex ones, with their gradient."""
    return tracer * np.complex128(1) if isinstance(tracer, Box) else tracer.astype(complex)


def sums_by_index(values: Any, indices: NDArray[Any], size: int) -> Any:
    """Add each value of a NumPy array or a tracer into its place among ``size`` zeros."""
    if is_jax_tracer(values):
        return sys.modules["jax"].ops.segment_sum(values, indices, size)
    return _scattered(values, indices, size)


def first_order(source: Any, slopes: NDArray[Any]) -> Any:
    """Return a 0 whose differential is Re Σ conj(slopes)·d(source), with no second derivative."""
    if isinstance(source, Box):
        return _zero(source, np.conj(slopes) if anp.iscomplexobj(source) else np.real(slopes))
    jax = sys.modules["jax"]
    zero, frozen = (jax.custom_jvp(lambda _: jax.numpy.zeros(())) for _ in range(2))
    frozen.defjvp(no_second_derivative)

    @zero.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value = frozen(*primals)
        return value, (tangents[0] * np.conj(slopes)).real.sum().astype(value.dtype)

    return zero(source)


def no_second_derivative(*_: Any) -> NoReturn:
    """Refuse a derivative of a gradient whose slopes are constants, as it would come out as 0."""
    raise ValueError(
        "this result has only first derivatives. For second ones by the gates' parameters, give "
        "the QNode max_diff=2, and detach its targets and observables."
    )


@primitive
def _scattered(values: NDArray[Any], indices: NDArray[Any], size: int) -> NDArray[Any]:
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, indices, values)
    return sums


@primitive
def _zero(source: NDArray[Any], slopes: NDArray[Any]) -> np.float64:
    return np.float64(0)


def _zero_rule(_: Any, source: Any, slopes: NDArray[Any]) -> Any:
    return no_second_derivative if isinstance(source, Box) else lambda g: g * slopes


defvjp(_scattered, lambda _, values, indices, size: lambda g: g[indices])
defvjp(_zero, _zero_rule)
