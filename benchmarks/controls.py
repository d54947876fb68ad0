"""Print how ``mitigate=True`` fares on chips that break its model, and what it costs.

Each cell is from repeats of the whole job. The truth is the fidelity of the noisy preparation.
Set ``REPEATS`` for more or fewer than 200.

An interval is the mean 95% one. A variance is shots × the mean squared error, controls included.
Fifty jobs give a coverage to 3% and a variance to a quarter, and twenty to 5% and a third.

The 50-qubit chip runs on Stim, with the rates of FakeMarrakesh's best path. With asymmetry, a 1 is
misread four times as often as a 0. Drift moves all rates by a fifth between jobs, and by a fifth in
one jump within a job.

The 5-qubit chip holds a density matrix. Each CZ has a phase error of 0.1 and 0.5% decay, each pulse
turns 1% too far and depolarizes by 0.1%, and readings err by 1.5%, asymmetrically.

The peer of ``price`` is repeated 300 times. It gives a third of its shots to a twirled |0…0⟩, and
takes wrong starts for wrong readings.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from qiskit import qasm2, transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pl_espovm as espovm
from benchmarks.harness import Rows, ghz, graph, print_table, qnode, variance_cell
from tests.chips import DensityChip, StimChip

REPEATS = int(os.environ.get("REPEATS", "200"))
LINE = list(pairwise(range(50)))
LARGE = {
    "GHZ": (partial(ghz, 50), espovm.targets.ghz(50)),
    "cluster": (partial(graph, LINE[::2] + LINE[1::2]), espovm.targets.graph(LINE)),
}
FAULTS = {
    "1.2% wrong starts": {"start": 0.012},
    "0.3% crosstalk": {"crosstalk": 0.003},
    "asymmetric readout": {"asymmetry": 0.6},
    "drift": {"drift": 0.2, "shape": "jump"},
}
FAULTS["all at once"] = {name: value for each in FAULTS.values() for name, value in each.items()}


def w_chain() -> None:
    qml.X(0)
    for wire in range(4):
        qml.CRY.compute_decomposition(2 * np.arccos((5 - wire) ** -0.5), [wire, wire + 1])
        qml.CNOT([wire + 1, wire])


def random_chain() -> None:
    for depth, layer in enumerate(np.random.default_rng(0).uniform(0, 2 * np.pi, (4, 5, 2))):
        for wire, (theta, phi) in enumerate(layer):
            qml.RY(theta, wire)
            qml.RZ(phi, wire)
        for wire in range(depth % 2, 4, 2):
            qml.CNOT([wire, wire + 1])


CHAINS = {"GHZ": lambda: ghz(5), "W": w_chain, "random": random_chain}


def noisy_fidelity(prepare: Any, simulator: Any, path: list[int]) -> float:
    """Return the fidelity of the noisy preparation, from Aer's density matrix."""
    circuit = qasm2.loads(espovm.plan(qnode(prepare, espovm.shadow, 5, 1000))().to_qasm()[-1])
    circuit.remove_final_measurements()
    circuit = transpile(circuit, simulator, initial_layout=path, optimization_level=1)
    circuit.save_density_matrix(path[::-1])
    rho = simulator.run(circuit, method="density_matrix").result().data()["density_matrix"].data
    target = espovm.targets.from_circuit(prepare, 5).vector()
    return (target.conj() @ rho @ target).real


def guadalupe() -> tuple[Any, Any, list[int]]:
    """Return a device on a path of a fake IBM back end, its simulator, and the path."""
    backend, path = FakeGuadalupeV2(), [0, 1, 2, 3, 5]
    options = {"initial_layout": path, "optimization_level": 1, "simulator": {"seed_simulator": 1}}
    device = qml.device("qiskit.remote", wires=5, backend=backend, **options)
    return device, AerSimulator.from_backend(backend), path


