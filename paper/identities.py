"""The paper's exact statements, checked on the circuits that the library plans.

Completeness and Lemma 1 use the states that those circuits project on. In K₁ the six strings pair
up, and we read K₂ as the entries whose bra is a permutation of the ket. The closed forms and the
parity condition feed random outcomes to ``Experiment.from_counts``.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

import pl_espovm as espovm
from paper import runs
from paper.report import Claim
from paper.sizes import Sizes

Bits = NDArray[np.int64]
Vectors = NDArray[np.complex128]

QUBITS = 3
"""Few enough to list every equatorial state, and every entry of their third moment."""
_SETTINGS = 1000
"""These miss one of the 64 complex bases with a probability of 1e-5."""
_ROUNDS, _TRIALS, _ROUNDING = 41, 6, 1e-9


def measured_states(ensemble: str, rng: np.random.Generator) -> Vectors:
    """Return, one to a row, the distinct states that the planned circuits project on."""
    tapes = runs.planned(QUBITS, _SETTINGS, ensemble=ensemble, seed=rng).tapes
    distinct = {str(tape.operations): tape for tape in tapes}.values()
    rows = np.vstack([qml.matrix(tape, wire_order=range(QUBITS)) for tape in distinct]).conj()
    phases = np.unique(np.round(rows / rows[:, :1], 9) + 0.0, axis=0)
    return phases / 2 ** (QUBITS / 2)


def span(states: Vectors) -> int:
    """Return the dimension that the projectors on the states span."""
    projectors = np.einsum("kx,ky->kxy", states, states.conj())
    return int(np.linalg.matrix_rank(projectors.reshape(len(states), -1)))


def third_moment_sets() -> dict[str, NDArray[np.bool_]]:
    """Return Lemma 1's sets as masks on the entries |xyz⟩⟨wst|.

    In K₁ the six strings pair up. In K₂ the bra's three are also a permutation of the ket's.
    """
    triples = [Counter(triple) for triple in product(range(2**QUBITS), repeat=3)]
    unpaired = np.array([sum(count % 2 << x for x, count in t.items()) for t in triples])
    contents = np.array([sum(count * 4**x for x, count in t.items()) for t in triples])
    return {"K₁": unpaired[:, None] == unpaired, "K₂": contents[:, None] == contents}


def wrong_entries(states: Vectors, expected: NDArray[np.bool_]) -> int:
    """Count where 8ⁿ times the states' third moment is not 1 on ``expected`` and 0 off it."""
    cubes = np.einsum("kx,ky,kz->kxyz", states, states, states).reshape(len(states), -1)
    moment = 8**QUBITS * cubes.T @ cubes.conj() / len(states)
    return int((np.abs(moment - expected) > _ROUNDING).sum())


def ghz_score(edges: int, signs: Bits, basis: Bits) -> float:
    """The paper's estimator. ``signs`` is the diagonal of A plus the outcome."""
    return (1 + (-1) ** (signs.sum() + edges)) ** 2 / 4 + (len(set(basis)) == 1) / 2 - 1 / 2


def w_score(edges: int, signs: Bits, basis: Bits) -> float:
    n = len(signs)
    return ((-1) ** signs).sum() ** 2 / (2 * n) + (basis.sum() == 1) / n - 1 / 2


