"""Qiskit's devices: one ``SamplerV2`` job for ``qiskit.remote``, and the local simulators.

This file and those that only it uses import Qiskit, and are imported only once its plugin has been.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane_qiskit.qiskit_device import QiskitDevice
from pennylane_qiskit.qiskit_device_legacy import QiskitDeviceLegacy
from qiskit import ClassicalRegister
from qiskit_ibm_runtime import EstimatorOptions, SamplerOptions, SamplerV2, exceptions

from pl_espovm._backends.backend import Backend, Receipt
from pl_espovm._backends.digest import plain_options
from pl_espovm._backends.generic import GenericBackend
from pl_espovm._backends.ibm_programs import Clock, Program
from pl_espovm._backends.jobs import Job, Limits
from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.readings import Failure, Reading, check_number, checked_bits, refusal
from pl_espovm._backends.tapes import is_barrier, operations
from pl_espovm._backends.transpiling import Compiler
from pl_espovm._circuits.chip import Chip
from pl_espovm._core.errors import brief, warn
from pl_espovm._inputs.recording import unrecorded, waiting
from pl_espovm._inputs.wires import with_device_labels
from pl_espovm._schemes.plan import Circuit

_SEED = "seed_simulator"
_UNSET = SamplerOptions().default_shots
_JOB_SHOTS = 10_000_000
_JOB_INSTRUCTIONS = 26_800_000
"""IBM's documented limits for one job, the second for each qubit. No back end declares them."""
_JOBS_AT_ONCE = 3
_JOB_SECONDS, _REP_DELAY = 2.0, 250e-6
"""From IBM's guide "Workload usage": what a job takes to load, and most chips between shots."""
_IBMS_FAULT = re.compile(r"100[068]|101[01]|520[34]|9\d\d\d")
"""The codes in IBM's registry of errors that are internal, or whose remedy is to try again."""
_AER_SHOTS = 2000
"""Aer seeds a job's circuits 2,113 apart and their shots 1 apart, so more would repeat samples."""
_NOT_PHYSICS = ("shots", "executor", "callback", "environment", "max_execution_time")

_PLACEMENTS: WeakKeyDictionary[Any, list[int]] = WeakKeyDictionary()
"""The physical qubits of each device's wires, which all QNodes and calibrations on it share."""


class QiskitOptions(NamedTuple):
    """What ``qiskit.remote`` was given. It has no public way to tell, so only this asks it."""

    primitive: dict[str, Any]
    transpiler: dict[str, Any]

    @classmethod
    def of(cls, device: Any) -> "QiskitOptions":
        return cls(dict(device._kwargs), dict(device._transpile_args))

    def group(self, name: str) -> dict[str, Any]:
        """Return what is set in a group of the sampler's options, such as ``execution``."""
        given = self.primitive.get(name, {})
        given = given if isinstance(given, dict) else vars(given)
        return {key: value for key, value in given.items() if value is not _UNSET}


def _moved(seed: int, rng: np.random.Generator) -> int:
    """Return a simulator's seed for one job. Left alone, it gives every job the same bits."""
    return 1 + (seed + int(rng.integers(1 << 30))) % (1 << 30)


def _physics(*options: Any) -> Any:
    return plain_options([{k: v for k, v in o.items() if k not in _NOT_PHYSICS} for o in options])


def _identity(backend: Any) -> list[Any]:
    """Return what tells a simulated back end from another of its name."""
    chip = Chip.of(backend)
    gates = {pair: error or 0.0 for pair, error in chip.gates.items()}
    return [backend.name, _physics(backend.options), gates, [e or 0.0 for e in chip.readout]]


def _no_exact_values(device: Any) -> ValueError:
    # Given no shots, these devices would take 1,024 of their own accord.
    return ValueError(
        f"{device.name} gives no exact values, and the QNode has no shots. Give it shots=."
    )


