"""Time each refusal of a size, with memory capped at 2 GiB above the imports. Linux only.

Each case builds its input and returns the call that must be refused. The tests assert the same
refusals, without a clock.
"""

import itertools
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
import scipy.sparse
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

import pl_espovm as espovm
from benchmarks import harness
from pl_espovm import targets

ALLOWANCE = 2 << 30
Call = Callable[[], Any]


def on_device(
    measure: Call, name: str, wires: int, shots: int | None = 1000, **options: Any
) -> Call:
    device = qml.device(name, wires=wires)
    return harness.qnode(partial(harness.ghz, wires), measure, device, shots, **options)


def stabilizer_qnode(wires: int, measure: Call = espovm.shadow, **options: Any) -> Call:
    return on_device(measure, "default.clifford", wires, **options)


def wide_shadow(wires: int) -> espovm.Shadow:
    return stabilizer_qnode(wires, shots=100)()


def projectors(count: int) -> Any:
    return qml.prod(*(qml.Projector([0], wire) for wire in range(count)))


def hadamards(count: int) -> Any:
    return qml.prod(*map(qml.H, range(count)))


def ones(wires: range) -> Any:
    return qml.Hermitian(np.ones((2 ** len(wires),) * 2), wires)


def expval(build: Callable[[int], Any], wires: int) -> Call:
    return stabilizer_qnode(wires, lambda: espovm.expval(build(wires)))


def budget(observable: Any) -> Call:
    return partial(espovm.shots_needed, observable, 0.01)


def mixed(shots: int | None, **options: Any) -> Call:
    measure = partial(espovm.fidelity, [1, 0, 0, 0], [0, 1])
    return on_device(measure, "default.mixed", 15, shots, **options)


def gadget_plan(device_wires: int) -> Call:
    device = qml.device("default.clifford", wires=device_wires)
    measure = partial(espovm.shadow, range(1000))
    return espovm.plan(harness.qnode(partial(qml.H, 0), measure, device, 1000, layout="gadget"))


def t_gates(count: int) -> QuantumCircuit:
    circuit = QuantumCircuit(count)
    circuit.t(range(count))
    return circuit


def zeros(*shape: int) -> np.ndarray:
    return np.broadcast_to(0.0, shape)


CASES: dict[str, Callable[[], Call]] = {
    "26 projectors, in `expval`": lambda: expval(projectors, 26),
    "26 Hadamards, in `expval`": lambda: expval(hadamards, 26),
    "26 projectors, in `Shadow.expval`": lambda: partial(wide_shadow(26).expval, projectors(26)),
    "26 Hadamards, in `shots_needed`": lambda: budget(hadamards(26)),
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
    "`default.mixed`, 2 of 15 wires": lambda: mixed(1000),
    "the same, exact": lambda: mixed(None),
    "the same, by circuits": lambda: mixed(1000, sampler="circuits"),
    "`calibrate` on `default.mixed`, 15 wires": lambda: partial(
        espovm.calibrate, qml.device("default.mixed", wires=15)
    ),
    "`default.qubit` with 40 wires": lambda: on_device(espovm.shadow, "default.qubit", 40),
    "`default.qubit` with 40 wires, by circuits": lambda: on_device(
        espovm.shadow, "default.qubit", 40, sampler="circuits"
    ),
    "a shadow of 1,001 wires": lambda: stabilizer_qnode(1001),
    "10¹² shots": lambda: stabilizer_qnode(10, shots=10**12),
    "10¹² shots, in `plan`": lambda: espovm.plan(
        stabilizer_qnode(10, shots=10**12, shots_per_setting=1)
    ),
    "the gadget on 1,000 wires, in `plan`": lambda: gadget_plan(1000),
    "`density_matrix` of 20 wires": lambda: wide_shadow(20).density_matrix,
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
