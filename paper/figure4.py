"""Figure 4: the two-qubit gates and the depth of the measurement circuits.

A count is over 4,000 circuits. A depth is over 8, since on a line every setting with an edge has
the same CNOT gates. It counts layers of two-qubit gates, where ``Experiment.depths`` counts all.

In (a), the paper also plots optimal Clifford circuits from a table that we cannot compute. In (b),
3n is its depth for Clifford circuits, and 20 ln(9n/0.01) that for the approximate 3-designs of
Schuster and others, at a bias of 0.01. In (c), we did not build its Clifford circuits of depth 3n,
and the line 3n²/2 is the most that this depth could hold.
"""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paper import report, runs
from paper.report import Claim, Measured
from paper.sizes import Sizes

ENSEMBLES = ("complex", "clifford")
"""The real ensemble has the two-qubit gates of the complex one."""
FEW_QUBITS = range(2, 9)
_LINE_SAMPLES = 8
"""Every setting with an edge has the same CNOTs on a line, so a few show the greatest depth."""
_BIAS = 0.01
_STYLES: dict[str, dict[str, Any]] = {
    "complex": {
        "color": report.COLOURS["complex"],
        "marker": "o",
        "ms": 7,
        "ls": "",
        "mfc": "none",
    },
    "clifford": {"color": report.COLOURS["clifford"], "marker": "x", "ms": 4.5, "ls": ""},
}
_LABELS = {"complex": "equatorial", "clifford": "our Clifford"}


class Counts(NamedTuple):
    mean: Measured
    most: int


def two_qubit_depth(tape: Any) -> int:
    """Count the layers of two-qubit gates. The paper takes the other gates to be free."""
    layers: defaultdict[int, int] = defaultdict(int)
    for a, b in (op.wires for op in tape.operations if len(op.wires) == 2):
        layers[a] = layers[b] = max(layers[a], layers[b]) + 1
    return max(layers.values(), default=0)


def gate_counts(n: int, samples: int, **options: Any) -> Counts:
    counts = runs.planned(n, samples, **options).two_qubit_gates
    return Counts(Measured.mean(counts), max(counts))


def greatest_depth(n: int, samples: int, **options: Any) -> int:
    return max(map(two_qubit_depth, runs.planned(n, samples, **options).tapes))


@dataclass(frozen=True)
class Figure4:
    """Each measurement is keyed by the number of qubits, under the ensemble if there are two."""

    cz_counts: dict[str, dict[int, Counts]]
    cz_depths: dict[int, int]
    line_counts: dict[str, dict[int, Counts]]
    line_depths: dict[str, dict[int, int]]
    real_gates: set[str]

    @classmethod
    def measure(cls, sizes: Sizes, rng: np.random.Generator) -> "Figure4":
        def sweep(measure: Any, qubits: Any, samples: int, layout: str) -> dict[str, Any]:
            return {
                e: {n: measure(n, samples, ensemble=e, layout=layout, seed=rng) for n in qubits}
                for e in ENSEMBLES
            }

        samples = sizes.count_samples
        real = runs.planned(max(FEW_QUBITS), samples, ensemble="real", seed=rng)
        return cls(
            sweep(gate_counts, FEW_QUBITS, samples, "all-to-all"),
            {n: greatest_depth(n, samples, ensemble="complex", seed=rng) for n in FEW_QUBITS},
            sweep(gate_counts, sizes.line_qubits, samples, "line"),
            sweep(greatest_depth, sizes.depth_qubits, _LINE_SAMPLES, "line"),
            {op.name for tape in real.tapes for op in tape.operations} - {"Identity", "Barrier"},
        )

    def draw(self, folder: Path) -> None:
        figure, (a, b, c) = report.panels(
            "(a) mean CZ gates, all-to-all", "(b) greatest depth, line", "(c) CNOT gates, line"
        )
        for kind in ENSEMBLES:
            style, label = _STYLES[kind], _LABELS[kind]
            few, depths, line = self.cz_counts[kind], self.line_depths[kind], self.line_counts[kind]
            a.plot(list(few), [n.mean.value for n in few.values()], label=label, **style)
            b.plot(list(depths), list(depths.values()), label=label, **style)
            means, most = [n.mean.value for n in line.values()], [n.most for n in line.values()]
            c.plot(list(line), means, label=f"{label}, mean", **style)
            dashes = "-" if kind == "complex" else ":"
            c.plot(list(line), most, dashes, color=style["color"], lw=1, label=f"{label}, most")

        n = np.linspace(min(few), max(few))
        a.plot(n, n * (n - 1) / 4, "k--", lw=1, label="n(n − 1)/4")
        n = np.linspace(2, max(depths), 200)
        b.plot(n, 2 * n, "k--", lw=1, label="paper, equatorial: 2n")
        b.plot(n, 3 * n, "k-.", lw=1, label="paper, Clifford: 3n")
        design = 20 * np.log(9 * n / _BIAS)
        b.plot(n, design, "k:", lw=1.2, label="paper, approximate 3-design")
        n = np.linspace(min(line), max(line))
        c.plot(n, n**2, "k--", lw=1, label="paper, equatorial: n²")
        c.plot(n, 1.5 * n**2, "k-.", lw=1, label="3n full layers: 3n²/2")
        b.set_ylim(0, 1.3 * b.get_ylim()[1])
        c.set_xticks(list(line))
        for panel in (a, b, c):
            panel.set_xlabel("qubits")
            panel.legend(frameon=False, fontsize=9, loc="upper left")
        report.save(figure, folder, "4")

    def claims(self) -> list[Claim]:
        def bounded(name: str, formula: str, found: dict[int, int], bound: Any) -> Claim:
            n, value = max(found.items())
            holds = all(value <= bound(n) for n, value in found.items())
            return Claim(name, f"at most {formula} = {bound(n)}", f"{value} at n = {n}", holds)

        depths = self.line_depths
        cnots = {n: counts.most for n, counts in self.line_counts["complex"].items()}
        return [
            bounded("Theorem 1: CZ depth", "n", self.cz_depths, lambda n: n),
            Claim(
                "Theorem 1: gates of the real ensemble",
                "no Y basis, so no S",
                ", ".join(sorted(self.real_gates)),
                self.real_gates <= {"CZ", "Hadamard", "PauliZ"},
            ),
            bounded("Theorem 3: depth on a line", "2n", depths["complex"], lambda n: 2 * n),
            bounded("Theorem 3: the same, Clifford", "3n", depths["clifford"], lambda n: 3 * n),
            bounded("Theorem 3: CNOT gates on a line", "n²", cnots, lambda n: n**2),
        ]
