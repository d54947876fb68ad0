import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.devices import NoisyDevice
from tests.qnodes import assert_calibrated, assert_close, collect, ghz, load_state, make
from tests.reference import random_state

NOISE = espovm.MeasurementNoise(0.02, 0.05, readout=[(0.01, 0.06)] * 5)
TARGETS = {"ghz": espovm.targets.ghz(5), "w": espovm.targets.w(5), "random": random_state(5, 0)}


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["all-to-all", "line", "gadget"])
@pytest.mark.parametrize("ensemble", ["auto", "clifford"])
@pytest.mark.parametrize("name", TARGETS)
def test_the_measurements_noise_goes_and_the_preparations_stays(name, ensemble, layout):
    target = TARGETS[name]
    vector, other = target.vector() if name != "random" else target, random_state(5, 1)
    other -= np.vdot(vector, other) * vector
    state = np.sqrt(0.8) * vector + np.sqrt(0.2) * other / np.linalg.norm(other)
    circuit = make(
        load_state(state),
        lambda: (espovm.fidelity(target), espovm.fidelity(target, mitigate=NOISE)),
        wires=5,
        shots=40_000,
        ensemble=ensemble,
        layout=layout,
        simulate_noise=NOISE,
    )
    circuit()
    plain, mitigated = circuit.estimates
    assert plain.value < 0.8 - 10 * plain.stderr
    assert_close(mitigated, 0.8, most=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("shots_per_setting", [1, 40])
def test_the_mitigated_error_bar_matches_the_spread(shots_per_setting):
    target = TARGETS["w"]
    circuit = make(
        load_state(target.vector()),
        lambda: espovm.fidelity(target, mitigate=NOISE),
        wires=5,
        simulate_noise=NOISE,
        shots_per_setting=shots_per_setting,
    )
    assert_calibrated([(circuit(), circuit.estimates)[1] for _ in range(200)], 1)


def test_observables_are_mitigated_in_blocks():
    observable = qml.Z(0) @ qml.Z(3) + qml.prod(*map(qml.X, range(5)))
    shadow = collect(lambda: ghz(5), 5, shots=100_000, block_size=3, simulate_noise=NOISE)
    assert shadow.expval(observable).value < 1.7
    assert_close(shadow.expval(observable, mitigate=NOISE), 2)


@pytest.mark.slow
@pytest.mark.parametrize("shots_per_setting", [1, 3])
def test_a_rare_word_gets_its_share_of_a_calibrations_error(shots_per_setting):
    fitted = espovm.calibrate(NoisyDevice(6), shots=2000, circuits=20, layout="line", seed=0)
    rates = espovm.MeasurementNoise(readout=fitted.readout)
    noise = espovm.MeasurementNoise(readout=[(0.02, 0.06)] * 6)
    word, options = qml.prod(*map(qml.X, range(6))), {"simulate_noise": noise, "shots": 60_000}

    def relative_error(shadow):
        both, own = (shadow.expval(word, mitigate=model) for model in (fitted, rates))
        return float((both.stderr / float(both)) ** 2 - (own.stderr / float(own)) ** 2) ** 0.5

    # One fixed setting reads the word in every shot, and a random one once in 729 times.
    fixed = make(lambda: ghz(6), lambda: espovm.shadow(tailor_to=word), **options)()
    options |= {"block_size": 1, "shots_per_setting": shots_per_setting}
    circuit = make(lambda: ghz(6), espovm.shadow, **options)
    for _ in range(3):
        assert relative_error(circuit()) == pytest.approx(relative_error(fixed), rel=0.1)


@pytest.mark.slow
def test_fifty_qubits_are_mitigated_without_a_vector():
    noise, target = espovm.MeasurementNoise(0.001, readout=0.002), espovm.targets.ghz(50)
    shadow = collect(
        lambda: ghz(50), 50, device="default.clifford", shots=20_000, simulate_noise=noise
    )
    assert shadow.fidelity(target).value < 0.8
    assert_close(shadow.fidelity(target, mitigate=noise), 1, most=0.02)


def test_damping_that_is_too_strong_to_invert_warns():
    noise = espovm.MeasurementNoise(0.5)
    shadow = collect(lambda: ghz(6), 6, simulate_noise=noise)
    with pytest.warns(espovm.UnderSampledWarning, match="too strongly to invert"):
        low, high = shadow.fidelity(espovm.targets.ghz(6), mitigate=noise).interval()
    assert low < 1 < high
