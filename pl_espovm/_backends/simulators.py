"""Asking a simulator for the state that a preparation leaves on some wires."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.base import Backend
from pl_espovm._backends.capacity import check_capacity
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import MAX_MATRIX_QUBITS, MAX_VECTOR_QUBITS, check_size
from pl_espovm._inputs.clifford import to_stim
from pl_espovm._inputs.wires import read_device_wires
from pl_espovm._states.base import State
from pl_espovm._states.dense import DenseState
from pl_espovm._states.stabilizer import StabilizerState

_Reader = Callable[[Backend, Sequence[Any], Wires], Iterator[State]]

_AMPLITUDES_AT_ONCE = 1 << 18


def _simulate(
    backend: Backend, circuits: Sequence[list[Any]], measurement: Any, size: int
) -> Iterator[Any]:
    """Yield each circuit's result, of ``size`` amplitudes, with few in memory at once."""
    tapes = [qml.tape.QuantumScript(operations, [measurement]) for operations in circuits]
    check_capacity(backend.device, tapes)
    step = max(1, _AMPLITUDES_AT_ONCE // size)
    for start in range(0, len(tapes), step):
        yield from map(np.asarray, backend.execute(tapes[start : start + step]))


def _measured_first(preparation: Any, wires: Wires) -> dict[Any, int]:
    return {wire: k for k, wire in enumerate(dict.fromkeys([*wires, *preparation.op_wires]))}


@qml.QueuingManager.stop_recording()
def _vectors(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    circuits = [tape.operations for tape in preparations]
    order: Any = read_device_wires(backend.device.wires)
    if order is None and backend.noise_transforms():
        raise ValueError("an exact value under a noise transform needs a device with wires=.")
    if order is None:
        # Such a device orders its qubits by the gates after decomposition, unless they use all of
        # the labels 0 to n - 1.
        order = _measured_first(preparations[0], wires)
        if any(wire != k for wire, k in order.items()):
            circuits = [[op.map_wires(order) for op in circuit] for circuit in circuits]
        idle = [qml.Identity(k) for k in order.values()]
        circuits = [circuit + idle for circuit in circuits]
    n, kept = len(order), [list(order).index(wire) for wire in wires]
    remedy = "Use fewer wires, or default.clifford for a Clifford circuit."
    check_size("the device's state vector", n, MAX_VECTOR_QUBITS, "qubits", remedy)
    axes = [axis for axis in range(n) if axis not in kept] + kept

    def reduced(state: Any) -> State:
        if state.shape == (2**n, 2**n):
            return DenseState.from_density_matrix(qml.math.reduce_dm(state, kept))
        if state.shape != (2**n,):
            raise ValueError(
                f"{backend.device.name} gave a state of shape {state.shape} for {n} wires. "
                "Give the QNode shots, and the device all the wires that the circuit uses."
            )
        # Each value of the other wires leaves one vector of the measured wires' mixture.
        return DenseState(state.reshape([2] * n).transpose(axes).reshape(-1, 2 ** len(kept)))

    return map(reduced, _simulate(backend, circuits, qml.state(), 2**n))


@qml.QueuingManager.stop_recording()
def _matrices(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    remedy = "Measure fewer wires, or use default.clifford for a Clifford circuit with Pauli noise."
    check_size("the density matrix", len(wires), MAX_MATRIX_QUBITS, "qubits", remedy)
    circuits = [tape.operations for tape in preparations]
    states = _simulate(backend, circuits, qml.density_matrix(list(wires)), 4 ** len(wires))
    return map(DenseState.from_density_matrix, states)


def _tableaus(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    if backend.noise_transforms():
        raise ValueError("default.clifford has no exact value under noise. Give the QNode shots.")
    for preparation in preparations:
        circuit = to_stim(preparation.operations, _measured_first(preparation, wires))
        if circuit is None:
            raise ValueError(
                "default.clifford was given a circuit that is not Clifford with Pauli noise. "
                "Use another device, such as lightning.qubit."
            )
        yield StabilizerState(circuit, len(wires))


def _readers() -> dict[type, _Reader]:
    """Return how to read each known simulator. Lightning is known once it has been imported."""
    readers: dict[type, _Reader] = {
        qml.devices.DefaultQubit: _vectors,
        qml.devices.DefaultMixed: _matrices,
        qml.devices.DefaultClifford: _tableaus,
    }
    if lightning := sys.modules.get("pennylane_lightning.lightning_qubit"):
        readers[lightning.LightningQubit] = _vectors
    return readers


def is_noiseless_simulator(device: Any, preparation: Any) -> bool:
    """Say whether the device is known to give its state, and to measure without noise.

    A subclass is not known, and a device under a noise transform is a subclass.
    """
    reader = _readers().get(type(device))
    if reader is _tableaus and preparation.num_preps:
        # The device finds a tableau for a vector of amplitudes, where gates would not show one.
        return to_stim(preparation.operations, _measured_first(preparation, ())) is not None
    return reader is not None


def read_states(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    """Yield the state of ``wires`` after each preparation, on any simulator that gives states."""
    known = (read for kind, read in _readers().items() if isinstance(backend.device, kind))
    reader = next(known, _vectors)
    return reader(backend, preparations, wires)
