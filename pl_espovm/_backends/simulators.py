"""Asking a simulator for the state that a preparation leaves on some wires."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.mid_circuit import SMALL_REGISTER, Fitted, fitted, rewritten
from pl_espovm._backends.plugin import MAX_MIXED_WIRES, Plugin
from pl_espovm._backends.tensor import read_chains
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import MAX_MATRIX_QUBITS, MAX_VECTOR_QUBITS, check_size
from pl_espovm._inputs.clifford_circuits import to_stim, with_start_as_gates
from pl_espovm._inputs.dynamic import as_channels, is_dynamic, lowered, postselects
from pl_espovm._inputs.parameters import BASIC_GATES
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import wires_of, with_device_labels
from pl_espovm._states.dense_state import DenseState
from pl_espovm._states.mps_state import MpsState
from pl_espovm._states.stabilizer_state import StabilizerState
from pl_espovm._states.state import State

_Reader = Callable[[Plugin, Sequence[Any], Wires], Iterator[State]]

_AMPLITUDES_AT_ONCE = 1 << 18
_NEVER = 1e-14
_CONFIG = qml.devices.ExecutionConfig()
_WIDE_BOND_QUBITS = range(22, MAX_VECTOR_QUBITS + 1)
"""Here a vector holds any state, and a matrix product state might be truncated."""


def _simulate(
    plugin: Plugin, circuits: Sequence[list[Any]], measurement: Any, size: int
) -> Iterator[Any]:
    """Refuse circuits that are too wide now, and run a few at a time as their results are read.

    Each result has ``size`` amplitudes.
    """
    device, step = plugin.device, max(1, _AMPLITUDES_AT_ONCE // size)
    # On a few qubits, PennyLane's preprocessing takes longer than simulating.
    direct = _needs_no_preprocessing(plugin, circuits)
    if direct:
        measurement = qml.measurements.StateMP(wires=device.wires)
    tapes = [qml.tape.QuantumScript(operations, [measurement]) for operations in circuits]
    if direct:
        tapes = [with_device_labels(tape, device) for tape in tapes]
    else:
        plugin.check_width(tapes)
    batches = (tapes[start : start + step] for start in range(0, len(tapes), step))
    results = (
        device.execute(each, _CONFIG) if direct else plugin.execute(each) for each in batches
    )
    return (np.asarray(result) for batch in results for result in batch)


def _needs_no_preprocessing(plugin: Plugin, circuits: Sequence[list[Any]]) -> bool:
    device = plugin.device
    if _readers().get(type(device)) is not _vectors or plugin.transforms or not device.wires:
        return False
    return all(type(op) in BASIC_GATES for circuit in circuits for op in circuit)


def _measured_first(preparation: Any, wires: Wires) -> dict[Any, int]:
    used = (wire for op in preparation.operations for wire in wires_of(op))
    return {wire: k for k, wire in enumerate(dict.fromkeys([*wires, *used]))}


@unrecorded()
def _vectors(plugin: Plugin, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    circuits = [tape.operations for tape in preparations]
    order: Any = plugin.wires
    if order is None and plugin.noise_transforms():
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
                f"{plugin.device.name} gave a state of shape {state.shape} for {n} wires. "
                "Give the QNode shots, and the device all the wires that the circuit uses."
            )
        # Each value of the other wires leaves one vector of the measured wires' mixture.
        return DenseState(state.reshape([2] * n).transpose(axes).reshape(-1, 2 ** len(kept)))

    return map(reduced, _simulate(plugin, circuits, qml.state(), 2**n))


def _check_matrix(wires: Wires) -> None:
    remedy = "Measure fewer wires, or use default.clifford for a Clifford circuit with Pauli noise."
    check_size("the density matrix", len(wires), MAX_MATRIX_QUBITS, "qubits", remedy)


@unrecorded()
def _matrices(plugin: Plugin, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    _check_matrix(wires)
    circuits = [tape.operations for tape in preparations]
    states = _simulate(plugin, circuits, qml.density_matrix(list(wires)), 4 ** len(wires))
    return map(DenseState.from_density_matrix, states)


def _tableaus(plugin: Plugin, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    if plugin.noise_transforms():
        raise ValueError("default.clifford has no exact value under noise. Give the QNode shots.")
    for preparation in preparations:
        index = _measured_first(preparation, wires)
        circuit = to_stim(preparation.operations, index)
        if circuit is None:
            circuit = to_stim(with_start_as_gates(preparation.operations), index)
        if circuit is None:
            raise ValueError(
                "default.clifford was given a circuit that is not Clifford with Pauli noise. "
                "Use another device, such as lightning.qubit."
            )
        yield StabilizerState(circuit, len(wires))


def _chains(plugin: Plugin, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    device = plugin.device
    exact = device.method == "tn" and len(device.wires or wires) in _WIDE_BOND_QUBITS
    read = _vectors if exact or plugin.noise_transforms() else read_chains
    return read(plugin, preparations, wires)


def _readers() -> dict[type, _Reader]:
    """Return how to read each known simulator. Some are known once they have been imported."""
    readers: dict[type, _Reader] = {
        qml.devices.DefaultQubit: _vectors,
        qml.devices.DefaultMixed: _matrices,
        qml.devices.DefaultClifford: _tableaus,
    }
    if lightning := sys.modules.get("pennylane_lightning.lightning_qubit"):
        readers[lightning.LightningQubit] = _vectors
    if tensor := sys.modules.get("pennylane.devices.default_tensor"):
        readers[tensor.DefaultTensor] = _chains
    return readers


def is_noiseless_simulator(device: Any, preparation: Any) -> bool:
    """Say whether the device is known to give its state, and to measure without noise.

    A subclass is not known, and a device under a noise transform is a subclass.
    """
    reader = _readers().get(type(device))
    if reader is _tableaus and postselects(preparation.operations):
        return False
    if reader is _tableaus and preparation.num_preps:
        # Circuits find a tableau for a vector of amplitudes, where its gates would not show one.
        return to_stim(preparation.operations, _measured_first(preparation, ())) is not None
    return reader is not None


def holds_mixtures(device: Any) -> bool:
    """Say whether a known simulator gives its state after a ``BitFlip``."""
    return _readers()[type(device)] in (_matrices, _tableaus)


def read_states(plugin: Plugin, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    """Yield the state of ``wires`` after each preparation, on any simulator that gives states."""
    return (state for state, _ in read_selected(plugin, preparations, wires))


def read_selected(
    plugin: Plugin, preparations: Sequence[Any], wires: Wires
) -> Iterator[tuple[State, float]]:
    """Yield each state with the chance that a shot passes the preparation's post-selection."""
    found = read_with_chances(plugin, preparations, wires)
    return ((state, _checked_chance(chance)) for state, chance in found)


