"""Stars and Pauli settings, by listing every setting and outcome of a few qubits."""

import collections

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

from pl_espovm import targets
from pl_espovm._core.frames import clifford_index
from pl_espovm._inputs.observables import as_observable
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._schemes.prediction import score_variances
from pl_espovm._schemes.stabilizer_settings import StabilizerScheme
from pl_espovm._schemes.star import StarScheme
from pl_espovm._states.dense_state import DenseState
from tests import reference
from tests.quantities.cases import all_targets
from tests.schemes import tailored

SIZES = [
    (n, layout) for n in (1, 2, 3) for layout in tailored.LAYOUTS if n == 3 or layout != "graph"
]


def cases(n, layout="line"):
    """Yield every tailored scheme of every target, with the target and its projector."""
    for target, matrix in all_targets(n):
        schemes = [
            s
            for kind in (StabilizerScheme, StarScheme)
            for s in tailored.offers(kind, target, layout)
        ]
        assert schemes
        yield from ((scheme, target, matrix) for scheme in schemes)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_mean_score_is_the_fidelity_of_a_mixed_state(n):
    rho = reference.random_mixed(n, 0)
    for scheme, target, matrix in cases(n):
        found = list(tailored.distributions(scheme, rho))
        for control in (False, True):
            mean, _ = tailored.moments(scheme, target, found, control=control)
            assert mean == pytest.approx(np.trace(rho @ matrix).real, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "layout"), SIZES)
def test_mitigation_removes_all_bias_of_the_real_gates(n, layout):
    rho, rates, biases = reference.random_mixed(n, 0), reference.random_rates(n, 0), []
    for scheme, target, matrix in cases(n, layout):
        found, true = list(tailored.distributions(scheme, rho, rates)), np.trace(rho @ matrix).real
        assert tailored.moments(scheme, target, found, rates)[0] == pytest.approx(true, abs=1e-10)
        biases.append(abs(tailored.moments(scheme, target, found)[0] - true))
    assert max(biases) > 0.01


@pytest.mark.parametrize("n", [1, 2, 3])
def test_another_quantity_is_answered_without_bias_or_declined(n):
    rho, answered = reference.random_mixed(n, 1), collections.Counter()
    mix = qml.Projector([1] * n, range(n)) - 2 * qml.Projector(
        reference.random_state(n, 7), range(n)
    )
    others = [(as_observable(op, range(n)), qml.matrix(op, range(n))) for op in (mix, qml.X(0))]
    for scheme, _, _ in cases(n):
        found = list(tailored.distributions(scheme, rho))
        for quantity, matrix in [*all_targets(n), *others]:
            seen = all(np.isfinite(score.spread) for score in scheme.scores(quantity))
            answered[seen] += 1
            if seen:
                mean, _ = tailored.moments(scheme, quantity, found)
                assert mean == pytest.approx(np.trace(rho @ matrix).real, abs=1e-10)
    assert min(answered[True], answered[False]) > 20


@pytest.mark.parametrize("n", [1, 2, 3])
def test_predicted_variances_own_scores_and_least_scores_are_right(n):
    rates = reference.random_rates(n, 0)
    for scheme, target, matrix in cases(n):
        for fidelity in (0.0, 0.6, 1.0):
            rho = fidelity * matrix + (1 - fidelity) * np.eye(2**n) / 2**n
            found = list(tailored.distributions(scheme, rho))
            predicted = [score_variances(s, np.array([fidelity]))[0] for s in scheme.scores(target)]
            assert_allclose(predicted, tailored.moments(scheme, target, found)[1], atol=1e-10)
        (settings, chances), score = found[0], scheme.scores(target)[0]
        if score.spread:
            own = (chances * tailored.all_scores(score, settings)).sum(axis=1) * len(settings)
            assert_allclose(score.table(settings, True).own_scores, own, atol=1e-10)
            assert score.own_mean == pytest.approx(own.mean(), abs=1e-10)
        for noise in (None, rates):
            for score, (settings, _) in zip(scheme.scores(target, noise), found, strict=True):
                if score.spread:
                    assert (
                        tailored.all_scores(score, settings).min() >= score.extremes.least - 1e-10
                    )


def test_the_fast_scores_are_those_of_the_one_formula():
    for scheme, target, _ in cases(3):
        stratum = scheme.strata[0]
        settings, _ = tailored.every_setting(stratum)
        for rates in (None, reference.random_rates(3, 0)) * bool(len(settings)):
            score = scheme.scores(target, rates)[0]
            plain = Inverse(stratum, score.channel)
            snapshots = settings.with_shots(np.full(len(settings), 8))
            outcomes = np.tile(np.arange(8), len(settings))[:, None]
            expected = target.table(snapshots, plain).scores(outcomes)
            assert_allclose(tailored.all_scores(score, settings).ravel(), expected, atol=1e-10)


def test_draws_follow_the_listed_distribution():
    for scheme, _, _ in cases(3):
        stratum = scheme.strata[0]
        settings, chances = tailored.every_setting(stratum)
        if len(settings):
            drawn = stratum.draw(np.random.default_rng(0), np.arange(10_001))
            assert stratum.could_draw(drawn)
            counts = collections.Counter(row.tobytes() for row in drawn.words)
            expected = collections.Counter(row.tobytes() for row in settings.words)
            assert set(counts) <= set(expected)
            shares = np.array(list(expected.values())) * chances[0]
            reference.assert_distribution([counts[key] for key in expected], 10_000 * shares)


@pytest.mark.parametrize("n", [1, 3, 6])
def test_the_fast_path_samples_stars_as_their_circuits_would(n):
    (scheme,) = tailored.offers(StarScheme, as_target(reference.random_state(n, 0)))
    settings = scheme.strata[0].draw(np.random.default_rng(0), 5000 * np.arange(9))
    rho = reference.random_mixed(n, 0)
    outcomes = DenseState.from_density_matrix(rho).sample_stars(settings, 1)
    expected = 5000 * reference.probabilities(settings, rho)
    reference.assert_distribution(reference.histogram(settings, outcomes), expected)


def kappa(vector, frame):
    return len(vector) * (np.abs(reference.kron(frame) @ vector) ** 4).sum()


def test_the_frame_flattens_a_product_state_and_a_w_state():
    product = reference.kron([reference.random_state(1, seed) for seed in range(6)])
    (frame,) = as_target(product).flat_frames(False)
    assert kappa(product, frame) == pytest.approx(1, abs=1e-6)
    w = targets.w(8).amplitudes()
    for clifford_only in (False, True):
        frame = w.flat_frames(clifford_only)[0]
        assert w.in_frame(frame).is_real
        assert kappa(w.vector(), frame) <= 3 - 2 / 8 + 1e-9
    assert all(clifford_index(unitary) is not None for unitary in frame)


@pytest.mark.parametrize("n", [1, 2, 5, 7])
def test_a_stabilizer_state_is_known_by_its_amplitudes(n):
    for seed in range(6):
        target = targets.stabilizer(reference.random_clifford(n, seed).to_tableau())
        vector = np.exp(0.3j) * target.vector()
        found = as_target(vector).stabilizers()
        assert abs(np.vdot(found.vector(), vector)) == pytest.approx(1)
        vector[np.abs(vector).argmax()] *= np.exp(1e-4j)
        assert (as_target(vector).stabilizers() is None) == (np.count_nonzero(vector) > 1)
    assert targets.w(4).stabilizers() is None
    assert targets.sparse({"0" * 70: 0.5**0.5, "1" * 70: -(0.5**0.5)}).stabilizers().x_rank == 1
