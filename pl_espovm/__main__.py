"""A demonstration: VQE under a monitor and beside ``qml.expval``, then training on a fidelity."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import pl_espovm as espovm

_EVERY = 4
_SHOTS, _REPEATS = (3000, 30_000, 300_000), 8


def _train(
    ansatz: Callable[[torch.Tensor], None],
    loss: Callable[[torch.Tensor], torch.Tensor],
    weights: torch.Tensor,
    watched: Mapping[str, Any],
    device: Any,
    steps: int,
    ax: Any,
) -> None:
    """Minimise ``loss``, and show what is ``watched``, with the exact fidelity beside it."""

    @espovm.with_shadows(seed=2)
    @qml.qnode(device, shots=100_000)
    def collect(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.shadow(tailor_to=watched)

    @espovm.with_shadows
    @qml.qnode(device)
    def exact(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.fidelity(watched["fidelity"])

    monitor = espovm.Monitor(collect, watched, every=_EVERY)
    optimiser = torch.optim.Adam([weights], lr=0.1, betas=(0.7, 0.99))
    truth = {}
    for step in tqdm(range(steps + 1), leave=False, disable=None, delay=1):
        if monitor.step(weights):
            truth[step] = float(exact(weights.detach()))
            if not step:  # Only now, as the first look may announce that it compiles.
                tqdm.write("  step   exact fidelity   monitor")
            tqdm.write(f"  {step:4}   {truth[step]:14.3f}   {monitor}")
        optimiser.zero_grad()
        loss(weights).backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    monitor.plot(ax).plot(list(truth), list(truth.values()), "k--", linewidth=1)


def _vqe(training: Any, comparison: Any) -> None:
    print("VQE for a chain of four hydrogen atoms, 1.3 Å apart, on 8 qubits")
    molecule = qml.qchem.Molecule(["H"] * 4, np.outer(range(4), [0, 0, 1.3]), unit="angstrom")
    hamiltonian, n = qml.qchem.molecular_hamiltonian(molecule)
    energies, states = np.linalg.eigh(hamiltonian.sparse_matrix(range(n)).toarray())
    device = qml.device("lightning.qubit", wires=n, seed=1)
    # The other double excitations would break the chain's mirror symmetry.
    _, doubles = qml.qchem.excitations(4, n)
    excitations = [wires for wires in doubles if sum(wire // 2 for wire in wires) % 2 == 0]

    def ansatz(weights: torch.Tensor) -> None:
        qml.BasisState(qml.qchem.hf_state(4, n), range(n))
        for weight, wires in zip(weights, excitations, strict=True):
            qml.DoubleExcitation(weight, wires)

    @espovm.with_shadows(seed=1)
    @qml.qnode(device, shots=10_000)
    def energy(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.expval(hamiltonian)

    weights = torch.zeros(len(excitations), requires_grad=True)
    watched = {"fidelity": states[:, 0], "energy": hamiltonian}
    _train(ansatz, energy, weights, watched, device, 20, training)
    training.set_title("VQE for H$_4$")
    print(f"  the exact ground state has the energy {energies[0]:.4f}\n")

    hamiltonian.compute_grouping()

    @qml.qnode(device)
    def plain(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return qml.expval(hamiltonian)

    _compare(energy, plain, len(hamiltonian.grouping_indices), weights.detach(), comparison)


def _compare(ours: Any, plain: Any, groups: int, weights: torch.Tensor, ax: Any) -> None:
    """Plot each QNode's error against its shots. PennyLane spends its shots on every group."""
    print(f"The error of one energy in that state, in hartree, over {_REPEATS} calls")
    print("    shots   espovm.expval   qml.expval")
    truth, errors = float(plain(weights)), []
    for shots in _SHOTS:
        pair = qml.set_shots(ours, shots), qml.set_shots(plain, shots // groups)
        values = np.array([[float(qnode(weights)) for qnode in pair] for _ in range(_REPEATS)])
        errors.append(np.sqrt(np.mean((values - truth) ** 2, axis=0)))
        print(f"  {shots:7,}   {errors[-1][0]:13.4f}   {errors[-1][1]:10.4f}")
    print()
    ax.loglog(_SHOTS, errors, marker="o", label=["espovm.expval", "grouped qml.expval"])
    ax.set(title="Error of one energy", xlabel="shots spent", ylabel="hartree")
    ax.legend()


def _state_preparation(ax: Any) -> None:
    print("Training a 5-qubit GHZ state on the shadow fidelity alone")
    n, device = 5, qml.device("lightning.qubit", wires=5)
    target = espovm.targets.ghz(n)

    def ansatz(weights: torch.Tensor) -> None:
        for wire in range(n):
            qml.RY(weights[0, wire], wire)
        for wire in range(n - 1):
            qml.CNOT([wire, wire + 1])
        for wire in range(n):
            qml.RY(weights[1, wire], wire)

    @espovm.with_shadows(seed=3)
    @qml.qnode(device, shots=2000)
    def fidelity(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.fidelity(target)

    weights = torch.full([2, n], 0.8, requires_grad=True)
    watched = {"fidelity": target}
    _train(ansatz, lambda weights: 1 - fidelity(weights), weights, watched, device, 40, ax)
    ax.set_title("Training a 5-qubit GHZ state")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run both parts and save their plot."""
    parser = argparse.ArgumentParser("python -m pl_espovm", description=__doc__)
    parser.add_argument("--output", type=Path, default="espovm_demo.png", help="the plot's file")
    output = parser.parse_args(arguments).output
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    if (
        not output.parent.is_dir()
        or output.suffix[1:] not in figure.canvas.get_supported_filetypes()
    ):
        parser.error(f"cannot write {output}. Name a .png, .pdf or .svg in a folder that exists.")
    left, middle, right = figure.subplots(1, 3)
    _vqe(left, middle)
    _state_preparation(right)
    figure.supxlabel("Bands are 95% intervals, and dashes are exact fidelities.", size="small")
    figure.savefig(output, dpi=90)
    print(f"\nSaved the plot to {output}")


if __name__ == "__main__":
    main()
