"""Print the table of figures on training: error bars of gradients, budgets, and a small call."""

from functools import partial

import numpy as np
import pennylane as qml
import torch

import pl_espovm as espovm
from benchmarks.harness import Rows, best_times, duration, ghz, print_table, qnode, random_state


def _layers(weights: torch.Tensor) -> None:
    for wire in range(3):
        qml.RY(weights[wire % 2], wire)
    qml.CNOT([0, 1])
    qml.CRX(weights[2], [1, 2])
    qml.RZ(weights[0] * weights[3], 1)


def _exact_gradient(prepare: partial, observable: qml.operation.Operator, at: np.ndarray):
    device = qml.device("lightning.qubit", wires=len(observable.wires))
    plain = qml.QNode(lambda x: (prepare(x), qml.expval(observable))[1], device)
    return qml.grad(plain)(qml.numpy.array(at))


def _intervals(name: str) -> Rows:
    target, at = random_state(3, 1), np.array([0.7, -0.4, 1.1, 0.5])
    energy = qml.Hamiltonian([1, 0.5, 0.3], [qml.Z(0) @ qml.Z(1), qml.X(0), qml.Y(1) @ qml.X(2)])
    projector = qml.Hermitian(np.outer(target, target.conj()), range(3))
    measure, observable = {
        "fidelity": (partial(espovm.fidelity, target), projector),
        "energy": (partial(espovm.expval, energy), energy),
    }[name]
    exact = _exact_gradient(_layers, observable, at)
    for sampler, repeats in [("auto", 500), ("circuits", 150)]:
        slopes = espovm.gradient(qnode(_layers, measure, 3, 4000, sampler=sampler))
        runs = [slopes(torch.tensor(at, requires_grad=True)) for _ in range(repeats)]
        low, high = np.array([run.interval() for run in runs]).transpose(1, 0, 2)
        errors = np.array([run.value.numpy() for run in runs]) - exact
        widths = (high - low).mean(axis=0) / (2 * 1.96 * np.sqrt((errors**2).mean(axis=0)))
        yield (
            f"gradient of a 3-qubit {name}, `sampler={sampler!r}`, {repeats} runs",
            f"95% intervals cover {np.mean((low <= exact) & (exact <= high)):.1%}, and are "
            f"{widths.min():.2f} to {widths.max():.2f} times as wide as needed",
        )


def fidelity_intervals() -> Rows:
    return _intervals("fidelity")


def energy_intervals() -> Rows:
    return _intervals("energy")


def budget() -> Rows:
    molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 2.97]]))
    energy, n = qml.qchem.molecular_hamiltonian(molecule)
    singles, doubles = (each[::3] for each in qml.qchem.excitations(4, n))
    start = qml.qchem.hf_state(4, n)
    prepare = partial(
        qml.AllSinglesDoubles, wires=range(n), hf_state=start, singles=singles, doubles=doubles
    )
    at = np.random.default_rng(0).normal(0, 0.03, len(singles) + len(doubles))
    exact, shots = _exact_gradient(prepare, energy, at), 5000

    def errors(**options: int) -> np.ndarray:
        circuit, found = qnode(prepare, partial(espovm.expval, energy), n, shots, **options), []
        for _ in range(40):
            x = torch.tensor(at, requires_grad=True)
            found.append(np.square(torch.autograd.grad(circuit(x), x)[0].numpy() - exact).sum())
        return np.array(found)

    equal, shared = errors(), errors(gradient_shots=4 * len(at) * shots)
    relative = [each.std(ddof=1) / each.mean() / np.sqrt(len(each)) for each in (equal, shared)]
    error = shared.mean() / equal.mean() * np.hypot(*relative)
    yield (
        f"LiH, 12 qubits, {len(at)} singles and doubles, {4 * len(at) * shots:,} shots a gradient",
        f"squared error with `gradient_shots` over that with equal shares: "
        f"{shared.mean() / equal.mean():.2f} ± {error:.2f} (40 gradients each)",
    )


def small_call() -> Rows:
    target = espovm.targets.ghz(3)
    for name in ("lightning.qubit", "default.qubit"):
        device = qml.device(name, wires=3)
        plain = qml.QNode(lambda: (ghz(3), qml.expval(qml.Z(0)))[1], device, shots=100)
        for asked, measure in [
            ("fidelity", partial(espovm.fidelity, target)),
            ("expval", lambda: espovm.expval(qml.Z(0))),
            ("shadow", espovm.shadow),
        ]:
            circuit = qnode(partial(ghz, 3), measure, device, 100, progress=None)
            ours, theirs = best_times(circuit, plain, rounds=300)
            yield (
                f"`{asked}` of 3 qubits from 100 shots on {name}",
                f"{duration(ours)}, {ours / theirs:.2f} times a plain `qml.expval` with shots",
            )


if __name__ == "__main__":
    print_table(
        "python -m benchmarks.training",
        ["task", "result"],
        [fidelity_intervals, energy_intervals, budget, small_call],
    )
