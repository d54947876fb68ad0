"""Time each refusal of a size, with memory capped at 2 GiB above the imports. Linux only.

Each case builds its input and returns the call that must be refused. A limit on what a QNode asks
is tried on every road that leads to it. The tests assert the same refusals, without a clock.
"""

import dataclasses
import functools
import itertools
import json
import resource
import tempfile
import time
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
import scipy.sparse
import stim
import torch
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable

import pl_espovm as espovm
from benchmarks import harness
from pl_espovm import targets

ALLOWANCE = 2 << 30
Call = Callable[[], Any]
NOISE = espovm.MeasurementNoise(two_qubit=1e-4)


def tilted(angles: Any) -> None:
    for angle in angles:
        qml.RY(angle, 0)


@dataclasses.dataclass(frozen=True)
class Job:
    """A QNode that is past a limit, and the roads by which it meets that limit."""

    measure: Call
    wires: int
    device: str = "default.clifford"
    shots: int | None = 1000
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    prepare: Callable[[Any], None] = tilted
    angles: int = 0
    """How many are passed to ``prepare``. A gradient has at least one."""
    roads: str = "call, gradient, plan, as_called, shadow_tapes"

    def plain(self) -> Any:
        def circuit(angles: Any) -> Any:
            self.prepare(angles)
            return self.measure()

        backend = {"backend": GenericBackendV2(3)} if self.device == "qiskit.remote" else {}
        device = qml.device(self.device, wires=self.wires, **backend)
        return qml.QNode(circuit, device, shots=self.shots)

    def on(self, road: str) -> Call:
        """Return the call that takes this road."""
        if road == "shadow_tapes":
            options = {name: value for name, value in self.options.items() if name != "sampler"}
            return partial(espovm.shadow_tapes(self.plain(), **options), np.zeros(self.angles))
        qnode = espovm.with_shadows(self.plain(), progress=False, **self.options)
        trained = torch.zeros(max(self.angles, 1), dtype=torch.float64, requires_grad=True)
        if road == "backward":
            return qnode(trained).backward
        if road == "gradient":
            return partial(espovm.gradient(qnode), trained)
        function = qnode if road == "call" else espovm.plan(qnode, as_called=road == "as_called")
        return partial(function, np.zeros(self.angles))


def projectors(count: int) -> Any:
    return qml.prod(*(qml.Projector([0], wire) for wire in range(count)))


def hadamards(count: int) -> Any:
    return qml.prod(*map(qml.H, range(count)))


def ones(wires: range) -> Any:
    return qml.Hermitian(np.ones((2 ** len(wires),) * 2), wires)


def zeros(*shape: int) -> np.ndarray:
    return np.broadcast_to(0.0, shape)


def t_gates(count: int) -> QuantumCircuit:
    circuit = QuantumCircuit(count)
    circuit.t(range(count))
    return circuit


def chain(sites: int, bond: int) -> list[np.ndarray]:
    return [zeros(1, 2, bond), *[zeros(bond, 2, bond)] * (sites - 2), zeros(bond, 2, 1)]


def random_chain(sites: int) -> Any:
    rng = np.random.default_rng(0)
    tensors = [rng.normal(size=tensor.shape) for tensor in chain(sites, 2)]
    whole = functools.reduce(
        lambda left, a: np.einsum("ab,apc,bpd->cd", left, a, a), tensors, np.ones((1, 1))
    )
    return targets.mps([tensors[0] / np.sqrt(whole.item()), *tensors[1:]])


def scattered(wires: int, count: int) -> Any:
    places = np.random.default_rng(0).choice(2**wires, count, replace=False)
    return targets.sparse({f"{place:0{wires}b}": count**-0.5 for place in places})


class ManyAmplitudes(dict):
    """Stands in for a dict that would itself take a gigabyte."""

    def __len__(self) -> int:
        return 2**22 + 1


def crossing_pairs() -> None:
    for wire in range(15):
        qml.RY(1.0, wire)
        qml.CNOT([wire, wire + 15])


