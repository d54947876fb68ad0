import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.hamiltonians import dense_sum
from tests.qnodes import load_state, make
from tests.reference import random_state

TARGETS = {
    "ghz": espovm.targets.ghz(6).vector(),
    "w": espovm.targets.w(6).vector(),
    "graph": espovm.targets.graph([(k, k + 1) for k in range(5)]).vector(),
    "random": random_state(6, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_the_count_is_enough_and_a_third_of_it_is_not(name):
    target = TARGETS[name]
    shots = espovm.shots_needed(target, 0.02)
    # A perfect GHZ state has no variance in the real ensemble, so the states here are imperfect.
    other = random_state(6, 1) - np.vdot(target, random_state(6, 1)) * target
    state = np.sqrt(0.8) * target + np.sqrt(0.2) * other / np.linalg.norm(other)

    def share_within(shots):
        circuit = make(load_state(state), lambda: espovm.fidelity(target), wires=6, shots=shots)
        return np.mean([abs(circuit() - 0.8) < 0.02 for _ in range(300)])

    assert share_within(shots) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / 300)
    assert share_within(shots // 3) < 0.93


def test_the_count_for_a_pauli_word_is_that_of_a_coin():
    assert espovm.shots_needed(2 * qml.Z(0), 0.01) == pytest.approx(
        (2 * 1.96 / 0.01) ** 2, rel=1e-3
    )


def test_the_count_does_not_grow_with_the_register():
    counts = [espovm.shots_needed(espovm.targets.ghz(n), 0.02) for n in (10, 100, 1000)]
    assert max(counts) < 1.01 * min(counts)


def test_the_papers_guarantee():
    shots = espovm.shots_needed(
        espovm.targets.w(50), 0.1, 0.99, ensemble="complex", worst_case=True
    )
    assert shots.groups == np.ceil(2 * np.log(2 / 0.01))
    assert shots == pytest.approx(2 * shots.groups * 34 * 15 / 0.1**2, rel=1e-3)


@pytest.mark.parametrize("bad", [{"error": 0}, {"confidence": 95}, {"fidelity": 2}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        espovm.shots_needed([1, 0], **{"error": 0.1, **bad})


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"shots_per_setting": 200}, {"ensemble": "tailored"}])
def test_the_count_for_a_sum_is_right_for_the_circuits_that_run(options):
    state, operator = random_state(4, 2), dense_sum()
    truth = np.vdot(state, qml.matrix(operator, range(4)) @ state).real
    shots = espovm.shots_needed(operator, 0.04, **options)
    # Noise that is not undone rules out gates, as hardware does.
    options = {"simulate_noise": espovm.MeasurementNoise(), "wires": 4, "shots": shots, **options}
    calls = (
        make(load_state(state), lambda: espovm.expval(operator), seed=k, **options)
        for k in range(60)
    )
    ratio = np.mean([(float(call()) - truth) ** 2 for call in calls]) / (0.04 / 1.96) ** 2
    assert abs(np.log(ratio)) < 5 * np.sqrt(2 / 60)


@pytest.mark.parametrize(
    ("n", "rates"),
    [
        (30, {"two_qubit": 1, "readout": 0.5}),
        (30, {"readout": 0.4999999}),
    ],
)
def test_noise_that_leaves_no_signal_is_refused(n, rates):
    with pytest.raises(ValueError, match="no number of shots is enough"):
        espovm.shots_needed(espovm.targets.w(n), 0.01, mitigate=espovm.MeasurementNoise(**rates))


def test_a_rate_at_its_maximum_costs_nothing_where_it_is_not_met():
    noise = espovm.MeasurementNoise(two_qubit=1)
    assert espovm.shots_needed(qml.Z(0) @ qml.Z(1), 0.01, mitigate=noise) == 38_415


def ground_state(operator):
    values, vectors = np.linalg.eigh(qml.matrix(operator, range(4)))
    return values[0], vectors[:, 0]


def test_an_expected_state_gives_a_word_the_variance_of_its_coin():
    state = np.kron([1, 0], [0.9**0.5, 0.1**0.5])
    shots = espovm.shots_needed(2 * qml.Z(1), 0.01, expected=state)
    assert shots == pytest.approx(0.36 * (2 * 1.96 / 0.01) ** 2, rel=0.03)


def test_words_that_go_together_need_more_shots_than_on_a_random_state():
    total = qml.sum(*(qml.Z(k) for k in range(30)))
    shots = espovm.shots_needed(total, 1, expected=espovm.targets.ghz(30))
    assert 1 <= shots / (30 * 1.96) ** 2 < 1.15
    # A W state has a sharp value, and leaves only the allowance for outcomes never seen.
    assert espovm.shots_needed(total, 1, expected=espovm.targets.w(30)) < 200


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, espovm.MeasurementNoise(two_qubit=0.01, readout=0.03)])
@pytest.mark.parametrize("given", ["state", "estimate"])
def test_first_calls_reach_the_error_with_the_shots_that_are_expected(given, noise):
    operator, repeats = dense_sum(), 40
    truth, state = ground_state(operator)

    def first_call(shots, seed):
        call = make(
            load_state(state),
            lambda: espovm.expval(operator, mitigate=noise),
            wires=4,
            shots=shots,
            seed=seed,
            simulate_noise=noise or espovm.MeasurementNoise(),
        )
        call()
        return call.estimates

    expected = state if given == "state" else first_call(4000, repeats)
    shots = espovm.shots_needed(operator, 0.015, expected=expected, mitigate=noise)
    estimates, allowed = [first_call(shots, k) for k in range(repeats)], (0.015 / 1.96) ** 2
    assert 0.5 < np.mean([float(e.stderr) ** 2 for e in estimates]) / allowed < 1.02
    squares = [(float(e) - truth) ** 2 for e in estimates]
    assert np.mean(squares) / allowed < 1 + 5 * np.sqrt(2 / repeats)


def test_earlier_estimates_are_matched_with_their_sums():
    sums = {"small": qml.X(0), "large": 3 * qml.X(1)}
    call = make(lambda: None, lambda: espovm.expval(list(sums.values())), wires=2)
    call()
    shots = espovm.shots_needed(list(sums.values()), 0.01, expected=call.estimates)
    assert shots == pytest.approx((3 * 2.241 / 0.01) ** 2, rel=0.06)
    named = dict(zip(sums, call.estimates, strict=True))
    assert espovm.shots_needed(sums, 0.01, expected=named) == shots
    with pytest.raises(ValueError, match="2 estimates, and 1 observables"):
        espovm.shots_needed(qml.X(0), 0.01, expected=call.estimates)


@pytest.mark.parametrize(
    ("asked", "options", "message"),
    [
        ([1, 0], {}, "sums of Pauli words"),
        (qml.X(0), {"worst_case": True}, "no worst_case"),
        (qml.X(0) @ qml.X(1), {}, "wire"),
        (qml.X(0), {"ensemble": "complex", "shots_per_setting": None}, "shots_per_setting is None"),
    ],
)
def test_an_expected_state_that_does_not_fit_is_refused(asked, options, message):
    with pytest.raises(ValueError, match=message):
        espovm.shots_needed(asked, 0.1, expected=[1, 0], **options)


def test_an_exact_value_says_nothing_of_shots():
    call = make(lambda: None, lambda: espovm.expval(qml.X(0)), wires=1, shots=None)
    call()
    with pytest.raises(ValueError, match="no estimate with shots"):
        espovm.shots_needed(qml.X(0), 0.1, expected=call.estimates)
