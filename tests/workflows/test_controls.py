"""Jobs that calibrate themselves, through the public names."""

import copy
import pickle
from functools import partial
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pl_espovm as espovm
from tests.chips import DensityChip, StimChip
from tests.devices import NoisyDevice
from tests.qnodes import (
    assert_calibrated,
    assert_close,
    asymmetric,
    coverage,
    ghz,
    load_state,
    make,
    state_of,
)

NOISE = espovm.MeasurementNoise(0.02, readout=[(0.01, 0.05)] * 4, crosstalk=0.02)
STATE = state_of(asymmetric, 4)
ENERGY = qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0) @ qml.X(2) - qml.Y(1) + 0.7 * qml.Z(2) @ qml.Z(3)
EXACT = np.vdot(STATE, qml.matrix(ENERGY, range(4)) @ STATE).real
controlled_shadow = partial(espovm.shadow, mitigate=True)


def on_chip(chip, circuit, *args):
    experiment = espovm.plan(circuit)(*args)
    return experiment.from_counts(chip.run(experiment), "left")


@pytest.mark.parametrize("layout", ["all-to-all", "line", "gadget"])
@pytest.mark.parametrize("ensemble", ["complex", "clifford", "tailored"])
def test_simulated_noise_is_found_and_undone(ensemble, layout):
    def measure():
        return espovm.fidelity(STATE, mitigate=True), espovm.expval(ENERGY, mitigate=True)

    options = {"ensemble": ensemble, "layout": layout, "shots_per_setting": 50}
    circuit = make(asymmetric, measure, wires=4, shots=150_000, simulate_noise=NOISE, **options)
    circuit()
    fidelity, energy = circuit.estimates
    assert_close(fidelity, 1, most=0.04)
    assert_close(energy, EXACT, most=0.15)
    assert float(fidelity.unmitigated) < 0.85


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["all-to-all", "line", "gadget"])
@pytest.mark.parametrize("ensemble", ["real", "clifford", "tailored"])
def test_the_controls_of_a_perfect_device_read_nothing_wrong(ensemble, layout):
    target = espovm.targets.w(4)
    measure = partial(espovm.fidelity, target, mitigate=True)
    options = {"ensemble": ensemble, "layout": layout, "sampler": "circuits"}
    prepare = partial(qml.StatePrep, target.vector(), range(4))
    circuit = make(prepare, measure, shots=3000, shots_per_setting=30, **options)
    circuit()
    assert float(circuit.estimates) == pytest.approx(float(circuit.estimates.unmitigated), abs=1e-6)
    assert_close(circuit.estimates, 1)


@pytest.mark.parametrize("tailor_to", [None, ENERGY, STATE])
def test_a_shadow_undoes_crosstalk_in_every_answer(tailor_to):
    measure = partial(controlled_shadow, tailor_to=tailor_to)
    options = {"simulate_noise": NOISE, "shots_per_setting": 20, "ensemble": "auto"}
    shadow = make(asymmetric, measure, wires=4, shots=200_000, **options)()
    if tailor_to is not STATE:
        assert_close(shadow.expval(ENERGY, mitigate=True), EXACT, most=0.05)
    if tailor_to is not ENERGY:
        target = torch.tensor(STATE, requires_grad=True)
        estimate = shadow.fidelity(target, mitigate=True)
        assert_close(estimate, 1, most=0.03)
        assert float(estimate.unmitigated) == float(shadow.fidelity(target))


@pytest.mark.parametrize("options", [{}, {"block_size": 1}], ids=["one block", "local"])
@pytest.mark.parametrize("each", [1, 30])
def test_subsystems_are_mended_of_crosstalk_within_them_and_across_their_edge(options, each):
    noise = espovm.MeasurementNoise(readout=0.01, crosstalk=0.06)
    options = {"simulate_noise": noise, "shots_per_setting": each, **options}
    shadow = make(lambda: ghz(2), espovm.shadow, wires=3, shots=60_000, **options)()
    purity = shadow.purity([0, 1], mitigate=noise)
    assert_close(purity, 1, most=0.05)
    assert float(purity.unmitigated) == float(shadow.purity([0, 1])) < 0.85
    assert_close(shadow.purity([2], mitigate=noise), 1, most=0.05)


@pytest.mark.slow
def test_wrong_starts_stay_in_the_state_on_the_fast_path():
    noise = espovm.MeasurementNoise(0.003, readout=0.012, crosstalk=0.003, start=0.012)
    measure = partial(espovm.fidelity, espovm.targets.ghz(50), mitigate=True)
    options = {"ensemble": "tailored", "layout": "line", "simulate_noise": noise}
    circuit = make(lambda: ghz(50), measure, "default.clifford", 50, 100_000, **options)
    circuit()
    assert_close(circuit.estimates, 0.988**50, most=0.035)


