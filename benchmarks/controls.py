"""Print how ``mitigate=True`` fares on chips that break its model, and what it costs.

Each cell is from repeats of the whole job. The truth is the fidelity of the noisy preparation.
Set ``REPEATS`` for more or fewer than 200.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from benchmarks.accuracy import CHAINS, guadalupe, noisy_fidelity
from benchmarks.harness import Rows, ghz, graph, print_table, qnode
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


def _cell(runs: Sequence[tuple[espovm.Estimate, float]], shots: int) -> str:
    """Describe estimates, each with its truth."""
    truths = np.array([truth for _, truth in runs])
    errors = np.array([float(estimate) for estimate, _ in runs]) - truths
    low, high = np.array([estimate.interval() for estimate, _ in runs]).T
    plain = np.mean([float(estimate.unmitigated) for estimate, _ in runs])
    return (
        f"true {truths.mean():.3f}, unmitigated {plain:.3f}, bias {errors.mean():+.4f}; cover "
        f"{np.mean((low <= truths) & (truths <= high)):.1%} at ±{np.mean(high - low) / 2:.3f}; "
        f"variance {shots * errors.var(ddof=1):.3g}"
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
        if max(truth for _, truth in runs) < 0.5:
            cell += f"; above 0.5 in {np.mean([e.interval()[0] > 0.5 for e, _ in runs]):.1%}"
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
        peer = shots * np.var([_by_hand(words, errors, shots, rng) for _ in range(REPEATS)], ddof=1)
        cell = _cell([(estimate, 1.0) for estimate in circuit.estimates], shots)
        yield f"perfect {name}-{n}", f"{cell}; direct fidelity estimation by hand {peer:.3g}"


if __name__ == "__main__":
    parts = [ghz_50, cluster_50, tailored_5, equatorial_5, harsher_5, fake_ibm, price]
    print_table("python -m benchmarks.controls", ["case", "result"], parts)
