"""The hardware path, on IBM's fake back ends."""

from itertools import takewhile
from unittest import mock

import pennylane as qml
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeTorino

import pl_espovm as espovm
from benchmarks.harness import Rows, best_times, duration, ghz, qnode

_SHARE = 20


def one_job() -> Rows:
    """An evaluation, against the plugin's job for each circuit. That runs a twentieth of them."""
    backend, target = FakeGuadalupeV2(), espovm.targets.ghz(4)
    path = espovm.best_qubits(backend, 4)
    device = qml.device("qiskit.remote", wires=4, backend=backend, initial_layout=path)
    circuit = qnode(lambda: ghz(4), lambda: espovm.fidelity(target), device, 20_000, layout="line")
    tapes = espovm.plan(circuit)().tapes[::_SHARE]
    ours, part = best_times(circuit, lambda: qml.execute(tapes, device, cache=False), rounds=1)
    yield (
        "200 circuits on `FakeGuadalupeV2`, 4 qubits",
        duration(ours),
        f"the plugin, scaled from {len(tapes)} circuits: {duration(_SHARE * part)}",
        f"{_SHARE * part / ours:.0f}× faster",
    )


def fake_torino() -> Rows:
    """The truth is Aer's density matrix after the preparation's gates as they were sent."""
    backend, target = FakeTorino(), espovm.targets.ghz(12)
    path = espovm.best_qubits(backend, 12)
    options = {"initial_layout": path, "simulator": {"seed_simulator": 1}}
    device = qml.device("qiskit.remote", wires=12, backend=backend, **options)
    tailored = {"ensemble": "tailored", "layout": "line"}
    with mock.patch.object(SamplerV2, "run", autospec=True, side_effect=SamplerV2.run) as run:
        noise = espovm.calibrate(
            device, shots=16_000, circuits=80, seed=1, progress=False, **tailored
        )

        def measure() -> tuple:
            return espovm.fidelity(target), espovm.fidelity(target, mitigate=noise)

        circuit = qnode(lambda: ghz(12), measure, device, 4000, **tailored)
        circuit()
    sent = run.call_args.args[1][0]
    prepared = QuantumCircuit(*sent.qregs)
    for gate in takewhile(lambda gate: gate.name != "barrier", sent.data):
        prepared.append(gate)
    prepared.save_density_matrix(path)
    result = AerSimulator.from_backend(backend).run(prepared, method="density_matrix").result()
    truth = result.data()["density_matrix"].data[::4095, ::4095].sum().real / 2
    plain, mitigated = circuit.estimates
    yield (
        f"FakeTorino (p = {noise.p_value:.1g}), 12-qubit GHZ, tailored",
        f"true {truth:.3f}, plain {plain}, mitigated {mitigated}, in {run.call_count} jobs",
    )
