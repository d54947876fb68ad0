"""``simulate_noise=MeasurementNoise(start=...)`` flips wires before the preparation."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from pl_espovm._runs import wrong_starts
from tests.chips import DensityChip
from tests.qnodes import assert_close, asymmetric, ghz, make, state_of

VECTORS = ["default.qubit", "lightning.qubit"]
TENSOR = pytest.param("default.tensor", "auto", marks=pytest.mark.slow)
WAYS = [
    *((name, "auto") for name in [*VECTORS, "default.mixed", "default.clifford"]),
    TENSOR,
    ("default.mixed", "circuits"),
    ("default.clifford", "circuits"),
]
NOT_CLIFFORD = [*((name, "auto") for name in VECTORS), TENSOR, ("default.mixed", "circuits")]


def started(prepare, measure, name, wires, start, sampler="auto", **options):
    device = qml.device(name, wires=wires, method="mps") if name == "default.tensor" else name
    if sampler == "circuits":
        options = {"shots_per_setting": 200, **options}
    noise = espovm.MeasurementNoise(start=start)
    return make(prepare, measure, device, wires, simulate_noise=noise, sampler=sampler, **options)


def read_strings(prepare, read, *how, **options):
    """The share of each bit string on the wires ``read``."""
    circuit = started(
        prepare, lambda: espovm.shadow(wires=read), *how, block_size=1, shots=6000, **options
    )
    shadow = circuit()
    strings = ["".join(bits) for bits in product("01", repeat=len(read))]
    return {string: shadow.expval(qml.Projector([*map(int, string)], read)) for string in strings}


def assert_shares(found, expected):
    for string, estimate in found.items():
        assert_close(estimate, expected.get(string, 0))


def fidelity_of(circuit, *args):
    circuit(*args)
    return circuit.estimates


@pytest.mark.parametrize("name", [*VECTORS, "default.mixed", "default.clifford"])
def test_a_start_that_never_fails_changes_no_bit(name):
    def bits(start):
        return started(lambda: ghz(3), espovm.shadow, name, 3, start, shots=200)().bits

    plain = make(lambda: ghz(3), espovm.shadow, name, 3, shots=200)().bits
    assert np.array_equal(bits(0), plain)
    assert np.array_equal(bits({1: 0.0}), plain)
    assert not np.array_equal(bits(0.2), plain)


@pytest.mark.parametrize("name", [*VECTORS, "default.mixed", "default.clifford"])
def test_every_shot_carries_the_flip_of_an_unmeasured_wire_through_the_gates(name):
    def fan_out():
        qml.CNOT(["source", "a"])
        qml.CNOT(["a", "b"])

    def measure():
        return espovm.expval(qml.Z("a") @ qml.Z("b")), espovm.expval(qml.Z("b"))

    circuit = started(fan_out, measure, name, None, {"source": 0.3})
    circuit()
    parity, single = circuit.estimates
    assert float(parity) == pytest.approx(1, abs=1e-9)
    assert_close(single, 0.4)


@pytest.mark.parametrize("name", VECTORS)
def test_each_distinct_pattern_is_simulated_once(name):
    device = qml.device(name, wires=4)
    with qml.Tracker(device) as tracker:
        started(lambda: ghz(4), espovm.shadow, device, 4, {0: 0.5, 2: 0.5})()
    assert (tracker.totals["simulations"], tracker.totals["shots"]) == (4, 4000)


@pytest.mark.parametrize(("name", "sampler"), WAYS)
def test_the_target_is_reached_only_if_all_wires_start_well(name, sampler):
    def measure():
        return espovm.fidelity(espovm.targets.ghz(3))

    start = {0: 0.1, 1: 0.2, 2: 0.05}
    options = {"ensemble": "tailored", "shots_per_setting": 20}
    circuit = started(lambda: ghz(3), measure, name, 3, start, sampler, **options)
    assert_close(fidelity_of(circuit), 0.9 * 0.8 * 0.95, most=0.03)


@pytest.mark.parametrize(
    "options",
    [{"ensemble": "complex"}, {"ensemble": "tailored"}, {"block_size": 2, "shots_per_setting": 7}],
)
def test_a_state_that_is_not_clifford_is_the_mixture_over_patterns(options):
    target, exact = state_of(asymmetric, 4, 1.6), 0
    for bits in product([0, 1], repeat=4):
        state = state_of(lambda bits=bits: (qml.BasisState(bits, range(4)), asymmetric()), 4)
        exact += np.prod(np.where(bits, 0.15, 0.85)) * abs(np.vdot(target, state)) ** 2
    circuit = started(
        asymmetric, lambda: espovm.fidelity(target), VECTORS[1], 4, 0.15, shots=20_000, **options
    )
    assert_close(fidelity_of(circuit), exact, most=0.04)


@pytest.mark.slow
def test_shots_of_one_setting_start_independently():
    def run(seed):
        how = "lightning.qubit", 1, 0.25
        circuit = started(lambda: None, lambda: espovm.expval(qml.Z(0)), *how, shots=100, seed=seed)
        return float(circuit())

    values = np.array([run(seed) for seed in range(200)])
    squares = (values - 0.5) ** 2
    assert abs(squares.mean() - 0.75 / 100) < 5 * squares.std() / np.sqrt(len(values))


@pytest.mark.parametrize(("name", "sampler"), WAYS)
@pytest.mark.parametrize("load", [(qml.BasisState, [1, 0]), (qml.StatePrep, [0, 0, 1, 0])])
def test_a_state_that_is_loaded_first_is_flipped_after_that(name, sampler, load):
    def prepare():
        load[0](np.array(load[1]), [0, 1])
        qml.CNOT([0, 1])

    found = read_strings(prepare, [0, 1], name, 2, {0: 0.3}, sampler, shots_per_setting=20)
    assert_shares(found, {"11": 0.7, "00": 0.3})


@pytest.mark.parametrize(("name", "sampler"), WAYS)
def test_feed_forward_sees_a_wrong_start_and_a_reset_mends_it(name, sampler):
    def prepare():
        qml.cond(qml.measure(0, reset=True), qml.X)(1)

    found = read_strings(prepare, [0, 1], name, 3, {0: 0.3}, sampler, shots_per_setting=20)
    assert_shares(found, {"00": 0.7, "01": 0.3})


@pytest.mark.parametrize(("name", "sampler"), WAYS)
def test_a_parity_check_drops_the_patterns_that_it_sees(name, sampler):
    def prepare():
        qml.CNOT([0, 2])
        qml.CNOT([1, 2])
        qml.measure(2, postselect=0)

    def measure():
        return espovm.expval(qml.Z(0)), espovm.shadow(wires=[0, 1])

    circuit = started(prepare, measure, name, 3, {0: 0.3, 1: 0.4}, sampler)
    _, shadow = circuit()
    passing = 0.7 * 0.6 + 0.3 * 0.4
    assert abs(shadow.num_shots - 4000 * passing) < 5 * np.sqrt(4000 * passing * (1 - passing))
    assert_close(circuit.estimates[0], (0.7 * 0.6 - 0.3 * 0.4) / passing, most=0.09)


def test_a_post_selection_may_pass_by_wrong_starts_alone_or_never():
    def prepare():
        qml.CNOT([0, 1])
        qml.measure(0, postselect=1)

    def run(start):
        return started(prepare, lambda: espovm.expval(qml.Z(1)), VECTORS[1], 2, start)()

    assert run({0: 0.2}) == pytest.approx(-1)
    with pytest.raises(ValueError, match="passed the post-selection"):
        run({1: 0.2})


@pytest.mark.parametrize(("name", "sampler"), NOT_CLIFFORD)
def test_a_gradient_is_that_of_the_noisy_state(name, sampler):
    def prepare(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])

    angle = torch.tensor(1.0, requires_grad=True)
    circuit = started(prepare, lambda: espovm.expval(qml.Z(1)), name, 2, 0.1, sampler)
    circuit(angle).backward()
    # Each of the two shifts has a variance of at most 1/4000, and a weight of a half.
    assert abs(angle.grad + 0.8**2 * np.sin(1.0)) < 5 * np.sqrt(0.5 / 4000)


def test_trained_amplitudes_are_flipped_after_loading_in_the_gradient_too():
    def prepare(angle):
        first = 0.6 * torch.stack([angle.cos(), angle.sin()])
        qml.StatePrep(torch.cat([first, torch.tensor([0.48, 0.64], dtype=first.dtype)]), [0, 1])

    def measure():
        return espovm.expval(qml.Z(0) @ qml.Z(1))

    angle = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    started(prepare, measure, "default.qubit", 2, {0: 0.3}, shots=40_000)(angle).backward()
    # The squared weights of the shifts add up to less than 1.
    assert abs(angle.grad + 0.4 * 0.72 * np.sin(1.4)) < 5 * np.sqrt(1 / 40_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "shots"), [("default.clifford", 50, 20_000), ("lightning.qubit", 16, 5000)]
)
def test_mitigation_leaves_wrong_starts_in_a_wide_state(name, n, shots):
    noise = espovm.MeasurementNoise(0.005, readout=0.005, start=0.012)

    def measure():
        return espovm.fidelity(espovm.targets.ghz(n), mitigate=noise)

    options = {"simulate_noise": noise, "layout": "line", "ensemble": "tailored", "shots": shots}
    circuit = make(lambda: ghz(n), measure, name, n, **options)
    assert_close(fidelity_of(circuit), 0.988**n, most=0.015)


def test_a_checkpoint_tells_one_start_from_another(tmp_path):
    def run(start):
        how = "default.mixed", 1, start, "circuits"
        return started(lambda: None, lambda: espovm.expval(qml.Z(0)), *how, checkpoint=tmp_path)

    assert_close(fidelity_of(run(0.1)), 0.8)
    assert_close(fidelity_of(run(0.4)), 0.2)


def test_a_transform_that_leaves_the_flips_alone_adds_its_own_noise():
    device = qml.device("default.mixed", wires=1, seed=1)
    device = qml.noise.insert(device, qml.BitFlip, 0.1, position="end")
    circuit = started(lambda: qml.Z(0), lambda: espovm.expval(qml.Z(0)), device, 1, 0.2)
    assert_close(fidelity_of(circuit), 0.8 * 0.6, most=0.03)


@pytest.mark.parametrize(
    ("name", "transformed", "start", "message"),
    [
        ("default.qubit", False, 0.1, "start is 0.1 on wire 0, but default.qubit takes no channel"),
        pytest.param("qiskit.aer", False, 0.1, "takes no channel", marks=pytest.mark.slow),
        ("lightning.qubit", False, 0.1, "takes no channel"),
        ("default.mixed", True, 0.1, "would take that flip for a gate"),
        ("default.mixed", False, {"a": 0.1}, r"start names the wires \['a'\]"),
    ],
)
def test_what_cannot_be_simulated_is_refused_before_any_shot(name, transformed, start, message):
    device = qml.device(name, wires=2)
    device = qml.noise.insert(device, qml.PhaseFlip, 0.1) if transformed else device
    circuit = started(lambda: ghz(2), espovm.shadow, device, 2, start, "circuits")
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=message):
        circuit()
    assert not tracker.totals


def test_too_many_patterns_are_refused_before_any_simulation():
    device, shots = qml.device("lightning.qubit", wires=20), 2 * wrong_starts.MAX_PATTERNS
    circuit = started(lambda: ghz(20), espovm.shadow, device, 20, 0.5, shots=shots)
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match="limit of 16,384"):
        circuit()
    assert not tracker.totals


@pytest.mark.slow
def test_a_chip_is_sent_no_job_that_would_drop_the_wrong_starts():
    chip = DensityChip(2)
    with chip.online() as device, pytest.raises(ValueError, match="takes no channel"):
        started(lambda: ghz(2), espovm.shadow, device, 2, 0.1)()
    assert not chip.jobs