def _cell(runs: Sequence[tuple[espovm.Estimate, float]], shots: int) -> str:
    """Describe estimates, each with its truth."""
    truths = np.array([truth for _, truth in runs])
    errors = np.array([float(estimate) for estimate, _ in runs]) - truths
    low, high = np.array([estimate.interval() for estimate, _ in runs]).T
    plain = np.mean([float(estimate.unmitigated) for estimate, _ in runs])
    bias = f"{errors.mean():+.4f} ± {errors.std(ddof=1) / np.sqrt(len(runs)):.4f}"
    return (
        f"true {truths.mean():.3f}, unmitigated {plain:.3f}, bias {bias}; cover "
        f"{np.sum((low <= truths) & (truths <= high))} of {len(runs)} at "
        f"±{np.mean(high - low) / 2:.3f}; variance {variance_cell(errors, 0, shots)}"
    )


def _on_chip(
    chip: Any, circuit: Any, ask: Callable[[Any], Any], truth: Callable[[], float]
) -> list[tuple[espovm.Estimate, float]]:
    runs = []
    for _ in range(REPEATS):
        experiment = espovm.plan(circuit)()
        runs.append((ask(experiment.from_counts(chip.run(experiment), "left")), truth()))
        chip.jobs.clear()
    return runs


def _fifty(state: str, faults: dict[str, Any]) -> Rows:
    (prepare, target), shots = LARGE[state], 60_000
    measure = partial(espovm.fidelity, target, mitigate=True)
    device = qml.device("default.qubit", wires=50)
    circuit = qnode(prepare, measure, device, shots, ensemble="tailored", layout="line")
    for name, options in faults.items():
        chip = StimChip(50, seed=1, **options)
        runs = _on_chip(chip, circuit, lambda s: s.fidelity(target, mitigate=True), chip.fidelity)
        cell = _cell(runs, shots)
        if claims := [e.interval()[0] > 0.5 for e, truth in runs if truth < 0.5]:
            cell += f"; above 0.5 in {sum(claims)} of the {len(claims)} whose truth is below"
        yield f"{state}-50, {name}", cell


def ghz_50() -> Rows:
    yield from _fifty("GHZ", {"the chip's rates alone": {}, **FAULTS})


def cluster_50() -> Rows:
    yield from _fifty("cluster", FAULTS)


def _molecule() -> tuple[Callable[[], None], Any]:
    """Return H₂'s ground state in STO-3G on four of the wires, and its Hamiltonian."""
    atoms = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))

    def prepare() -> None:
        qml.RY(np.pi + 0.2258, 0)
        for wire in range(3):
            qml.CNOT([wire, wire + 1])
        qml.X(2)
        qml.X(3)

    return prepare, qml.qchem.molecular_hamiltonian(atoms)[0]


def _five(ensemble: str, layout: str, **options: Any) -> Rows:
    shots, (ground, energy) = 200_000, _molecule()
    chip = DensityChip(5, layout, seed=1, **options)
    for name, prepare in {**CHAINS, "H₂'s energy": ground}.items():
        if name in CHAINS:
            asked, kind = espovm.targets.from_circuit(prepare, 5), "fidelity"
            matrix = np.outer(asked.vector(), asked.vector().conj())
        else:
            asked, kind, matrix = energy, "expval", qml.matrix(energy, range(5))
        measure = partial(getattr(espovm, kind), asked, mitigate=True)
        runs = _on_chip(
            chip,
            qnode(prepare, measure, 5, shots, ensemble=ensemble, layout=layout),
            lambda shadow, kind=kind, asked=asked: getattr(shadow, kind)(asked, mitigate=True),
            lambda matrix=matrix: np.vdot(matrix, chip.state()).real,
        )
        yield f"5 qubits, {ensemble}, {layout}, {name}", _cell(runs, shots)


def tailored_5() -> Rows:
    yield from _five("tailored", "line")


def equatorial_5() -> Rows:
    yield from _five("complex", "all-to-all")


