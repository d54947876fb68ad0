"""Sums over all settings and outcomes, which leave no statistical error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pl_espovm._circuits import LAYOUTS, layout_on
from pl_espovm._circuits.channel import ModelledChannel
from pl_espovm._quantities import dense_target
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._schemes.choose import scheme_for
from pl_espovm._schemes.prediction import score_variances
from pl_espovm._schemes.scheme import Goal
from pl_espovm._states.dense_state import DenseState
from tests import reference
from tests.quantities import cases
from tests.schemes.ensembles import KINDS, ensemble_of, kind_of, network_of, spreads

ONE_BLOCK = [ensemble for ensemble in cases.ENSEMBLES if ensemble.one_block]


@pytest.fixture(params=["transform", "one pass"])
def _path(request, monkeypatch):
    """Take each way of scoring in turn, which otherwise the sizes would choose."""
    by_transform = request.param == "transform"
    monkeypatch.setattr(dense_target, "transform_pays", lambda *_: by_transform)
    monkeypatch.setattr(SparseTarget, "_transform_beats_pairs", by_transform)
    if not by_transform:
        monkeypatch.setattr(PauliSum, "_lookup", None)


def variance(chances, values):
    return (chances * values**2).sum() - (chances * values).sum() ** 2


@pytest.mark.slow
@pytest.mark.usefixtures("_path")
@pytest.mark.parametrize("ensemble", cases.ENSEMBLES, ids=cases.name)
def test_the_mean_score_is_the_true_value(ensemble):
    rho = reference.random_mixed(ensemble.num_qubits, 0)
    chances = reference.probabilities(reference.every_setting(ensemble)[0], rho)
    for quantity, matrix in cases.every_quantity(ensemble):
        for control in (False, True):
            found = cases.mean_estimate(quantity, Inverse(ensemble), chances, np.diag(rho), control)
            assert found == pytest.approx(np.trace(rho @ matrix), abs=1e-10)


@pytest.mark.parametrize("kind", ["complex", "real"])
def test_one_block_scores_are_the_papers(kind):
    ensemble, settings = ensemble_of(kind, 3, 3), reference.draw(kind, 3, 20)
    for quantity, matrix in cases.every_quantity(ensemble):
        rest = matrix - np.diag(np.diag(matrix))
        expected = (8 if kind == "complex" else 4) * reference.probabilities(settings, rest)
        found = reference.all_scores(quantity, settings, Inverse(ensemble))
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("ensemble", cases.ENSEMBLES, ids=cases.name)
def test_only_a_real_ensemble_declines_and_one_real_block_takes_all_that_is_real(ensemble):
    n = ensemble.num_qubits
    for quantity, matrix in [*cases.all_targets(n), *cases.all_observables(n)]:
        seen = np.isfinite(spreads(quantity, ensemble)[0])
        if kind_of(ensemble) != "real":
            assert seen
        elif ensemble.one_block:
            assert seen == quantity.is_real == (np.abs(matrix.imag).max() < 1e-12)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_what_a_quantity_says_of_itself(n):
    rho = reference.random_mixed(n, 0)
    for quantity, matrix in [*cases.all_targets(n), *cases.all_observables(n)]:
        diagonal, (low, high) = np.diag(matrix).real, quantity.diagonal_range
        assert_allclose(quantity.diagonal(np.arange(2**n)[:, None]), diagonal, atol=1e-10)
        assert low - 1e-10 <= diagonal.min() <= diagonal.max() <= high + 1e-10
        assert quantity.trace_mean == pytest.approx(diagonal.mean(), abs=1e-10)
        traceless = matrix - quantity.trace_mean * np.eye(2**n)
        assert quantity.traceless_norm >= np.linalg.norm(traceless) ** 2 - 1e-10
        exact = quantity.expectation(DenseState.from_density_matrix(rho))
        assert exact == pytest.approx(np.trace(rho @ matrix), abs=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("_path")
@pytest.mark.parametrize("ensemble", ONE_BLOCK + cases.ENSEMBLES[-3::2], ids=cases.name)
@pytest.mark.parametrize("noisy", [False, True])
def test_own_scores_are_the_targets_noiseless_mean_scores(ensemble, noisy):
    n, (settings, weights) = ensemble.num_qubits, reference.every_setting(ensemble)
    layout = network_of("line", n, ensemble.block_size)
    channel = ModelledChannel.of(layout, reference.random_rates(n, 0), range(n)) if noisy else None
    circuits = reference.unitaries(settings)
    for target, matrix in cases.visible(cases.all_targets(n), ensemble):
        chances = np.einsum("kpx,kpx->kp", circuits @ matrix, circuits.conj()).real
        scores = reference.all_scores(target, settings, Inverse(ensemble))
        own = target.table(settings, Inverse(ensemble, channel), control=True).own_scores
        assert_allclose(own, (chances * scores).sum(axis=1), atol=1e-10)
        assert ensemble.score(target, None).own_mean == pytest.approx(weights @ own, abs=1e-10)


@pytest.mark.parametrize("ensemble", ONE_BLOCK, ids=cases.name)
def test_a_targets_predicted_variance_is_exact_for_its_mixtures_with_noise(ensemble):
    n, (settings, weights) = ensemble.num_qubits, reference.every_setting(ensemble)
    share, fidelities = 0.25 * (not ensemble.has_h), np.linspace(0, 1, 21)
    circuits, name = reference.unitaries(settings), kind_of(ensemble)
    layout = layout_on(tuple(range(n)), "all-to-all")
    scheme = scheme_for(Goal(layout, [], True, ensemble=name, z_fraction=share or None))
    for target, matrix in cases.visible(cases.all_targets(n), ensemble):
        scores = reference.all_scores(target, settings, Inverse(ensemble))
        own = np.einsum("kpx,kpx->kp", circuits @ matrix, circuits.conj()).real
        diagonal = np.diag(matrix).real * (not ensemble.has_h)
        random = [
            variance(weights[:, None] * (f * own + (1 - f) / 2**n), scores) for f in fidelities
        ]
        basis = [variance(f * diagonal + (1 - f) / 2**n, diagonal) for f in fidelities]
        for score, exact in zip(scheme.scores(target), [random, basis], strict=False):
            assert_allclose(score_variances(score, fidelities), exact, atol=1e-10)
        total = np.array(random) / (1 - share) + np.array(basis) / 0.25
        assert scheme.variance(target) == pytest.approx(total.max(), abs=1e-10)
        assert scheme.variance(target, None, 1.0) == pytest.approx(total[-1], abs=1e-10)


@pytest.mark.parametrize("ensemble", cases.ENSEMBLES, ids=cases.name)
def test_on_the_mixed_state_a_predicted_spread_is_a_bound_and_exact_for_pauli_sums(ensemble):
    n, (settings, weights) = ensemble.num_qubits, reference.every_setting(ensemble)
    for quantity, matrix in cases.every_quantity(ensemble):
        scores = reference.all_scores(quantity, settings, Inverse(ensemble))
        exact = (
            variance(weights[:, None] / 2**n, scores),
            np.diag(matrix).var() * (not ensemble.has_h),
        )
        predicted = np.square(spreads(quantity, ensemble))
        assert (predicted >= np.array(exact) - 1e-10).all()
        if quantity.is_sum:
            assert_allclose(predicted, exact, atol=1e-10)


MITIGATED = [
    (ensemble, name)
    for ensemble in cases.ENSEMBLES
    if ensemble.num_qubits == 3 or ensemble.one_block
    for name in ("all-to-all", "line")
    if ensemble.block_size > 1 or name == "line"
]


@pytest.mark.slow
@pytest.mark.parametrize(("ensemble", "name"), MITIGATED, ids=str)
def test_mitigation_removes_all_bias(ensemble, name, monkeypatch):
    n = ensemble.num_qubits
    rho, rates = reference.random_mixed(n, 0), reference.random_rates(n, 0)
    layout, settings = (
        network_of(name, n, ensemble.block_size),
        reference.every_setting(ensemble)[0],
    )
    chances = reference.noisy_probabilities(layout, settings, rho, rates)
    diagonal = reference.misread(np.diag(rho).real, rates.readout)
    inverse, biases = Inverse(ensemble, ModelledChannel.of(layout, rates, range(n))), []
    for quantity, matrix in cases.every_quantity(ensemble):
        true = np.trace(rho @ matrix)
        biases.append(
            abs(cases.mean_estimate(quantity, Inverse(ensemble), chances, diagonal) - true)
        )
        for by_transform in (False, True):
            monkeypatch.setattr(SparseTarget, "_transform_beats_pairs", by_transform)
            found = cases.mean_estimate(quantity, inverse, chances, diagonal)
            assert found == pytest.approx(true, abs=1e-10)
    assert max(biases) > 0.01


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_mitigation_removes_the_bias_of_each_basis_with_long_range_edges(kind, name):
    # Four wires have too many settings to list, but the Z gates alone must average the bias out.
    ensemble, layout = ensemble_of(kind, 4, 4), network_of(name, 4, 4)
    rho, rates = reference.random_mixed(4, 0), reference.random_rates(4, 0)
    h, matrix = (part[0] for part in reference.draw(kind, 4, 1).matrices())
    h[:2], matrix[[0, 2, 1, 3], [2, 0, 3, 1]] = 0, 1
    settings = reference.with_every_z(h, matrix)
    noisy = reference.noisy_probabilities(layout, settings, rho, rates)
    clean = reference.probabilities(settings, rho)
    inverse = Inverse(ensemble, ModelledChannel.of(layout, rates, range(4)))
    for quantity, _ in cases.every_quantity(ensemble):
        found = (noisy * reference.all_scores(quantity, settings, inverse)).sum() / 16
        expected = (clean * reference.all_scores(quantity, settings, Inverse(ensemble))).sum() / 16
        assert found == pytest.approx(expected, abs=1e-10)
