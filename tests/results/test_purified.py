"""tr(Oρ²)/tr(ρ²) from a shadow."""

import itertools
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from pl_espovm._estimation.matrices import matrix_of, table_of
from tests.hamiltonians import dense_sum
from tests.qnodes import assert_calibrated, assert_close, asymmetric, collect, coverage, ghz, make
from tests.reference import random_state

NOISE = espovm.MeasurementNoise(two_qubit=0.02, readout=0.04)
STRONG = espovm.MeasurementNoise(readout=0.15)
OPERATOR = qml.Y(0) @ qml.X(2) + 0.5 * qml.Y(1) - qml.Z(0) @ qml.Z(2) + 0.3 * qml.X(3) + 7


def noisy():
    asymmetric()
    for wire in range(4):
        qml.DepolarizingChannel(0.08, wire)


def exact(operator, wires=range(4)):
    device = qml.device("default.mixed", wires=4)
    rho = qml.QNode(lambda: (noisy(), qml.density_matrix(wires))[1], device)()
    return (np.trace(qml.matrix(operator, wires) @ rho @ rho) / np.trace(rho @ rho)).real


def shadows(shots, **options):
    return make(noisy, espovm.shadow, "default.mixed", 4, shots, **options)


def square_by_pairs(parts):
    """Average the product of the estimates of every two settings, as matrices."""
    size, strata = parts[0].size, []
    for part in parts:
        tables = np.zeros((len(part), size**2))
        for k, table in enumerate(tables):
            part.read(np.array([k])).add_to(table, np.ones(1))
        strata.append(list(zip(part.weights, map(matrix_of, tables), strict=True)))
    square = 0j
    for left, right in itertools.product([[(1, np.eye(size) / size)], *strata], repeat=2):
        distinct = left is right and len(left) > 1
        pairs = itertools.permutations(left, 2) if distinct else itertools.product(left, right)
        terms = [(v * w, v * w * a @ b) for (v, a), (w, b) in pairs]
        square += sum(term for _, term in terms) / sum(weight for weight, _ in terms)
    return square


def outside(kind):
    rng = np.random.default_rng(0)
    if kind == "complete":
        bases = np.array(list(itertools.product(range(3), repeat=4)))
    else:
        bases = np.linalg.qr(rng.normal(size=(40, 4, 2, 4)).view(complex))[0]
    return espovm.Shadow.from_bases((rng.random((len(bases), 5, 4)) < 0.1).astype(int), bases)


@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
@pytest.mark.parametrize("wires", [[0, 1, 2, 3], [2, 0, 3]])
@pytest.mark.parametrize(
    "kind", [{}, {"block_size": 1}, {"block_size": 2}, {"shots_per_setting": 7}, "haar", "complete"]
)
def test_it_is_the_ratio_of_means_over_pairs_of_settings(kind, wires):
    shadow = outside(kind) if isinstance(kind, str) else shadows(120, **kind)()
    size = 2 ** len(wires)
    matrix = np.random.default_rng(1).normal(size=(size, 2 * size)).view(complex)
    matrix += matrix.conj().T
    matrix -= np.trace(matrix) / size * np.eye(size)
    square = square_by_pairs(shadow._subsystem(wires, None).parts)
    expected = np.trace(matrix @ square).real / max(np.trace(square).real, 1 / size)
    assert float(shadow.purified(qml.Hermitian(matrix, wires), wires)) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_its_errors_are_those_of_leaving_each_setting_out():
    shadow = shadows(3000, block_size=1, shots_per_setting=30)()
    side, estimate, values = shadow._subsystem(None, None), shadow.purified(OPERATOR), []
    (whole,), count = shadow._record.snapshots, shadow.num_settings
    for k in range(count):
        rest = type(whole).join([p for p in (whole[:k], whole[k + 1 :]) if len(p.outcomes)])
        values.append(espovm.Shadow(replace(shadow._record, snapshots=(rest,))).purified(OPERATOR))
    errors = side.squared.purified(table_of(qml.matrix(OPERATOR, range(4))))[1].errors
    moves = float(estimate) - np.array(values, float)
    assert np.linalg.norm(errors[side.parts[0]] - moves) < 0.1 * np.linalg.norm(moves)


