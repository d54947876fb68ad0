"""Amazon Braket: program sets where the device takes them, and else a task for each circuit.

This is the one file that imports Braket, and it is itself imported only once the plugin has been.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from braket import aws
from braket.circuits import Circuit as BraketCircuit
from braket.circuits import Instruction
from braket.circuits.compiler_directives import Barrier
from braket.device_schema import DeviceActionType
from braket.pennylane_plugin.braket_device import BraketAwsQubitDevice, BraketQubitDevice
from braket.pennylane_plugin.translation import translate_operation
from braket.program_sets import ProgramSet
from braket.task_result import ProgramSetExecutableFailure
from braket.tasks import ProgramSetQuantumTaskResult

from pl_espovm._backends.backend import Backend, Receipt
from pl_espovm._backends.digest import plain_options
from pl_espovm._backends.jobs import Limits
from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.readings import Failure, Reading, check_number, checked_bits, refusal
from pl_espovm._backends.tapes import is_barrier
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._circuits.rewriting import rewritten
from pl_espovm._core.errors import brief, clipped, warn
from pl_espovm._inputs.recording import unrecorded, waiting
from pl_espovm._inputs.wires import read_wires
from pl_espovm._schemes.plan import Circuit

_OUR_NAMES = {"Hadamard": "h", "CZ": "cz", "CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}
_OUR_NAMES |= {"PauliX": "x", "PauliY": "y", "PauliZ": "z", "S": "s", "Identity": "id"}


class BraketOptions(NamedTuple):
    """What the plugin was given. It has no public way to tell, so only this class asks it."""

    machine: Any
    noise_models: tuple[Any, Any]
    """The plugin's, and the one that the machine applies by itself."""
    verbatim: bool
    max_parallel: int | None
    run: dict[str, Any]
    polling: dict[str, Any]

    @classmethod
    def of(cls, device: Any) -> "BraketOptions":
        run, polling = dict(device._run_kwargs), {}
        if isinstance(device, BraketAwsQubitDevice):
            run["s3_destination_folder"] = device._s3_folder
            polling["poll_timeout_seconds"] = device._poll_timeout_seconds
            polling["poll_interval_seconds"] = device._poll_interval_seconds
        noise = device._noise_model, getattr(device._device, "_noise_model", None)
        return cls(device._device, noise, device._verbatim, device._max_parallel, run, polling)


class _Program(NamedTuple):
    """Instructions in runs that circuits share, and the qubits whose bits are wanted."""

    runs: tuple[Sequence[Instruction], ...]
    read: list[int]


