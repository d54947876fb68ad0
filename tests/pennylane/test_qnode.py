"""The decorated QNode among PennyLane's tools, and what it refuses."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.qnodes import assert_close, asymmetric, ghz, make, state_of

BELL = espovm.targets.ghz(2)


def bell(**options):
    return make(lambda: ghz(2), lambda: espovm.fidelity(BELL), wires=2, **options)


def test_draw_and_specs_show_the_preparation():
    circuit = bell()
    assert "Fidelity[ghz(2)]" in qml.draw(circuit)()
    assert qml.draw_mpl(circuit)()[1].patches
    assert qml.specs(circuit)().resources.gate_types == {"Hadamard": 1, "CNOT": 1}


def test_later_transforms_and_updates_keep_the_decorator():
    circuit = qml.map_wires(qml.transforms.cancel_inverses(bell(shots=10)), {0: 1, 1: 0})
    circuit = qml.set_shots(circuit.update(device=qml.device("default.qubit", wires=2)), 5000)
    circuit()
    assert_close(circuit.estimates, 1, most=0.02)


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_the_fast_path_runs_one_circuit(device):
    circuit = bell(device=device)
    with qml.Tracker(circuit.device) as tracker:
        circuit()
    assert tracker.totals["executions"] == 1


def test_circuits_are_about_200_in_two_batches_and_spend_all_shots():
    circuit = bell(device="default.qubit", sampler="circuits", shots=12_345)
    with qml.Tracker(circuit.device) as tracker:
        circuit()
    assert 180 <= tracker.totals["executions"] <= 200
    assert (tracker.totals["batches"], tracker.totals["shots"]) == (2, 12_345)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "sets"),
    [
        (lambda: (espovm.fidelity(espovm.targets.w(4)), espovm.shadow()), 1),
        (lambda: (espovm.expval(qml.X(0)), espovm.expval(qml.Z(1) @ qml.Z(2))), 1),
        (lambda: (espovm.shadow(), espovm.expval(qml.Projector([0, 1, 1, 0], [3, 2, 1, 0]))), 1),
        (lambda: (espovm.shadow(), espovm.expval(qml.X(0))), 2),
        (lambda: (espovm.shadow([0, 1]), espovm.shadow([2, 3])), 2),
    ],
)
def test_measurements_share_snapshots_where_they_can(measure, sets):
    circuit = make(asymmetric, measure, "default.qubit", 4, shots=400, sampler="circuits")
    with qml.Tracker(circuit.device) as tracker:
        circuit()
    assert tracker.totals["shots"] == 400 * sets


def test_sharing_does_not_depend_on_the_order_of_wires():
    matrix = np.diag([1.0, 2, 3, 4]) + np.eye(4)[::-1]
    observable = qml.Hermitian(matrix, [3, 1])
    state = state_of(asymmetric, 4)
    circuit = make(asymmetric, lambda: (espovm.expval(observable), espovm.shadow([1, 3])), wires=4)
    circuit()
    assert_close(circuit.estimates[0], (state.conj() @ observable.matrix(range(4)) @ state).real)


FLIP = qml.NoiseModel({qml.noise.op_eq(qml.Hadamard): qml.noise.partial_wires(qml.BitFlip, 0.2)})
NOISE_TRANSFORMS = [
    lambda obj: qml.noise.insert(obj, qml.BitFlip, 0.2, position=qml.Hadamard),
    lambda obj: qml.add_noise(obj, FLIP),
]


@pytest.mark.slow
@pytest.mark.parametrize("add_noise", NOISE_TRANSFORMS)
@pytest.mark.parametrize(("where", "value"), [("below", 1), ("above", 0.8), ("device", 0.8)])
def test_the_place_of_a_noise_transform_decides_what_is_noisy(add_noise, where, value):
    # A bit flip leaves |+⟩ alone, and spoils only the Hadamard that measures it.
    def plus():
        qml.Hadamard(0)
        return espovm.fidelity([0.5**0.5] * 2)

    device = qml.device("default.mixed", wires=1, seed=1)
    circuit = qml.QNode(plus, add_noise(device) if where == "device" else device, shots=4000)
    circuit = espovm.with_shadows(add_noise(circuit) if where == "below" else circuit, seed=1)
    circuit = add_noise(circuit) if where == "above" else circuit
    circuit()
    assert_close(circuit.estimates, value, most=0.02)


def test_a_subclass_of_a_known_device_gets_real_circuits():
    class Custom(qml.devices.DefaultQubit):
        pass

    assert make(lambda: None, espovm.shadow, Custom(wires=1))().num_settings < 200


@pytest.mark.parametrize(("wires", "device_wires"), [(4, 8), (4, None), (3, 3)])
def test_the_gadget_takes_ancillas_from_spare_wires(wires, device_wires):
    target = espovm.targets.ghz(wires)
    circuit = make(
        lambda: ghz(wires),
        lambda: espovm.fidelity(target, range(wires)),
        wires=device_wires,
        layout="gadget",
        sampler="circuits",
    )
    circuit()
    assert_close(circuit.estimates, 1, most=0.02)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "cirq.simulator"])
@pytest.mark.parametrize("measure", [espovm.shadow, lambda: espovm.fidelity([1, 0])])
def test_a_missing_decorator_is_named(device, measure):
    with pytest.raises(ValueError, match=r"@espovm\.with_shadows"):
        qml.QNode(measure, qml.device(device, wires=1), shots=10)()


@pytest.mark.parametrize(
    "option",
    [
        {"ensemble": "imaginary"},
        {"layout": "ring"},
        {"sampler": "fast"},
        {"shots_per_setting": 0},
        {"shots_per_setting": 2.5},
        {"z_fraction": 1.5},
        {"block_size": 0},
        {"seed": -1},
        {"seed": "one"},
        {"simulate_noise": 0.1},
        {"executor": 4},
        {"checkpoint": 4},
        {"progress": "yes"},
    ],
)
def test_an_unknown_option_is_named(option):
    ((name, value),) = option.items()
    with pytest.raises((ValueError, TypeError), match=f"{name} is {value!r}"):
        bell(**option)


def test_the_decorator_wants_a_qnode():
    with pytest.raises(TypeError, match=r"above @qml\.qnode"):
        espovm.with_shadows(ghz)


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (lambda: espovm.fidelity([1, 0]), {}, "1 qubits but 2 wires"),
        (lambda: espovm.fidelity([1, 1, 0, 0]), {}, "not normalised"),
        (lambda: espovm.fidelity([np.nan, 0, 0, 0]), {}, "NaN"),
        (lambda: espovm.fidelity(np.eye(4) / 4), {}, "density matrix"),
        (lambda: espovm.fidelity(np.broadcast_to(0.0, 2**40)), {}, "40 qubits"),
        (lambda: espovm.fidelity([0.6, 0.8j, 0, 0]), {"ensemble": "real"}, "complex"),
        (lambda: espovm.fidelity(BELL, [0, 5]), {}, r"\[5\] are not among"),
        (lambda: espovm.fidelity(BELL, [0, 0]), {}, "twice"),
        (lambda: espovm.fidelity(BELL, mitigate=0.1), {}, "mitigate is 0.1"),
        (lambda: espovm.fidelity(BELL), {"shots": 3}, "shots is 3"),
        (lambda: espovm.fidelity(BELL), {"shots": 10**12, "shots_per_setting": 1}, "limit"),
        (lambda: espovm.expval(qml.S(0)), {}, "not Hermitian"),
        (espovm.shadow, {"shots": None}, "needs shots"),
        (lambda: espovm.shadow(range(5)), {"layout": "gadget", "wires": 7}, "10 spare.* has 2"),
    ],
)
def test_bad_input_is_refused_before_any_shot(measure, options, message):
    options = {"wires": 2, "sampler": "circuits", **options}
    circuit = make(
        lambda: ghz(2), lambda: (qml.expval(qml.Z(0)), measure()), "default.qubit", **options
    )
    with (
        qml.Tracker(circuit.device) as tracker,
        pytest.raises((ValueError, TypeError), match=message),
    ):
        circuit()
    assert not tracker.totals


def test_a_global_phase_does_not_make_a_target_complex():
    target = 1j * np.array([1, 0, 0, 1]) / np.sqrt(2)
    circuit = make(lambda: ghz(2), lambda: espovm.fidelity(target), wires=2, ensemble="real")
    circuit()
    assert_close(circuit.estimates, 1)


def test_a_state_vector_too_big_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"40 qubits.*default\.clifford"):
        make(lambda: ghz(40), espovm.shadow, "default.qubit", 40)()


def test_a_clifford_device_refuses_other_circuits():
    with pytest.raises(ValueError, match="not Clifford"):
        make(lambda: qml.RX(0.1, 0), espovm.shadow, "default.clifford", 1)()


def test_second_derivatives_of_a_target_are_refused():
    target = torch.tensor([1.0, 0.0], requires_grad=True)
    with pytest.raises(ValueError, match="max_diff"):
        make(lambda: None, lambda: espovm.fidelity(target), wires=1, qnode={"max_diff": 2})()


def test_a_transform_that_combines_evaluations_has_the_estimates_of_its_result():
    circuit = make(lambda x: qml.RX(x[0], 0), lambda: espovm.fidelity([1, 0]), wires=1)
    batched = qml.batch_params(circuit, all_operations=True)
    assert batched(np.array([[0.0, np.pi]])) == pytest.approx([1, 0])
    extrapolated = qml.noise.mitigate_with_zne(
        circuit, [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    )
    assert extrapolated([0.0]) == pytest.approx(1)
    assert batched.estimates.value.tolist() == pytest.approx([1, 0])
    assert float(extrapolated.estimates) == pytest.approx(1)


def test_a_transform_cannot_reorder_the_wires_of_a_device_that_has_none():
    def prepare():
        [qml.Hadamard("a"), qml.Hadamard("a"), qml.X("b"), qml.Z("a")]

    circuit = make(prepare, lambda: espovm.fidelity([0, 1, 0, 0]), "default.qubit")
    assert circuit() == qml.transforms.cancel_inverses(circuit)() == 1


def test_the_measured_wires_follow_the_swaps_of_routing():
    target = espovm.targets.sparse({"101": 1})
    circuit = make(lambda: [qml.X(0), qml.CNOT([0, 2])], lambda: espovm.fidelity(target), wires=3)
    assert qml.transforms.transpile(circuit, coupling_map=[(0, 1), (1, 2)])() == 1