class QiskitSimulator(GenericBackend):
    """``qiskit.aer`` and ``qiskit.basicsim``."""

    @property
    def limits(self) -> Limits:
        return dataclasses.replace(super().limits, most_shots=_AER_SHOTS)

    def configuration(self) -> Any:
        device = self.device
        backends = [_identity(b) for b in (device.backend, device.compile_backend) if b]
        return [backends, _physics(device.run_args, device.transpile_args)]

    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        return [qml.Barrier(list(wires))]

    def check_deferring(self) -> None:
        model = self.device.backend.options.get("noise_model")
        if not self.defers and {"measure", "reset"} & {*getattr(model, "noise_instructions", ())}:
            raise ValueError(
                f"the plugin's {self.device.name} cannot measure within a circuit, so the noise "
                "model's errors of readout and reset would miss the feed-forward. Use "
                "qiskit.remote with the same simulator as backend=, or pass mcm_method='deferred'."
            )

    def check_exact(self) -> None:
        names = self.device.backend_name, self.device.backend.options.get("method") or ""
        if not any("statevector" in name or "unitary" in name for name in names):
            raise _no_exact_values(self.device)

    @contextmanager
    def _reseeded(self, rng: np.random.Generator) -> Iterator[None]:
        with ExitStack() as restore:
            for holder in (self.device.run_args, self.device.backend.options):
                if (seed := holder.get(_SEED)) is not None:
                    restore.callback(holder.__setitem__, _SEED, seed)
                    holder[_SEED] = _moved(seed, rng)
            yield

    def submit(self, programs: Sequence[Any], shots: int, rng: np.random.Generator) -> Receipt:
        with self._reseeded(rng):
            return super().submit(programs, shots, rng)

    def execute(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Any:
        with self._reseeded(rng):
            return super().execute(tapes, rng, **options)


class QiskitRemote(Backend):
    """``qiskit.remote``. The plugin would place and send each circuit alone, so we do both."""

    def __init__(self, plugin: Plugin, defers: bool = False) -> None:
        super().__init__(plugin, defers)
        device = plugin.device
        self.options, self._root = QiskitOptions.of(device), device
        self._service = getattr(device.backend, "service", device.service)
        while hasattr(self._root, "original_device"):
            self._root = self._root.original_device

    @cached_property
    def compiler(self) -> Compiler:
        return Compiler(self, self.options.transpiler)

    @property
    def limits(self) -> Limits:
        limits = Limits(job_shots=_JOB_SHOTS, jobs_are_dear=True)
        if circuits := self.device.backend.max_circuits:
            limits = dataclasses.replace(limits, job_circuits=circuits)
        if self._service is None:
            return dataclasses.replace(limits, most_shots=_AER_SHOTS)
        return dataclasses.replace(limits, jobs_at_once=_JOBS_AT_ONCE)

    def job_limits(self, programs: Sequence[Program], checkpointed: bool) -> Limits:
        fitting = _JOB_INSTRUCTIONS // max(program.instructions for program in programs)
        circuits = min(self.limits.job_circuits, max(fitting, 1))
        return dataclasses.replace(self.limits, job_circuits=circuits)

    def seconds(self, programs: Sequence[Program], jobs: Sequence[Job]) -> float | None:
        chip, execution = self.device.compile_backend, self.options.group("execution")
        clock, resets = Clock(chip.target), execution.get("init_qubits", True)
        if not clock.knows_durations:
            return None
        delay = execution.get("rep_delay", getattr(chip, "default_rep_delay", _REP_DELAY))
        return len(jobs) * _JOB_SECONDS + sum(
            job.shots * (delay + clock.length(programs[part.circuit], resets))
            for job in jobs
            for part in job.parts
        )

    def configuration(self) -> Any:
        device = self.device
        # A real chip reports new errors every day, and is still the chip that the run began on.
        backends = device.backend, device.compile_backend
        known = [_identity(b) if self._service is None else b.name for b in backends]
        return [known, _physics(*self.options)]

    @property
    def qubits(self) -> list[int] | None:
        return self.asked_qubits or _PLACEMENTS.get(self._root)

    def keep_to(self, qubits: list[int]) -> None:
        if self.asked_qubits:  # They are part of a run's name, so it began on them.
            _PLACEMENTS.setdefault(self._root, qubits)
            return
        if self.qubits not in (None, qubits):
            warn(
                f"the checkpoint's run began on the qubits {brief(qubits)} and goes on there, but "
                f"this device has since used {brief(self.qubits)}. A calibration holds only on its "
                "own qubits. Give calibrate a checkpoint too, or the device an initial_layout.",
                UserWarning,
            )
        _PLACEMENTS[self._root] = qubits

    def _place(self, ops: Iterable[Any], wires: Sequence[Hashable]) -> list[int]:
        """Return the qubit of each of the device's wires. Its first job sets the default."""
        named = self.compiler.named_qubits()
        qubits = self.qubits or named or self.compiler.placement(ops, tuple(wires))
        _PLACEMENTS.setdefault(self._root, qubits)
        return qubits

    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        return [qml.Barrier(list(wires))]

    def has_control_flow(self) -> bool:
        return self.compiler.has_control_flow

    def check_exact(self) -> None:
        raise _no_exact_values(self.device)

    @unrecorded()
    def compile(self, circuits: Sequence[Circuit]) -> list[Program]:
        tapes = dict.fromkeys(circuit.preparation for circuit in circuits)
        ops = (op for tape in tapes for op in tape.operations)
        is_decoupled = self.options.group("dynamical_decoupling").get("enable")
        if is_decoupled and any(isinstance(op, qml.ops.Conditional) for op in ops):
            raise ValueError(
                "the device has dynamical_decoupling enabled, which IBM refuses for a circuit with "
                "qml.cond. Turn it off, or give the QNode mcm_method='deferred'."
            )
        read = dict.fromkeys(wire for circuit in circuits for wire in circuit.wires)
        return self.compiler.programs(circuits, self._place(_all_joins(circuits), [*read]))

    def _primitive_options(self, rng: np.random.Generator) -> dict[str, Any]:
        options = {
            name: self.options.group(name) if dataclasses.is_dataclass(value) else value
            for name, value in self.options.primitive.items()
            if name != "default_shots"
        }
        simulator = self.options.group("simulator")
        for seed in (self.device.backend.options.get(_SEED), simulator.get(_SEED)):
            if isinstance(seed, int | np.integer):
                options["simulator"] = {**simulator, _SEED: _moved(int(seed), rng)}
        return options

    def submit(self, programs: Sequence[Program], shots: int, rng: np.random.Generator) -> Receipt:
        sampler, options = SamplerV2(self._root.session or self.device.backend), {}
        for name, value in self._primitive_options(rng).items():
            if name in _fields(SamplerOptions) or name not in _fields(EstimatorOptions):
                options[name] = value
        if twirling := self.options.group("twirling"):
            options["twirling"] = _evenly(twirling, shots)
        sampler.options.update(**options)
        circuits = [program.circuit() for program in programs]
        if self._service is None:
            circuits = list(map(_all_read, circuits, programs))
        with waiting():
            job = sampler.run(circuits, shots=shots)
        count = len(programs)
        tracked = {"batches": 1, "executions": count, "shots": count * shots}
        job_id = None if self._service is None else job.job_id()
        wait = partial(_readings, job, programs)
        return Receipt(job_id, wait, {**tracked, "job_id": job.job_id()})

    def fetch(self, job_id: str, programs: Sequence[Program]) -> Receipt:
        if self._service is None:
            return super().fetch(job_id, programs)
        return Receipt(job_id, partial(_readings, self._service.job(job_id), programs))

    @unrecorded()
    def execute(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Any:
        # The plugin takes labels for qubit indices, so a twin with the labels 0 to n - 1 runs them.
        device, index = self.device, {wire: k for k, wire in enumerate(self.device.wires)}
        qubits = self._place(tapes[0].operations, tapes[0].wires or device.wires)
        twin = partial(_Fenced, len(index), device.backend, None, self._root.session)
        compiling = self.options.transpiler | {"initial_layout": qubits}
        pipeline = qml.CompilePipeline([*self.plugin.transforms, *device.preprocess_transforms()])
        lowered, process = pipeline([with_device_labels(tape, device) for tape in tapes])
        results = []
        for tape in lowered:
            plugin = twin(device.compile_backend, **self._primitive_options(rng), **compiling)
            plugin.tracker, plugin.folded = device.tracker, self.compiler.folded
            (relabelled,), _ = qml.map_wires(_with_identities(tape, device.wires), index)
            with waiting():
                results += plugin.execute([relabelled])
        return process(tuple(results))


def _all_joins(circuits: Sequence[Circuit]) -> Iterator[Any]:
    """Yield the operations that a placement has to fit, without most of their repeats."""
    # Controls prepare nothing. Shifts differ only in their angles, so one stands for all.
    tapes = dict.fromkeys(circuit.preparation for circuit in circuits)
    for tape in {tuple((op.name, op.wires) for op in t.operations): t for t in tapes}.values():
        yield from tape.operations
    joining = ((g, each.wires) for each in circuits for g in each.gates if len(g.qubits) == 2)
    for gate, wires in dict.fromkeys(joining):
        yield from operations(gate, wires)


def _all_read(circuit: Any, program: Program) -> Any:
    """Read every qubit of a circuit with branches. Aer drops those that are not, and crashes."""
    if program.preparation.circuit.has_control_flow_op():
        qubits = program.preparation.qubits
        circuit.add_register(unused := ClassicalRegister(len(qubits), "unused"))
        circuit.measure(qubits, unused)
    return circuit


def _evenly(twirling: dict[str, Any], shots: int) -> dict[str, Any]:
    """Share the shots evenly among as many twirls as IBM would take. It runs 100 as 2 × 64."""
    sizes = {twirling.get(key, "auto") for key in ("num_randomizations", "shots_per_randomization")}
    if sizes != {"auto"}:
        return twirling
    return twirling | {"num_randomizations": math.ceil(shots / max(64, math.ceil(shots / 32)))}


def _fields(options: type) -> set[str]:
    return {field.name for field in dataclasses.fields(options)}


def _readings(job: Any, programs: Sequence[Program]) -> list[Reading]:
    try:
        results = job.result()
    except (exceptions.RuntimeJobMaxTimeoutError, exceptions.RuntimeInvalidStateError) as error:
        return [Failure(f"job {job.job_id()}: {error}", retry=False)] * len(programs)
    except exceptions.RuntimeJobFailureError as error:
        # A job that fails by the user's error is billed, and would fail again.
        code = re.search(r"Error code (\d+)", str(error))
        retry = not code or bool(_IBMS_FAULT.fullmatch(code[1]))
        return [Failure(f"job {job.job_id()}: {error}", retry)] * len(programs)
    if results is None:  # The service sent an empty answer, and may yet have the shots.
        raise TimeoutError(f"the job {job.job_id()} has no result yet. Call again to fetch it.")
    check_number(results, len(programs))
    readings: list[Reading] = []
    for result, program in zip(results, programs, strict=True):
        samples: Any = getattr(result.data, "c", None)
        if not hasattr(samples, "to_bool_array"):
            raise refusal(f"{brief(samples)} in place of bits")
        readings.append(checked_bits(samples.to_bool_array("little"), program.width))
    return readings


def _with_identities(tape: Any, wires: Any) -> Any:
    """The plugin's converter crashes on a barrier, so identities stand in until it is past."""
    ops: list[Any] = []
    for op in tape.operations:
        if is_barrier(op):
            ops += map(qml.Identity, op.wires or wires)
        elif not isinstance(op, qml.Barrier):
            ops.append(op)
    return tape.copy(operations=ops)


class _Fenced(QiskitDevice):
    """The plugin's device, with a barrier in place of each identity, and angles that IBM takes."""

    folded: Callable[[Any], Any]

    def compile_circuits(self, circuits: Sequence[Any]) -> list[Any]:
        fenced = [circuit.copy_empty_like() for circuit in circuits]
        for circuit, new in zip(circuits, fenced, strict=True):
            for instruction in circuit.data:
                if instruction.name == "id":
                    new.barrier(instruction.qubits)
                else:
                    new.append(instruction)
        return list(map(self.folded, super().compile_circuits(fenced)))


BACKENDS: dict[type, type[Backend]] = {
    QiskitDeviceLegacy: QiskitSimulator,
    QiskitDevice: QiskitRemote,
}
