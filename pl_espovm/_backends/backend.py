"""What is asked of a device: its limits, the bits of many circuits at once, and a fingerprint."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._backends.dispatch import Dispatch, Receipt
from pl_espovm._backends.jobs import Limits
from pl_espovm._backends.journal import Journal
from pl_espovm._backends.tapes import counts_tape, operations
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import read_device_wires, with_device_labels, with_plain_wires
from pl_espovm._kernels.bits import ByteArray


class Execution(NamedTuple):
    """A preparation's tape, then ``gates`` on ``wires``, which are read ``shots`` times."""

    preparation: Any
    gates: Sequence[Gate]
    wires: Wires
    shots: int


class Backend(ABC):
    """The user's device, and the noise transforms that every circuit passes on its way there.

    Callers use :attr:`limits`, :meth:`sample` and :meth:`fingerprint`. A kind of device says how
    to :meth:`compile` circuits and :meth:`submit` a job, and perhaps how to :meth:`fetch` one.
    """

    def __init__(self, device: Any, transforms: Sequence[Any] = ()) -> None:
        self.device, self.transforms = device, list(transforms)
        self.defers = False
        """Whether the user has asked for mid-circuit measurements to be deferred."""

    @property
    @abstractmethod
    def limits(self) -> Limits:
        """What the device declares that it takes."""

    def sample(
        self,
        executions: Sequence[Execution],
        rng: np.random.Generator,
        journal: Journal,
        progress: bool | None = None,
    ) -> Callable[[int], ByteArray]:
        """Run all that the journal lacks, and return a function from index to the bits read."""
        return Dispatch(self, executions, rng, journal).run(progress)

    def fingerprint(self, preparations: Sequence[Any], wires: Wires) -> list[Any]:
        """Return the gates that the device would get, and all that changes how it runs them.

        A transform may hide its rates in a function, so it is known by what it does to a circuit
        with every gate that a measurement of ``wires`` could hold.
        """
        circuits = [tape.operations for tape in preparations]
        if self.noise_transforms():
            circuits.append(self.operations(_every_gate(len(wires)), wires))
        sent = [tape.operations for ops in circuits for tape in self.preprocessed(ops, wires)]
        return [self.device.name, self.device.wires, self.configuration(), sent]

    @abstractmethod
    def configuration(self) -> Any:
        """Return the device's options that change its results, the same in every process."""

    def configuration_v1(self) -> tuple[list[Any], str | None]:
        """Return the options that release 0.1.0 knew a run by, and any that it left in doubt."""
        return [], None

    @abstractmethod
    def compile(self, executions: Sequence[Execution]) -> Sequence[Any]:
        """Return a program for each execution, or refuse one that the device would refuse."""

    @abstractmethod
    def submit(self, programs: Sequence[Any], shots: int, rng: np.random.Generator) -> Receipt:
        """Send one job, whose samples are independent of every other job's."""

    def fetch(self, job_id: str, programs: Sequence[Any]) -> Receipt:
        """Find again a job that :meth:`submit` sent, perhaps in another process."""
        raise ValueError(f"{self.device.name} cannot fetch the job {job_id}.")

    def job_limits(self, programs: Sequence[Any], checkpointed: bool) -> Limits:
        """Return the limits as they stand for these programs."""
        return self.limits

    @property
    def machine(self) -> Any:
        """The device of the vendor's own SDK, if exported programs must keep to its gates."""
        return None

    @property
    def qubits(self) -> list[int] | None:
        """The physical qubit of each wire, on a device where that is ours to choose."""
        return None

    def qubits_of(self, wires: Wires) -> tuple[int, ...] | None:
        """Return the :attr:`qubits` of some wires."""
        if (qubits := self.qubits) is None:
            return None
        placed = dict(zip(read_device_wires(self.device.wires) or (), qubits, strict=True))
        return tuple(int(placed[wire]) for wire in wires)

    def keep_to(self, qubits: list[int]) -> None:
        """Go on with the :attr:`qubits` that a checkpointed run began on."""
        return

    @property
    def measures_mid_circuit(self) -> bool:
        """Whether mid-circuit measurements and conditions go to the device as they are."""
        return not self.defers and not self.noise_transforms() and self.has_control_flow()

    def has_control_flow(self) -> bool:
        """Say whether the device can measure, reset and branch within a circuit."""
        return False

    def check_deferring(self) -> None:
        """Refuse to defer measurements where that would drop noise that the user has set up."""
        return

    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        """Return what keeps a compiler from merging the preparation into the measurement."""
        return []

    @unrecorded()
    def operations(self, gates: Sequence[Gate], wires: Wires) -> list[Any]:
        """Return a measurement's gates as PennyLane's operations."""
        return [
            op
            for gate in gates
            for op in (self.separator(wires) if gate.name == "barrier" else operations(gate, wires))
        ]

    @unrecorded()
    def circuit(self, execution: Execution) -> list[Any]:
        """Return all the operations of an execution."""
        preparation, gates, wires, _ = execution
        return [*preparation.operations, *self.separator(wires), *self.operations(gates, wires)]

    def preprocessing(self, tape: Any) -> tuple[Any, Any]:
        """Return the transforms and the device's own steps for such a tape, and its config."""
        config = self.device.setup_execution_config(qml.devices.ExecutionConfig(), tape)
        steps = [*self.transforms, *self.device.preprocess_transforms(config)]
        return qml.CompilePipeline(steps), config

    @unrecorded()
    def preprocessed(self, ops: Sequence[Any], wires: Wires) -> Sequence[Any]:
        """Return the tapes that the transforms and the device's decomposition make of ``ops``."""
        tape = with_device_labels(counts_tape(ops, wires, 1), self.device)
        return list(map(with_plain_wires, self.preprocessing(tape)[0]([tape])[0]))

    def lowered(self, ops: Sequence[Any], wires: Wires) -> list[Any]:
        """Return the operations that the device would run in place of ``ops``."""
        tape, *others = self.preprocessed(ops, wires)
        if others:
            raise ValueError(
                f"a transform on {self.device.name} makes {1 + len(others)} circuits of each one. "
                "Apply it to the QNode instead."
            )
        return tape.operations

    def run(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Sequence[Any]:
        """Execute tapes with PennyLane's own measurements, in samples independent of all others."""
        return self.execute(tapes, **options)

    def execute(self, tapes: Sequence[Any], **options: Any) -> Sequence[Any]:
        """Pass tapes through the transforms to the device."""
        # A cache would merge equal circuits, whose samples must be independent.
        options["transform_program"] = qml.CompilePipeline(list(self.transforms))
        tapes = [with_device_labels(tape, self.device) for tape in tapes]
        return qml.execute(tapes, self.device, None, interface=None, cache=False, **options)

    @property
    def holds_chains(self) -> bool:
        """Whether it simulates tensor networks. Those take no shots, and few two-qubit gates."""
        return bool(self.device.name.endswith(".tensor"))

    def track(self, **counts: Any) -> None:
        """Tell the device's ``qml.Tracker`` of work that did not pass through its plugin."""
        if self.device.tracker.active:
            self.device.tracker.update(**counts)
            self.device.tracker.record()

    def noise_transforms(self) -> list[tuple[Any, Any, Any]]:
        """List the function and the arguments of each transform, those on the device too."""
        found = [(bound.tape_transform, bound.args, bound.kwargs) for bound in self.transforms]
        device = self.device
        while hasattr(device, "original_device"):
            found.append((device.transform.tape_transform, device.targs, device.tkwargs))
            device = device.original_device
        return found

    def check_exact(self) -> None:
        """Refuse a device that is known to give no state."""
        return

    def check_shots(self, wires: Sequence[Hashable]) -> None:
        """Refuse a device that would fail to sample ``wires``, or would drop its own noise."""
        for _, args, kwargs in self.noise_transforms():
            for model in (*args, *kwargs.values()):
                if isinstance(model, qml.NoiseModel):
                    _check_readout_model(model, list(wires))


def _every_gate(width: int) -> list[Gate]:
    qubits = range(width)
    return [
        *(Gate(name, (k,)) for name in ("h", "x", "y", "z", "s", "sdg") for k in qubits),
        *(Gate(name, (k,), (1.0,)) for name in ("ry", "rz") for k in qubits),
        *(Gate(name, (j, k)) for name in ("cz", "cx") for j in qubits for k in qubits if j != k),
    ]


@unrecorded()
def _check_readout_model(model: Any, wires: list[Hashable]) -> None:
    counts, sample = qml.counts(wires=wires), qml.sample(wires=wires)
    if any(applies(sample) for applies in model.meas_map) and not any(
        applies(counts) for applies in model.meas_map
    ):
        raise ValueError(
            "the noise model's readout error is keyed on qml.sample, but shadows are taken with "
            "qml.counts and would miss it. Key it on qml.noise.meas_eq(qml.counts)."
        )
