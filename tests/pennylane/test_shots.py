"""Seeds, shot vectors and repeated settings, on the fast path and on circuits."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import assert_calibrated, asymmetric, basis, ghz, state_of


@pytest.mark.parametrize("qnode", [{"cache": True}, {"cache": {}}, {"max_diff": 2}])
def test_a_cache_never_repeats_snapshots(make, qnode):
    target = state_of(asymmetric, 4)
    circuit = make(asymmetric, lambda: espovm.fidelity(target), wires=4, shots=50, qnode=qnode)
    assert circuit() != circuit()


@pytest.mark.parametrize("seed", [lambda: 0, lambda: np.random.default_rng(0)])
def test_a_seed_fixes_the_sequence_of_calls(make, seed):
    target = state_of(asymmetric, 4)
    a, b = (
        make(asymmetric, lambda: espovm.fidelity(target), wires=4, shots=50, seed=seed())
        for _ in range(2)
    )
    first = [a(), a()]
    assert first == [b(), b()]
    assert first[0] != first[1]


def test_shot_vectors(make):
    def measure():
        return espovm.shadow(), espovm.fidelity(basis("00")), qml.sample(wires=0)

    results = make(lambda: None, measure, wires=2, shots=(500, 1000))()
    assert [(s.num_shots, f, len(x)) for s, f, x in results] == [(500, 1, 500), (1000, 1, 1000)]


@pytest.mark.slow
@pytest.mark.parametrize("control_variate", [False, True])
def test_error_bars_with_repeated_settings(make, control_variate):
    target = espovm.targets.ghz(6)
    circuit = make(
        lambda: (qml.RY(0.4, 2), ghz(6)),
        lambda: espovm.fidelity(target, control_variate=control_variate),
        wires=6,
        shots=20_000,
        shots_per_setting=100,
        ensemble="complex",
    )
    repeats = 400 if make.keywords["sampler"] == "auto" else 30
    estimates = [(circuit(), circuit.estimates)[1] for _ in range(repeats)]
    assert_calibrated(estimates, np.cos(0.2) ** 2)


def test_one_setting_has_no_error_bar(make):
    target = espovm.targets.graph([(0, 1)])
    circuit = make(lambda: ghz(2), lambda: espovm.fidelity(target), wires=2, shots_per_setting=4000)
    with pytest.warns(espovm.UnderSampledWarning, match="1 random setting"):
        circuit()
    assert circuit.estimates.stderr.isnan()
