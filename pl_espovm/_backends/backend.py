"""What is asked of a device that runs circuits: its limits, and to compile, submit and fetch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pl_espovm._backends.jobs import Job, Limits
from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.readings import Reading
from pl_espovm._backends.tapes import operations
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import brief, warn
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._schemes.plan import Circuit

_PLACEMENTS: WeakKeyDictionary[Any, list[int]] = WeakKeyDictionary()
"""The physical qubits of each device's wires, which all QNodes and calibrations on it share."""


class Receipt(NamedTuple):
    """A job that was sent. ``job_id`` is ``None`` if it cannot be fetched again."""

    job_id: str | None
    wait: Callable[[], Sequence[Reading]]
    """Waits for the job to end, and gives a reading for each of its circuits."""
    tracked: Mapping[str, Any] | None = None
    """What ``qml.Tracker`` is to be told, if the job did not pass through the plugin."""


class Backend(ABC):
    """One kind of device. It says how to :meth:`compile` circuits and :meth:`submit` a job.

    Args:
        plugin: the user's device.
        defers: whether the user has asked for mid-circuit measurements to be deferred.
    """

    asked_qubits: list[int] | None = None
    """The user's ``qubits=``: a physical qubit for each of the device's wires, all different."""

    def __init__(self, plugin: Plugin, defers: bool = False) -> None:
        self.plugin, self.device, self.defers = plugin, plugin.device, defers

    @property
    @abstractmethod
    def limits(self) -> Limits:
        """What the device declares that it takes."""

    def job_limits(self, programs: Sequence[Any], checkpointed: bool) -> Limits:
        """Return the limits as they stand for these programs."""
        return self.limits

    def seconds(self, programs: Sequence[Any], jobs: Sequence[Job]) -> float | None:
        """Return the time that these jobs would be billed for, where time is what is billed."""
        return None

    @abstractmethod
    def compile(self, circuits: Sequence[Circuit]) -> Sequence[Any]:
        """Return a program for each circuit, or refuse one that the device would refuse."""

    @abstractmethod
    def submit(self, programs: Sequence[Any], shots: int, rng: np.random.Generator) -> Receipt:
        """Send one job, whose samples are independent of every other job's."""

    def fetch(self, job_id: str, programs: Sequence[Any]) -> Receipt:
        """Find again a job that :meth:`submit` sent, perhaps in another process."""
        raise ValueError(f"{self.device.name} cannot fetch the job {job_id}.")

    def execute(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Any:
        """Run tapes with PennyLane's own measurements, in samples independent of all others."""
        return self.plugin.execute(tapes, **options)

    @abstractmethod
    def configuration(self) -> Any:
        """Return the device's options that change its results, the same in every process."""

    def fingerprint(self, preparations: Sequence[Any], wires: Wires) -> list[Any]:
        """Return the gates that the device would get, and all that changes how it runs them.

        A transform may hide its rates in a function, so it is known by what it does to a circuit
        with every gate that a measurement of ``wires`` could hold.
        """
        circuits = [tape.operations for tape in preparations]
        if self.plugin.noise_transforms():
            circuits.append(self.operations(_every_gate(len(wires)), wires))
        sent = [t.operations for ops in circuits for t in self.plugin.preprocessed(ops, wires)]
        asked = [self.asked_qubits] if self.asked_qubits else []
        return [self.device.name, self.device.wires, self.configuration(), sent, *asked]

    @property
    def machine(self) -> Any:
        """The device of the vendor's own SDK, if exported programs must keep to its gates."""
        return None

    @property
    def qubits(self) -> list[int] | None:
        """The physical qubit of each wire, once they are placed."""
        if not self.places_wires:
            return None
        return self.asked_qubits or _PLACEMENTS.get(self.plugin.root)

    @property
    def places_wires(self) -> bool:
        """Whether the physical qubit of each wire is ours to choose."""
        return True

    def place(self, choose: Callable[[], list[int]]) -> list[int]:
        """Return the :attr:`qubits`. Those of a device's first job serve all that name none."""
        qubits = self.qubits or choose()
        _PLACEMENTS.setdefault(self.plugin.root, qubits)
        return qubits

    def keep_to(self, qubits: list[int]) -> None:
        """Go on with the :attr:`qubits` that a checkpointed run began on."""
        if self.qubits not in (None, qubits):
            warn(
                f"the checkpoint's run began on the qubits {brief(qubits)} and goes on there, but "
                f"this device has since used {brief(self.qubits)}. A calibration holds only on its "
                "own qubits. Give calibrate a checkpoint too, or pass qubits= to both.",
                UserWarning,
            )
        if not self.asked_qubits:
            _PLACEMENTS[self.plugin.root] = qubits

    def keep_unplaced(self) -> None:
        """Go on with a checkpointed run that began on no :attr:`qubits` of our choice."""
        return

    @property
    def measures_mid_circuit(self) -> bool:
        """Whether mid-circuit measurements and conditions go to the device as they are."""
        return not self.defers and not self.plugin.noise_transforms() and self.has_control_flow()

    def has_control_flow(self) -> bool:
        """Say whether the device can measure, reset and branch within a circuit."""
        return False

    def check_deferring(self) -> None:
        """Refuse to defer measurements where that would drop noise that the user has set up."""
        return

    def check_exact(self) -> None:
        """Refuse a device that is known to give no state."""
        return

    def check_shots(self, wires: Sequence[Hashable]) -> None:
        """Refuse a device that would fail to sample ``wires``, or would drop its own noise."""
        self.plugin.check_readout_noise(wires)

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
    def all_operations(self, circuit: Circuit) -> list[Any]:
        """Return the operations of a circuit's preparation and of its measurement."""
        preparation, gates, wires, _ = circuit
        return [*preparation.operations, *self.separator(wires), *self.operations(gates, wires)]


def _every_gate(width: int) -> list[Gate]:
    qubits = range(width)
    return [
        *(Gate(name, (k,)) for name in ("h", "x", "y", "z", "s", "sdg") for k in qubits),
        *(Gate(name, (k,), (1.0,)) for name in ("ry", "rz") for k in qubits),
        *(Gate(name, (j, k)) for name in ("cz", "cx") for j in qubits for k in qubits if j != k),
    ]
