"""Amazon Braket: program sets where the device takes them, and else a task for each circuit.

A chip gets verbatim programs in its native gates. A simulator, or a chip that takes none, gets the
gates that it lists. This is the one file that imports Braket, and it is itself imported only once
the plugin has been.
"""

import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from braket import aws
from braket.circuits import Circuit as BraketCircuit
from braket.circuits import Instruction
from braket.circuits.compiler_directives import Barrier
from braket.circuits.serialization import IRType, OpenQASMSerializationProperties
from braket.circuits.translations import BRAKET_GATES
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
from pl_espovm._backends.returned import Audit, Ran, what_ran
from pl_espovm._backends.tapes import between_barriers, is_barrier
from pl_espovm._backends.verbatim import VerbatimCompiler
from pl_espovm._circuits.chip import Chip
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._circuits.pulses import NativeGates
from pl_espovm._circuits.rewriting import rewritten
from pl_espovm._core.errors import brief, warn
from pl_espovm._inputs.recording import unrecorded, waiting
from pl_espovm._inputs.wires import read_wires
from pl_espovm._schemes.plan import Circuit

_OUR_NAMES = {"Hadamard": "h", "CZ": "cz", "CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}
_OUR_NAMES |= {"PauliX": "x", "PauliY": "y", "PauliZ": "z", "S": "s", "Identity": "id"}
_RESERVATION = "AMZN_BRAKET_RESERVATION"
"""How the variables begin in which ``DirectReservation`` tells the SDK of itself."""
_TASK_BYTES = 5_000_000
"""A quota of the service, which no device declares."""
_PROGRAM_BYTES, _QUBIT_BYTES = 400, 100
"""Room for a program's headers, and for each qubit's reading, idle gate and carried phase."""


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
    """A circuit that is built only when it is sent."""

    build: Callable[[], BraketCircuit]
    read: list[int]
    """The qubits whose bits are wanted."""
    size: int
    """The most bytes that it takes in a task."""
    verbatim: Ran | None = None
    """What the chip should report that it ran."""


class Braket(Backend):
    """``braket.local.qubit`` and ``braket.aws.qubit``. Unless placed, the k-th wire is qubit k."""

    def __init__(self, plugin: Plugin, defers: bool = False) -> None:
        super().__init__(plugin, defers)
        device = plugin.device
        self.options = BraketOptions.of(device)
        self._index = {wire: k for k, wire in enumerate(read_wires(device.wires))}
        self._session = getattr(self.options.machine, "aws_session", None)
        self._began_unplaced, self._audit = False, Audit(self.options.machine.name)

    @cached_property
    def _properties(self) -> Any:
        return self.options.machine.properties

    @cached_property
    def _action(self) -> Any:
        return self._properties.action[DeviceActionType.OPENQASM]

    @cached_property
    def _sets(self) -> Any:
        """What the device says of program sets, if it takes them with the user's options."""
        # For a set, the SDK drops both of these. A verbatim program is not rewired anyway.
        unwired = self.options.run.get("disable_qubit_rewiring") and not self._native
        if self._debiases or (unwired and self.native_gates):
            return None
        return self._properties.action.get(DeviceActionType.OPENQASM_PROGRAM_SET)

    @property
    def _debiases(self) -> bool:
        return bool(dict(self.options.run.get("device_parameters") or {}).get("errorMitigation"))

    @cached_property
    def _chip(self) -> Chip:
        return Chip.of(self.machine)

    @property
    def _native(self) -> NativeGates | None:
        """The gates of our verbatim programs, or ``None`` if the device is to compile."""
        is_ours = self.takes_verbatim and not self._began_unplaced
        return NativeGates.among(self.native_gates) if is_ours else None

    @property
    def places_wires(self) -> bool:
        # IonQ assigns its ions by itself, even to a verbatim program.
        return self._native is not None and "gpi2" not in self.native_gates

    def keep_unplaced(self) -> None:
        if self.places_wires and self.options.verbatim:
            self.keep_to(list(range(len(self._index))))
        elif self.places_wires:
            self._began_unplaced = True
            self._warn_of_service()

    def _warn_of_service(self) -> None:
        cause, remedy = "takes no verbatim program that can be written here", "another chip"
        if self._began_unplaced:
            cause, remedy = "goes on with a run that began without qubits", "a new checkpoint"
        merging = "" if "barrier" in self._names else " It takes no barrier, so gates may merge."
        warn(
            f"{self.machine.name} {cause}, so the service places and rewrites each circuit on its "
            f"own.{merging} Controls and calibrations then describe other qubits and gates than "
            f"the data, and mitigation is biased. To mitigate, use {remedy}.",
            UserWarning,
        )

    @cached_property
    def native_gates(self) -> set[str]:
        return {name.lower() for name in getattr(self._properties.paradigm, "nativeGateSet", ())}

    @property
    def takes_verbatim(self) -> bool:
        return "verbatim" in (self._action.supportedPragmas or ())

    @cached_property
    def _names(self) -> set[str]:
        """Those of our own gates that the device takes as they are."""
        names = {_OUR_NAMES[n] for n in self.device.capabilities.operations if n in _OUR_NAMES}
        names |= {"barrier"} & {*self._action.supportedOperations, *self.native_gates}
        return names | ({"sdg"} if {"s", "z"} <= names else set())

    @property
    def machine(self) -> Any:
        return self.options.machine

    @property
    def _is_reserved(self) -> bool:
        """Whether tasks go to a reservation: by an option, or inside ``DirectReservation``."""
        arn, named = getattr(self.machine, "arn", ""), os.getenv(f"{_RESERVATION}_DEVICE_ARN")
        window = named == arn and os.getenv(f"{_RESERVATION}_TIME_WINDOW_ARN")
        return bool(window or self.options.run.get("reservation_arn"))

    @property
    def limits(self) -> Limits:
        service, sets = self._properties.service, self._sets
        least, most = (self._is_reserved and service.reservationShotsRange) or service.shotsRange
        if self._debiases:
            provider = getattr(self._properties, "provider", None)
            schemes = getattr(provider, "errorMitigation", None) or {}
            least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
        together = self._session is not None and (sets or self.device.parallel)
        at_once = self.options.max_parallel or aws.AwsDevice.DEFAULT_MAX_PARALLEL
        circuits, shots = (sets.maximumExecutables, sets.maximumTotalShots) if sets else (1, most)
        at_once, fewest = at_once if together else 1, getattr(sets, "minimumTotalShots", None) or 1
        return Limits(max(least, 1), most, circuits, shots, at_once, True, fewest)

    def job_limits(self, programs: Sequence[_Program], checkpointed: bool) -> Limits:
        limits, size = self.limits, max(program.size for program in programs)
        if self._session is None:
            return limits
        if size > _TASK_BYTES:
            raise ValueError(
                f"a circuit takes about {size / 1e6:.1f} MB, and a task on Braket may have "
                f"{_TASK_BYTES / 1e6:g} MB. Use a shorter preparation."
            )
        circuits = min(limits.job_circuits, _TASK_BYTES // size)
        return dataclasses.replace(limits, job_circuits=circuits)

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
        if self.asked_qubits:
            self._chip.checked("qubits", self.asked_qubits)
        if self.options.verbatim and not NativeGates.among(self.native_gates):
            raise ValueError(
                f"verbatim=True takes only the gates {brief(sorted(self.native_gates))}, in which "
                "a CZ is not one gate with single-qubit gates around it. Leave verbatim out."
            )

    def fingerprint(self, preparations: Sequence[Any], wires: Wires) -> list[Any]:
        try:
            return super().fingerprint(preparations, wires)
        except (qml.exceptions.DeviceError, ValueError):
            if not self._native or self.plugin.noise_transforms():
                raise
        # The plugin cannot write these gates for the chip, so they stand for themselves.
        ops = [tape.operations for tape in preparations]
        return [self.device.name, self.device.wires, self.configuration(), ops, self.asked_qubits]

    @unrecorded()
    def compile(self, circuits: Sequence[Circuit]) -> list[_Program]:
        if self._debiases:
            warn(
                "Debias runs each circuit on several assignments of ions and mixes their shots, so "
                "mitigation can undo only the noise that all ions share. Use it or mitigate=.",
                UserWarning,
            )
        if native := self._native:
            return self._verbatim_programs(circuits, native)
        tapes = {id(circuit.preparation): circuit.preparation for circuit in circuits}
        fenced = any(is_barrier(op) for tape in tapes.values() for op in tape.operations)
        if self.native_gates:
            self._warn_of_service()
        elif fenced and "barrier" not in self._names and self._session is not None:
            warn(
                f"{self.machine.name} takes no barrier, so those of the circuit are left out, and "
                "its compiler may cancel gates across them.",
                UserWarning,
            )
        return self._listed_programs(circuits)

    def _verbatim_programs(
        self, circuits: Sequence[Circuit], native: NativeGates
    ) -> list[_Program]:
        verbatim, run = self.options.verbatim, self.options.run
        compiler = VerbatimCompiler(self.plugin, self._chip, native, circuits, merges=not verbatim)
        qubits = list(range(len(self._index)))
        if self.places_wires:
            keeps_numbers = verbatim or bool(run.get("disable_qubit_rewiring"))
            qubits = self.place(partial(compiler.placement, keeps_numbers))
        outlines: dict[int, _Outline] = {}
        programs = []
        for *parts, read in compiler.compiled(qubits):
            for gates in parts:
                if id(gates) not in outlines:
                    outlines[id(gates)] = _outline(native.spelled(gates))
            touched, pairs, sizes = zip(*(outlines[id(gates)] for gates in parts), strict=True)
            busy, measured = set[int]().union(*touched), set(read)
            if self._action.requiresAllQubitsMeasurement:
                measured |= busy
            if self._action.requiresContiguousQubitIndices and not self.places_wires:
                measured |= set(qubits)
            ran = Ran(tuple(sorted(measured)), sum(pairs))
            size = sum(sizes) + _PROGRAM_BYTES + _QUBIT_BYTES * len(measured | busy)
            build = partial(_verbatim_circuit, native, parts, ran.qubits)
            programs.append(_Program(build, read, size, ran))
        return programs

    def _listed_programs(self, circuits: Sequence[Circuit]) -> list[_Program]:
        translated: dict[Hashable, tuple[list[Instruction], int]] = {}

        def part(key: Any, wires: Wires, ops: Callable[[], Sequence[Any]]) -> Any:
            if (key, wires) not in translated:
                run = self._instructions(ops(), wires)
                translated[key, wires] = run, 0 if self._session is None else _size(run)
            return translated[key, wires]

        def program(circuit: Circuit) -> _Program:
            tape, gates, wires, _ = circuit
            if self.plugin.noise_transforms():
                parts = [part(id(circuit), wires, partial(self.all_operations, circuit))]
            else:
                parts = [part(id(tape), wires, lambda: [*tape.operations, *self.separator(wires)])]
                parts += [part(g, wires, partial(self.operations, [g], wires)) for g in gates]
            runs, sizes = zip(*parts, strict=True)
            size = sum(sizes) + _PROGRAM_BYTES + _QUBIT_BYTES * len(self._index)
            return _Program(partial(self._circuit, runs), [self._index[w] for w in wires], size)

        return list(map(program, circuits))

    def _instructions(self, ops: Sequence[Any], wires: Wires) -> list[Instruction]:
        """Translate operations. The plugin would drop barriers, so it sees what lies between."""
        instructions = []
        for own, barriers in between_barriers(ops) if "barrier" in self._names else [(ops, ())]:
            for op in self.plugin.lowered(own, wires):
                gate = translate_operation(op, device=self.machine)
                instructions.append(Instruction(gate, [self._index[wire] for wire in op.wires]))
            for barrier in barriers:
                qubits = [self._index[wire] for wire in barrier.wires or self._index]
                instructions.append(Instruction(Barrier(qubits), qubits))
        return instructions

    def _circuit(self, runs: Sequence[Sequence[Instruction]]) -> BraketCircuit:
        circuit = BraketCircuit(chain(*runs))
        # Several devices want every qubit from 0 up to be used, and measured.
        gates = [i for i in circuit.instructions if not isinstance(i.operator, Barrier)]
        for qubit in sorted(set(self._index.values()).difference(*(i.target for i in gates))):
            circuit = circuit.i(qubit) if "id" in self._names else circuit.rz(qubit, 0)
        return circuit.measure(range(len(self._index)))

    def submit(self, programs: Sequence[_Program], shots: int, rng: np.random.Generator) -> Receipt:
        circuits, run = [program.build() for program in programs], dict(self.options.run)
        if noise := self.options.noise_models[0]:
            circuits = list(map(noise.apply, circuits))
        if isinstance(run.get("device_parameters"), dict):  # The SDK changes it.
            run["device_parameters"] = dict(run["device_parameters"])
        work, total = circuits[0], shots * len(circuits)
        if self._sets and total >= self.limits.least_job_shots:
            work = ProgramSet(circuits, shots_per_executable=shots)
        elif programs[0].verbatim and self._action.disabledQubitRewiringSupported:
            run["disable_qubit_rewiring"] = True
        with waiting():
            task = self.machine.run(work, shots=total, **self.options.polling, **run)
        tracked = {"batches": 1, "executions": len(circuits), "shots": total}
        job_id = None if self._session is None else task.id
        wait = partial(self._readings, task, programs)
        return Receipt(job_id, wait, {**tracked, "braket_task_id": task.id})

    def fetch(self, job_id: str, programs: Sequence[Any]) -> Receipt:
        if self._session is None:
            return super().fetch(job_id, programs)
        task = aws.AwsQuantumTask(job_id, self._session, **self.options.polling)
        return Receipt(job_id, partial(self._readings, task, programs))

    def _readings(self, task: Any, programs: Sequence[_Program]) -> list[Reading]:
        result = task.result()
        if result is None:
            if (state := task.state()) not in ("FAILED", "CANCELLED"):
                raise TimeoutError(
                    f"the task {task.id} is still {state}. Call again to wait for it."
                )
            reason = (task.metadata() or {}).get("failureReason", "")
            return [Failure(f"{task.id} is {state}. {reason}", state == "FAILED")] * len(programs)
        entries = [(result, result)]
        if isinstance(result, ProgramSetQuantumTaskResult):
            entries = [(executable, source) for source in result for executable in source]
        check_number(entries, len(programs))
        self._audit.check(
            [program.verbatim for program in programs],
            [what_ran(getattr(source, "additional_metadata", None)) for _, source in entries],
        )
        return [_reading(e, own.read) for (e, _), own in zip(entries, programs, strict=True)]


class _Outline(NamedTuple):
    """The qubits that native gates act on, how many join a pair, and their most bytes."""

    qubits: set[int]
    pairs: int
    size: int


def _outline(gates: Iterable[Gate]) -> _Outline:
    qubits, pairs, size = set[int](), 0, 0
    for name, own, angles in gates:
        size += (
            len(f"{name}();\\n") + len("$100, ") * len(own) + len(f"{np.pi / 2}, ") * len(angles)
        )
        if name != "barrier":
            qubits.update(own)
            pairs += len(own) == 2
    return _Outline(qubits, pairs, size)


def _size(instructions: Iterable[Instruction]) -> int:
    """Return their bytes as OpenQASM in JSON, where a line ends in two."""
    form = OpenQASMSerializationProperties()
    return sum(len(instruction.to_ir(IRType.OPENQASM, form)) + 2 for instruction in instructions)


@lru_cache(maxsize=1 << 14)
def _instruction(gate: Gate) -> Instruction:
    name, qubits, angles = gate
    operator = Barrier(list(qubits)) if name == "barrier" else BRAKET_GATES[name](*angles)
    return Instruction(operator, qubits)


def _verbatim_circuit(
    native: NativeGates, parts: Sequence[Sequence[Gate]], measured: Sequence[int]
) -> BraketCircuit:
    gates = list(native.spelled(chain(*parts)))
    idle = set(measured).difference(*(gate.qubits for gate in gates if gate.name != "barrier"))
    box = BraketCircuit(map(_instruction, chain(*map(native.idle, sorted(idle)), gates)))
    return BraketCircuit().add_verbatim_box(box).measure(measured)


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
