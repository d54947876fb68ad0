"""The fast path: ask a simulator for its state once, and draw every outcome from that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._analysis.design import Allocation
from pl_espovm._analysis.record import Record, Setup
from pl_espovm._boundary.backend import Backend
from pl_espovm._circuits.noise import Wires
from pl_espovm._data.errors import MAX_MATRIX_QUBITS, MAX_VECTOR_QUBITS, check_size
from pl_espovm._data.packing import num_words
from pl_espovm._data.runner import Runner
from pl_espovm._data.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import IntArray
from pl_espovm._states.base import State
from pl_espovm._states.clifford import to_stim
from pl_espovm._states.dense import DenseState
from pl_espovm._states.stabilizer import StabilizerState

StateReader = Callable[[Backend, Sequence[Any], Wires], Iterator[State]]

_AMPLITUDES_AT_ONCE = 1 << 18
_BASIS_SHOTS_AT_ONCE = 1 << 16


def _simulate(
    backend: Backend, preparations: Sequence[Any], wires: Wires, measurement: Any, size: int
) -> Iterator[Any]:
    """Yield each preparation's result, of ``size`` amplitudes, with few in memory at once."""
    tapes = [qml.tape.QuantumScript(tape.operations, [measurement]) for tape in preparations]
    if backend.device.wires is None:
        # Such a device holds only the wires that a gate touches.
        with qml.QueuingManager.stop_recording():
            idle = [qml.Identity(wire) for wire in wires if wire not in preparations[0].op_wires]
        tapes = [tape.copy(operations=tape.operations + idle) for tape in tapes]
    step, unused = max(1, _AMPLITUDES_AT_ONCE // size), np.random.default_rng(0)
    for start in range(0, len(tapes), step):
        yield from backend.run(tapes[start : start + step], unused)


def _all_wires(backend: Backend, preparation: Any, wires: Wires) -> Wires:
    """Return the wires of the state that the device gives, in its order."""
    if backend.device.wires is not None:
        return tuple(backend.device.wires)
    used = tuple(dict.fromkeys([*preparation.op_wires, *wires]))
    return tuple(range(len(used))) if set(used) == set(range(len(used))) else used


@qml.QueuingManager.stop_recording()
def _vectors(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    order = _all_wires(backend, preparations[0], wires)
    remedy = "Use fewer wires, or default.clifford for a Clifford circuit."
    check_size("the device's state vector", len(order), MAX_VECTOR_QUBITS, "qubits", remedy)
    kept = [order.index(wire) for wire in wires]
    axes = [axis for axis in range(len(order)) if axis not in kept] + kept

    def reduced(state: Any) -> State:
        if state.ndim == 2:
            return DenseState.from_density_matrix(qml.math.reduce_dm(state, kept))
        # Each value of the other wires leaves one vector of the measured wires' mixture.
        return DenseState(
            state.reshape([2] * len(order)).transpose(axes).reshape(-1, 2 ** len(kept))
        )

    states = _simulate(backend, preparations, wires, qml.state(), 2 ** len(order))
    return map(reduced, map(np.asarray, states))


@qml.QueuingManager.stop_recording()
def _matrices(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    remedy = "Measure fewer wires, or use default.clifford for a Clifford circuit with Pauli noise."
    check_size("the density matrix", len(wires), MAX_MATRIX_QUBITS, "qubits", remedy)
    measurement = qml.density_matrix(list(wires))
    states = _simulate(backend, preparations, wires, measurement, 4 ** len(wires))
    return map(DenseState.from_density_matrix, states)


def _stim_circuit(preparation: Any, wires: Wires) -> Any:
    order = dict.fromkeys([*wires, *preparation.op_wires])
    return to_stim(preparation.operations, {wire: k for k, wire in enumerate(order)})


def _tableaus(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    for preparation in preparations:
        if backend.transforms:
            (preparation,), _ = qml.CompilePipeline(list(backend.transforms))([preparation])
        circuit = _stim_circuit(preparation, wires)
        if circuit is None:
            raise ValueError(
                "default.clifford was given a circuit that is not Clifford with Pauli noise. "
                "Use another device, such as lightning.qubit."
            )
        yield StabilizerState(circuit, len(wires))


_READERS: dict[tuple[str, str], StateReader] = {
    ("pennylane", "DefaultQubit"): _vectors,
    ("pennylane_lightning", "LightningQubit"): _vectors,
    ("pennylane", "DefaultMixed"): _matrices,
    ("pennylane", "DefaultClifford"): _tableaus,
}
"""The devices that are known to run a measurement circuit without noise. A subclass is not known,
and a device under a noise transform is a subclass."""


def _known_reader(device: Any) -> StateReader | None:
    return _READERS.get((type(device).__module__.partition(".")[0], type(device).__name__))


def read_states(backend: Backend, preparations: Sequence[Any], wires: Wires) -> Iterator[State]:
    """Yield the state of ``wires`` after each preparation, on any simulator that gives states."""
    return (_known_reader(backend.device) or _vectors)(backend, preparations, wires)


@dataclass(frozen=True)
class StateSampler:
    """Gives the snapshots that noiseless measurement circuits would, without running them."""

    backend: Backend
    runner: Runner
    shots_per_setting: int | None = 1

    @staticmethod
    def applies(backend: Backend, preparation: Any) -> bool:
        reader = None if backend.transforms else _known_reader(backend.device)
        if reader is _tableaus and preparation.num_preps:
            # The device finds a tableau for a vector of amplitudes, where gates would not show one.
            return _stim_circuit(preparation, ()) is not None
        return reader is not None

    def check(self, setup: Setup, preparation: Any) -> None:
        return

    def collect(
        self,
        setup: Setup,
        allocation: Allocation,
        preparations: Sequence[Any],
        rng: np.random.Generator,
    ) -> Iterator[Record]:
        states, draw = read_states(self.backend, preparations, setup.wires), None
        basis = Settings.computational(
            len(setup.wires), allocation.basis_shots, _BASIS_SHOTS_AT_ONCE
        )
        for state in states:
            draw = draw or allocation.draw(setup, rng)
            size = state.chunk_size(draw.settings.repeats or 1)
            random = Snapshots(draw.settings, self._outcomes(state, draw.settings, size, rng))
            yield Record(setup, random, self._outcomes(state, basis, 1, rng), (draw.name,))

    def _outcomes(
        self, state: State, settings: Settings, size: int, rng: np.random.Generator
    ) -> IntArray:
        parts, offsets = settings.slices(size), settings.offsets
        seeds = rng.integers(1 << 63, size=len(parts)).tolist()
        tasks = [partial(state.sample, settings[p], s) for p, s in zip(parts, seeds, strict=True)]
        outcomes = np.empty((settings.num_shots, num_words(settings.num_qubits)), np.int64)
        for drawn, part in zip(self.runner.run(tasks, "sampling"), parts, strict=True):
            outcomes[offsets[part.start] : offsets[part.stop]] = drawn
        return outcomes
