import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.qnodes import assert_calibrated, assert_close, collect, ghz, load_state, make, state_of
from tests.reference import projector, random_state

STATE = random_state(3, 0)
ENSEMBLES = [{}, {"ensemble": "clifford"}, {"block_size": 2}, {"shots_per_setting": 10}]


def two_of_three(**options):
    return make(load_state(STATE), lambda: espovm.shadow([2, 0]), wires=3, **options)


RHO = qml.math.reduce_statevector(STATE, [2, 0])


@pytest.mark.parametrize("options", ENSEMBLES)
def test_the_density_matrix_agrees_with_every_other_estimate(options):
    shadow = collect(load_state(STATE), 3, shots=40_000, **options)
    matrix, other = shadow.density_matrix().numpy(), random_state(3, 1)
    assert np.trace(matrix) == pytest.approx(1)
    assert abs(matrix - projector(STATE)).max() < 5 / np.sqrt(shadow.num_settings)
    estimate = shadow.fidelity(other, control_variate=False)
    assert (other.conj() @ matrix @ other).real == pytest.approx(float(estimate))


def test_the_physical_density_matrix_is_a_state_and_nearer_the_truth():
    shadow = collect(load_state(STATE), 3, shots=500)
    raw, physical = (shadow.density_matrix(physical=p).numpy() for p in (False, True))
    assert np.linalg.eigvalsh(raw).min() < -0.01
    assert np.linalg.eigvalsh(physical).min() > -1e-12
    assert np.trace(physical) == pytest.approx(1)
    assert np.linalg.norm(physical - projector(STATE)) < np.linalg.norm(raw - projector(STATE))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"ensemble": "clifford"}, {"block_size": 1}, {"shots_per_setting": 5}]
)
def test_purity_is_unbiased(options):
    circuit = two_of_three(shots=1000, **options)
    assert_calibrated([circuit().purity() for _ in range(300)], np.trace(RHO @ RHO).real, slack=1.5)


def test_purity_can_be_mitigated_and_taken_in_groups():
    noise = espovm.MeasurementNoise(0.2, readout={2: (0.02, 0.1), 0: 0.05})
    shadow, exact = two_of_three(shots=100_000, simulate_noise=noise)(), np.trace(RHO @ RHO).real
    assert shadow.purity().interval(0.999999)[1] < exact
    assert_close(shadow.purity(mitigate=noise), exact)
    assert_close(shadow.purity(mitigate=noise, groups=5), exact)


def test_what_the_data_cannot_give_is_refused():
    real = collect(lambda: ghz(3), 3, ensemble="real")
    with pytest.raises(ValueError, match="real part"):
        real.purity()
    with pytest.raises(ValueError, match="complex"):
        real.fidelity(STATE)
    with pytest.raises(ValueError, match="groups is 5000"):
        real.fidelity(espovm.targets.ghz(3), groups=5000)
    with pytest.raises(ValueError, match="13 qubits"):
        collect(lambda: None, 13, shots=10).density_matrix()


def test_a_shadow_without_basis_copies_warns_and_widens():
    shadow = collect(lambda: ghz(3), 3, z_fraction=0)
    with pytest.warns(espovm.UnderSampledWarning, match="z_fraction"):
        low, high = shadow.fidelity(espovm.targets.ghz(3)).interval()
    assert low < 1 < high


def test_an_unseen_pauli_word_warns_and_its_interval_holds_the_truth():
    circuit = make(
        lambda: [qml.Hadamard(w) for w in range(12)], espovm.shadow, wires=12, shots=5000
    )
    word, values = qml.prod(*map(qml.X, range(12))), []
    for _ in range(20):
        with pytest.warns(espovm.UnderSampledWarning, match=r"X0 X1 .* 1\.1 times"):
            estimate = circuit().expval(word)
        low, high = estimate.interval(0.999)
        assert low < 1 < high
        values.append(float(estimate))
    assert 0 in values


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [*ENSEMBLES, {"simulate_noise": espovm.MeasurementNoise(0.1, readout=0.1)}]
)
def test_gradients_of_the_question_match_finite_differences(options):
    shadow, noise = (
        collect(load_state(STATE), 3, shots=3000, **options),
        options.get("simulate_noise"),
    )
    target = torch.tensor(random_state(3, 1), requires_grad=True)
    coefficients = torch.tensor([0.3, 0.0, -1.0, 2.0], dtype=torch.float64, requires_grad=True)
    words = [qml.Z(0), qml.X(1) @ qml.Y(2), qml.Y(0), qml.Identity(0)]

    def fidelity(vector):
        return shadow.fidelity(vector / vector.norm(), mitigate=noise).value

    def energy(values):
        return shadow.expval(qml.Hamiltonian(values, words), mitigate=noise).value

    assert torch.autograd.gradcheck(fidelity, target)
    assert torch.autograd.gradcheck(energy, coefficients)


def test_the_memory_of_a_targets_gradient_does_not_grow_with_the_shots():
    def peak(shots):
        shadow = collect(lambda: ghz(10), 10, shots=shots)
        target = torch.tensor(random_state(10, 0), requires_grad=True)
        tracemalloc.start()
        shadow.fidelity(target).value.backward()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100)
    assert peak(20_000) < 20_000 * 2**10


@pytest.mark.slow
def test_a_target_is_learnt_from_one_fixed_shadow():
    def ansatz(weights):
        for layer in weights:
            for wire in range(6):
                qml.RY(layer[wire], wire)
            for wire in range(5):
                qml.CZ([wire, wire + 1])

    goal = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 6))
    shadow, truth = collect(lambda: ansatz(goal), 6, shots=5000), state_of(ansatz, 6, goal)
    weights = torch.full((2, 6), 0.1, dtype=torch.float64, requires_grad=True)
    assert abs(np.vdot(truth, state_of(ansatz, 6, weights.detach().numpy()))) ** 2 < 0.5
    optimiser = torch.optim.Adam([weights], lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        (-shadow.fidelity(state_of(ansatz, 6, weights)).value).backward()
        optimiser.step()
    assert abs(np.vdot(truth, state_of(ansatz, 6, weights.detach().numpy()))) ** 2 > 0.95


def test_merging_pools_the_snapshots():
    circuit = make(load_state(STATE), espovm.shadow, wires=3)
    a, b = circuit(), circuit()
    assert ((a + b).num_shots, (a + b).num_settings) == (8000, 7200)
    mean = (float(a.fidelity(STATE)) + float(b.fidelity(STATE))) / 2
    assert float((a + b).fidelity(STATE)) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "counted twice"),
        ({"seed": 2, "ensemble": "real"}, "ensemble"),
        ({"seed": 2, "layout": "line"}, "layout"),
        ({"seed": 2, "block_size": 1}, "block_size"),
        ({"seed": 2, "wires": [2, 1, 0]}, "wires"),
    ],
)
def test_merging_refuses_what_does_not_fit(options, message):
    with pytest.raises(ValueError, match=message):
        collect(lambda: ghz(3), 3) + collect(lambda: ghz(3), **{"wires": 3, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "options"),
    [(6, {"block_size": 1}), (6, {"block_size": 2}), (4, {"shots_per_setting": 700})],
)
@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_a_purity_from_few_settings_is_never_confidently_wrong(n, options):
    prepare = (lambda: ghz(6)) if n == 6 else load_state(np.full(16, 0.25))
    circuit = make(
        prepare, espovm.shadow, wires=n, shots=20_000, **{"shots_per_setting": 100, **options}
    )
    estimates = [circuit().purity() for _ in range(100)]
    assert max(abs(e.value - 1) / e.stderr for e in estimates) < 5
