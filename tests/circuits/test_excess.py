"""Faults beyond uniform gates and lone readings, against a plain density matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.noise import Faults, Rates, chance_of
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import faults
from pl_espovm._schemes.equatorial import Equatorial
from pl_espovm._schemes.star import Stars
from tests import reference

N = 3
RNG = np.random.default_rng(0)
KINDS = {"cz": faults.CZ, "cx": faults.CNOT}
KEYS = [(kind, a, b) for kind in KINDS.values() for a in range(N) for b in range(N) if a != b]
MODEL = Faults(
    np.array([[0, 1], [0, 2]]),
    np.array([0.03, -0.01]),
    np.array([0.02, 0.0, 0.04]),
    np.array(KEYS),
    RNG.normal(0.002, 0.003, (len(KEYS), 16)),
)
STRATA = Equatorial(N, N), Stars(N, np.tile(np.eye(2, dtype=complex), (N, 1, 1)), False)


def on(qubits, letters):
    word = ["I"] * N
    for qubit, letter in zip(qubits, letters, strict=True):
        word[qubit] = letter
    return reference.pauli_matrix("".join(word))


def struck(rho, pauli, rate):
    return rho + chance_of(rate) * (pauli @ rho @ pauli - rho)


def embedded(name, qubits):
    if len(qubits) == 2:
        one, last = (np.eye(2**N) - on(qubits[:1], "Z")) / 2, "Z" if name == "cz" else "X"
        return np.eye(2**N) + one @ (on(qubits[1:], last) - np.eye(2**N))
    (qubit,) = qubits
    return np.kron(np.kron(np.eye(2**qubit), reference.GATES[name]), np.eye(2 ** (N - 1 - qubit)))


def distribution(network, powers, rho, noisy):
    for name, qubits, _ in network.gates(powers):
        rho = embedded(name, qubits) @ rho @ embedded(name, qubits).conj().T
        for letter in "XYZ" * (name == "h") * noisy:
            rho = struck(rho, on(qubits, letter), MODEL.pulses[qubits[0]] / 4)
        for pauli in range(1, 16) if name in KINDS and noisy else ():
            rate = MODEL.paulis[KEYS.index((KINDS[name], *qubits)), pauli]
            rho = struck(rho, on(qubits, ["IXZY"[pauli & 3], "IXZY"[pauli >> 2]]), rate)
    for pair, rate in zip(MODEL.neighbours, MODEL.crosstalk * noisy, strict=True):
        rho = struck(rho, on(pair, "XX"), rate)
    outcomes = network.decode(powers, reference.all_bits(N))[:, 0]
    return np.bincount(outcomes, rho.diagonal().real, 2**N)


@pytest.mark.parametrize("name", ["all-to-all", "line"])
@pytest.mark.parametrize("stratum", STRATA, ids=["equatorial", "stars"])
def test_gains_and_drawn_terms_both_undo_the_excess(name, stratum):
    layout, rho = LAYOUTS[name](tuple(range(N))), reference.projector(reference.random_state(N, 1))
    channel = stratum.channel(layout, Rates(np.zeros((N, N)), np.zeros((N, 2)), faults=MODEL))
    network, drawn = stratum.network(layout), stratum.draw(np.random.default_rng(1), np.arange(7))
    values = np.random.default_rng(2).normal(size=2**N)
    for k, powers in enumerate(network.powers(drawn)):
        clean, noisy = (distribution(network, powers, rho, flag) for flag in (False, True))
        setting = drawn[k : k + 1]
        gains = channel.all_gains(setting)[0]
        assert_allclose(noisy @ hadamard(2**N) * gains, clean @ hadamard(2**N), atol=1e-12)
        assert_allclose(channel.gains(setting, np.array([0, 8]), np.arange(8)[:, None]), gains)

        many = Settings(N, setting.words, np.array([0, 80_000]), marks=setting.marks)
        outcomes = np.arange(80_000)[:, None] % 2**N
        scores = channel.undoing_excess(lambda read: values[read[:, 0]], many)(outcomes)
        by_outcome = scores.reshape(-1, 2**N) @ noisy
        assert abs(by_outcome.mean() - values @ clean) < 5 * by_outcome.std() / 100 < 0.02