def read_with_chances(
    plugin: Plugin, preparations: Sequence[Any], wires: Wires
) -> Iterator[tuple[State, float]]:
    """Do as :func:`read_selected`, but allow a chance of 0, whose state means nothing."""
    device = plugin.device
    reader = next((read for kind, read in _readers().items() if isinstance(device, kind)), _vectors)
    if not is_dynamic(preparations[0].operations):
        return ((state, 1.0) for state in reader(plugin, preparations, wires))
    if type(device) not in _readers() or plugin.transforms:
        fits = [fitted(tape, wires, plugin.wires, native=False) for tape in preparations]
    else:
        # The outcomes are held on further wires, which a simulator need not have declared.
        labels = plugin.wires if plugin.is_tensor_network else None
        defer = partial(lowered, read=wires, native=False)
        first = rewritten(preparations[0], wires, labels, defer)
        if reader in (_vectors, _matrices) and _channels_pay(reader, preparations[0], first, wires):
            return _through_channels(plugin, preparations, wires)
        fits = [first, *(rewritten(tape, wires, labels, defer) for tape in preparations[1:])]
        if not plugin.is_tensor_network:
            plugin = _without_wires(type(device), plugin)
        elif first.beyond(labels):
            reader = read_chains
    required = fits[0].required
    states = reader(plugin, [fit.tape for fit in fits], (*required, *wires))
    return (_selected(state, list(required.values())) for state in states)


def _without_wires(kind: type, plugin: Plugin) -> Plugin:
    """Return a simulator that takes any wires, and reports to the tracker of the user's."""
    device = kind()
    device.tracker = plugin.device.tracker
    return Plugin(device)


def _channels_pay(reader: _Reader, preparation: Any, deferred: Fitted, wires: Wires) -> bool:
    """Say whether channels take less memory than deferring does. Refuse if neither fits."""
    wide, is_mixed = deferred.width(wires), reader is _matrices
    bits_per_wire, most_kept = (2, MAX_MIXED_WIRES) if is_mixed else (1, MAX_MATRIX_QUBITS)
    if bits_per_wire * wide <= SMALL_REGISTER:
        return False
    narrow = rewritten(preparation, wires, None, as_channels).width(wires)
    if bits_per_wire * wide <= MAX_VECTOR_QUBITS:
        return narrow <= most_kept and 2 * narrow < bits_per_wire * wide
    what = "the dynamic circuit, with the outcomes that it must keep at one time,"
    remedy = (
        "Use fewer wires, or each outcome sooner. Or give lightning.qubit shots and pass "
        "sampler='circuits', or use default.clifford for a Clifford circuit."
    )
    check_size(what, narrow, most_kept, "qubits", remedy)
    return True


@unrecorded()
def _through_channels(
    plugin: Plugin, preparations: Sequence[Any], wires: Wires
) -> Iterator[tuple[State, float]]:
    """Do as :func:`read_with_chances`, with a density matrix that forgets the outcomes."""
    _check_matrix(wires)
    fits = [rewritten(tape, wires, None, as_channels) for tape in preparations]
    flag, size = fits[0].required, 2 ** len(wires)

    def selected(matrix: Any) -> tuple[State, float]:
        passed = matrix[:size, :size]
        chance = passed.trace().real if flag else 1.0
        return DenseState.from_density_matrix(passed / max(chance, _NEVER)), chance

    mixed = _without_wires(qml.devices.DefaultMixed, plugin)
    circuits, measurement = [f.tape.operations for f in fits], qml.density_matrix([*flag, *wires])
    return map(selected, _simulate(mixed, circuits, measurement, size**2))


def _selected(state: State, bits: Sequence[int]) -> tuple[State, float]:
    """Return the state of the other wires, given that the first ones read ``bits``."""
    if not bits:
        return state, 1.0
    if not isinstance(state, DenseState | MpsState):
        raise ValueError("this device has no exact value after post-selection. Give it shots=.")
    return state.given(bits)


def _checked_chance(chance: float) -> float:
    if chance < _NEVER:
        raise ValueError("the outcome that the circuit post-selects never occurs. Select another.")
    return chance