class Braket(Backend):
    """``braket.local.qubit`` and ``braket.aws.qubit``. The device's k-th wire is qubit k."""

    def __init__(self, plugin: Plugin, defers: bool = False) -> None:
        super().__init__(plugin, defers)
        device = plugin.device
        self.options = BraketOptions.of(device)
        self._index = {wire: k for k, wire in enumerate(read_wires(device.wires))}
        self._session = getattr(self.options.machine, "aws_session", None)

    @cached_property
    def _properties(self) -> Any:
        return self.options.machine.properties

    @cached_property
    def _sets(self) -> Any:
        """What the device says of program sets, if it takes them."""
        return self._properties.action.get(DeviceActionType.OPENQASM_PROGRAM_SET)

    @cached_property
    def native_gates(self) -> set[str]:
        return {name.lower() for name in getattr(self._properties.paradigm, "nativeGateSet", ())}

    @property
    def takes_verbatim(self) -> bool:
        return "verbatim" in self._properties.action[DeviceActionType.OPENQASM].supportedPragmas

    @cached_property
    def _names(self) -> set[str]:
        """Those of our own gates that the device takes as they are."""
        names = {_OUR_NAMES[n] for n in self.device.capabilities.operations if n in _OUR_NAMES}
        listed = self._properties.action[DeviceActionType.OPENQASM].supportedOperations
        names |= {"barrier"} & {*listed, *self.native_gates}
        return names | ({"sdg"} if {"s", "z"} <= names else set())

    @property
    def machine(self) -> Any:
        return self.options.machine

    @property
    def limits(self) -> Limits:
        service, sets = self._properties.service, self._sets
        reserved = self.options.run.get("reservation_arn") and service.reservationShotsRange
        least, most = reserved or service.shotsRange
        together = self._session is not None and (sets or self.device.parallel)
        at_once = self.options.max_parallel or aws.AwsDevice.DEFAULT_MAX_PARALLEL
        circuits, shots = (sets.maximumExecutables, sets.maximumTotalShots) if sets else (1, most)
        return Limits(max(least, 1), most, circuits, shots, at_once if together else 1, True)

    def configuration(self) -> Any:
        machine, noise_models, verbatim, _, run, _ = self.options
        run = {k: v for k, v in run.items() if k not in ("s3_destination_folder", "tags", "quiet")}
        return plain_options([getattr(machine, "arn", machine.name), noise_models, verbatim, run])

    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        return [qml.Barrier(list(wires))] if "barrier" in self._names else []

    def operations(self, gates: Sequence[Gate], wires: Wires) -> list[Any]:
        # PennyLane would write a CZ that the device lacks with two CNOTs.
        return super().operations(list(rewritten(gates, self._names)), wires)

    def check_shots(self, wires: Sequence[Hashable]) -> None:
        super().check_shots(wires)
        if len(self._index) > (qubits := self._properties.paradigm.qubitCount):
            raise ValueError(
                f"the device has {len(self._index)} wires, and {self.machine.name} has {qubits} "
                "qubits. Make the device with fewer wires."
            )

    def fingerprint(self, preparations: Sequence[Any], wires: Wires) -> list[Any]:
        with self._naming_verbatim():
            return super().fingerprint(preparations, wires)

    @unrecorded()
    def compile(self, circuits: Sequence[Circuit]) -> list[_Program]:
        tapes = {id(circuit.preparation): circuit.preparation for circuit in circuits}
        fenced = any(is_barrier(op) for tape in tapes.values() for op in tape.operations)
        if fenced and "barrier" not in self._names and self._session is not None:
            warn(
                f"{self.machine.name} takes no barrier, so those of the circuit are left out, and "
                "its compiler may cancel gates across them.",
                UserWarning,
            )
        with self._naming_verbatim():
            return self._programs(circuits)

    @contextmanager
    def _naming_verbatim(self) -> Iterator[None]:
        try:
            yield
        except (qml.exceptions.DeviceError, ValueError) as error:
            if not self.options.verbatim:
                raise
            raise ValueError(
                f"verbatim=True takes only the gates {brief(sorted(self.native_gates))} on coupled "
                f"qubits, and these circuits need more ({clipped(error)}). Leave verbatim out."
            ) from error

    def _programs(self, circuits: Sequence[Circuit]) -> list[_Program]:
        translated: dict[Hashable, list[Instruction]] = {}

        def runs(circuit: Circuit) -> tuple[Sequence[Instruction], ...]:
            preparation, gates, wires, _ = circuit
            if self.plugin.noise_transforms():
                return (self._instructions(self.all_operations(circuit), wires),)
            if (id(preparation), wires) not in translated:
                ops = [*preparation.operations, *self.separator(wires)]
                translated[id(preparation), wires] = self._instructions(ops, wires)
            for gate in gates:
                if (gate, wires) not in translated:
                    ops = self.operations([gate], wires)
                    translated[gate, wires] = self._instructions(ops, wires)
            return tuple(translated[key, wires] for key in (id(preparation), *gates))

        return [_Program(runs(e), [self._index[wire] for wire in e.wires]) for e in circuits]

    def _instructions(self, ops: Sequence[Any], wires: Wires) -> list[Instruction]:
        """Translate operations. The plugin would drop barriers, so it sees what lies between."""
        instructions, start = [], 0
        fences = [k for k, op in enumerate(ops) if is_barrier(op) and "barrier" in self._names]
        for stop in [*fences, len(ops)]:
            for op in self.plugin.lowered(ops[start:stop], wires):
                qubits = [self._index[wire] for wire in op.wires]
                self._check_coupled(qubits)
                instructions.append(
                    Instruction(translate_operation(op, device=self.machine), qubits)
                )
            if stop < len(ops):
                qubits = [self._index[wire] for wire in ops[stop].wires or self._index]
                instructions.append(Instruction(Barrier(qubits), qubits))
            start = stop + 1
        return instructions

    def _check_coupled(self, qubits: list[int]) -> None:
        """Refuse a verbatim gate on qubits that the chip lacks or does not couple."""
        connectivity = getattr(self._properties.paradigm, "connectivity", None)
        if self.options.verbatim and connectivity and not connectivity.fullyConnected:
            graph, (first, *others) = connectivity.connectivityGraph, map(str, qubits)
            near = {*graph.get(first, ()), *(q for q in graph if first in graph[q])}
            if not near or not near.issuperset(others):
                raise ValueError(f"a gate acts on the qubits {qubits}")

    def _circuit(self, program: _Program) -> BraketCircuit:
        circuit = BraketCircuit(instruction for run in program.runs for instruction in run)
        # Several devices want every qubit from 0 up to be used, and measured.
        gates = [i for i in circuit.instructions if not isinstance(i.operator, Barrier)]
        for qubit in sorted(set(self._index.values()).difference(*(i.target for i in gates))):
            circuit = circuit.i(qubit) if "id" in self._names else circuit.rz(qubit, 0)
        if self.options.verbatim:
            circuit = BraketCircuit().add_verbatim_box(circuit)
        circuit.measure(range(len(self._index)))
        noise = self.options.noise_models[0]
        return noise.apply(circuit) if noise else circuit

    def submit(self, programs: Sequence[Any], shots: int, rng: np.random.Generator) -> Receipt:
        circuits = [self._circuit(program) for program in programs]
        work = ProgramSet(circuits, shots_per_executable=shots) if self._sets else circuits[0]
        total, options = shots * len(circuits), self.options
        with waiting():
            task = self.machine.run(work, shots=total, **options.polling, **options.run)
        tracked = {"batches": 1, "executions": len(circuits), "shots": total}
        job_id = None if self._session is None else task.id
        wait = partial(_readings, task, programs)
        return Receipt(job_id, wait, {**tracked, "braket_task_id": task.id})

    def fetch(self, job_id: str, programs: Sequence[Any]) -> Receipt:
        if self._session is None:
            return super().fetch(job_id, programs)
        task = aws.AwsQuantumTask(job_id, self._session, **self.options.polling)
        return Receipt(job_id, partial(_readings, task, programs))


