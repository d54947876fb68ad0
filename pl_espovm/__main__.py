"""A demonstration: VQE under a fidelity monitor, then training on the shadow fidelity alone."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import pl_espovm as espovm

_STEPS = 40
_EVERY = 4


def _train(
    ansatz: Callable[[torch.Tensor], None],
    loss: Callable[[torch.Tensor], torch.Tensor],
    weights: torch.Tensor,
    target: Any,
    device: Any,
    ax: Any,
) -> None:
    """Minimise ``loss``, and show the monitored fidelity to ``target`` beside the exact one."""

    @espovm.with_shadows(seed=2)
    @qml.qnode(device, shots=10_000)
    def collect(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.shadow()

    @espovm.with_shadows
    @qml.qnode(device)
    def exact(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.fidelity(target)

    monitor = espovm.Monitor(collect, {"target": target}, every=_EVERY)
    optimiser = torch.optim.Adam([weights], lr=0.1, betas=(0.7, 0.99))
    truth = {}
    for step in tqdm(range(_STEPS + 1), leave=False, disable=None):
        if estimates := monitor.step(weights):
            truth[step] = float(exact(weights.detach()))
            if not step:  # Only now, as the first look may announce that it compiles.
                tqdm.write("  step   shadow fidelity    exact")
            tqdm.write(f"  {step:4}     {estimates['target']:.3f}    {truth[step]:.3f}")
        optimiser.zero_grad()
        loss(weights).backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    monitor.plot(ax)
    lines = ax.lines[0], *ax.plot(list(truth), list(truth.values()), "k--", linewidth=1)
    ax.legend(lines, ["shadow estimate, 95% band", "exact"], loc="lower right")


def _vqe(ax: Any) -> None:
    print("VQE for H2 stretched to 2.1 Å, watching the fidelity to the exact ground state")
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 4.0]]))
    hamiltonian, n = qml.qchem.molecular_hamiltonian(molecule)
    energies, states = np.linalg.eigh(qml.matrix(hamiltonian, wire_order=range(n)))
    device = qml.device("lightning.qubit", wires=n)

    def ansatz(weights: torch.Tensor) -> None:
        qml.BasisState(qml.qchem.hf_state(2, n), range(n))
        qml.DoubleExcitation(weights[0], range(n))

    @espovm.with_shadows(seed=1)
    @qml.qnode(device, shots=10_000)
    def energy(weights: torch.Tensor) -> Any:
        ansatz(weights)
        return espovm.expval(hamiltonian)

    _train(ansatz, energy, torch.full([1], -0.8, requires_grad=True), states[:, 0], device, ax)
    print(f"  energy {energy.estimates} hartree, exact ground state {energies[0]:.4f}\n")
    ax.set_title("VQE for stretched H$_2$")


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
    _train(ansatz, lambda weights: 1 - fidelity(weights), weights, target, device, ax)
    ax.set_title("Training a 5-qubit GHZ state")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run both parts and save their plot."""
    parser = argparse.ArgumentParser("python -m pl_espovm", description=__doc__)
    parser.add_argument("--output", type=Path, default="espovm_demo.png", help="the plot's file")
    output = parser.parse_args(arguments).output
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    if (
        not output.parent.is_dir()
        or output.suffix[1:] not in figure.canvas.get_supported_filetypes()
    ):
        parser.error(f"cannot write {output}. Name a .png, .pdf or .svg in a folder that exists.")
    left, right = figure.subplots(1, 2, sharey=True)
    _vqe(left)
    _state_preparation(right)
    figure.savefig(output, dpi=110)
    print(f"\nSaved the plot to {output}")


if __name__ == "__main__":
    main()