def everywhere(wires: int) -> Callable[[Any], None]:
    def prepare(angles: Any) -> None:
        tilted(angles)
        harness.ghz(wires)

    return prepare


def controlled(angles: Any) -> None:
    for angle in angles:
        qml.CRY(angle, [1, 0])


def thirteen_outcomes(angles: Any) -> None:
    tilted(angles)
    qml.cond(sum(qml.measure(wire) for wire in range(1, 14)) == 6, qml.H)(0)


def measured_twice(wires: int, angles: Any) -> None:
    tilted(angles)
    for _, wire in itertools.product(range(2), range(wires)):
        qml.CRX(1.0, [wire, (wire + 1) % wires])
        qml.measure(wire)
    harness.ghz(wires)


def loaded(amplitudes: Any) -> None:
    qml.StatePrep((1 + amplitudes) / 2**5.5, range(11))


def first_wire() -> Any:
    return espovm.fidelity([1, 0], wires=[0])


def ghz_fidelity(wires: int) -> Call:
    return lambda: espovm.fidelity(targets.ghz(wires), range(wires))


def asking(function: Callable[..., Any], build: Call, **options: Any) -> Call:
    """Return a measurement of what ``build`` makes. The first QNode to ask builds it."""
    built = functools.cache(build)
    return lambda: function(built(), **options)


ON_THE_DEVICE = "call, gradient, as_called"
AS_CIRCUITS = {"sampler": "circuits"}
ONE_EACH = {"shots_per_setting": 1}

JOBS = {
    "1,001 wires": Job(espovm.shadow, 1001),
    "26 projectors": Job(lambda: espovm.expval(projectors(26)), 26),
    "26 Hadamards": Job(lambda: espovm.expval(hadamards(26)), 26),
    "`default.qubit` with 29 wires": Job(first_wire, 29, "default.qubit", roads=ON_THE_DEVICE),
    "`lightning.qubit` with 29 wires, exact": Job(
        first_wire, 29, "lightning.qubit", None, roads="call, gradient"
    ),
    "`default.mixed`, 13 wires measured": Job(
        ghz_fidelity(13), 13, "default.mixed", roads=ON_THE_DEVICE
    ),
    "`default.mixed`, 1 of 15 wires": Job(
        first_wire,
        15,
        "default.mixed",
        prepare=everywhere(15),
        roads=f"{ON_THE_DEVICE}, shadow_tapes",
    ),
    "`default.mixed`, 1 of 15 wires, exact": Job(
        first_wire, 15, "default.mixed", None, prepare=everywhere(15), roads="call, gradient"
    ),
    "`default.mixed`, 1 of 15 wires, by circuits": Job(
        first_wire, 15, "default.mixed", 1000, AS_CIRCUITS, everywhere(15), roads=ON_THE_DEVICE
    ),
    "`default.qubit` with 35 wires, by circuits": Job(
        first_wire,
        35,
        "default.qubit",
        1000,
        AS_CIRCUITS,
        everywhere(35),
        roads=f"{ON_THE_DEVICE}, shadow_tapes",
    ),
    "`lightning.qubit` with 34 idle wires, by circuits": Job(
        first_wire, 35, "lightning.qubit", 1000, AS_CIRCUITS, roads=f"{ON_THE_DEVICE}, shadow_tapes"
    ),
    "`default.tensor` with 2,001 wires": Job(
        first_wire, 2001, "default.tensor", prepare=everywhere(2001), roads=ON_THE_DEVICE
    ),
    "4,097 amplitudes, mitigated": Job(
        asking(espovm.fidelity, partial(scattered, 25, 4097), mitigate=NOISE),
        25,
        options={"ensemble": "real"},
    ),
    "a chain of 25 without stars": Job(
        asking(espovm.fidelity, partial(random_chain, 25)), 25, options={"ensemble": "complex"}
    ),
    "21 wires in blocks": Job(ghz_fidelity(21), 21, options={"block_size": 2}),
    "the gadget on 230 wires": Job(
        ghz_fidelity(230), 230, options={"layout": "gadget", **AS_CIRCUITS}
    ),
    "a condition on 13 outcomes": Job(
        first_wire, 14, "lightning.qubit", prepare=thirteen_outcomes, roads=f"{ON_THE_DEVICE}, plan"
    ),
    "13 wires that are measured twice": Job(
        first_wire, 13, "default.qubit", prepare=partial(measured_twice, 13), roads=ON_THE_DEVICE
    ),
    "a trained `StatePrep` on 11 wires": Job(
        first_wire, 11, "lightning.qubit", prepare=loaded, angles=2**11, roads="gradient, backward"
    ),
    "10¹² shots": Job(ghz_fidelity(10), 10, shots=10**12),
    "2²⁵ shots at one a setting": Job(
        ghz_fidelity(3), 3, "default.qubit", 2**25, ONE_EACH, roads="plan, as_called, shadow_tapes"
    ),
    "2²⁵ shots at one a setting, by circuits": Job(
        ghz_fidelity(3), 3, "default.qubit", 2**25, ONE_EACH | AS_CIRCUITS, roads=ON_THE_DEVICE
    ),
    "2²⁵ shots at one a setting, on a Qiskit back end": Job(
        ghz_fidelity(3), 3, "qiskit.remote", 2**25, ONE_EACH, roads=f"{ON_THE_DEVICE}, plan"
    ),
    "200 shifts of 2²⁰ settings": Job(
        ghz_fidelity(3),
        3,
        "default.qubit",
        2**20,
        ONE_EACH | AS_CIRCUITS,
        angles=100,
        roads="gradient",
    ),
    "5,001 angles": Job(first_wire, 1, "lightning.qubit", angles=5001, roads="gradient"),
    "2,501 angles of four shifts": Job(
        first_wire, 2, "lightning.qubit", prepare=controlled, angles=2501, roads="gradient"
    ),
    "5,001 angles under `gradient_shots`": Job(
        first_wire,
        1,
        "lightning.qubit",
        1000,
        {"gradient_shots": 10**6},
        angles=5001,
        roads="backward",
    ),
}