class Rounds:
    """Rounds of the paper's algorithm with the real ensemble, to be fed any outcomes."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self.experiment = runs.planned(n, 2 * _ROUNDS, ensemble="real", z_fraction=0.5, seed=rng)
        gates = [tape.operations for tape in self.experiment.tapes[:_ROUNDS]]
        self.edges = [sum(op.name == "CZ" for op in ops) for ops in gates]
        self.diagonals = np.array([[qml.Z(w) in ops for w in range(n)] for ops in gates], int)
        self.trials = rng.integers(2, size=(_TRIALS, 2, _ROUNDS, n))

    def estimate(self, target: Any, outcomes: Bits, basis: Bits) -> float:
        shadow = self.experiment.from_counts([*outcomes[:, None], basis], first_wire="left")
        return float(shadow.fidelity(target))

    def formula_error(self, target: Any, score: Callable[[int, Bits, Bits], float]) -> float:
        """Return the largest gap between the library's estimate and the mean of ``score``."""
        gaps = [
            self.estimate(target, outcomes, basis)
            - np.mean(list(map(score, self.edges, self.diagonals + outcomes, basis)))
            for outcomes, basis in self.trials
        ]
        return float(np.abs(gaps).max())

    def harmless_flips(self, target: Any) -> set[tuple[int, ...]]:
        """Return the flips of all equatorial outcomes that change the estimate in no trial."""
        flips = set(product((0, 1), repeat=self.diagonals.shape[1]))
        for outcomes, basis in self.trials:
            clean = self.estimate(target, outcomes, basis)
            changes = {
                flip: self.estimate(target, outcomes ^ flip, basis) - clean for flip in flips
            }
            flips = {flip for flip, change in changes.items() if abs(change) < _ROUNDING}
        return flips


@dataclass(frozen=True)
class Identities:
    spans: dict[tuple[str, bool], int]
    """By ensemble, and by whether the computational basis is added."""
    moment_errors: dict[tuple[str, str], int]
    """By ensemble and by Lemma 1's set."""
    formula_errors: dict[str, float]
    harmless: dict[str, set[tuple[int, ...]]]
    predicted: dict[str, set[tuple[int, ...]]]
    """The flips that have an even overlap with every string of the target."""

    @classmethod
    def measure(cls, sizes: Sizes, rng: np.random.Generator) -> "Identities":
        states = {ensemble: measured_states(ensemble, rng) for ensemble in runs.ENSEMBLES}
        spans = {
            (ensemble, basis): span(np.vstack([rows, np.eye(2**QUBITS)]) if basis else rows)
            for (ensemble, rows), basis in product(states.items(), (False, True))
        }
        moment_errors = {
            (ensemble, name): wrong_entries(rows, mask)
            for (ensemble, rows), (name, mask) in product(
                states.items(), third_moment_sets().items()
            )
        }
        n = sizes.formula_qubits
        rounds, flips = Rounds(n, rng), list(product((0, 1), repeat=n))
        targets = {"GHZ": espovm.targets.ghz(n), "W": espovm.targets.w(n)}
        scores = {"GHZ": ghz_score, "W": w_score}
        supports = {"GHZ": np.ones((1, n), int), "W": np.eye(n, dtype=int)}
        return cls(
            spans,
            moment_errors,
            {name: rounds.formula_error(target, scores[name]) for name, target in targets.items()},
            {name: rounds.harmless_flips(target) for name, target in targets.items()},
            {name: {f for f in flips if not any(x @ f % 2)} for name, x in supports.items()},
        )

    def claims(self) -> list[Claim]:
        full, alone, joined = 4**QUBITS, self.spans["complex", False], self.spans["complex", True]
        name = f"Informational completeness: dimensions spanned at n = {QUBITS}"
        claims = [
            Claim(f"{name}, equatorial states alone", f"under {full}", f"{alone}", alone < full),
            Claim(f"{name}, with the computational basis", f"{full}", f"{joined}", joined == full),
        ]
        for ensemble, label, other in (("real", "K₁", "K₂"), ("complex", "K₂", "K₁")):
            wrong, swapped = (self.moment_errors[ensemble, s] for s in (label, other))
            name = f"Lemma 1: third moment of the {ensemble} ensemble at n = {QUBITS}"
            ours = f"{wrong:,} entries differ from {label}, {swapped:,} from {other}"
            claims.append(Claim(name, f"a sum over {label}", ours, wrong == 0))
        for target, error in self.formula_errors.items():
            name, ours = f"Closed form of the {target} estimator", f"differs by {error:.0e} at most"
            claims.append(Claim(name, "exact", ours, error < _ROUNDING))
        for target, harmless in self.harmless.items():
            predicted, n = self.predicted[target], len(min(harmless))
            name = f"Parity condition: harmless bit flips for {target}, no flip included"
            ours = f"{len(harmless)} of {2**n} at n = {n}"
            claims.append(Claim(name, f"at least {len(predicted)}", ours, predicted <= harmless))
        return claims
