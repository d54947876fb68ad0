"""How time and memory grow with qubits, shots and threads, and what start-up and plugins cost."""

import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pennylane as qml
import torch

import pl_espovm as espovm
from benchmarks.harness import Rows, best_times, duration, ghz, loader, qnode, random_state, seconds


def _dense(n: int, shots: int) -> qml.QNode:
    target = random_state(n, 1)
    return qnode(loader(random_state(n, 0)), lambda: espovm.fidelity(target), n, shots)


def per_snapshot() -> Rows:
    """The whole call, the device's share included, divided by its shots."""
    for n, shots in [(16, 10_000), (22, 1000)]:
        state, target = random_state(n, 0), random_state(n, 1)
        (mine,) = best_times(_dense(n, shots), rounds=2)
        (other,) = best_times(lambda: np.vdot(state, target), rounds=50)  # noqa: B023
        label, ratio = f"one snapshot, {n} qubits", f"{mine / shots / other:.2f}× the time"
        yield label, duration(mine / shots), f"`numpy.vdot`: {duration(other)}", ratio


def threads() -> Rows:
    circuit = _dense(16, 20_000)

    def on(count: int) -> None:
        torch.set_num_threads(count)
        circuit()

    two, one = best_times(lambda: on(2), lambda: on(1))
    label = "two threads, 16 qubits, 20,000 shots"
    yield label, duration(two), f"one thread: {duration(one)}", f"{one / two:.2f}× faster"


def more_shots() -> Rows:
    many, few = best_times(_dense(12, 200_000), _dense(12, 20_000), rounds=3)
    label = "200,000 shots, 12 qubits"
    yield label, duration(many), f"20,000 shots: {duration(few)}", f"{many / few:.1f}× the time"


def _in_new_process(*steps: str) -> list[tuple[float, float]]:
    """Return the seconds that each step took, and the peak memory in GB after it."""
    peak = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    report = f"print(time.perf_counter() - t, {peak})"
    script = "\n".join(f"import time; t = time.perf_counter()\n{step}\n{report}" for step in steps)
    output = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout
    return [(float(s), int(kb) * 1024 / 1e9) for s, kb in map(bytes.split, output.splitlines())]


_IMPORTS = "import pennylane as qml, torch", "import pl_espovm as espovm"
_HARNESS = "from benchmarks.harness import *\nimport tempfile\n"


def start_up() -> Rows:
    first = (
        _HARNESS + "qnode(lambda: ghz(8), lambda: espovm.fidelity(random_state(8, 0)), 8, 4000)()"
    )
    runs = np.array([_in_new_process(*_IMPORTS, first) for _ in range(3)])
    base, ours, result = runs[:, :, 0].min(axis=0)
    peer = f"importing PennyLane and torch: {duration(base)}"
    yield "`import pl_espovm`", duration(ours), peer, f"{ours / base:.2f}× the time"
    yield "first result, kernels cached", duration(result), peer, f"{result / base:.2f}× the time"


def memory() -> Rows:
    """Peak resident memory of a whole process, on Linux."""
    collect = "qnode(lambda: ghz({0}), espovm.shadow, qml.device('default.clifford'), {1})()"
    score = ".fidelity(espovm.targets.ghz({0}))"
    stored = "folder = tempfile.TemporaryDirectory(); path = folder.name + '/shadow'\n"
    stored += f"{collect}.save(path); espovm.load(path){score}"
    for label, script in [
        ("a million snapshots of 50 qubits: collect, save, load, score", stored.format(50, 10**6)),
        ("GHZ, 500 qubits, 2,000 shots", (collect + score).format(500, 2000)),
    ]:
        _, (_, base), (taken, peak) = _in_new_process(*_IMPORTS, _HARNESS + script)
        ours = f"{duration(taken)}, {peak:.2f} GB"
        yield label, ours, f"after the imports: {base:.2f} GB", f"{peak / base:.1f}× the memory"


def plugins() -> Rows:
    """The share of an evaluation that is spent outside the Braket SDK, or Qiskit's plugin."""
    from braket.devices import LocalSimulator
    from pennylane_qiskit import AerDevice

    target = random_state(8, 0)
    for name, kind, method in [
        ("braket.local.qubit", LocalSimulator, "run"),
        ("qiskit.aer", AerDevice, "batch_execute"),
    ]:
        device, inside = qml.device(name, wires=8), []

        def timed(*args, run=getattr(kind, method), inside=inside, **options):  # noqa: B008
            started = time.perf_counter()
            results = run(*args, **options)
            inside.append(time.perf_counter() - started)
            return results

        circuit = qnode(lambda: ghz(8), lambda: espovm.fidelity(target), device, 10_000)
        qml.set_shots(circuit, 20)()
        with mock.patch.object(kind, method, timed):
            whole = seconds(circuit, time.perf_counter)
        own = whole - sum(inside)
        label = f"our own work on `{name}`, 8 qubits"
        yield (
            label,
            duration(own),
            f"the whole call: {duration(whole)}",
            f"{own / whole:.1%} of the time",
        )