def budget(asked: Any, **options: Any) -> Call:
    return partial(espovm.shots_needed, asked, 0.01, **options)


def shadow(wires: int, shots: int = 100, **options: Any) -> espovm.Shadow:
    return Job(espovm.shadow, wires, shots=shots, options=options).on("call")()


def local_shadow(wires: int) -> espovm.Shadow:
    return shadow(wires, block_size=1, shots_per_setting=10)


def experiment(shots: int = 1000) -> espovm.Experiment:
    return Job(first_wire, 1, shots=shots).on("plan")()


def calibration(device: str, wires: int, **options: Any) -> Call:
    return partial(espovm.calibrate, qml.device(device, wires=wires), **options)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def scratch(name: str) -> Path:
    return Path(_folder().name, name)


def hollow_file(name: str, size: int) -> Path:
    """Return a file of zeros that takes no room on the disk."""
    with scratch(name).open("wb") as file:
        file.truncate(size)
    return scratch(name)


def saved_with(shots: int, **entries: Any) -> Path:
    """Return the file of an experiment, with these entries in its header."""
    experiment(shots).save(scratch("saved.espovm"))
    with (
        zipfile.ZipFile(scratch("saved.espovm")) as old,
        zipfile.ZipFile(scratch("edited.espovm"), "w") as new,
    ):
        header, *arrays = old.namelist()
        new.writestr(header, json.dumps(json.loads(old.read(header)) | entries))
        for name in arrays:
            new.writestr(name, old.read(name))
    return scratch("edited.espovm")


