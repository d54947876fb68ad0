"""Figure 3: the fidelity of a noisy 7 × 7 graph state, by a median of 100 means.

Each point is a separate run. As in the paper, no copy goes to the computational basis. The error
probabilities η and the numbers of copies are ours, and depolarizing noise applies each of X, Y and
Z with the chance η/3. The bounds 14 and 13 come from the proof of Theorem 2(i), with tr(O₀²) ≤ 1.
"""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from paper import report, runs
from paper.report import Claim, Measured
from paper.sizes import Sizes

SIDE, GROUPS = 7, 100
CHANNELS = {"Z": qml.PhaseFlip, "X": qml.BitFlip, "depolarizing": qml.DepolarizingChannel}
_SHARES = {"Z": (0, 0, 1), "X": (1, 0, 0), "depolarizing": (1 / 3, 1 / 3, 1 / 3)}
VARIANCE_BOUNDS = {"complex": 14, "real": 13}
"""The paper's bounds on the variance of an equatorial score, in units of tr(O₀²) ≤ 1."""


def grid_edges(side: int) -> list[tuple[int, int]]:
    across = [(k, k + 1) for k in range(side**2) if (k + 1) % side]
    return across + [(k, k + side) for k in range(side**2 - side)]


def prepare_grid(side: int, channel: str, rate: float) -> None:
    for wire in range(side**2):
        qml.Hadamard(wire)
    for edge in grid_edges(side):
        qml.CZ(edge)
    for wire in range(side**2):
        CHANNELS[channel](rate, wire)


def exact_fidelity(side: int, channel: str, rate: float) -> float:
    """Return the probability that the error is a stabilizer, summed over the grid row by row.

    A stabilizer is any pattern of X, with Z wherever an odd number of neighbours have X.
    """
    x, y, z = rate * np.array(_SHARES[channel])
    row_error = reduce(np.kron, [np.array([[1 - rate, z], [x, y]])] * side)  # By X and Z pattern.
    above, row, below = np.ix_(*[np.arange(2**side)] * 3)
    step = row_error[row, above ^ below ^ (row >> 1) ^ (row << 1) % 2**side]
    weights = np.zeros((2**side, 2**side))
    weights[0] = 1
    for _ in range(side):
        weights = np.einsum("ab,abc->bc", weights, step)
    return float(weights[:, 0].sum())


def grid_shadow(side: int, channel: str, rate: float, copies: int, **options: Any) -> espovm.Shadow:
    """A graph state's diagonal is flat, so no copy goes to the computational basis."""
    device = qml.device("default.clifford", wires=side**2)
    prepare = partial(prepare_grid, side, channel, rate)
    return runs.collect(prepare, device, copies, z_fraction=0, **options)


@dataclass(frozen=True)
class Figure3:
    medians: dict[tuple[str, float, str], dict[int, Measured]]
    """For each channel, rate and ensemble, the median of means by the number of copies."""
    variances: dict[str, dict[int, float]]
    """For each ensemble, the variance of one score of a noiseless grid, by its qubits."""

    @classmethod
    def measure(cls, sizes: Sizes, rng: np.random.Generator) -> "Figure3":
        def median(channel: str, rate: float, ensemble: str, copies: int) -> Measured:
            shadow = grid_shadow(SIDE, channel, rate, copies, ensemble=ensemble, seed=rng)
            target = espovm.targets.graph(grid_edges(SIDE))
            return Measured.of(shadow.fidelity(target, groups=GROUPS))

        def variance(ensemble: str, side: int) -> float:
            shadow = grid_shadow(
                side, "Z", 0.0, max(sizes.grid_copies), ensemble=ensemble, seed=rng
            )
            estimate = shadow.fidelity(espovm.targets.graph(grid_edges(side)))
            return shadow.num_shots * float(estimate.stderr) ** 2

        medians = {
            (channel, rate, kind): {n: median(channel, rate, kind, n) for n in sizes.grid_copies}
            for channel, rate, kind in product(CHANNELS, sizes.grid_rates, runs.ENSEMBLES)
        }
        variances = {e: {s**2: variance(e, s) for s in (3, 5, SIDE)} for e in runs.ENSEMBLES}
        return cls(medians, variances)

    def draw(self, folder: Path) -> None:
        titles = [f"({letter}) {name} errors" for letter, name in zip("abc", CHANNELS, strict=True)]
        figure, axes = report.panels(*titles, sharey=True)
        for (channel, rate, ensemble), points in self.medians.items():
            panel = axes[list(CHANNELS).index(channel)]
            first = rate == next(iter(self.medians))[1]
            style = {"color": report.COLOURS[ensemble], "label": ensemble if first else None}
            aside = 1.04 if ensemble == "real" else 1 / 1.04
            report.plot_points(panel, aside * np.array(list(points)), points.values(), **style)
            if ensemble == "real":
                exact = exact_fidelity(SIDE, channel, rate)
                panel.axhline(exact, color="k", ls="--", lw=1, label="exact" if first else None)
                panel.text(max(points), exact + 0.025, f"η = {rate}", ha="right")
            panel.set(xscale="log", xlabel="copies")
        axes[0].set_ylabel(f"fidelity, median of {GROUPS} means")
        report.legend_below(figure, 3)
        report.save(figure, folder, "3")

    def claims(self) -> list[Claim]:
        claims = []
        for ensemble, variances in self.variances.items():
            name = f"Theorem 2(i): variance of one score, {ensemble} ensemble, grid graph states"
            bound = VARIANCE_BOUNDS[ensemble]
            ours = ", ".join(f"{variance:.1f} at n = {n}" for n, variance in variances.items())
            holds = max(variances.values()) <= bound
            claims.append(Claim(name, f"at most {bound} at any n", ours, holds))
        last = [
            (points[max(points)], exact_fidelity(SIDE, channel, rate))
            for (channel, rate, _), points in self.medians.items()
        ]
        worst = max(abs(point.value - exact) for point, exact in last)
        ours = f"all {len(last)} curves end within {worst:.3f} of it"
        holds = all(point.agrees(exact) for point, exact in last)
        name = "Figure 3: estimates on 49 qubits"
        return [*claims, Claim(name, "tend to the fidelity", ours, holds)]
