"""Registers too wide to enumerate: one kind of quantity against another, and closed forms."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import stim
from numpy.testing import assert_allclose

from pl_espovm import targets
from pl_espovm._circuits import layout_on
from pl_espovm._circuits.channel import ModelledChannel
from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.packing import pack
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._inputs.observables import as_observable
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._quantities.quantity import corrected_vector
from pl_espovm._schemes.allowances import Shortfall
from pl_espovm._schemes.choose import scheme_for
from pl_espovm._schemes.scheme import Goal
from pl_espovm._states.stabilizer_state import StabilizerState
from tests import reference
from tests.quantities import cases
from tests.schemes.ensembles import KINDS, ensemble_of, network_of, readout_signs, spreads


def ghz_state(n, noise=""):
    gates = "\n".join(f"CX 0 {wire}" for wire in range(1, n))
    return StabilizerState(stim.Circuit(f"H 0\n{gates}\n{noise}"), n)


def shortfall_of(quantity, ensemble, num_settings, wires):
    return ensemble.score(quantity, None).shortfall(num_settings, wires)


def sparse_ghz(n):
    return targets.sparse({"0" * n: 0.5**0.5, "1" * n: 0.5**0.5})


def channel_of(name, n, noise, block_size=None):
    layout = network_of(name, n, block_size or n)
    return ModelledChannel.of(layout, noise._rates(tuple(range(n))), range(n))


@pytest.mark.parametrize("n", [8, 64, 70])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mitigated", [False, True])
def test_every_form_of_a_target_gives_the_same_scores(mitigated, kind, n):
    forms = [sparse_ghz(n)] + ([as_target(sparse_ghz(n).vector())] if n < 10 else [])
    channel = channel_of("line", n, MeasurementNoise(1e-4, readout=0.01)) if mitigated else None
    inverse, settings = (
        Inverse(ensemble_of(kind, n, n), channel),
        reference.draw(kind, n, 30, 0, n, 2),
    )
    outcomes = ghz_state(n, "Z_ERROR(0.3) 0").sample(settings, 0)
    expected = targets.ghz(n).table(settings, inverse, control=True)
    assert np.ptp(expected.scores(outcomes)) > 0.9
    for form in forms:
        found = form.table(settings, inverse, control=True)
        assert_allclose(found.scores(outcomes), expected.scores(outcomes), atol=1e-10)
        assert_allclose(found.own_scores, expected.own_scores, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["all-to-all", "line"])
def test_mitigation_keeps_the_noise_of_a_wide_preparation(name):
    n, shots, rng = 70, 3000, np.random.default_rng(0)
    channel = channel_of(name, n, MeasurementNoise(2e-4, readout=[(0.001, 0.004)] * n))
    ensemble, state, target = (
        ensemble_of("real", n, n),
        ghz_state(n, "Z_ERROR(0.2) 0"),
        targets.ghz(n),
    )
    settings = ensemble.draw(rng, np.arange(shots + 1))
    snapshots = Snapshots(settings, state.sample(settings, 1))
    basis = state.sample(Settings.computational(n, shots), 2)
    channel.strike(snapshots, rng)
    channel.misread(basis, rng)

    def sigmas_off(inverse):
        scores = target.table(settings, inverse).scores(snapshots.outcomes)
        scores += target.diagonal(basis, readout_signs(inverse))
        return (scores.mean() - 0.8) / (scores.std() / shots**0.5)

    assert abs(sigmas_off(Inverse(ensemble, channel))) < 5
    assert sigmas_off(Inverse(ensemble)) < -5


def test_mitigated_scores_stay_finite_at_the_largest_size():
    n = 1000
    channel = channel_of("all-to-all", n, MeasurementNoise(readout=0.02), block_size=1)
    settings = reference.draw("real", n, 12)
    settings.words[:, 48:] = 0  # Without edges, the layout needs no slots for them.
    outcomes, ensemble = ghz_state(n).sample(settings, 0), ensemble_of("real", n, n)
    scores = targets.ghz(n).table(settings, Inverse(ensemble, channel)).scores(outcomes)
    assert_allclose(scores, np.full(12, 0.5 / 0.96**n))


@pytest.mark.parametrize("n", [20, 70])
def test_wide_diagonals_undo_readout_errors(n):
    readout = np.zeros((n, 2))
    readout[[0, 1, -1]] = reference.random_rates(3, 0).readout
    channel = ModelledChannel.of(
        network_of("line", n, 1), Rates(np.zeros((n, n)), readout), range(n)
    )
    bits = np.zeros((8, n), np.uint8)
    bits[:, [0, 1, -1]] = reference.all_bits(3)
    paulis = 0.5 * qml.Z(0) @ qml.Z(n - 1) - qml.Z(1) + qml.X(2) + 2 * qml.I(0)
    checks = [f"{'I' * k}X{'I' * (n - k - 1)}" for k in range(2, n - 1)]
    checks += [f"-Z{'I' * (n - 2)}Z", f"X{'I' * (n - 2)}X", f"IZ{'I' * (n - 2)}"]
    first, second, last = reference.all_bits(3).T
    for quantity, scale, expected in [
        (as_observable(paulis, range(n)), 1, 0.5 * (-1) ** (first + last) - (-1) ** second + 2),
        (targets.w(n), n, first + second + last == 1),
        (targets.ghz(n), 2, first + second + last == 0),
        (targets.stabilizer(checks), 2.0 ** (n - 2), (first != last) & (second == 0)),
    ]:
        assert_allclose(scale * quantity.diagonal(pack(bits)), 1.0 * expected, atol=1e-10)
        corrected = scale * quantity.diagonal(pack(bits), channel.unbiased_signs())
        found = reference.misread(np.eye(8), readout[[0, 1, -1]]).T @ corrected
        assert_allclose(found, 1.0 * expected, atol=1e-10)


def test_the_adjoint_correction_recovers_a_histogram():
    rates, chances = reference.random_rates(3, 0), np.abs(reference.random_state(3, 0)) ** 2
    signs = ModelledChannel.of(network_of("line", 3, 3), rates, range(3)).unbiased_signs()
    found = corrected_vector(reference.misread(chances, rates.readout), signs, adjoint=True)
    assert_allclose(found, chances, atol=1e-12)


def test_a_wide_pauli_sum_is_estimated_in_blocks():
    n, shots = 70, 20_000
    observable = as_observable(qml.Z(0) @ qml.Z(69) + 2 * qml.Z(5) @ qml.Z(6) + qml.X(3), range(n))
    ensemble = ensemble_of("complex", n, 2, 0.5)
    settings = ensemble.draw(np.random.default_rng(0), np.arange(shots + 1))
    outcomes = ghz_state(n, "X_ERROR(0.25) 69").sample(settings, 1)
    scores = observable.table(settings, Inverse(ensemble)).scores(outcomes)
    assert abs(scores.mean() - 2.5) < 5 * scores.std() / shots**0.5


def test_quantities_survive_pickling_and_name_a_chunk_size():
    ensemble, settings = ensemble_of("complex", 3, 3), reference.draw("complex", 3, 5)
    noisy = Inverse(ensemble, channel_of("line", 3, MeasurementNoise(0.1)))
    for quantity, _ in cases.every_quantity(ensemble):
        for inverse in (Inverse(ensemble), noisy, Inverse(ensemble_of("complex", 3, 1, 0.3))):
            score = inverse.stratum.score(quantity, inverse.channel)
            assert min(score.chunk_size(1e9, control) for control in (False, True)) >= 1
        expected = reference.all_scores(quantity, settings, noisy)
        copy, inverse = pickle.loads(pickle.dumps((quantity, noisy)))
        assert np.array_equal(reference.all_scores(copy, settings, inverse), expected)


def test_a_word_that_is_never_seen_warns_and_counts_in_full():
    observable = as_observable(3 * qml.prod(*map(qml.X, range(12))), range(12))
    shortfall = shortfall_of(observable, ensemble_of("complex", 12, 12), 2000, "abcdefghijkl")
    assert shortfall.added == pytest.approx(9)
    assert "Xk Xl is expected 0.49 times in 2,000 settings on 12 wires" in shortfall.warning
    assert (
        shortfall_of(observable, ensemble_of("complex", 12, 12), 50_000, range(12)) == Shortfall()
    )


def test_a_rare_local_word_names_the_block_size_that_helps():
    projector = qml.Projector([0] * 12, range(12))
    for observable in (qml.X(0), qml.X(0) + projector):
        shortfall = shortfall_of(
            as_observable(observable, range(12)), ensemble_of("complex", 12, 12), 100, range(12)
        )
        assert shortfall.warning.endswith("Use block_size=1, or qml.expval.")


def test_rare_words_do_not_warn_if_they_are_small_or_many():
    ensemble = ensemble_of("complex", 6, 1, 1 / 3)
    small = as_observable(qml.X(0) + 1e-4 * qml.prod(*map(qml.X, range(6))), range(6))
    assert shortfall_of(small, ensemble, 1000, range(6)) == Shortfall(
        pytest.approx(1e-8 * 729 / 1000)
    )
    many = as_observable(qml.Hermitian(reference.random_hermitian(6, 0), range(6)), range(6))
    ensemble = ensemble_of("complex", 6, 6)
    floor = pytest.approx(spreads(many, ensemble)[0] ** 2 / 100)
    assert shortfall_of(many, ensemble, 100, range(6)) == Shortfall(floor=floor)


def test_a_fidelity_in_small_blocks_warns_and_is_limited():
    shortfall = shortfall_of(targets.ghz(12), ensemble_of("complex", 12, 1, 1 / 3), 100, range(12))
    assert "100 settings in blocks of 1 are too few for a fidelity" in shortfall.warning
    with pytest.raises(ValueError, match="scored on several blocks has 21 qubits"):
        targets.ghz(21).check_inverse(Inverse(ensemble_of("complex", 21, 1, 1 / 3)))


def test_a_large_sparse_target_has_no_control_variate_and_no_mitigation():
    target, ensemble = targets.dicke(100, 2), ensemble_of("real", 100, 100)
    assert ensemble.score(target, None).own_mean is None
    with pytest.raises(ValueError, match="a mitigated sparse target has 4,950 amplitudes"):
        target.check_inverse(Inverse(ensemble, channel_of("line", 100, MeasurementNoise(0.1), 1)))


def test_a_sample_that_is_needed_but_not_taken_has_infinite_variance():
    scheme = scheme_for(Goal(layout_on((0, 1), "all-to-all"), [], True, z_fraction=0.0))
    assert scheme.variance(as_observable(qml.X(0), range(2))) == 4
    assert scheme.variance(as_observable(qml.X(0) + qml.Z(1), range(2))) == np.inf
