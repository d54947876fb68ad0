"""Error bars and intervals, against the spread over repeats."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from pl_espovm._estimation.moments import Moments
from pl_espovm._results.estimate import Estimate
from tests.qnodes import assert_calibrated, assert_close, collect, coverage, ghz, load_state, make
from tests.reference import random_state

RING = [(wire, (wire + 1) % 8) for wire in range(8)]
TARGETS = {
    "ghz": espovm.targets.ghz(8),
    "w": espovm.targets.w(8),
    "ring": espovm.targets.graph(RING),
    "random": random_state(8, 1),
}


def vector(target):
    return target.vector() if hasattr(target, "vector") else target


def repeat(prepare, target, repeats, wires=8, control_variate=None, **options):
    def measure():
        return espovm.fidelity(target, control_variate=control_variate)

    circuit = make(prepare, measure, wires=wires, **options)
    return [(circuit(), circuit.estimates)[1] for _ in range(repeats)]


@pytest.mark.slow
@pytest.mark.parametrize(("ensemble", "paper"), [("complex", 2), ("real", 1)])
def test_the_papers_mean_squared_error_and_the_gain_of_the_default_split(ensemble, paper):
    state, target = random_state(8, 2), random_state(8, 3, real=ensemble == "real")
    exact, costs = abs(np.vdot(state, target)) ** 2, []
    for share in (0.5, "auto"):
        estimates = repeat(
            load_state(state), target, 1000, shots=1000, ensemble=ensemble, z_fraction=share
        )
        assert_calibrated(estimates, exact)
        assert 0.93 <= coverage(estimates, exact) <= 0.97
        costs.append(1000 * np.mean([float(e.stderr) ** 2 for e in estimates]))
    assert costs[0] == pytest.approx(paper, rel=0.1)
    assert costs[1] < 0.6 * costs[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("angle", [0.15, 1.0])
@pytest.mark.parametrize("settings", [30, 200])
def test_intervals_hold_with_many_shots_per_setting(name, angle, settings):
    target = vector(TARGETS[name])

    def prepare():
        qml.StatePrep(target, range(8))
        for wire in range(8):
            qml.Rot(angle, angle / 2, 0, wire)

    exact = make(prepare, lambda: espovm.fidelity(target), wires=8, shots=None)()
    estimates = repeat(prepare, TARGETS[name], 200, shots=100 * settings, shots_per_setting=100)
    assert coverage(estimates, exact) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / 200)
    assert_calibrated(estimates, exact, slack=4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ghz", "ring"])
def test_the_control_variate_removes_the_spread_between_settings(name):
    def prepare():
        if name == "ghz":
            ghz(8)
        else:
            [qml.Hadamard(wire) for wire in range(8)]
            [qml.CZ(edge) for edge in RING]
        for wire in range(8):
            qml.DepolarizingChannel(0.02, wire)

    circuit = make(prepare, espovm.shadow, "default.clifford", 8, 11_112, shots_per_setting=100)
    shadows = [circuit() for _ in range(200)]
    plain, controlled = (
        np.var([float(s.fidelity(TARGETS[name], control_variate=on)) for s in shadows])
        for on in (False, True)
    )
    assert plain > 30 * controlled


def test_settings_that_all_agree_by_chance_do_not_give_a_tiny_error_bar():
    # One real setting in eight holds half of this fidelity, so twenty often miss it.
    target = espovm.targets.graph([(0, 1), (1, 2)])
    options = {"wires": 3, "shots": 2000, "shots_per_setting": 100, "control_variate": False}
    estimates = repeat(load_state(target.vector()), target, 100, **options)
    assert min(map(float, estimates)) == pytest.approx(0.625)
    for estimate in estimates:
        assert_close(estimate, 1, most=1)


def test_a_median_of_means_has_an_honest_error_bar():
    state = random_state(4, 0)
    circuit = make(load_state(state), espovm.shadow, wires=4, shots=2000)
    shadows = [circuit() for _ in range(300)]
    estimates = [shadow.fidelity(state, groups=5) for shadow in shadows]
    assert_calibrated(estimates, 1, slack=1.2)
    assert float(estimates[0]) != float(shadows[0].fidelity(state))


def test_intervals_of_one_call_hold_together():
    shadow = collect(lambda: ghz(3), 3)
    target = espovm.targets.ghz(3)
    together = shadow.fidelity({"a": target, "b": random_state(3, 0)})
    assert together["a"].interval(0.9) == pytest.approx(shadow.fidelity(target).interval(0.95))


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [
        (0.98213, 0.0114, "0.982 ± 0.011"),
        (1.0312, 0.5, "1.03 ± 0.50"),
        (-1234.5, 230, "-1234 ± 230"),
        (-1e-5, 0.01, "0.000 ± 0.010"),
        (0.5, np.nan, "0.5 ± nan"),
    ],
)
def test_an_estimate_prints_rounded_to_its_error_bar(mean, stderr, text):
    assert str(Estimate(Moments(mean, stderr**2))) == text


def test_a_confidence_in_percent_is_refused():
    with pytest.raises(ValueError, match="confidence is 95"):
        Estimate(Moments(1, 1)).interval(95)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_a_median_of_small_skewed_groups_still_covers():
    word = qml.prod(*map(qml.X, range(4)))
    circuit = make(
        load_state(np.full(16, 0.25)), espovm.shadow, wires=4, shots=2000, shots_per_setting=10
    )
    estimates = [circuit().expval(word, groups=20) for _ in range(300)]
    assert np.mean([float(e) for e in estimates]) < 0.7
    assert coverage(estimates, 1) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / 300)


def test_a_median_far_from_the_mean_warns():
    shadow = collect(lambda: qml.RX(0.4, 0), 1, shots=10_000, z_fraction=0.9)
    with pytest.warns(espovm.UnderSampledWarning, match="Lower groups"):
        assert_close(shadow.fidelity([1, 0], groups=1000), np.cos(0.2) ** 2)
