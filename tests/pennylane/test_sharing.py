"""One more question in a call does not spoil an energy."""

import functools
import itertools

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.backends.stand_ins import Service
from tests.gradients import leaf
from tests.qnodes import assert_calibrated, assert_close, ghz, load_state, make

SHOTS = 10_000


@functools.cache
def hydrogen_chain():
    """H₄ with its atoms 1 Å apart, its ground state and its lowest energy."""
    atoms = qml.qchem.Molecule(["H"] * 4, np.outer(np.arange(4), [0, 0, 1.8897]))
    operator = qml.qchem.molecular_hamiltonian(atoms)[0]
    energies, states = np.linalg.eigh(qml.matrix(operator, range(8)).real)
    return operator, states[:, 0], energies[0]


def spread_beside(others, repeats=60):
    """The root mean squared error of H₄'s energy in first calls, and the shots of each."""
    operator, ground, energy = hydrogen_chain()
    device = qml.device("lightning.qubit", wires=8)
    qnode = make(load_state(ground), lambda: [espovm.expval(operator), *others()], device, 8, SHOTS)
    with qml.Tracker(device) as tracker:
        values = [espovm.with_shadows(qnode, seed=seed)()[0] for seed in range(repeats)]
    return np.sqrt(np.mean(np.square(np.array(values) - energy))), tracker.totals["shots"] / repeats


@pytest.mark.slow
@pytest.mark.parametrize(
    ("others", "sets"),
    [
        (lambda: [espovm.fidelity(hydrogen_chain()[1])], 2),
        (lambda: [espovm.expval(qml.Z(wire)) for wire in range(8)], 1),
    ],
)
def test_the_energy_of_h4_errs_about_as_it_does_alone(others, sets):
    spread, shots = spread_beside(others)
    assert spread < 0.009 * (1 + 5 / np.sqrt(2 * 60))
    assert shots == sets * SHOTS


def bell_energy():
    return espovm.expval(qml.X(0) @ qml.X(1) + qml.Z(0) @ qml.Z(1) - qml.Y(0) @ qml.Y(1))


@pytest.mark.parametrize(
    ("other", "options"),
    [
        (lambda: espovm.fidelity(espovm.targets.ghz(2)), {}),
        (lambda: espovm.fidelity([0.6, 0, 0, 0.8]), {"ensemble": "tailored"}),
        (lambda: espovm.expval(qml.Projector(np.array([0.6, 0, 0, 0.8]), [0, 1])), {}),
        (espovm.shadow, {}),
    ],
)
def test_an_eigenstate_keeps_its_exact_energy(other, options):
    for measure, place in [
        (lambda: (bell_energy(), other()), 0),
        (lambda: (other(), bell_energy()), 1),
    ]:
        assert make(lambda: ghz(2), measure, wires=2, **options)()[place] == pytest.approx(3)


def test_a_sum_of_z_shares_the_computational_basis_of_a_fidelity():
    device = qml.device("lightning.qubit", wires=3)
    measure = lambda: (espovm.expval(qml.Z(0) @ qml.Z(1)), espovm.fidelity(np.eye(8)[0]))  # noqa: E731
    with qml.Tracker(device) as tracker:
        make(lambda: ghz(3), measure, device)()
    assert tracker.totals["shots"] == 4000


def chain(n=6):
    bonds = [-1.0 * qml.Z(k) @ qml.Z(k + 1) for k in range(n - 1)]
    operator = qml.sum(*bonds, *(-0.5 * qml.X(k) for k in range(n)))
    energies, states = np.linalg.eigh(qml.matrix(operator, range(n)).real)
    return operator, states[:, 0], energies[0]


def random_words(count, n=6):
    rng = np.random.default_rng(0)
    letters = (dict(enumerate(rng.choice([*"IXYZ"], n).tolist())) for _ in range(count))
    return [qml.pauli.PauliWord(word).operation() for word in letters]


@pytest.mark.parametrize("shots", [300, SHOTS])
@pytest.mark.parametrize("energy_first", [True, False])
@pytest.mark.parametrize(
    "others", [[qml.X(k % 6) * (1 + k) for k in range(50)], random_words(50), random_words(1)]
)
def test_a_chain_keeps_its_precision_beside_other_sums(others, energy_first, shots):
    operator, ground, energy = chain()
    asked = [operator, *others] if energy_first else [*others, operator]
    alone = make(load_state(ground), lambda: espovm.expval(operator), wires=6, shots=shots)
    beside = make(load_state(ground), lambda: espovm.expval(asked), wires=6, shots=shots)
    ratios = []
    for _ in range(3):
        alone(), beside()
        found = beside.estimates[0 if energy_first else -1]
        assert_close(found, energy, most=0.3)
        ratios.append(float(found.stderr / alone.estimates.stderr) ** 2)
    assert np.mean(ratios) < 2