@pytest.mark.slow
def test_a_chip_that_breaks_the_model_gets_one_job_and_no_false_claim():
    chip = StimChip(start=0.012, crosstalk=0.003, asymmetry=0.6, drift=0.2, shape="jump", seed=1)
    measure = partial(espovm.fidelity, espovm.targets.ghz(50), mitigate=True)
    with chip.online() as device:
        options = {"ensemble": "tailored", "layout": "line"}
        circuit = make(lambda: ghz(50), measure, device, shots=120_000, **options)
        planned = espovm.plan(circuit, as_called=True)()
        circuit()
    (job,) = chip.jobs
    assert [shots for _, shots, _ in job] == planned.shots
    assert sum(planned.shots) == 120_000
    assert_close(circuit.estimates, chip.fidelity(), most=0.04)
    assert circuit.estimates.interval()[0] < 0.5
    # Each fifth of the job has its share of the controls, which prepare nothing.
    is_control = np.array([program.preparation != job[0][0].preparation for program, _, _ in job])
    shares = [len(set(part.tolist())) for part in np.array_split(is_control, 5)]
    assert shares == [2] * 5


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", ["complex", "tailored"])
def test_coherent_errors_decay_and_noisy_pulses_are_undone(ensemble):
    chip = DensityChip(4, "all-to-all", rotation=0.1, depolarizing=0.01, start=0.01, seed=1)
    measure = partial(espovm.fidelity, STATE, mitigate=True)
    circuit = make(asymmetric, measure, wires=4, shots=200_000, ensemble=ensemble)
    estimates = [on_chip(chip, circuit).fidelity(STATE, mitigate=True) for _ in range(6)]
    assert_close(sum(estimates) / 6, chip.fidelity(STATE), sigmas=3, most=0.01)
    assert float(estimates[0].unmitigated) < chip.fidelity(STATE) - 0.08


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["expval", "fidelity"])
def test_first_pulses_that_turn_too_far_leave_no_bias(kind):
    """Nothing can be put before them, and they move a state off the target to first order."""
    chip = DensityChip(3, "all-to-all", phase=0, decay=0, overrotation=0.03, seed=1)
    target = espovm.targets.w(3)
    asked, matrix = target, np.outer(target.vector(), target.vector())
    if kind == "expval":
        matrix = qml.matrix(asked := qml.Z(0) + qml.Z(1) + qml.Z(2))

    def prepare():
        qml.StatePrep(target.vector(), range(3))
        for wire in range(3):
            qml.RX(0.5, wire)

    measure = partial(getattr(espovm, kind), asked, mitigate=True)
    circuit = make(prepare, measure, wires=3, shots=1_000_000, ensemble="tailored")
    found = getattr(on_chip(chip, circuit), kind)(asked, mitigate=True)
    assert_close(found, np.vdot(matrix, chip.state()).real, most=0.01)


def test_the_error_bar_of_many_shots_a_setting_holds_the_noise_of_the_controls():
    """Only a few shots of each setting are scored to find it, and counts come sorted."""
    target, stderrs = espovm.targets.w(4), []
    measure = partial(controlled_shadow, tailor_to=target)
    calibration = espovm.calibrate(NoisyDevice(4), shots=4000, circuits=40, seed=1, progress=False)
    for each in (20, 2000):
        options = {"shots": 100 * each, "shots_per_setting": each}
        shadow = make(load_state(target.vector()), measure, wires=4, **options)()
        copy_of_rates = espovm.MeasurementNoise(calibration.two_qubit, None, calibration.readout)
        own, known = (shadow.fidelity(target, mitigate=m) for m in (calibration, copy_of_rates))
        stderrs.append(float(own.stderr**2 - known.stderr**2) ** 0.5)
    assert stderrs[1] == pytest.approx(stderrs[0], rel=0.2)


@pytest.mark.slow
def test_the_draws_that_undo_a_stars_faults_do_not_pass_for_doubt_about_them():
    """The bar also holds the bound on the starts, and half of the controls' noise once more."""
    target, noise = espovm.targets.w(10), espovm.MeasurementNoise(0.005, readout=0.015)
    measure = partial(espovm.fidelity, target, mitigate=True)
    options = {"simulate_noise": noise, "ensemble": "tailored", "layout": "line"}
    circuit = make(load_state(target.vector()), measure, wires=10, shots=[20_000] * 4, **options)
    circuit()
    for estimate in circuit.estimates:
        assert_close(estimate, 1, most=0.035)


