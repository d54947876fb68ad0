"""Figure 2: the copies that a fidelity needs, for random states and for a noisy GHZ state.

In (a) to (c), a point averages 200 pairs of a Haar-random state and a random target, with 50
estimates for each pair. An estimate takes 2,000 copies, or 1,000 in (c), half of them in the
computational basis. The 2 to 10 qubits are our choice, and we read the caption's 50 copies as 50
repetitions. The constants of Theorem 2(ii) and (iii) multiply log(2M/δ)/ε², and ours are 68 times
the last points.

For (d) and (e), the caption names neither the error probabilities nor the thresholds. We take the
mean squared error of 0.001 that the text uses for (a) to (c). A point measures that error over 400
estimates of 1,000 copies and scales it to the threshold, as an unbiased mean's falls as 1/N.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

import pl_espovm as espovm
from paper import report, runs
from paper.report import Claim, Measured
from paper.sizes import Sizes


class Case(NamedTuple):
    """One of the panels (a) to (c). ``limit`` is the paper's value of N·ε² for many qubits."""

    title: str
    ensemble: str
    real_target: bool
    copies: int
    limit: int


CASES = (
    Case("(a) complex ensemble, complex targets", "complex", False, 2000, 2),
    Case("(b) complex ensemble, real targets", "complex", True, 2000, 2),
    Case("(c) real ensemble, real targets", "real", True, 1000, 1),
)
MEDIAN_OF_MEANS_FACTOR = 68
"""Theorem 2 asks for this many times N·ε² copies, in units of log(2M/δ)/ε²."""

GHZ_QUBITS, GHZ_COPIES, THRESHOLD = 50, 1000, 1e-3
CHANNELS = {"Z": qml.PhaseFlip, "X": qml.BitFlip}


def random_state(n: int, real: bool, rng: np.random.Generator) -> NDArray[np.complex128]:
    vector = rng.normal(size=2**n) + (0 if real else 1j * rng.normal(size=2**n))
    return vector / np.linalg.norm(vector)


def random_error(case: Case, n: int, sizes: Sizes, rng: np.random.Generator) -> Measured:
    """Measure N·ε², averaged over pairs of a random state and a random target."""
    device, errors = qml.device("lightning.qubit", wires=n), []
    for _ in range(sizes.random_pairs):
        state, target = random_state(n, False, rng), random_state(n, case.real_target, rng)
        prepare = partial(qml.StatePrep, state, range(n))
        values = runs.repeated_fidelities(
            prepare, target, device, case.copies, sizes.random_repeats,
            ensemble=case.ensemble, seed=rng,
        )  # fmt: skip
        errors.append(np.mean((values - abs(np.vdot(target, state)) ** 2) ** 2))
    return Measured.mean(errors).times(case.copies)


def exact_random_error(case: Case, n: float) -> float:
    """Return N·ε² at any size, from the second moments of the ensemble and of Haar states."""
    d = 2**n
    diagonal = 3 / (d + 2) if case.real_target else 2 / (d + 1)  # The mean of Σ|target|⁴.
    equatorial = (1 - diagonal) * (case.limit / 2 - 1 / (d * (d + 1)))
    basis = diagonal / d - (1 + diagonal) / (d * (d + 1))
    return 2 * (equatorial + basis)


def prepare_ghz(n: int) -> None:
    qml.Hadamard(0)
    for wire in range(n - 1):
        qml.CNOT([wire, wire + 1])


def ghz_parts(channel: str, rate: float) -> tuple[float, float]:
    """Return the noisy state's population of 0…0 and 1…1, and twice their coherence."""
    if channel == "Z":
        return 1.0, (1 - 2 * rate) ** GHZ_QUBITS
    intact = (1 - rate) ** GHZ_QUBITS + rate**GHZ_QUBITS
    return intact, intact


