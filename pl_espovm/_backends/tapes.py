"""Measurement circuits as PennyLane tapes, and their counts as bits."""

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._circuits.noise import Wires
from pl_espovm._inputs.arrays import is_trainable
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.base import Scheme
from pl_espovm._schemes.plan import Circuit, circuit_width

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
    "ry": [qml.RY],
    "rz": [qml.RZ],
}


@functools.lru_cache(maxsize=1 << 14, typed=True)
def operations(name: str, parameters: tuple[float, ...], *wires: Hashable) -> tuple[Any, ...]:
    """Return the gate with this OpenQASM name. Making operations is slow, so tapes share them."""
    with qml.QueuingManager.stop_recording():
        return tuple(gate(*parameters, wires=list(wires)) for gate in _GATES[name])


@dataclass(frozen=True)
class Register:
    """The wires that a scheme's circuits read: the measured ones, then the layout's ancillas."""

    wires: Wires

    @classmethod
    def of(cls, scheme: Scheme, busy: Sequence[Hashable], device_wires: Any) -> "Register":
        """Take ancillas from the device's wires that are neither measured nor ``busy``."""
        needed, taken = circuit_width(scheme) - len(scheme.wires), {*scheme.wires, *busy}
        if device_wires is None:
            device_wires = itertools.count()
        spare = list(itertools.islice((w for w in device_wires if w not in taken), needed))
        if len(spare) < needed:
            raise ValueError(
                f"layout={scheme.layout.kind!r} on {len(scheme.wires)} wires needs {needed} spare "
                f"wires as ancillas, and the device has {len(spare)}. Give it "
                f"{needed - len(spare)} more, and name the measured ones with wires=."
            )
        return cls((*scheme.wires, *spare))

    def tape(self, preparation: Sequence[Any], circuit: Circuit) -> Any:
        """Return the tape that prepares a state and measures it in one setting."""
        gates = [
            op
            for gate in circuit.gates
            for op in operations(
                gate.name, gate.parameters, *(self.wires[qubit] for qubit in gate.qubits)
            )
        ]
        # Counts are the one kind of samples that every device returns alike.
        with qml.QueuingManager.stop_recording():
            counts = qml.counts(wires=list(self.wires))
        return qml.tape.QuantumScript(
            [*preparation, *gates], [counts], circuit.shots, trainable_params=[]
        )


def bits_of_counts(counts: Mapping[str, Any], width: int) -> ByteArray:
    """Return a device's counts as one row of bits for each shot."""
    keys = np.frombuffer("".join(counts).encode(), np.uint8).reshape(len(counts), width) & 1
    return np.repeat(keys, [int(count) for count in counts.values()], axis=0)


def without_gradients(tape: Any) -> Any:
    """Return the tape with plain NumPy parameters."""
    (plain,), _ = qml.transforms.convert_to_numpy_parameters(tape)
    return plain


def has_gradients(tape: Any) -> bool:
    """Say whether torch or autograd is recording the gradient of a parameter."""
    return any(is_trainable(value) or type(value).__name__ == "ArrayBox" for value in tape.data)