def _readings(task: Any, programs: Sequence[_Program]) -> list[Reading]:
    result = task.result()
    if result is None:
        state = task.state()
        if state not in ("FAILED", "CANCELLED"):
            raise TimeoutError(f"the task {task.id} is still {state}. Call again to wait for it.")
        reason = (task.metadata() or {}).get("failureReason", "")
        return [Failure(f"{task.id} is {state}. {reason}", state == "FAILED")] * len(programs)
    entries = [result]
    if isinstance(result, ProgramSetQuantumTaskResult):
        entries = [executable for program in result for executable in program]
    check_number(entries, len(programs))
    return [_reading(entry, program.read) for entry, program in zip(entries, programs, strict=True)]


def _reading(entry: Any, read: list[int]) -> Reading:
    if isinstance(entry, ProgramSetExecutableFailure):
        return Failure(entry.failureMetadata.failureReason, entry.failureMetadata.retryable)
    if not hasattr(entry, "measurements"):
        return Failure("it was cancelled", retry=False)
    measured = list(entry.measured_qubits)
    if missing := set(read).difference(measured):
        raise refusal(f"no bits for the qubits {brief(sorted(missing))}")
    return checked_bits(entry.measurements, len(measured))[:, [measured.index(q) for q in read]]


BACKENDS: dict[type, type[Backend]] = {BraketQubitDevice: Braket}
