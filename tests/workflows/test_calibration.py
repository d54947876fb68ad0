from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from qiskit import qasm2
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer_noise

import pl_espovm as espovm
from tests.chips import StimChip
from tests.devices import NoisyDevice
from tests.qnodes import assert_calibrated, assert_close, collect, ghz, load_state, make
from tests.reference import random_state

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "n"),
    [("all-to-all", 4), ("line", 4), ("gadget", 4), ("all-to-all", 12), ("line", 1)],
)
def test_the_true_rates_lie_within_the_reported_uncertainty(layout, n):
    rate = 0.12 / n
    calibration = espovm.calibrate(NoisyDevice(12, rate), range(n), 200_000, layout=layout, seed=1)
    for pair, found in calibration.two_qubit.items():
        assert abs(found - rate) < 5 * calibration.two_qubit_stderr[pair] < 0.1
    for wire, found in calibration.readout.items():
        assert np.all(
            abs(np.subtract(found, (0.02, 0.06))) < 5 * np.array(calibration.readout_stderr[wire])
        )
    assert "the model fits" in str(calibration)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "slack"), [(0.0, 1.5), (0.03, 3)])
def test_the_uncertainty_carries_into_the_error_bar(rate, slack):
    # The shadow is large and the calibration small, so nearly all the error is the calibration's.
    # Noisy gates could hide wrong starts, and the allowance for that shows in no spread.
    device, target = NoisyDevice(3, rate), espovm.targets.ghz(3)
    truth = espovm.MeasurementNoise(rate, readout=[(0.02, 0.06)] * 3)
    shadow = collect(lambda: ghz(3), 3, shots=100_000, shots_per_setting=100, simulate_noise=truth)
    fits = [espovm.calibrate(device, shots=4000, circuits=40, seed=seed) for seed in range(60)]
    estimates = [shadow.fidelity(target, mitigate=fit) for fit in fits]
    known = shadow.fidelity(target, mitigate=truth)
    assert estimates[0].stderr > 3 * known.stderr
    assert_calibrated(estimates, float(known), slack)


def test_a_wrong_model_is_reported():
    with pytest.warns(UserWarning, match="does not fit"):
        calibration = espovm.calibrate(NoisyDevice(4, crosstalk=0.05), seed=1)
    assert "does not fit" in str(calibration)


def test_it_is_saved_whole_and_serves_a_subset_of_its_wires(tmp_path):
    calibration = espovm.calibrate(NoisyDevice(["a", 1, 2]), shots=10_000, layout="line", seed=1)
    calibration.save(tmp_path / "c", metadata={"day": 3})
    loaded = espovm.load(tmp_path / "c")
    assert (str(loaded), loaded.metadata) == (str(calibration), {"day": 3})
    shadow = collect(lambda: None, [2, 1], layout="line")
    before, after = (shadow.fidelity([0.5] * 4, mitigate=c) for c in (calibration, loaded))
    assert before.interval() == after.interval()
    for wires, message in [(["a", 2], "no rate for the gate"), ([1, 5], r"wires \[5\]")]:
        with pytest.raises(ValueError, match=message):
            collect(lambda: None, wires).fidelity([0.5] * 4, mitigate=loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 100}, "shots is 100"),
        ({"wires": [7]}, r"\[7\]"),
        ({"layout": "gadget"}, "4 spare"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        espovm.calibrate(NoisyDevice(4), **options)


@pytest.mark.slow
def test_on_aer_most_of_the_bias_goes():
    model = aer_noise.NoiseModel(["cx", "cz", "h", "s", "z", "x", "u"])
    model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(0.03, 2), "cz")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.05, 0.95]])
    device = qml.device("qiskit.aer", wires=5, noise_model=model, seed_simulator=1)
    calibration = espovm.calibrate(device, shots=60_000, circuits=100, seed=1)
    for target in (
        espovm.targets.ghz(5).vector(),
        espovm.targets.w(5).vector(),
        random_state(5, 0),
    ):
        shadow = make(
            load_state(target), espovm.shadow, device, shots=50_000, shots_per_setting=500
        )()
        mitigated = shadow.fidelity(target, mitigate=calibration)
        assert_close(mitigated, 1)
        assert abs(mitigated.value - 1) < 0.2 * (1 - shadow.fidelity(target).value)