def test_a_constant_moves_the_value_and_leaves_the_error_bar():
    plain, moved, one = shadows(2000)().purified([OPERATOR, 2 * OPERATOR + 100, qml.I(0)])
    assert float(moved) == pytest.approx(2 * float(plain) + 100)
    assert float(moved.stderr) == pytest.approx(2 * float(plain.stderr))
    assert (float(one), float(one.stderr)) == pytest.approx((1, 0))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"block_size": 1, "shots_per_setting": 3}])
def test_its_error_bar_matches_the_spread_over_repeats(options):
    repeated, operator = shadows(6000, **options), dense_sum()
    estimates = [repeated().purified(operator) for _ in range(60)]
    assert_calibrated(estimates, exact(operator), slack=1.5)
    assert coverage(estimates, exact(operator)) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / 60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_few_settings_of_many_shots_cover_a_value_that_rests_on_rare_words():
    options = {"wires": 4, "shots": 10_000, "block_size": 1, "shots_per_setting": 50}
    repeated, parity = (
        make(lambda: ghz(4), espovm.shadow, **options),
        qml.prod(*map(qml.X, range(4))),
    )
    assert coverage([repeated().purified(parity) for _ in range(100)], 1) >= 0.95


def test_mitigation_undoes_the_noise_of_the_measurement():
    shadow = collect(lambda: ghz(2), 2, shots=40_000, block_size=1, simulate_noise=STRONG)
    estimate = shadow.purified(qml.X(0) @ qml.X(1), mitigate=STRONG)
    assert_close(estimate, 1, most=0.01)
    assert float(estimate.unmitigated) == float(shadow.purified(qml.X(0) @ qml.X(1)))
    assert estimate.unmitigated.interval(1 - 1e-6)[1] < 0.95


@pytest.mark.slow
def test_the_error_of_the_controls_is_in_the_error_bar():
    options = {"block_size": 1, "simulate_noise": NOISE}
    shadow = make(
        noisy, lambda: espovm.shadow(mitigate=True), "default.mixed", 4, 30_000, **options
    )()
    estimate = shadow.purified(OPERATOR, mitigate=True)
    assert_close(estimate, exact(OPERATOR))
    assert 0 < estimate._sources._calibration_variance() < float(estimate.stderr) ** 2


def test_the_gradient_in_the_observable_is_the_purified_value_of_each_term():
    shadow, vector = shadows(3000)(), random_state(4, 3)
    terms = [qml.Y(0) @ qml.X(2), qml.I(0), qml.Z(1), qml.Projector(vector, range(4))]
    weights = torch.tensor([0.5, 2.0, 0.0, -1.0], dtype=torch.float64, requires_grad=True)
    estimate = shadow.purified(qml.dot(weights, terms))
    estimate.value.backward()
    each = np.array(shadow.purified(terms), float)
    assert weights.grad.numpy() == pytest.approx(each)
    assert float(estimate) == pytest.approx(weights.detach().numpy() @ each)


@pytest.mark.parametrize(
    ("shadow", "message"),
    [
        (lambda: collect(noisy, 4, device="default.mixed", ensemble="real"), "real shadow"),
        (
            lambda: make(lambda: None, lambda: espovm.shadow(tailor_to=qml.Z(0)), wires=4)(),
            "tailor",
        ),
        (lambda: collect(lambda: ghz(11), 11, shots=100), "11 qubits"),
        (lambda: espovm.Shadow.from_bases([[0], [1]], ["X", "Z"]), "3 or more settings"),
    ],
)
def test_a_shadow_that_cannot_answer_refuses(shadow, message):
    with pytest.raises(ValueError, match=message):
        shadow().purified(qml.Z(0))


def test_too_few_settings_warn_and_leave_the_interval_open():
    with pytest.warns(espovm.UnderSampledWarning, match="too few for the purified value"):
        estimate = collect(lambda: ghz(8), 8, shots=60, block_size=1).purified(qml.Z(0))
    assert estimate.interval() == (-np.inf, np.inf)
