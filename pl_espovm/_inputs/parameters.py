"""The numbers that a circuit's gates hold."""

import cmath
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from pl_espovm._core.errors import listed
from pl_espovm._core.tracers import is_symbolic

BASIC_GATES = frozenset(
    getattr(qml, name)
    for names in (
        "X Y Z Hadamard S T SX CNOT CY CZ SWAP Toffoli RX RY RZ Rot PhaseShift CRX CRY CRZ",
        "ControlledPhaseShift IsingXX IsingXY IsingYY IsingZZ SingleExcitation DoubleExcitation",
    )
    for name in names.split()
)
"""Gates whose parameters are all in ``op.data``, and that every simulator runs as they are."""


def parameters_of(item: Any) -> Iterator[Any]:
    """Yield the numbers and arrays of a gate, some of them twice.

    ``op.data`` is not all of them: it lacks an exponent, and the coefficients of an ``Evolution``.
    """
    if type(item) in BASIC_GATES:
        yield from item.data
    elif isinstance(item, qml.operation.Operator):
        for part in (*item.data, *item.hyperparameters.values()):
            yield from parameters_of(part)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from parameters_of(part)
    elif isinstance(item, numbers.Number) or hasattr(item, "dtype"):
        yield item


def is_numpy(value: Any) -> bool:
    """Say whether ``value`` is a plain number or array, and no tensor of a framework."""
    return isinstance(value, float) or qml.math.get_interface(value) == "numpy"


def plain(value: Any) -> Any:
    """Return a parameter of any framework as a NumPy array, without its gradient."""
    return np.asarray(qml.math.to_numpy(qml.math.detach(value)))


def taken_apart(op: Any) -> tuple[Sequence[Any], Callable[[list[Any]], Any]]:
    """Return a gate's parameters, and the function that makes the gate again from others.

    ``bind_new_parameters`` spoils some gates that hold others, so it serves only the simplest, and
    those of a user's own that are no proper pytrees.
    """
    bind = partial(qml.ops.functions.bind_new_parameters, op)
    if type(op) in BASIC_GATES or not op.hyperparameters:
        return op.data, bind
    leaves, structure = qml.pytrees.flatten(op)

    def rebuild(values: list[Any]) -> Any:
        try:
            return qml.pytrees.unflatten(values, structure)
        except TypeError:
            return bind(values)

    return leaves, rebuild


def detached(op: Any) -> Any:
    """Return the gate with NumPy parameters. It is the same object if it has no others."""
    if all(map(is_numpy, parameters_of(op))):
        return op
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, detached(op.base))
    values, rebuild = taken_apart(op)
    return rebuild(qml.math.unwrap(list(map(qml.math.detach, values))))


def gate_name(op: Any) -> str:
    """Return a gate's name and wires, for a message."""
    return f"{op.name} on the wires [{listed(op.wires)}]"


def check_finite(operations: Iterable[Any]) -> None:
    """Refuse a gate with a NaN or an infinity, which simulators and devices would run anyway."""
    for op in operations:
        if not all(map(_is_finite, parameters_of(op))):
            raise ValueError(
                f"{gate_name(op)} has a parameter that is NaN or infinite. If it is being trained, "
                "the optimiser has diverged: lower its step size."
            )


def _is_finite(value: Any) -> bool:
    if isinstance(value, float | complex):
        return cmath.isfinite(value)
    if isinstance(value, int) or is_symbolic(value):
        return True
    array = value.tocoo().data if sparse.issparse(value) else plain(value)
    return array.dtype.kind not in "fc" or bool(np.isfinite(array).all())
