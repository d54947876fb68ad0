"""Draw the manual's first plot: the shots that certify a W state on a noisy line.

Our curves are ``shots_needed`` at a fidelity of 1, which overstates the measured variance of
tailored settings by about half at 50 qubits.
"""

from pathlib import Path

from matplotlib.figure import Figure

import pl_espovm as espovm
from benchmarks import pauli_dfe
from benchmarks.harness import CHIP, READOUT

ERROR = 0.02
SIZES = [4, 8, 12, 16, 20, 30, 40, 50]


def shots(n: int, ensemble: str) -> int:
    options = {"ensemble": ensemble, "layout": "line", "mitigate": CHIP, "fidelity": 1}
    return espovm.shots_needed(espovm.targets.w(n), ERROR, **options)


if __name__ == "__main__":
    curves = {
        "the paper's equatorial settings": [shots(n, "auto") for n in SIZES],
        "Pauli settings": [pauli_dfe.of_w(n, READOUT) * (1.96 / ERROR) ** 2 for n in SIZES],
        'ensemble="tailored"': [shots(n, "tailored") for n in SIZES],
    }
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    ax = figure.subplots()
    for (label, values), color in zip(curves.items(), ("0.6", "C1", "C0"), strict=True):
        ax.semilogy(SIZES, values, marker="o", color=color, label=label)
        print(label, *(f"{value:.3g}" for value in values))
    ax.set(xlabel="qubits", ylabel="shots for ±0.02 at 95%", ylim=(3e3, 1e7))
    ax.set_title("W on a line with 0.5% gate noise and 1.5% readout noise", fontsize=11)
    ax.grid(alpha=0.25)
    ax.legend(loc="lower right")
    figure.savefig(Path(__file__).parents[1] / "docs/figures/shots.png", dpi=110)