CASES: dict[str, Callable[[], Call]] = {
    **{
        f"{name}: `{road}`": partial(job.on, road)
        for name, job in JOBS.items()
        for road in job.roads.split(", ")
    },
    "26 projectors: `Shadow.expval`": lambda: partial(shadow(26).expval, projectors(26)),
    "26 Hadamards: `shots_needed`": lambda: budget(hadamards(26)),
    "4,097 amplitudes, mitigated: `Shadow.fidelity`": lambda: partial(
        shadow(25).fidelity, scattered(25, 4097), mitigate=NOISE
    ),
    "4,097 amplitudes, mitigated: `shots_needed`": lambda: budget(
        scattered(25, 4097), ensemble="real", mitigate=NOISE
    ),
    "a chain of 25 without stars: `Shadow.fidelity`": lambda: partial(
        shadow(25).fidelity, random_chain(25)
    ),
    "a chain of 25 without stars: `shots_needed`": lambda: budget(
        random_chain(25), ensemble="complex"
    ),
    "21 wires in blocks: `Shadow.fidelity`": lambda: partial(
        local_shadow(21).fidelity, targets.ghz(21)
    ),
    "the gadget on 230 wires: `shots_needed`": lambda: budget(
        targets.ghz(230), layout="gadget", mitigate=NOISE
    ),
    "a sum of two products of 25": lambda: budget(hadamards(25) + projectors(25)),
    "a product of two 8-qubit matrices": lambda: budget(ones(range(8)) @ ones(range(8, 16))),
    "Qiskit's projector on 40 qubits": lambda: budget(SparseObservable("0" * 40)),
    "a projector on 30 of 31 wires": lambda: budget(qml.Projector([0] * 30, range(30)) + qml.Z(30)),
    "an operator's matrix on 20 qubits": lambda: budget(qml.QFT(range(20))),
    "a matrix on 16 qubits, in `expval`": lambda: partial(espovm.expval, zeros(2**16, 2**16)),
    "a matrix on 16 qubits, in `shots_needed`": lambda: budget(zeros(2**16, 2**16)),
    "a sparse matrix on 40 qubits": lambda: budget(scipy.sparse.coo_array((2**40, 2**40))),
    "a Pauli word on 2,000 wires": lambda: budget(
        qml.pauli.PauliWord(dict.fromkeys(range(2000), "Z"))
    ),
    "a vector on 32 qubits": lambda: partial(espovm.fidelity, zeros(2**32)),
    "a density matrix on 16 qubits": lambda: partial(espovm.fidelity, zeros(2**16, 2**16)),
    "`ghz(10**9)`": lambda: partial(targets.ghz, 10**9),
    "`dicke(1000, 500)`": lambda: partial(targets.dicke, 1000, 500),
    "a graph of 100,000 nodes": lambda: partial(targets.graph, nx.path_graph(100_000)),
    "an adjacency matrix of 10⁶ nodes": lambda: partial(targets.graph, zeros(10**6, 10**6)),
    "endless generators": lambda: partial(targets.stabilizer, itertools.repeat("Z")),
    "a Stim circuit on 10⁶ qubits": lambda: partial(targets.stabilizer, stim.Circuit("H 999999")),
    "a QFT on 1,000 wires as a target": lambda: partial(
        targets.from_circuit, partial(qml.QFT, range(1000)), 1000
    ),
    "T gates on 40 qubits, from Qiskit": lambda: partial(targets.from_qiskit, t_gates(40)),
    "10¹⁰ wires": lambda: partial(espovm.shadow, range(10**10)),
    "endless wires": lambda: partial(espovm.shadow, itertools.count()),
    "2²² + 1 amplitudes": lambda: partial(targets.sparse, ManyAmplitudes({"0": 1})),
    "257 states of a subspace": lambda: partial(targets.subspace, [np.eye(512)[0]] * 257),
    "a code space of 512 states": lambda: partial(targets.subspace, ["Z" + 9 * "I"]),
    "a subspace of 2³⁰ amplitudes": lambda: partial(
        targets.subspace, [targets.graph([(0, k)], 29) for k in (1, 2)]
    ),
    "a bond of 1,025": lambda: partial(targets.mps, chain(30, 1025)),
    "a chain of 2²⁸ entries": lambda: partial(targets.mps, chain(130, 1024)),
    "a chain of 1,001 sites": lambda: partial(targets.mps, chain(1001, 2)),
    "a circuit with a bond of 512": lambda: partial(targets.from_circuit, crossing_pairs, 30),
    "`density_matrix` of 13 wires": lambda: shadow(13).density_matrix,
    "`purity` of 13 wires": lambda: shadow(13).purity,
    "`purity` of 21 wires in local bases": lambda: local_shadow(21).purity,
    "`entropy` of 21 wires": lambda: local_shadow(21).entropy,
    "`overlap` of 21 wires": lambda: partial(local_shadow(21).overlap, local_shadow(21)),
    "`cross_fidelity` of 21 wires": lambda: partial(
        local_shadow(21).cross_fidelity, local_shadow(21)
    ),
    "`bases` of 10 GB": lambda: partial(
        getattr, shadow(500, 10_000, shots_per_setting=5000), "bases"
    ),
    "`from_bases` on 1,001 wires": lambda: partial(
        espovm.Shadow.from_bases, np.zeros((3, 1001), int), np.zeros((3, 1001), int)
    ),
    "`from_bases` of 2³⁰ settings": lambda: partial(
        espovm.Shadow.from_bases, zeros(2**30, 3), zeros(2**30, 3)
    ),
    "a `covariance` of 8,193 entries": lambda: partial(
        getattr, (shadow(1).expval(qml.Z(0)) * np.ones(1))[np.zeros(8193, int)], "covariance"
    ),
    "counts of 10¹² shots": lambda: partial(
        (plan := experiment()).from_counts, [{"0": 10**12}] * len(plan.shots), "left"
    ),
    "a file of counts past 1 GiB": lambda: partial(
        experiment().from_counts, hollow_file("counts.json", 2**30 + 1), "left"
    ),
    "256 MiB of metadata: `save`": lambda: partial(
        shadow(1).save, scratch("large.espovm"), metadata={"text": "x" * (2**28 + 1)}
    ),
    "10⁸ numbers of metadata: `save`": lambda: partial(
        shadow(1).save, scratch("large.espovm"), metadata={"array": zeros(10**8)}
    ),
    "2²⁵ repeats of a circuit: `load`": lambda: partial(
        espovm.load, saved_with(2**25, repeat_shots=1)
    ),
    "256 MiB of metadata: `load`": lambda: partial(
        espovm.load, saved_with(1000, metadata={"text": "x" * 2**28})
    ),
    "`calibrate` on 201 wires": lambda: calibration("default.clifford", 201),
    "`calibrate` of 2³² bits": lambda: calibration("default.clifford", 4, shots=2**30),
    "`calibrate` in 2²⁵ circuits": lambda: calibration(
        "default.clifford", 1, shots=2**31, circuits=2**25
    ),
    "`calibrate` on `default.mixed`, 15 wires": lambda: calibration("default.mixed", 15),
    "`calibrate` on `default.qubit`, 35 wires": lambda: calibration("default.qubit", 35),
    "`plan_calibration` on 201 wires": lambda: partial(espovm.plan_calibration, 201),
    "`plan_calibration` of 2³² bits": lambda: partial(espovm.plan_calibration, 4, 2**30),
    "`plan_calibration` in 2²⁵ circuits": lambda: partial(
        espovm.plan_calibration, 1, 2**31, circuits=2**25
    ),
}


def _cap_memory() -> None:
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap = pages * resource.getpagesize() + ALLOWANCE
    resource.setrlimit(resource.RLIMIT_AS, (cap, resource.getrlimit(resource.RLIMIT_AS)[1]))


def refusals() -> harness.Rows:
    _cap_memory()
    for name, build in CASES.items():
        call = build()
        started, busy = time.perf_counter(), time.process_time()
        try:
            call()
            outcome = "NOT REFUSED"
        except ValueError as error:
            outcome = str(error).partition(". ")[0]
        except MemoryError:
            outcome = "OUT OF MEMORY"
        seconds = time.perf_counter() - started, time.process_time() - busy
        yield name, *map(harness.duration, seconds), outcome


if __name__ == "__main__":
    columns = ["input", "time", "CPU time", "refusal"]
    harness.print_table("python -m benchmarks.refusals", columns, [refusals])