@pytest.mark.slow
def test_the_error_bar_matches_the_spread_over_repeats():
    measure = partial(espovm.fidelity, espovm.targets.ghz(4), mitigate=True)
    options = {"simulate_noise": NOISE, "ensemble": "tailored", "shots_per_setting": 20}
    circuit = make(lambda: ghz(4), measure, wires=4, shots=[3000] * 150, **options)
    circuit()
    assert_calibrated(circuit.estimates, 1, slack=2)
    assert coverage(circuit.estimates, 1) > 0.93


@pytest.mark.slow
def test_faults_that_the_model_lacks_widen_the_interval():
    """In a tenth of the shots, each bit is misread with a further chance of 20%."""
    chip, rng = StimChip(12, gates=0, pulses=0, seed=1), np.random.default_rng(0)
    target = espovm.targets.graph(list(pairwise(range(12))))

    def prepare():
        for wire in range(12):
            qml.H(wire)
        for pair in pairwise(range(12)):
            qml.CZ(pair)

    measure = partial(espovm.fidelity, target, mitigate=True)
    options = {"ensemble": "tailored", "layout": "line"}
    experiment = espovm.plan(make(prepare, measure, wires=12, shots=400_000, **options))()
    bits = chip.run(experiment)
    burst = [b ^ (rng.random(b.shape) < 0.2) & (rng.random((len(b), 1)) < 0.1) for b in bits]
    usual, found = (
        experiment.from_counts(own, "left").fidelity(target, mitigate=True) for own in (bits, burst)
    )
    low, high = found.interval()
    assert low < 1 < high
    assert found.stderr > 5 * usual.stderr


def test_one_wire_is_read_with_a_neighbour_or_else_its_start_is_in_doubt():
    noise = espovm.MeasurementNoise(readout=0.05)
    measure = partial(espovm.expval, qml.Z(0), mitigate=True)
    found = []
    for wires in (2, 1):
        circuit = make(lambda: None, measure, wires=wires, shots=100_000, simulate_noise=noise)
        circuit()
        found.append(circuit.estimates)
    assert_close(found[0], 1, most=0.01)
    low, high = found[1].interval()
    assert low < 0.9 < 1 < high


def test_a_gradient_shares_one_set_of_controls_between_its_shifts():
    def prepare(angles):
        qml.RY(angles[0], 0)
        qml.RY(angles[1], 1)

    measure = partial(espovm.fidelity, [1, 0, 0, 0], mitigate=True)
    noise = espovm.MeasurementNoise(readout=0.1)
    circuit = make(prepare, measure, wires=2, shots=90_000, simulate_noise=noise)
    angles = torch.tensor([1.0, 0.0], requires_grad=True)
    exact, slopes = -np.sin(1.0) / 2, espovm.gradient(circuit)(angles)
    assert_close(slopes[0], exact, most=0.01)
    circuit(angles).backward()
    assert abs(angles.grad[0] - exact) < 5 * slopes.stderr[0]
    with pytest.raises(ValueError, match="gradient keeps no unmitigated"):
        _ = (2 * slopes).unmitigated
    planned = espovm.plan(make(prepare, measure, wires=2, shots=90_000, sampler="circuits"))(angles)
    assert planned.cost(per_shot=1, gradient=True) == pytest.approx(4 * 60_000 + 30_000, rel=0.01)


def test_a_gradient_keeps_its_controls_within_its_budget():
    measure = partial(espovm.expval, qml.Z(0) + qml.X(1), mitigate=True)
    device = qml.device("lightning.qubit", wires=2)
    options = {"gradient_shots": 8000, "sampler": "circuits", "shots_per_setting": 50}
    circuit = make(lambda x: qml.RY(x, 0), measure, device, **options)
    with qml.Tracker(device) as tracker:
        slope = espovm.gradient(circuit)(torch.tensor(1.0, requires_grad=True))
    assert tracker.totals["shots"] <= 8000
    assert_close(slope, -np.sin(1.0))


def test_the_unmitigated_value_follows_arithmetic_lists_and_copies():
    def measure():
        return espovm.expval([qml.Z(0) @ qml.Z(1), qml.Z(2) @ qml.Z(3)], mitigate=True)

    circuit = make(lambda: ghz(4), measure, wires=4, simulate_noise=NOISE)
    circuit()
    first, second = circuit.estimates
    plain = circuit.estimates.unmitigated
    assert float(plain[0]) < float(first)
    assert float((first * second).unmitigated) == float(plain[0] * plain[1])
    assert float(copy.deepcopy(first).unmitigated) == float(plain[0])
    assert float(pickle.loads(pickle.dumps(second)).unmitigated) == float(plain[1])
    assert plain[0].unmitigated is plain[0]


