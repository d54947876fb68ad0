"""Print what an energy loses when the same call asks other questions too.

Each ratio is that of two mean squared errors over repeats, at the ground state. A first call is
made by a new QNode each time, and a later one by a QNode that has been called before.

Where a call spends twice its ``shots``, the energy has its own, and the true ratio is 1.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from benchmarks.hamiltonians import Hamiltonian, heisenberg, hydrogen_chain, molecule
from benchmarks.harness import Rows, loader, print_table, qnode

REPEATS, SHOTS, OTHERS = 200, 10_000, 50


def correlators(n: int) -> list[Any]:
    """Products of Z on pairs of wires, then of X."""
    pairs = list(combinations(range(n), 2))
    return [pauli(a) @ pauli(b) for pauli in (qml.Z, qml.X) for a, b in pairs][:OTHERS]


def random_sums(n: int) -> list[Any]:
    """Sums of three random words on three wires each."""
    rng = np.random.default_rng(0)

    def word() -> Any:
        letters = zip(
            rng.permutation(n)[:3].tolist(), rng.choice([*"XYZ"], 3).tolist(), strict=True
        )
        return qml.pauli.PauliWord(dict(letters)).operation()

    return [qml.Hamiltonian(rng.normal(size=3), [word() for _ in range(3)]) for _ in range(OTHERS)]


def errors(h: Hamiltonian, others: Callable[[], list[Any]], first: bool) -> tuple[float, int]:
    """Return the energy's mean squared error, and the shots of one call."""
    device = qml.device("lightning.qubit", wires=h.n)

    def measure() -> list[Any]:
        return [espovm.expval(h.operator), *others()]

    circuit, values = qnode(loader(h.ground), measure, device, SHOTS), []
    with qml.Tracker(device) as tracker:
        circuit()
    for seed in range(REPEATS):
        values.append((espovm.with_shadows(circuit, seed=seed) if first else circuit)()[0])
    return np.mean(np.square(np.array(values) - h.energy(h.ground))), tracker.totals["shots"]


def rows(h: Hamiltonian) -> Rows:
    pairs, sums = correlators(h.n), random_sums(h.n)
    beside = {
        "a fidelity": lambda: [espovm.fidelity(h.ground)],
        f"{OTHERS} correlators": lambda: [espovm.expval(pairs)],
        f"{OTHERS} random sums": lambda: [espovm.expval(sums)],
    }
    alone = {first: errors(h, list, first)[0] for first in (True, False)}
    for name, others in beside.items():
        found = {first: errors(h, others, first) for first in alone}
        ratios = (f"{found[first][0] / alone[first]:.2f}" for first in alone)
        yield h.name, name, *ratios, f"{found[True][1]:,}"


def hydrogen() -> Rows:
    return rows(hydrogen_chain())


def lithium_hydride() -> Rows:
    return rows(molecule("LiH"))


def chain() -> Rows:
    return rows(heisenberg(10))


if __name__ == "__main__":
    columns = ["energy", "beside", "first call", "later calls", "shots a call"]
    print_table("python -m benchmarks.sharing", columns, [hydrogen, lithium_hydride, chain])
