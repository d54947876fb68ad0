"""Dynamic circuits that measure far more often than they have wires."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.gradients import leaf
from tests.qnodes import assert_close, make, state_of

DENSE = ["lightning.qubit", "default.qubit", "default.mixed"]


def with_resets(rounds, angle):
    for _ in range(rounds):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        qml.measure(1, reset=True)


def without_resets(rounds, angle):
    for _ in range(rounds):
        qml.RY(angle, 0)
        qml.measure(0)


def reset_by_feed_forward(rounds, angle):
    for _ in range(rounds):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        qml.cond(qml.measure(1), qml.X)(1)


def first_wire(prepare, rounds, device, wires=2, **options):
    """After each of the preparations above, this is (1 + cosʳ(angle))/2."""
    if device == "default.tensor":
        device = qml.device(device, wires=wires)
    return make(
        lambda angle: prepare(rounds, angle),
        lambda: espovm.fidelity([1, 0], 0),
        device,
        wires,
        **options,
    )


@pytest.mark.parametrize("shots", [None, 4000])
@pytest.mark.parametrize("device", [*DENSE, "default.tensor"])
@pytest.mark.parametrize("prepare", [with_resets, without_resets, reset_by_feed_forward])
def test_thirty_rounds_need_only_their_two_wires(prepare, device, shots):
    circuit, exact = first_wire(prepare, 30, device, shots=shots), (1 + np.cos(0.3) ** 30) / 2
    circuit(0.3)
    assert round(exact, 3) == 0.627
    assert_close(circuit.estimates, exact, most=0.02)


@pytest.mark.parametrize("wires", [2, [1, "idle", 0], None])
def test_two_rounds_on_default_tensor_need_no_spare_wires(wires):
    circuit = first_wire(with_resets, 2, "default.tensor", wires, shots=None)
    assert circuit(0.3) == pytest.approx(0.956, abs=5e-4)


def test_default_tensor_measures_every_wire_of_a_long_chain():
    def prepare():
        for wire in range(40):
            qml.RY(0.3, wire)
            qml.cond(qml.measure(wire), qml.RY)(1.0, wire)

    device = qml.device("default.tensor", wires=40)
    circuit = make(prepare, lambda: espovm.expval(qml.X(0) @ qml.Z(39)), device, shots=None)
    one = np.sin(0.15) ** 2
    assert circuit() == pytest.approx(-one * np.sin(1) * (1 - one - one * np.cos(1)))


@pytest.mark.slow
@pytest.mark.parametrize(("device", "shots"), [("lightning.qubit", None), ("default.mixed", 4000)])
def test_the_gradient_of_thirty_rounds(device, shots):
    slope = espovm.gradient(first_wire(with_resets, 30, device, shots=shots))(leaf(0.3))
    assert_close(slope, -15 * np.cos(0.3) ** 29 * np.sin(0.3))


@pytest.mark.parametrize("prepare", [with_resets, reset_by_feed_forward])
def test_circuits_on_default_mixed_use_one_spare_wire_again_and_again(prepare, tmp_path):
    options = {"sampler": "circuits", "shots_per_setting": 400, "checkpoint": tmp_path}
    wires = 2 + (prepare is reset_by_feed_forward)
    circuit = first_wire(prepare, 30, "default.mixed", wires, ensemble="tailored", **options)
    circuit(0.3)
    assert_close(circuit.estimates, (1 + np.cos(0.3) ** 30) / 2, most=0.02)


@pytest.mark.parametrize("device", DENSE)
def test_a_post_selection_in_every_round_keeps_its_precision(device):
    """One shot in 4·10¹¹ passes."""

    def prepare(rounds, angle):
        qml.RY(1.0, 0)
        for _ in range(rounds):
            qml.RY(np.pi / 2 + 0.2, 1)
            qml.CRY(angle, [0, 1])
            qml.measure(1, reset=True, postselect=0)

    odds = np.tan(0.5) * (np.cos(np.pi / 4 + 0.105) / np.cos(np.pi / 4 + 0.1)) ** 29
    assert first_wire(prepare, 29, device, shots=None)(0.01) == pytest.approx(1 / (1 + odds**2))


def test_shots_are_thinned_by_the_post_selections_of_all_rounds():
    def prepare():
        for _ in range(30):
            qml.RY(0.3, 0)
            qml.measure(0, postselect=0)

    shadow = make(prepare, espovm.shadow, wires=1)()
    assert abs(shadow.num_shots - 4000 * np.cos(0.15) ** 60) < 5 * np.sqrt(4000 / 4)


@pytest.mark.parametrize("seed", range(6))
def test_forgetting_outcomes_agrees_with_pennylane_s_own_deferral(seed):
    target = state_of(lambda: (qml.RX(1.0, 0), qml.CRY(2.0, [0, 1])), 2)

    def prepare():
        rng, outcomes = np.random.default_rng(seed), []
        for k in range(11):
            a, b, c = rng.permutation(3).tolist()
            qml.Rot(*rng.normal(size=3), a)
            qml.IsingXY(rng.normal(), [a, b])
            selected = int(rng.integers(2)) if seed % 2 and k % 4 == 0 else None
            outcomes.append(qml.measure(a, reset=bool(rng.integers(2)), postselect=selected))
            earlier = outcomes[max(0, k - int(rng.integers(1, 3)))]
            qml.cond(outcomes[k] if k % 3 else outcomes[k] | ~earlier, qml.RX)(
                rng.normal(), [a, b, c][k % 3]
            )

    def plain():
        prepare()
        return qml.expval(qml.Hermitian(np.outer(target, target.conj()), [2, 0]))

    circuit = make(prepare, lambda: espovm.fidelity(target, [2, 0]), "default.mixed", 3, None)
    assert circuit() == pytest.approx(qml.QNode(plain, qml.device("default.qubit"))())


@pytest.mark.parametrize("device", DENSE)
def test_outcomes_that_all_wait_for_one_gate_are_refused_with_a_remedy_that_works(device):
    def prepare(rounds, angle):
        qml.RY(angle, 0)
        qml.cond(sum(qml.measure(0) for _ in range(rounds)) % 2, qml.X)(0)

    with pytest.raises(ValueError, match=r"keep at one time, has 32 qubits.*sampler='circuits'"):
        first_wire(prepare, 31, device)(1.0)
    if device == "lightning.qubit":
        circuit = first_wire(
            prepare, 31, device, sampler="circuits", shots=100, ensemble="tailored"
        )
        assert circuit(1.0) == 1
