"""Figure 5: the fidelity of perfect GHZ and W states, measured through noisy long-range gates.

The paper's panel (a) is the circuit of ``layout="gadget"``, and has no data. It leaves these open:

- With the chance 0.05, one of the 16 two-qubit Paulis, the identity among them, follows a gate
  between wires that are not neighbours on the ring.
- For the gadget, the caption speaks of dephasing but lists I, X, Y and Z. We put the same noise on
  the ancillas' CZ, and it reaches the two wires as uniformly random Z errors.
- The CZ gates run in at most n rounds of disjoint gates, as in ``layout="all-to-all"``.
- Each point of the library's curves is a separate run, of up to 300,000 copies. The two baselines
  are running means over 10,000 circuits, which GHZ and W share.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from paper import cliffords, report, runs
from paper.report import Claim, Measured
from paper.sizes import Sizes

QUBITS, RATE = 8, 0.05
NOISE = espovm.MeasurementNoise(long_range=RATE)
TARGETS = {"GHZ": espovm.targets.ghz(QUBITS), "W": espovm.targets.w(QUBITS)}
SUPPORTS = {"GHZ": [0, 2**QUBITS - 1], "W": [1 << k for k in range(QUBITS)]}
STATES = {
    name: np.isin(range(2**QUBITS), support).astype(complex) / np.sqrt(len(support))
    for name, support in SUPPORTS.items()
}
SCHEMES: dict[str, dict[str, Any]] = {
    "real": {"ensemble": "real", "z_fraction": 0.5},
    "real, gadget": {"ensemble": "real", "z_fraction": 0.5, "layout": "gadget"},
    "our Clifford": {"ensemble": "clifford"},
}
BASELINES: dict[str, cliffords.Synthesis] = {
    "Bravyi–Maslov": cliffords.bravyi_maslov,
    "Aaronson–Gottesman": cliffords.aaronson_gottesman,
}
MITIGATED = ", mitigated"
_COLOURS = {
    "real": report.COLOURS["real"],
    "real, gadget": "#CC79A7",
    "our Clifford": report.COLOURS["clifford"],
    "Bravyi–Maslov": "#56B4E9",
    "Aaronson–Gottesman": "#555555",
}


def exact_gadget_value(target: str) -> float:
    """Return the mean of the unmitigated estimate in the gadget layout.

    Each long-range pair has a gate half of the time, whose fault erases the coherence between any
    two strings that differ on that pair.
    """
    pairs = [1 << a | 1 << b for a, b in combinations(range(QUBITS), 2) if 1 < b - a < QUBITS - 1]
    strings = product(SUPPORTS[target], repeat=2)
    exposed = np.array([sum(bool((x ^ y) & pair) for pair in pairs) for x, y in strings])
    return float(np.mean((1 - RATE / 2) ** exposed))


@dataclass(frozen=True)
class Figure5:
    curves: dict[tuple[str, str], dict[int, Measured]]
    """For each target and scheme, the estimate by the number of copies."""

    @classmethod
    def measure(cls, sizes: Sizes, rng: np.random.Generator) -> "Figure5":
        curves: defaultdict[tuple[str, str], dict[int, Measured]] = defaultdict(dict)
        device = qml.device("lightning.qubit", wires=QUBITS)
        for name, scheme, copies in product(TARGETS, SCHEMES, sizes.noisy_copies):
            prepare = partial(qml.StatePrep, STATES[name], range(QUBITS))
            options = SCHEMES[scheme] | {"simulate_noise": NOISE, "seed": rng}
            shadow = runs.collect(prepare, device, copies, **options)
            curves[name, scheme][copies] = Measured.of(shadow.fidelity(TARGETS[name]))
            mitigated = shadow.fidelity(TARGETS[name], mitigate=NOISE)
            curves[name, scheme + MITIGATED][copies] = Measured.of(mitigated)

        states = np.array(list(STATES.values()))
        for scheme, synthesise in BASELINES.items():
            circuits = (synthesise(QUBITS, rng) for _ in range(max(sizes.synthesised_copies)))
            rows = [cliffords.scores(circuit, states, RATE, rng) for circuit in circuits]
            for name, scores in zip(STATES, np.transpose(rows), strict=True):
                for copies in sizes.synthesised_copies:
                    curves[name, scheme][copies] = Measured.mean(scores[:copies])
        return cls(dict(curves))

    def final(self, target: str, scheme: str) -> Measured:
        """Return the estimate from the most copies."""
        points = self.curves[target, scheme]
        return points[max(points)]

    def draw(self, folder: Path) -> None:
        figure, axes = report.panels("(b) GHZ state", "(c) W state", sharey=True)
        figure.set_figheight(5.2)
        for (target, scheme), points in self.curves.items():
            panel, plain = axes[list(TARGETS).index(target)], scheme.removesuffix(MITIGATED)
            style = {"ls": "-"} if scheme == plain else {"ls": "--", "mfc": "white"}
            copies = np.array(list(points)) * 1.04 ** (list(_COLOURS).index(plain) - 2)
            colour = _COLOURS[plain]
            report.plot_points(panel, copies, points.values(), color=colour, label=scheme, **style)
        for panel in axes:
            panel.axhline(1, color="k", lw=0.8, zorder=0)
            panel.set(xscale="log", xlabel="copies")
        axes[0].set_ylabel("estimated fidelity (true value 1)")
        report.legend_below(figure, 4)
        report.save(figure, folder, "5")

    def table(self) -> str:
        """Return the end of every curve, and the exact values for the gadget."""
        schemes = dict.fromkeys(scheme for _, scheme in self.curves)
        rows = [
            [s, f"{max(self.curves['W', s]):,}", *(str(self.final(t, s)) for t in TARGETS)]
            for s in schemes
        ]
        rows.append(["real, gadget, exact", "", *(f"{exact_gadget_value(t):.4f}" for t in TARGETS)])
        return report.table(["scheme", "copies", *TARGETS], rows)

    def claims(self) -> list[Claim]:
        def above(name: str, target: str, scheme: str, others: list[str]) -> Claim:
            ours, theirs = self.final(target, scheme), [self.final(target, s) for s in others]
            text = f"{ours} against {' and '.join(map(str, theirs))}"
            return Claim(name, "nearer to 1", text, all(map(ours.exceeds, theirs)))

        name = "Figure 5(b): GHZ, real ensemble against the paper's two Clifford circuits"
        return [
            above(name, "GHZ", "real", list(BASELINES)),
            above("Figure 5(c): W, gadget against plain", "W", "real, gadget", ["real"]),
        ]
