"""Against other shadows, and against PennyLane's plain measurements.

Times are CPU times. By the wall clock, a busy machine would slow a long call more than a short one.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import stim
import torch
from tencirpauli import PauliWord
from tencirpauli.shadows import Snapshots, StabilizerState

import pl_espovm as espovm
from benchmarks.harness import (
    Rows,
    best_times,
    duration,
    ghz,
    graph,
    loader,
    qnode,
    random_state,
    ring,
)

_PEER_BLOCKS = 50

cpu_times = partial(best_times, clock=time.process_time)


def _against_tencirpauli(
    label: str, ours: Any, state: Any, score: Callable, shots: int
) -> tuple[str, ...]:
    means = []

    def theirs() -> None:
        snapshots = Snapshots.sample(state, nsettings=shots, protocol="clifford", seed=1)
        means[:] = score(snapshots, blocks=_PEER_BLOCKS, return_blocks=True)

    (mine,), (other,) = cpu_times(ours, rounds=9), cpu_times(theirs, rounds=1)
    error = np.std(means, ddof=1) / np.sqrt(_PEER_BLOCKS)
    ratio = f"{other / mine:.0f}× faster" if other > mine else f"{mine / other:.1f}× slower"
    return (
        f"{label}, {shots:,} shots",
        f"{duration(mine)}, ± {ours.estimates.stderr:.4f}",
        f"TenCirPauli: {duration(other)}, ± {error:.4f}",
        ratio,
    )


def dense() -> Rows:
    """A random state and an independent random target, from the QNode's call to the fidelity."""

    def row(n: int, shots: int) -> tuple[str, ...]:
        state, target = random_state(n, 0), random_state(n, 1)
        ours = qnode(loader(state), lambda: espovm.fidelity(target), n, shots)

        def score(snapshots: Snapshots, **options: Any) -> Any:
            return snapshots.fidelity_statevector(target, **options)

        return _against_tencirpauli(f"dense, {n} qubits", ours, state, score, shots)

    for n, shots in [(8, 20_000), (12, 20_000), (16, 2000), (3, 100)]:
        yield row(n, shots)


def stabilizer() -> Rows:
    """A stabilizer state that is its own target."""

    def row(name: str, prepare: Callable) -> tuple[str, ...]:
        target = espovm.targets.from_circuit(prepare, 50)
        device = qml.device("default.clifford", wires=50)
        ours = qnode(prepare, lambda: espovm.fidelity(target), device, 5000)
        gates = (
            f"{op.name[0] if len(op.wires) == 1 else op.name} {' '.join(map(str, op.wires))}"
            for op in qml.tape.make_qscript(prepare)()
        )
        words = stim.Circuit("\n".join(gates)).to_tableau().to_stabilizers()
        state = StabilizerState.from_generators(
            [(PauliWord.from_string(str(w)[1:].replace("_", "I")), int(w.sign.real)) for w in words]
        )

        def score(snapshots: Snapshots, **options: Any) -> Any:
            return snapshots.fidelity(state, **options)

        return _against_tencirpauli(f"{name}, 50 qubits", ours, state, score, 5000)

    yield row("GHZ", lambda: ghz(50))
    yield row("ring graph", lambda: graph(ring(50)))


def pennylane_shadows() -> Rows:
    """Collecting alone. ``qml.classical_shadow`` does not run on lightning."""
    for n, shots in [(8, 2000), (12, 2000), (16, 200)]:
        prepare, device = loader(random_state(n, 0)), qml.device("default.qubit", wires=n)

        def circuit(prepare: Callable = prepare, n: int = n) -> Any:
            prepare()
            return qml.classical_shadow(range(n))

        ours, theirs = (
            qnode(prepare, espovm.shadow, device, shots),
            qml.QNode(circuit, device, shots=shots),
        )
        mine, other = cpu_times(ours, theirs, rounds=2)
        peer = f"`qml.classical_shadow`: {duration(other)}"
        yield (
            f"collecting, {n} qubits, {shots:,} shots",
            duration(mine),
            peer,
            f"{other / mine:.0f}× faster",
        )


def shots_for_a_percent() -> Rows:
    """The shots for a standard error of 0.01, from the spread of 400 runs of 250 shots.

    The state is a random target itself. Blocks of one wire, with each basis equally likely, are the
    usual local Pauli shadows.
    """

    def needed(n: int, **options: Any) -> float:
        state = random_state(n, 0)
        circuit = qnode(loader(state), lambda: espovm.fidelity(state), n, 250, **options)
        with warnings.catch_warnings(action="ignore", category=espovm.UnderSampledWarning):
            return 250 * np.mean([(circuit() - 1) ** 2 for _ in range(400)]) / 0.01**2

    for n in range(4, 13, 2):
        mine, other = needed(n), needed(n, block_size=1, z_fraction=1 / 3)
        peer, ratio = f"local Pauli shadows: {round(other, -3):,.0f}", f"{other / mine:.1f}× fewer"
        yield f"shots for ±0.01, {n} qubits", f"{round(mine, -3):,.0f}", peer, ratio


def gradient() -> Rows:
    n, shots = 10, 2000
    target, device = random_state(n, 0), qml.device("lightning.qubit", wires=n)
    weights = torch.linspace(0, 3, 40, dtype=torch.float64).reshape(4, n).requires_grad_()

    def ansatz(weights: torch.Tensor) -> None:
        for layer in weights:
            for wire in range(n):
                qml.RY(layer[wire], wire)
            for wire in range(n - 1):
                qml.CNOT([wire, wire + 1])

    @qml.qnode(device, shots=shots, diff_method="parameter-shift")
    def theirs(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return qml.expval(qml.Z(n - 1))

    ours = qnode(ansatz, lambda: espovm.fidelity(target), device, shots)
    mine, other = cpu_times(lambda: ours(weights).backward(), lambda: theirs(weights).backward())
    label = f"value and gradient, {n} qubits, 40 parameters, {shots:,} shots"
    yield (
        label,
        duration(mine),
        f"`qml.expval` of one word: {duration(other)}",
        f"{mine / other:.1f}× the time",
    )