def ghz_copies(
    channel: str, ensemble: str, rate: float, sizes: Sizes, rng: np.random.Generator
) -> Measured:
    """Measure the copies at which the mean squared error, which falls as 1/N, meets THRESHOLD."""

    def prepare() -> None:
        prepare_ghz(GHZ_QUBITS)
        for wire in range(GHZ_QUBITS):
            CHANNELS[channel](rate, wire)

    target, device = espovm.targets.ghz(GHZ_QUBITS), qml.device("default.clifford", GHZ_QUBITS)
    values = runs.repeated_fidelities(
        prepare, target, device, GHZ_COPIES, sizes.ghz_repeats, ensemble=ensemble, seed=rng
    )
    fidelity = sum(ghz_parts(channel, rate)) / 2
    return Measured.mean((values - fidelity) ** 2).times(GHZ_COPIES / THRESHOLD)


def exact_ghz_copies(channel: str, ensemble: str, rate: float) -> float:
    """A real setting scores ±1/2. Half of the complex ones score ±1, and the others 0."""
    population, coherence = ghz_parts(channel, rate)
    equatorial = (1 / 4 if ensemble == "real" else 1 / 2) - coherence**2 / 4
    return 2 * (equatorial + population * (1 - population) / 4) / THRESHOLD


@dataclass(frozen=True)
class Figure2:
    errors: dict[Case, dict[int, Measured]]
    """N·ε² by the number of qubits."""
    copies: dict[tuple[str, str], dict[float, Measured]]
    """For each channel and ensemble, the copies needed by error rate."""

    @classmethod
    def measure(cls, sizes: Sizes, rng: np.random.Generator) -> "Figure2":
        errors = {
            case: {n: random_error(case, n, sizes, rng) for n in sizes.random_qubits}
            for case in CASES
        }
        copies = {
            (channel, kind): {r: ghz_copies(channel, kind, r, sizes, rng) for r in sizes.ghz_rates}
            for channel in CHANNELS
            for kind in runs.ENSEMBLES
        }
        return cls(errors, copies)

    def draw(self, folder: Path) -> None:
        figure, axes = report.panels(*(case.title for case in CASES), sharey=True)
        for panel, (case, errors) in zip(axes, self.errors.items(), strict=True):
            colour, qubits = report.COLOURS[case.ensemble], np.linspace(min(errors), max(errors))
            panel.axhline(case.limit, color="k", ls="--", lw=1, label="the paper's limit")
            exact = [exact_random_error(case, n) for n in qubits]
            panel.plot(qubits, exact, color=colour, lw=1, label="exact")
            report.plot_points(panel, list(errors), errors.values(), color=colour, label="measured")
            panel.set(xlabel="qubits", ylim=(0, 2.3))
        axes[0].set_ylabel("copies × mean squared error")
        report.legend_below(figure, 3)
        report.save(figure, folder, "2abc")

        figure, axes = report.panels("(d) Z errors", "(e) X errors", sharey=True)
        for (channel, ensemble), copies in self.copies.items():
            panel, colour = axes[list(CHANNELS).index(channel)], report.COLOURS[ensemble]
            rates = np.linspace(0, max(copies))
            exact = [exact_ghz_copies(channel, ensemble, rate) for rate in rates]
            panel.plot(rates, exact, color=colour, lw=1, label=f"{ensemble}, exact")
            label = f"{ensemble}, measured"
            report.plot_points(panel, list(copies), copies.values(), color=colour, label=label)
            panel.set_xlabel(f"error probability on each of {GHZ_QUBITS} qubits")
        axes[0].set(ylabel=f"copies for a mean squared error of {THRESHOLD}", ylim=(0, None))
        report.legend_below(figure, 4)
        report.save(figure, folder, "2de")

    def claims(self) -> list[Claim]:
        claims = []
        for part, case in zip(("iii", "ii", "ii"), CASES, strict=True):
            n, error = max(self.errors[case].items())
            name = f"Theorem 2({part}): constant in the number of copies, {case.title[4:]}"
            ours = f"{error.times(MEDIAN_OF_MEANS_FACTOR)} at n = {n}"
            paper = f"{MEDIAN_OF_MEANS_FACTOR * case.limit}"
            claims.append(Claim(name, paper, ours, error.agrees(case.limit)))
        totals = {
            kind: sum(point.value for c in CHANNELS for point in self.copies[c, kind].values())
            for kind in runs.ENSEMBLES
        }
        ratio = totals["real"] / totals["complex"]
        name = "Figure 2(d, e): copies with the real ensemble, against the complex one"
        return [*claims, Claim(name, "fewer", f"{ratio:.2f} times as many in all", ratio < 1)]
