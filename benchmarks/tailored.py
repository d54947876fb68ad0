"""Tailored settings beside the paper's and Pauli direct fidelity estimation.

A variance is shots × the mean squared error over repeats. Chip noise is the line layout with 0.5%
on each two-qubit gate and 1.5% on each reading, simulated and mitigated.

The column of Pauli settings is computed: direct fidelity estimation with the best sampling of one
word a shot, or for W with all words of a pair at once. A cell of ``coverage`` has no noise.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import stim
import torch

import pl_espovm as espovm
from benchmarks import pauli_dfe
from benchmarks.hamiltonians import molecule
from benchmarks.harness import (
    CHIP,
    READOUT,
    Rows,
    at_fidelity,
    best_times,
    duration,
    few_settings_cell,
    ghz,
    graph,
    loader,
    print_table,
    qnode,
    random_state,
    ring,
    seconds,
    variance_cell,
)

TREE = [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5), (5, 6), (6, 7)]
"""No path runs through it, so only tailored settings are on offer."""
CIRCUITS = Path(__file__).parents[2] / "shared" / "data" / "circuits"


def w_vector(n: int) -> np.ndarray:
    return (np.bitwise_count(np.arange(2**n)) == 1) / n**0.5


def state_of(prepare: Callable[[], Any], n: int) -> np.ndarray:
    return qml.QNode(lambda: (prepare(), qml.state())[1], qml.device("lightning.qubit", wires=n))()


def chip_variance(
    prepare: Callable, target: Any, device: Any, ensemble: str, repeats: int, each: int
) -> str:
    measure = partial(espovm.fidelity, target, mitigate=CHIP)
    options = {"ensemble": ensemble, "layout": "line", "simulate_noise": CHIP}
    shots = 1000 if each > 1 or ensemble == "tailored" else 200
    circuit = qnode(prepare, measure, device, [shots] * repeats, shots_per_setting=each, **options)
    with warnings.catch_warnings(action="ignore", category=espovm.UnderSampledWarning):
        return variance_cell(circuit(), 1, shots)


def clifford_row(name: str, prepare: Callable, n: int) -> tuple[str, ...]:
    target, device = (
        espovm.targets.from_circuit(prepare, n),
        qml.device("default.clifford", wires=n),
    )
    circuit = stim.Circuit()
    for op in qml.tape.make_qscript(prepare)().operations:
        if op.name != "Barrier":
            circuit.append({"Hadamard": "H"}.get(op.name, op.name), op.wires.tolist())
    return (
        name,
        chip_variance(prepare, target, device, "tailored", 1000, 1),
        chip_variance(prepare, target, device, "auto", 100, 1),
        f"{pauli_dfe.of_stabilizers(circuit.to_tableau().to_stabilizers(), READOUT):.3g}",
    )


def vector_row(name: str, vector: np.ndarray, target: Any = None) -> tuple[str, ...]:
    """Past 12 qubits a mitigated setting is costly to score, so each gets 100 shots."""
    n = len(vector).bit_length() - 1
    repeats, each = (500, 1) if n <= 12 else (200, 100)
    arguments = loader(vector), vector if target is None else target, n
    return (
        name,
        chip_variance(*arguments, "tailored", repeats, each),
        chip_variance(*arguments, "auto", repeats // 5, each if target is None else 1),
        f"{pauli_dfe.of_vector(vector, READOUT):.3g}",
    )


def stabilizer_states() -> Rows:
    for n in (20, 30, 50):
        yield clifford_row(f"variance, GHZ, {n} qubits", partial(ghz, n), n)
    yield clifford_row("variance, ring graph, 50 qubits", partial(graph, ring(50)), 50)


def other_states() -> Rows:
    for n in (12, 20):
        *row, _ = vector_row(f"variance, W, {n} qubits", w_vector(n), espovm.targets.w(n))
        yield *row, f"{pauli_dfe.of_w(n, READOUT):.3g}"
        yield vector_row(f"variance, random state, {n} qubits", random_state(n, 1))


def public_circuits() -> Rows:
    for path in sorted(CIRCUITS.glob("*.qasm")):
        prepare, name = qml.from_qasm(path.read_text(), measurements=[]), f"variance, `{path.stem}`"
        n = int(path.stem.rpartition("_n")[2])
        clifford = path.stem.startswith(("cat", "ghz"))
        yield clifford_row(name, prepare, n) if clifford else vector_row(name, state_of(prepare, n))


def hardest_state(target: np.ndarray) -> np.ndarray:
    """Return the pair of strings with the largest amplitudes in the target's frame.

    Its one telling star has the largest score of all, and is seldom drawn. The frame is read off
    the circuit for the computational basis, which comes last.
    """
    n = len(target).bit_length() - 1
    measure = partial(espovm.fidelity, target)
    circuit = qnode(lambda: None, measure, n, 1000, ensemble="tailored", layout=TREE)
    gates = [*espovm.plan(circuit)().tapes[-1].operations, qml.Identity(range(n))]
    frame = qml.matrix(qml.tape.QuantumScript(gates), wire_order=range(n))
    rotated = frame @ target
    pair = np.where(np.isin(np.arange(2**n), np.argsort(-np.abs(rotated))[:2]), rotated, 0)
    return frame.conj().T @ pair / np.linalg.norm(pair)


def hard_states(target: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    n = len(target).bit_length() - 1

    def turned(angle: float) -> np.ndarray:
        return state_of(
            lambda: [loader(target)(), *(qml.Rot(angle, angle, 0, k) for k in range(n))], n
        )

    other = random_state(n, 9)
    near = 0.975 * target + 0.22 * other
    yield "near", near / np.linalg.norm(near)
    yield "coherent", turned(0.15)
    yield "far", turned(0.6)
    yield "unrelated", other
    if abs(np.vdot(target, hardest := hardest_state(target))) < 0.999:  # GHZ is its own.
        yield "hardest", hardest


def coverage(repeats: int = 500) -> Rows:
    n = len(TREE) + 1
    targets = {
        "GHZ": state_of(partial(ghz, n), n),
        "ring graph": state_of(partial(graph, ring(n)), n),
        "W": w_vector(n).astype(complex),
        "random state": random_state(n, 1),
    }
    for name, target in targets.items():
        for kind, state in hard_states(target):
            exact, measure = abs(np.vdot(target, state)) ** 2, partial(espovm.fidelity, target)
            circuit = partial(qnode, loader(state), measure, n, ensemble="tailored", layout=TREE)
            cell = few_settings_cell(circuit, exact, repeats)
            yield f"coverage, {name}, {kind} (F = {exact:.2f})", cell, "", ""


def speed(n: int = 20) -> Rows:
    for name, vector in {"random state": random_state(n, 2), "W": w_vector(n)}.items():
        measure = partial(espovm.fidelity, vector)
        tailored = qnode(loader(vector), measure, n, 30_000, ensemble="tailored")
        search = seconds(tailored)
        plain = qnode(loader(vector), measure, n, 2000)
        times = best_times(tailored, plain, rounds=2)
        # The time for ±0.01 follows the variance, and is at least that of the shots that were run.
        costs = [
            t * max(1, float(circuit.estimates.stderr) ** 2 / 1e-4)
            for t, circuit in zip(times, (tailored, plain), strict=True)
        ]
        ours = f"{duration(costs[0])}, {costs[1] / costs[0]:.0f}× faster"
        ours += f"; the first call {duration(search)}"
        yield f"time for ±0.01, {name}, {n} qubits", ours, duration(costs[1]), ""


def training(n: int = 8, layers: int = 2, steps: int = 150) -> Rows:
    def ansatz(weights: Any) -> None:
        for layer in weights:
            for wire in range(n):
                qml.RY(layer[wire], wire)
            for wire in range(n - 1):
                qml.CZ([wire, wire + 1])

    for seed in range(3):
        wanted, start = np.random.default_rng(seed).uniform(-np.pi, np.pi, (2, layers, n))
        measure = partial(espovm.fidelity, state_of(partial(ansatz, wanted), n))
        exact, ends = qnode(ansatz, measure, n, None), []
        for circuit in (
            qnode(ansatz, measure, n, 10_000, ensemble="tailored", layout="line"),
            exact,
        ):
            weights = torch.tensor(start, requires_grad=True)
            optimiser = torch.optim.Adam([weights], lr=0.2)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
            for _ in range(steps):
                optimiser.zero_grad()
                (-circuit(weights)).backward()
                optimiser.step()
                schedule.step()
            ends.append(float(exact(weights.detach())))
        label = f"training, {n} qubits, from fidelity {float(exact(start)):.4f}"
        yield label, f"ends at {ends[0]:.3f}; exact gradients at {ends[1]:.3f}", "", ""


def monitor(runs: int = 100) -> Rows:
    """One look of 20,000 shots, at a state that is near to the ground state of LiH."""
    ground = molecule("LiH").ground
    state, cells = at_fidelity(ground, 0.9988, 0), []
    for tailor_to in (ground, None):
        collect = qnode(loader(state), partial(espovm.shadow, tailor_to=tailor_to), 12, 20_000)
        monitors = [espovm.Monitor(collect, {"ground": ground}) for _ in range(runs)]
        bounds = np.array([each.step() and each.lower_bound("ground") for each in monitors])
        above = f"{np.mean(bounds > 0.98):.0%} above 0.98, {np.mean(bounds > 0.9988):.0%} false"
        cells.append(f"median {np.median(bounds):.3f}; {above}")
    yield "`lower_bound` at fidelity 0.9988 to LiH's ground state", *cells, ""


if __name__ == "__main__":
    torch.set_num_threads(1)
    columns = ["case", "tailored", "equatorial", "Pauli settings"]
    parts = [stabilizer_states, other_states, public_circuits, coverage, speed, training]
    parts += [monitor]
    print_table("python -m benchmarks.tailored", columns, parts)
