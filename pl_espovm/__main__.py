"""A demonstration: a simulated chip with hidden errors is diagnosed, tuned and certified."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from matplotlib.figure import Figure

import pl_espovm as espovm

_QUBITS = 6
_SHOTS, _TUNING_SHOTS = 100_000, 200_000
_PER_JOB, _PER_SHOT = 0.30, 0.001


def _circuit(angles: Any) -> None:
    """Layers of RY and RZ, with CZ between neighbours. ``angles`` are by layer, wire and gate."""
    for depth, layer in enumerate(angles):
        for wire in range(_QUBITS - 1) if depth else ():
            qml.CZ([wire, wire + 1])
        for wire in range(_QUBITS):
            qml.RY(layer[wire, 0], wire)
            qml.RZ(layer[wire, 1], wire)


def _faulty_chip(design: Any, hidden: Any) -> tuple[Any, Any]:
    """Return two QNodes for the fidelity to the state of ``design``: measured, and exact."""
    target = espovm.targets.from_circuit(lambda: _circuit(design), _QUBITS)
    device = qml.device("default.mixed", wires=_QUBITS, seed=1)

    def fidelity(angles: Any) -> Any:
        _circuit(angles + hidden)
        qml.PhaseFlip(0.08, 3)
        return espovm.fidelity(target, mitigate=True)

    measured = espovm.with_shadows(
        qml.QNode(fidelity, device, shots=_SHOTS),
        model=_circuit,
        ensemble="tailored",
        layout="line",
        simulate_noise=espovm.MeasurementNoise(two_qubit=0.005, readout=0.015),
        seed=1,
    )
    return measured, espovm.with_shadows(qml.QNode(fidelity, device))


def _demonstrate(left: Any, right: Any) -> None:
    rng = np.random.default_rng(0)
    design = rng.uniform(0, 2 * np.pi, (3, _QUBITS, 2))
    hidden = rng.normal(0, 0.03, design.shape)
    hidden[-1, 1, 1], hidden[-1, 4, 1] = 0.6, -0.5
    chip, exact = _faulty_chip(design, hidden)
    print(f"A simulated line of {_QUBITS} qubits runs a circuit of {design.size} angles.")
    print("Each angle is a little off, the wires 1 and 4 are turned about Z, wire 3 loses its")
    print("phase, and the measurement is noisy. The library is told none of this.")

    print("\n1. Diagnose\n", flush=True)
    diagnosis = espovm.diagnose(chip)(design)
    print(diagnosis)

    print("\n2. Tune\n", flush=True)
    tuned = espovm.train(chip, shots=_TUNING_SHOTS)(design)
    print("job    shots  fidelity")
    for row in tuned.history:
        print("{job:3}  {shots:7,}  {value:.3f} ± {stderr:.3f}".format(**row))

    print("\n3. Certify, from new shots\n", flush=True)
    chip(*tuned.args)
    low, high = chip.estimates.interval()
    before, after, best = (float(exact(x)) for x in (design, *tuned.args, design - hidden))
    print(f"fidelity {chip.estimates}, and with 95% confidence between {low:.3f} and {high:.3f}")
    print(f"exactly {before:.3f} before, {after:.3f} after, and {best:.3f} with no angle off")

    shots, jobs = diagnosis.shots + tuned.shots + _SHOTS, 1 + tuned.jobs + 1
    price, prices = _PER_JOB * jobs + _PER_SHOT * shots, f"${_PER_JOB:.2f} a job and ${_PER_SHOT}"
    print(f"\nIn all {shots:,} shots in {jobs} jobs. At {prices} a shot, that is ${price:,.0f}.")

    diagnosis.plot(left)
    tuned.plot(right).set_title("tuning, with 95% intervals", size=10)
    right.axhline(after, color="k", linestyle="--", linewidth=1, label="exact, after tuning")
    right.axhline(before, color="k", linestyle=":", linewidth=1, label="exact, before")
    right.legend()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration and save its plot."""
    parser = argparse.ArgumentParser("python -m pl_espovm", description=__doc__)
    parser.add_argument("--output", type=Path, default="espovm_demo.png", help="the plot's file")
    output = parser.parse_args(arguments).output
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    if (
        not output.parent.is_dir()
        or output.suffix[1:] not in figure.canvas.get_supported_filetypes()
    ):
        parser.error(f"cannot write {output}. Name a .png, .pdf or .svg in a folder that exists.")
    grid = figure.add_gridspec(1, 2)
    left, right = (figure.add_subfigure(half).subplots() for half in (grid[0], grid[1]))
    _demonstrate(left, right)
    figure.savefig(output, dpi=90)
    print(f"Saved the plot to {output}")


if __name__ == "__main__":
    main()
