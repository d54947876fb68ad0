"""Measurement circuits as PennyLane tapes."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pennylane as qml

from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._schemes.plan import Circuit, circuit_width
from pl_espovm._schemes.scheme import Scheme

_GATES = {
    "h": [qml.Hadamard],
    "x": [qml.X],
    "y": [qml.Y],
    "z": [qml.Z],
    "s": [qml.S],
    # Noise transforms turn adjoint(S) into a rotation, which default.clifford then cannot run.
    "sdg": [qml.Z, qml.S],
    "cz": [qml.CZ],
    "cx": [qml.CNOT],
    "rx": [qml.RX],
    "ry": [qml.RY],
    "rz": [qml.RZ],
    "barrier": [],
}


@functools.lru_cache(maxsize=1 << 14, typed=True)
def _shared(name: str, parameters: tuple[float, ...], *wires: Hashable) -> tuple[Any, ...]:
    with unrecorded():
        return tuple(gate(*parameters, wires=list(wires)) for gate in _GATES[name])


def operations(gate: Gate, wires: Wires) -> tuple[Any, ...]:
    """Return a gate on the register ``wires``. Making operations is slow, so tapes share them."""
    return _shared(gate.name, gate.parameters, *(wires[qubit] for qubit in gate.qubits))


def is_barrier(op: Any) -> bool:
    """Say whether an operation is a barrier that is meant for the compiler, not for a drawing."""
    return isinstance(op, qml.Barrier) and not op.only_visual


def between_barriers(ops: Sequence[Any]) -> Iterator[tuple[Sequence[Any], Sequence[Any]]]:
    """Yield the operations up to each barrier with that barrier, and then the rest with none."""
    fences = [k for k, op in enumerate(ops) if is_barrier(op)]
    for start, stop in itertools.pairwise([-1, *fences, len(ops)]):
        yield ops[start + 1 : stop], ops[stop : stop + 1]


def counts_tape(ops: Sequence[Any], wires: Wires, shots: int) -> Any:
    """Return the tape that reads ``wires``. Counts are the samples that all devices give alike."""
    with unrecorded():
        counts = qml.counts(wires=list(wires))
    return qml.tape.QuantumScript(ops, [counts], shots, trainable_params=[])


def register_for(scheme: Scheme, busy: Sequence[Hashable], device_wires: Wires | None) -> Wires:
    """Return the wires that a scheme's circuits read: the measured ones, then any ancillas.

    Ancillas come from the device's wires that are neither measured nor ``busy``.
    """
    needed, taken = circuit_width(scheme) - len(scheme.wires), {*scheme.wires, *busy}
    free = (wire for wire in device_wires or itertools.count() if wire not in taken)
    spare = list(itertools.islice(free, needed))
    if len(spare) < needed:
        raise ValueError(
            f"layout={scheme.layout.kind!r} on {len(scheme.wires)} wires needs {needed} spare "
            f"wires as ancillas, and the device has {len(spare)}. Give it "
            f"{needed - len(spare)} more, and name the measured ones with wires=."
        )
    return (*scheme.wires, *spare)


def circuit_tape(circuit: Circuit) -> Any:
    """Return the tape that prepares a state and measures it in one setting, for any device."""
    preparation, gates, wires, shots = circuit
    measuring = [op for gate in gates for op in operations(gate, wires)]
    return counts_tape([*preparation.operations, *measuring], wires, shots)


def without_gradients(tape: Any) -> Any:
    """Return the tape with plain NumPy parameters."""
    (plain,), _ = qml.transforms.convert_to_numpy_parameters(tape)
    return plain
