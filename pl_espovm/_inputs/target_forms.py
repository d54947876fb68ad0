"""Reading a target from any form of a state, by passing it to the reader for that form."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
import stim

from pl_espovm._core.tracers import is_symbolic
from pl_espovm._inputs import qiskit_objects
from pl_espovm._inputs.amplitudes import is_square, read_amplitudes
from pl_espovm._inputs.arrays import as_array
from pl_espovm._inputs.chains import is_chain, read_chain
from pl_espovm._inputs.graphs import graph_target, is_graph
from pl_espovm._inputs.observables import is_operator
from pl_espovm._inputs.order import warn_of_other_order, warn_of_qiskit_order
from pl_espovm._inputs.preparations import circuit_target
from pl_espovm._inputs.stim_states import STIM_STATES, read_stim_state
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._quantities.target import Target


@dataclass(frozen=True, eq=False)
class LaterTarget:
    """A target under ``jax.jit``, whose amplitudes have a shape but no values until it runs."""

    amplitudes: Any

    @property
    def num_qubits(self) -> int:
        shape = self.amplitudes.shape
        return (shape[0] if is_square(shape) else math.prod(shape)).bit_length() - 1

    def __repr__(self) -> str:
        return f"vector({self.num_qubits})"


def target_now_or_later(target: Any) -> Target | LaterTarget:
    """Return any state as a target, or keep it for later if it has no values yet."""
    if isinstance(target, list | tuple) and any(map(is_symbolic, target)):
        target = as_array(target)
    return LaterTarget(target) if is_symbolic(target) else as_target(target)


def as_target(target: Any, num_wires: int | None = None) -> Target:
    """Return any state as a target, which must have ``num_wires`` qubits if that is given."""
    result = _read(target)
    size = result.num_qubits
    if num_wires is not None and size != num_wires:
        remedy = (
            f"Pass wires= to choose {size} of them." if size < num_wires else "Measure them all."
        )
        raise ValueError(
            f"the target has {size} qubits but {num_wires} wires are measured. {remedy}"
        )
    return result


def target_on(target: Any, wires: Sequence[Hashable]) -> Target:
    """Return any state as a target whose k-th qubit meets the k-th of the measured ``wires``."""
    result = as_target(target, len(wires))
    warn_of_other_order(result, wires)
    return result


def _read(target: Any) -> Target:
    if isinstance(target, Target):
        return target
    if isinstance(target, LaterTarget):
        return read_amplitudes(target.amplitudes)
    if is_graph(target):
        return graph_target(target)
    if is_chain(target):
        return MpsTarget(read_chain(target))
    if isinstance(target, STIM_STATES):
        return read_stim_state(target)
    if isinstance(target, qml.QNode) and target.device.wires:
        return circuit_target(target, target.device.wires)
    if qiskit_objects.is_prepared_state(target):
        return qiskit_objects.read_state(target)
    if qiskit_objects.is_array_state(target):
        result = read_amplitudes(target.data)
        warn_of_qiskit_order(result, f"the {type(target).__name__}")
        return result
    _check_is_array(target)
    return read_amplitudes(target)


def _check_is_array(target: Any) -> None:
    """Refuse what is known to be no array of amplitudes, and say what would read it."""
    first = target[0] if isinstance(target, list | tuple) and target else None
    if isinstance(target, qml.operation.StatePrepBase):
        kind, remedy = "a gate", "Pass its amplitudes, or use targets.from_circuit"
    elif is_operator(target):
        kind, remedy = "an operator", "Use expval for an observable"
    elif callable(target) or isinstance(target, qml.tape.QuantumScript):
        kind, remedy = "a function or a circuit", "Call it, or use targets.from_circuit(it, wires)"
    elif isinstance(target, Mapping):
        kind, remedy = "a dict", "Use targets.sparse for amplitudes that are keyed by bit strings"
    elif getattr(first, "ndim", 0) > 1 and len({getattr(t, "shape", ()) for t in target}) > 1:
        kind, remedy = "a list of tensors", "Use targets.mps for a matrix product state"
    elif isinstance(first, str | stim.PauliString):
        kind, remedy = "a list of words", "Use targets.stabilizer for generators"
    else:
        return
    name = target.name if isinstance(target, qml.operation.Operator) else type(target).__name__
    raise TypeError(f"the target ({name}) is {kind}. {remedy}.")
