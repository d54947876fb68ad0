"""One quantity of every kind, each with a matrix that was written down without it."""

import numpy as np
import pennylane as qml

from pl_espovm import targets
from pl_espovm._inputs.observables import as_observable
from pl_espovm._inputs.target_forms import as_target
from tests import reference
from tests.schemes.ensembles import KINDS, ensemble_of, kind_of, readout_signs, spreads

ENSEMBLES = [ensemble_of(kind, n, n) for n in (1, 2, 3) for kind in KINDS] + [
    ensemble_of(kind, n, size, 0.3 * (kind != "clifford"))
    for n, size in [(2, 1), (3, 1), (3, 2)]
    for kind in KINDS
]


def name(ensemble):
    return f"{kind_of(ensemble)}-{ensemble.num_qubits}-in-{ensemble.block_size}"


def all_targets(n):
    """Yield pairs of a target and its projector."""
    indices = np.arange(2**n)
    flat = np.exp(1j * indices**2) / 2 ** (n / 2)
    for vector in (reference.random_state(n, 1), 1j * reference.random_state(n, 2, True), flat):
        yield as_target(vector), reference.projector(vector)
    first, last = np.eye(2**n)[[0, -1]]
    for phase in (1j, -1):
        target = targets.sparse({"0" * n: 0.6, "1" * n: 0.8 * phase})
        yield target, reference.projector(0.6 * first + 0.8 * phase * last)
    yield targets.sparse({"1" * n: 1}), reference.projector(last)
    yield targets.w(n), reference.projector(np.bitwise_count(indices) == 1) / n
    yield targets.ghz(n), reference.projector(first + last) / 2
    signs = (-1.0) ** np.bitwise_count(indices & indices >> 1)
    path = targets.graph([(k, k + 1) for k in range(n - 1)], wires=range(n))
    yield path, reference.projector(signs) / 2**n
    for seed in range(4):
        strings = reference.random_clifford(n, seed).to_tableau().to_stabilizers()
        yield targets.stabilizer(strings), reference.stabilizer_projector(strings)


def pauli_sum(terms):
    n = len(next(iter(terms)))
    words = [qml.pauli.string_to_pauli_word(word) for word in terms]
    matrix = sum(c * reference.pauli_matrix(word) for word, c in terms.items())
    return as_observable(qml.dot(list(terms.values()), words), range(n)), matrix


def all_observables(n):
    """Yield pairs of an observable and its matrix."""
    rng = np.random.default_rng(n)
    for letters in ("IXYZ", "IXZ", "IZ"):
        yield pauli_sum({"".join(rng.choice(list(letters), n)): rng.normal() for _ in range(6)})
    yield pauli_sum({"Y" * n: 1.0, "I" * n: 0.5})
    yield pauli_sum({"I" * n: 2.0})
    for real in (False, True):
        matrix = reference.random_hermitian(n, 0, real)
        yield as_observable(qml.Hermitian(matrix, range(n)), range(n)), matrix
        vector = reference.random_state(n, 3, real)
        mix = (
            0.5 * qml.X(0) - 2 * qml.Projector(vector, range(n)) + qml.Projector([1] * n, range(n))
        )
        yield as_observable(mix, range(n)), qml.matrix(mix, wire_order=range(n))


def visible(cases, ensemble):
    """Keep the cases that the ensemble claims it can estimate."""
    kept = [case for case in cases if np.isfinite(spreads(case[0], ensemble)[0])]
    assert kept
    return kept


def every_quantity(ensemble):
    n = ensemble.num_qubits
    return visible([*all_targets(n), *all_observables(n)], ensemble)


def mean_estimate(quantity, inverse, chances, diagonal, control=False):
    """The estimator's mean, given each setting's distribution and the computational basis's."""
    settings, weights = reference.every_setting(inverse.stratum)
    (random, basis), mean = spreads(quantity, inverse.stratum), 0.0
    if random:
        mean += weights @ (chances * reference.all_scores(quantity, settings, inverse, control))
    if not basis:
        return np.sum(mean) + quantity.trace_mean
    outcomes = np.arange(len(diagonal))[:, None]
    return np.sum(mean) + diagonal @ quantity.diagonal(outcomes, readout_signs(inverse))