def test_a_monitor_mitigates_and_counts_the_controls():
    targets = {"ghz": espovm.targets.ghz(4)}
    measure = partial(controlled_shadow, tailor_to=targets)
    collect = make(lambda: ghz(4), measure, wires=4, shots=60_000, simulate_noise=NOISE)
    monitor = espovm.Monitor(collect, targets, mitigate=True)
    assert_close(monitor.step()["ghz"], 1, most=0.02)
    assert monitor.shots == 60_000
    assert 0.88 < monitor.lower_bound("ghz") < 1
    with pytest.raises(ValueError, match=r"Return espovm.shadow\(mitigate=True\)"):
        espovm.Monitor(make(lambda: None, espovm.shadow, wires=4), targets, mitigate=True).step()


def test_shadows_pool_their_controls_and_keep_them_in_a_file(tmp_path):
    options = {"shots": 20_000, "simulate_noise": NOISE, "shots_per_setting": 20}
    collect = make(asymmetric, controlled_shadow, wires=4, **options)
    first, whole = collect(), sum(collect() for _ in range(4))
    estimate = whole.fidelity(STATE, mitigate=True)
    assert_close(estimate, 1, most=0.75 * float(first.fidelity(STATE, mitigate=True).stderr))
    whole.save(tmp_path / "whole")
    again = espovm.load(tmp_path / "whole").fidelity(STATE, mitigate=True)
    assert again.interval() == estimate.interval()
    plain = make(asymmetric, espovm.shadow, wires=4)()
    with pytest.raises(ValueError, match="different mitigate="):
        _ = first + plain
    with pytest.raises(ValueError, match="this shadow has no controls"):
        plain.fidelity(STATE, mitigate=True)


def test_a_checkpoint_gives_the_same_number_for_no_further_shot(tmp_path):
    found, measure = [], partial(espovm.fidelity, espovm.targets.ghz(2), mitigate=True)
    for _ in range(2):
        device = NoisyDevice(2)
        options = {"checkpoint": tmp_path, "shots_per_setting": 40, "seed": None}
        with qml.Tracker(device) as tracker:
            found.append(float(make(lambda: ghz(2), measure, device, **options)()))
    assert found[0] == found[1]
    assert not tracker.totals


def test_too_few_shots_are_refused_before_any_is_spent():
    device = qml.device("lightning.qubit", wires=2)
    circuit = make(lambda: None, controlled_shadow, device, shots=500, sampler="circuits")
    with (
        qml.Tracker(device) as tracker,
        pytest.raises(ValueError, match=r"shots is 500.*least 720"),
    ):
        circuit()
    assert not tracker.totals


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.integers(1, 5),
    st.integers(720, 10**6),
    st.sampled_from(["auto", "clifford", "tailored"]),
    st.sampled_from(["all-to-all", "line"]),
    st.booleans(),
)
def test_a_plan_spends_exactly_its_shots_in_few_circuits(n, shots, ensemble, layout, sums):
    def measure():
        if sums:
            return espovm.expval(qml.sum(*(qml.X(k) + qml.Z(k) for k in range(n))), mitigate=True)
        return espovm.fidelity(espovm.targets.w(n), mitigate=True)

    options = {"ensemble": ensemble, "layout": layout, "sampler": "circuits"}
    planned = espovm.plan(make(lambda: None, measure, wires=n, shots=shots, **options))()
    assert sum(planned.shots) == shots
    assert len(planned.shots) <= 1000
    assert "controls" in str(planned)


def checked_ghz():
    """A GHZ state whose wire 2 is flipped a quarter of the time, which a parity check finds."""
    ghz(3)
    qml.RY(np.pi / 3, 2)
    qml.CNOT([1, 3])
    qml.CNOT([2, 3])
    qml.measure(3, postselect=0)


@pytest.mark.parametrize("mitigate", [False, True])
def test_a_post_selected_run_is_planned_saved_and_keeps_its_rate(mitigate, tmp_path):
    target = espovm.targets.ghz(3)
    measure = partial(espovm.shadow, range(3), tailor_to=target, mitigate=mitigate)
    circuit = make(checked_ghz, measure, wires=4, shots=6000, shots_per_setting=100)
    espovm.plan(circuit)().save(tmp_path / "plan")
    experiment = espovm.load(tmp_path / "plan")
    counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1), cache=False)
    experiment.from_counts(counts, "left").save(tmp_path / "shadow")
    assert "measure q[3] -> c[3];" in experiment.to_qasm()[0]
    for shadow in (espovm.load(tmp_path / "shadow"), circuit(), circuit() + circuit()):
        assert abs(shadow.pass_rate - 0.75) < 5 * (0.75 * 0.25 / 4000) ** 0.5
        assert float(shadow.fidelity(target, mitigate=mitigate)) == pytest.approx(1)
