"""The hardware path, on IBM's fake back ends."""

import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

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
