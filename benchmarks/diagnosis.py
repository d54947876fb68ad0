"""Print how often ``diagnose`` finds planted errors, and how often it blames a clean chip.

The measurement has the chip noise of the other benchmarks. Set ``DRAWS`` for more or fewer than 20
draws of the errors, and ``REPEATS`` for more or fewer than 200 clean runs.
"""

import os
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from benchmarks.harness import CHIP, Rows, graph, loader, print_table, qnode, random_state

DRAWS, REPEATS = int(os.environ.get("DRAWS", "20")), int(os.environ.get("REPEATS", "200"))
TURN, CHANCE = 0.2, 0.03
LINE = list(pairwise(range(50)))
CLUSTER = partial(graph, LINE), espovm.targets.graph(LINE)


def _diagnose(
    prepare: Callable[[], Any], target: Any, n: int, device: Any, shots: int, seed: int
) -> Any:
    measure = partial(espovm.fidelity, target, range(n), mitigate=CHIP)
    options = {"layout": "line", "simulate_noise": CHIP, "seed": seed}
    # A chip's job has few circuits, so the simulator gets as few random settings.
    circuit = qnode(prepare, measure, device, shots, shots_per_setting=shots // 200, **options)
    return espovm.diagnose(circuit)


def _planted(
    prepare: Callable[[], Any], target: Any, n: int, device: str, shots: int, seed: int
) -> list[float]:
    """Return whether both errors were found, and each one's estimate, error bar and coverage."""
    rng = np.random.default_rng(seed)
    # At the ends of a cluster state, errors on two wires act alike.
    turned, struck = rng.choice(range(2, n - 2) if n > 8 else n, 2, replace=False).tolist()
    axis, letter = rng.integers(3, size=2).tolist()
    pauli = (qml.X, qml.Y, qml.Z)[letter]

    def faulty() -> None:
        prepare()
        (qml.RX, qml.RY, qml.RZ)[axis](TURN, turned)
        qml.RY(2 * np.arcsin(CHANCE**0.5), "spare")  # Never read, it makes the error a random one.
        qml.ctrl(pauli(struck), "spare")

    wires = [*range(struck), "spare", *range(struck, n)]
    found = _diagnose(faulty, target, n, qml.device(device, wires=wires), shots, seed)()
    mean = 0 if n > 8 else np.vdot(target, qml.matrix(pauli(struck), range(n)) @ target).real
    row = [{turned, struck} <= set(found.faults), bool(set(found.faults) - {turned, struck})]
    sizes = found.rotations[turned][axis], found.incoherent[struck]
    for estimate, truth in zip(sizes, (TURN, CHANCE * (1 - mean**2)), strict=True):
        low, high = estimate.interval()
        row += [float(estimate), float(estimate.stderr), low <= truth <= high]
    return row


def _planted_cell(rows: list[list[float]]) -> str:
    both, others, *_ = np.sum(rows, axis=0)
    cells = [f"both found in {both:.0f} of {len(rows)}, another wire blamed in {others:.0f}"]
    for name, (values, errors, covered) in zip(
        ("turn", "error"), np.transpose(rows)[2:].reshape(2, 3, -1), strict=True
    ):
        cells.append(
            f"{name} {values.mean():.4f}, spread {values.std(ddof=1):.4f}, error bar "
            f"{errors.mean():.4f}, covered in {covered.sum():.0f}"
        )
    return "; ".join(cells)


def planted() -> Rows:
    rows = [_planted(*CLUSTER, 50, "default.tensor", 100_000, seed) for seed in range(DRAWS)]
    yield "planted: cluster, 50 qubits, 100,000 shots", _planted_cell(rows)
    states = [(seed, random_state(8, seed)) for seed in range(DRAWS)]
    rows = [_planted(loader(v), v, 8, "lightning.qubit", 800_000, seed) for seed, v in states]
    yield "planted: random, 8 qubits, 800,000 shots", _planted_cell(rows)


def clean() -> Rows:
    vector, stim = random_state(8, 0), qml.device("default.clifford", wires=50)
    cases = {
        "cluster, 50 qubits": _diagnose(*CLUSTER, 50, stim, 20_000, 1),
        "random, 8 qubits": _diagnose(loader(vector), vector, 8, 8, 20_000, 1),
    }
    for name, run in cases.items():
        alarms = sum(bool(run().faults) for _ in range(REPEATS))
        yield f"clean: {name}, 20,000 shots", f"a fault in {alarms} of {REPEATS}"


if __name__ == "__main__":
    print_table("python -m benchmarks.diagnosis", ["case", "result"], [planted, clean])
