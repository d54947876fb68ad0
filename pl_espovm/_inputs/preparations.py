"""Reading the state that a PennyLane circuit prepares."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs.amplitudes import read_amplitudes
from pl_espovm._inputs.chains import circuit_chain
from pl_espovm._inputs.clifford_circuits import SILENT, to_stim
from pl_espovm._inputs.generators import stabilizer_target
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import Wires, read_register, with_plain_wires
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._quantities.target import Target
from pl_espovm._states.stabilizer_state import noiseless_generators

_MEASUREMENTS = (qml.ops.MidMeasure, qml.ops.PauliMeasure)
_IMPURE = (*_MEASUREMENTS, qml.operation.Channel, qml.ops.Conditional, qml.Projector)


def circuit_target(circuit: Any, wires: Any) -> Target:
    """Return the state that a function, a QNode, a tape or a list of gates prepares."""
    labels = read_register(wires)
    operations = _without_final_measurements(_recorded(circuit))
    with unrecorded():
        tape = qml.tape.QuantumScript(operations, [qml.state()])
        _check_gates(tape)
        for transform in circuit.compile_pipeline if isinstance(circuit, qml.QNode) else ():
            tape = _transformed(tape, transform)
        return _prepared(tape, labels)


def _recorded(circuit: Any) -> list[Any]:
    gates = [circuit] if isinstance(circuit, qml.operation.Operator) else circuit
    if isinstance(gates, list | tuple) and all(
        isinstance(g, qml.operation.Operator) for g in gates
    ):
        for gate in gates:
            qml.QueuingManager.remove(gate)
        tape = qml.tape.QuantumScript(gates)
    elif isinstance(circuit, qml.tape.QuantumScript):
        for item in (circuit, *circuit.circuit):
            qml.QueuingManager.remove(item)
        tape = circuit
    elif callable(circuit):
        with unrecorded():
            tape = qml.tape.make_qscript(
                circuit.func if isinstance(circuit, qml.QNode) else circuit
            )()
    else:
        raise TypeError(
            f"qfunc is {brief(circuit)}. Pass a function that applies the gates, or use "
            "targets.from_qiskit for a Qiskit circuit."
        )
    return with_plain_wires(qml.tape.QuantumScript(tape.operations)).operations


def _without_final_measurements(operations: Sequence[Any]) -> list[Any]:
    kept, used_later = [], set[Any]()
    for op in reversed(operations):
        only_reads = isinstance(op, _MEASUREMENTS) and op.postselect is None
        if only_reads and not getattr(op, "reset", False) and used_later.isdisjoint(op.wires):
            continue
        kept.append(op)
        if op.name not in SILENT:
            used_later.update(op.wires)
    return kept[::-1]


def _transformed(tape: Any, transform: Any) -> Any:
    """Apply one of a QNode's transforms, if it makes one pure state from another."""
    # Routing moves the wires and follows them in the measurements, so it changes no result.
    routes = transform.tape_transform is qml.transforms.transpile.tape_transform
    if routes or transform.is_final_transform:
        return tape
    tapes, _ = qml.CompilePipeline([transform])([tape])
    if len(tapes) == 1 and not any(isinstance(op, _IMPURE) for op in tapes[0].operations):
        return tapes[0]
    errors.warn(
        f"the QNode's transform {transform.tape_transform.__name__} leaves no single pure state, "
        "so the target is the state without it. Pass the QNode without that transform.",
        UserWarning,
    )
    return tape


def _check_gates(tape: Any) -> None:
    for op in tape.operations:
        if isinstance(op, _IMPURE):
            raise ValueError(
                f"the target's circuit holds {op.name} on the wires {brief(list(op.wires))}, but "
                "a target is pure. Drop it."
            )
    check_finite(tape.operations)
    if tape.batch_size is not None:
        raise ValueError(
            f"the target's circuit has a batch of {tape.batch_size} parameters, but a target is "
            "one state. Make a target for each."
        )


def _prepared(tape: Any, wires: Wires) -> Target:
    n, index = len(wires), {wire: k for k, wire in enumerate(wires)}
    if outside := [wire for wire in tape.wires if wire not in index]:
        raise ValueError(
            f"the target's circuit acts on the wires {brief(outside)}. Add them to wires."
        )
    trainable = any(map(is_trainable, tape.get_parameters(trainable_only=False)))
    circuit = None if trainable else to_stim(tape.operations, index)
    if circuit is not None:
        return stabilizer_target(noiseless_generators(circuit, n), wires)
    if n <= errors.MAX_VECTOR_QUBITS:
        device = qml.device("default.qubit", wires=list(wires), seed=0)
        target = read_amplitudes(qml.execute([tape], device, diff_method="backprop")[0])
    elif trainable:
        raise ValueError(
            f"the target's circuit has {n} qubits and a parameter that requires grad, and the "
            f"limit for that is {errors.MAX_VECTOR_QUBITS} qubits. Detach the parameter."
        )
    else:
        target = MpsTarget(circuit_chain(tape.operations, index))
    target.wires = wires
    return target
