"""Molecules and spin chains, with what is known of them exactly."""

import json
import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from scipy.sparse.linalg import eigsh

_FILES = {"H₂ 6-31G": "H2_6-31G", "LiH": "LiH_STO-3G", "H₂O": "H2O_STO-3G", "CO₂": "CO2_STO-3G"}


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """A sum of Pauli strings, and for a molecule its Hartree-Fock bits."""

    name: str
    terms: dict[str, float]
    occupied: tuple[int, ...] = ()

    @property
    def n(self) -> int:
        return len(next(iter(self.terms)))

    @cached_property
    def sentence(self) -> Any:
        words = ({k: letter for k, letter in enumerate(s) if letter != "I"} for s in self.terms)
        pairs = zip(map(qml.pauli.PauliWord, words), self.terms.values(), strict=True)
        return qml.pauli.PauliSentence(pairs)

    @cached_property
    def operator(self) -> Any:
        return qml.Hamiltonian(list(self.terms.values()), [w.operation() for w in self.sentence])

    @cached_property
    def grouped(self) -> Any:
        """The operator with PennyLane's qubit-wise groups."""
        return qml.Hamiltonian(*self.operator.terms(), grouping_type="qwc")

    @cached_property
    def _groups(self) -> list[Any]:
        items = list(self.sentence.items())
        parts = (
            qml.pauli.PauliSentence(items[k] for k in g) for g in self.grouped.grouping_indices
        )
        return [part.to_mat(range(self.n), format="csr") for part in parts]

    @cached_property
    def matrix(self) -> Any:
        return self.sentence.to_mat(range(self.n), format="csr")

    @cached_property
    def hartree_fock(self) -> np.ndarray:
        return np.eye(1, 2**self.n, int("".join(map(str, self.occupied)), 2))[0]

    @cached_property
    def ground(self) -> np.ndarray:
        """The lowest state, for a molecule among those with the symmetry of Hartree-Fock."""
        start = self.hartree_fock if self.occupied else np.random.default_rng(0).random(2**self.n)
        return eigsh(self.matrix.real, 1, which="SA", v0=start)[1][:, 0]

    def energy(self, state: np.ndarray) -> float:
        return np.vdot(state, self.matrix @ state).real

    def pennylane_variance(self, state: np.ndarray) -> float:
        """Return shots × the variance of grouped ``qml.expval``, whose groups get equal shots."""
        images = [group @ state for group in self._groups]
        return len(images) * sum(np.vdot(v, v).real - np.vdot(state, v).real ** 2 for v in images)


@cache
def molecule(name: str) -> Hamiltonian:
    """Read one of Symmer's Hamiltonians (UCL-CCS/symmer) from the folder in ``$MOLECULES``."""
    folder = os.environ.get("MOLECULES", Path(__file__).parents[2] / "shared/data/molecules")
    path = Path(folder) / f"{_FILES[name]}_SINGLET_JW.json"
    if not path.exists():
        raise SystemExit(f"{path.name} is missing. Set MOLECULES to a folder of Symmer's files.")
    content = json.loads(path.read_text())
    terms = {string: real for string, (real, _) in content["hamiltonian"].items()}
    return Hamiltonian(name, terms, tuple(content["data"]["hf_array"]))


@cache
def hydrogen_chain(spacing: float = 1.0) -> Hamiltonian:
    """H₄ with its atoms so many Å apart, in STO-3G."""
    atoms = qml.qchem.Molecule(["H"] * 4, np.outer(np.arange(4), [0, 0, 1.8897 * spacing]))
    operator, n = qml.qchem.molecular_hamiltonian(atoms)
    terms = {"".join(w[k] for k in range(n)): c.real for w, c in operator.pauli_rep.items()}
    return Hamiltonian("H₄", terms, (1, 1, 1, 1, 0, 0, 0, 0))


def _along(n: int, letters: str) -> list[str]:
    return [("I" * k + letters).ljust(n, "I") for k in range(n - len(letters) + 1)]


def ising(n: int, field: float) -> Hamiltonian:
    terms = dict.fromkeys(_along(n, "ZZ"), -1.0) | dict.fromkeys(_along(n, "X"), -field)
    return Hamiltonian(f"Ising chain in a field of {field}", terms)


def heisenberg(n: int) -> Hamiltonian:
    bonds = zip(*(_along(n, letters) for letters in ("XX", "YY", "ZZ")), strict=True)
    return Hamiltonian("Heisenberg chain", {string: 1.0 for bond in bonds for string in bond})


def random_fermionic(n: int, count: int) -> Hamiltonian:
    """Words shaped as those of two-electron terms under Jordan-Wigner, with falling weights."""
    rng, terms = np.random.default_rng(0), {}
    while len(terms) < count:
        a, b, c, d = np.sort(rng.permutation(n)[:4])
        for p, q, r, s in ("XXYY", "YYXX", "XYYX", "YXXY"):
            inner = p + "Z" * (b - a - 1) + q + "I" * (c - b - 1) + r + "Z" * (d - c - 1) + s
            terms[("I" * a + inner).ljust(n, "I")] = rng.normal() / (1 + len(terms)) ** 0.5
    return Hamiltonian(f"{count:,} terms on {n} wires", terms)