def harsher_5() -> Rows:
    """The paper's settings on a line, with phase errors on each qubit too, and wrong starts."""
    yield from _five("complex", "line", rotation=0.1, start=0.005)


def fake_ibm() -> Rows:
    device, simulator, path = guadalupe()
    for ensemble in ("complex", "tailored"):
        for name, prepare in CHAINS.items():
            target = espovm.targets.from_circuit(prepare, 5)
            measure = partial(espovm.fidelity, target, mitigate=True)
            circuit = qnode(prepare, measure, device, 200_000, layout="line", ensemble=ensemble)
            circuit()
            truth, found = noisy_fidelity(prepare, simulator, path), circuit.estimates
            cell = f"true {truth:.4f}, unmitigated {found.unmitigated}, mitigated {found}"
            yield f"FakeGuadalupeV2, {ensemble}, {name}", cell


def _ghz_words(n: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw Pauli words in proportion to ⟨P⟩². Return the wires that each acts on, and |⟨P⟩|."""
    wires = rng.integers(2, size=(count, n))
    wires[:, 0] ^= wires.sum(axis=1) & 1
    return wires | rng.integers(2, size=(count, 1)), np.ones(count)


def _w_words(n: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    wires, sizes = rng.integers(2, size=(count, n)), np.full(count, 2 / n)
    for k in range(count):
        if rng.random() < 1 / n:  # A word of Z alone, whose value is 1 - 2·weight/n.
            while rng.random() >= (1 - 2 * wires[k].mean()) ** 2:
                wires[k] = rng.integers(2, size=n)
            sizes[k] = abs(1 - 2 * wires[k].mean())
        else:
            wires[k, rng.choice(n, 2, replace=False)] = 1
    return wires, sizes


def _by_hand(words: Any, errors: np.ndarray, shots: int, rng: np.random.Generator) -> float:
    """Direct fidelity estimation on 200 words, each divided by its damping in a twirled |0…0⟩."""
    wires, sizes = words(len(errors), 200, rng)
    each, controls = shots * 2 // 3 // 200, shots // 3
    means = sizes * np.prod(1 - 2 * errors * wires, axis=1)
    read = 2 * rng.binomial(each, (1 + means) / 2) / each - 1
    flips = (rng.random((controls, len(errors))) < errors).astype(np.float32)
    dampings = 1 - 2 * (flips @ wires.T.astype(np.float32) % 2).mean(axis=0)
    return np.mean(read / dampings / sizes)


def price() -> Rows:
    """Perfect states, measured with the rates of FakeMarrakesh. A peer that ignores starts."""
    shots, rng = 60_000, np.random.default_rng(0)
    w = espovm.targets.w(20)
    for name, n, prepare, target, words, device in [
        ("GHZ", 50, *LARGE["GHZ"], _ghz_words, "default.clifford"),
        ("W", 20, partial(qml.StatePrep, w.vector(), range(20)), w, _w_words, "lightning.qubit"),
    ]:
        chip = StimChip(n)
        noise = espovm.MeasurementNoise.from_backend(chip.backend, chip.qubits)
        options = {"ensemble": "tailored", "layout": "line", "shots_per_setting": 200}
        measure = partial(espovm.fidelity, target, mitigate=True)
        circuit = qnode(
            prepare,
            measure,
            qml.device(device, n),
            [shots] * REPEATS,
            simulate_noise=noise,
            **options,
        )
        circuit()
        errors = np.array(list(noise.readout.values()))
        peer = variance_cell([_by_hand(words, errors, shots, rng) for _ in range(300)], 1, shots)
        cell = _cell([(estimate, 1.0) for estimate in circuit.estimates], shots)
        yield f"perfect {name}-{n}", f"{cell}; direct fidelity estimation by hand {peer}"


if __name__ == "__main__":
    parts = [ghz_50, cluster_50, tailored_5, equatorial_5, harsher_5, fake_ibm, price]
    print_table("python -m benchmarks.controls", ["case", "result"], parts)