@pytest.mark.slow
def test_one_that_is_exported_and_run_by_qiskit_alone_is_as_good_as_a_live_one(tmp_path):
    model = aer_noise.NoiseModel(["cx", "h", "s", "sdg", "z", "x"])
    model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(0.03, 2), "cx")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.05, 0.95]])
    backend = AerSimulator(noise_model=model, seed_simulator=1)
    options = {"shots": 30_000, "circuits": 60, "layout": "line"}
    espovm.plan_calibration(3, **options, seed=1).save(tmp_path / "e", metadata={"day": 3})
    experiment = espovm.load(tmp_path / "e")
    assert experiment.shots == [500] * 60
    result = backend.run(list(map(qasm2.loads, experiment.to_qasm())), shots=500).result()
    offline = experiment.from_counts([{}, *result.get_counts()[1:]], "right")
    assert offline.metadata == {"day": 3}
    device = qml.device("qiskit.remote", wires=3, backend=backend)
    live = espovm.calibrate(device, **options, seed=2)
    plus = espovm.targets.graph([], range(3))
    shadow = make(
        lambda: [qml.H(wire) for wire in range(3)],
        espovm.shadow,
        device,
        shots=40_000,
        layout="line",
    )()
    assert shadow.fidelity(plus).value < 0.9
    first, second = (shadow.fidelity(plus, mitigate=noise) for noise in (offline, live))
    assert_close(first, 1, most=0.02)
    assert_close(second, 1, most=0.02)
    assert first.stderr == pytest.approx(second.stderr, rel=0.25)


def test_a_planned_calibration_needs_its_circuits():
    experiment = espovm.plan_calibration(1, shots=400, circuits=20)
    assert "a calibration" in str(experiment)
    with pytest.raises(ValueError, match="controls have no shots"):
        experiment.from_counts([{"0": 20}] + [{}] * 19, "left")


def test_it_tells_starts_from_readings_and_finds_crosstalk():
    chip = StimChip(6, start=0.02, crosstalk=0.01, asymmetry=0.5, seed=1)
    experiment = espovm.plan_calibration(6, 400_000, circuits=100, layout="line", seed=1)
    calibration = experiment.from_counts(chip.run(experiment), "left")
    reported = espovm.MeasurementNoise.from_backend(chip.backend, chip.qubits).readout
    for wire, found in calibration.readout.items():
        errors = 5 * np.array(calibration.readout_stderr[wire])
        assert np.all(abs(found - reported[wire] * np.array([0.5, 1.5])) < errors)
        assert errors.max() < 0.02
    assert np.mean([*calibration.start.values()]) == pytest.approx(0.02, abs=0.002)
    assert np.mean([*calibration.crosstalk.values()]) == pytest.approx(0.01, abs=0.001)
    assert all(text in str(calibration) for text in ("start 5", "crosstalk (4, 5)"))


def test_a_run_with_a_new_calibration_is_twirled_and_one_with_an_old_is_not():
    old = espovm.load(SAMPLES / "calibration_v2.espovm")
    new = espovm.calibrate(NoisyDevice(4), shots=4000, circuits=40, layout="line", seed=1)
    for calibration, twirled in [(old, False), (new, True)]:
        measure = partial(espovm.fidelity, np.eye(16)[0], mitigate=calibration)
        programs = espovm.plan(make(lambda: None, measure, wires=4, layout="line"))().to_qasm()
        assert (len(set(programs)) > 1) == twirled


def test_the_circuits_that_an_earlier_release_saved_give_its_calibration(tmp_path):
    """The counts are from a line of 3 wires, and the rates are those that release 0.2.0 fitted."""
    experiment = espovm.load(SAMPLES / "calibration_experiment_v2.espovm")
    experiment.save(tmp_path / "again")
    for each in (experiment, espovm.load(tmp_path / "again")):
        calibration = each.from_counts(SAMPLES / "calibration_counts_v2.json", "left")
        assert calibration.two_qubit[0, 1] == pytest.approx(0.057889976)
        assert calibration.readout_stderr[2][1] == pytest.approx(0.009264744)


@pytest.mark.slow
def test_rates_from_stars_do_not_vouch_for_equatorial_circuits():
    """The sample is of a line of 4 wires whose readings err 4% of the time, and its gates never."""
    calibration = espovm.load(SAMPLES / "calibration_v2.espovm")
    assert abs(calibration.readout[0][0] - 0.04) < 5 * calibration.readout_stderr[0][0] < 0.02
    stated = espovm.MeasurementNoise(calibration.two_qubit, readout=calibration.readout)
    for noise, chosen in [(calibration, "stars"), (stated, "real ensemble")]:
        measure = partial(espovm.fidelity, espovm.targets.w(4), mitigate=noise)
        circuit = make(lambda: None, measure, wires=4, ensemble="tailored", layout="line")
        assert chosen in str(espovm.plan(circuit)()).splitlines()[0]