@pytest.mark.slow
def test_many_sums_are_learnt_without_bias():
    operator, ground, _ = chain(4)
    asked = [operator, *(qml.Z(k % 4) @ qml.Z((k + 1) % 4) + k * qml.X(k % 4) for k in range(11))]
    qnode = make(load_state(ground), lambda: espovm.expval(asked), wires=4, shots=2000)
    runs = [(qnode(), qnode.estimates)[1] for _ in range(200)]
    for place in (0, 1, -1):
        exact = ground @ qml.matrix(asked[place], range(4)).real @ ground
        assert_calibrated([run[place] for run in runs], exact, slack=1.3)


@pytest.mark.parametrize("tailored", [True, False])
def test_tailored_groups_have_no_gates_on_a_chip(monkeypatch, tailored):
    words = [qml.Z(0) @ qml.Z(1), qml.Z(1) @ qml.Z(2), qml.X(0) @ qml.X(1) @ qml.X(2)]
    measure = lambda: espovm.expval(words) if tailored else espovm.shadow(tailor_to=words)  # noqa: E731
    service, options = Service(monkeypatch), {"ensemble": "tailored"} if tailored else {}
    qnode = make(
        lambda: None, measure, service.device(3), shots=40, shots_per_setting=10, **options
    )
    qnode()
    assert {circuit.num_nonlocal_gates() for circuit in service.circuits} == {0}
    assert not any(espovm.plan(make(lambda: None, measure, wires=3, **options))().two_qubit_gates)


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [espovm.gradient, lambda f: lambda x: f(x).backward()])
def test_a_gradients_circuits_follow_its_budget_and_not_the_values_shots(differentiate):
    def prepare(angles):
        for wire in range(2):
            qml.RY(angles[wire], wire)

    def circuits(shots):
        device = qml.device("lightning.qubit", wires=8)
        measure = lambda: espovm.expval(hydrogen_chain()[0])  # noqa: E731
        qnode = make(prepare, measure, device, shots=shots, sampler="circuits", gradient_shots=2500)
        planned = [espovm.plan(qnode, as_called=flag)(leaf([0.3, 0.4])) for flag in (True, False)]
        with qml.Tracker(device) as tracker:
            differentiate(qnode)(leaf([0.3, 0.4]))
        value = 0 if differentiate is espovm.gradient else len(planned[0].shots)
        sent = tracker.totals["executions"] - value
        assert [each.cost(per_circuit=1, gradient=True) for each in planned] == [sent] * 2
        return sent

    assert circuits(450) == circuits(100)


@pytest.mark.parametrize("matrix_first", [True, False])
def test_a_matrix_does_not_spoil_a_sum_that_could_share_with_a_fidelity(matrix_first):
    bonds = qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in range(3)))
    matrix = qml.Projector(np.ones(16) / 4, range(4))
    asked = [matrix, bonds] if matrix_first else [bonds, matrix]
    measure = lambda: [espovm.fidelity(np.eye(16)[0]), *map(espovm.expval, asked)]  # noqa: E731
    prepare = load_state(np.ones(16) / 4)
    alone, beside = (
        make(prepare, lambda: espovm.expval(bonds), wires=4),
        make(prepare, measure, wires=4),
    )
    alone(), beside()
    assert beside.estimates[1 + matrix_first].stderr ** 2 < 2 * alone.estimates.stderr**2


def test_the_entries_of_a_small_two_body_density_matrix_share_one_set_of_shots():
    def entry(p, q, r, s):
        word = qml.FermiC(p) * qml.FermiC(q) * qml.FermiA(r) * qml.FermiA(s)
        return qml.jordan_wigner(word + word.adjoint(), tol=1e-9).simplify()

    pairs = list(itertools.combinations(range(5), 2))
    entries = [entry(*a, *b) for a, b in itertools.combinations(pairs, 2)]
    device = qml.device("lightning.qubit", wires=5)
    with qml.Tracker(device) as tracker:
        make(lambda: ghz(5), lambda: espovm.expval(entries), device)()
    assert tracker.totals["shots"] == 4000
