import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.gradients import SLOPE, TARGET, VALUE, fidelity, leaf
from tests.qnodes import assert_close, assert_mean, asymmetric, make, state_of
from tests.reference import random_state


def slopes(circuit, repeats):
    x = leaf()
    return np.array([torch.autograd.grad(circuit(x), x)[0].item() for _ in range(repeats)])


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_without_shots_value_and_gradient_are_exact(device):
    x = leaf()
    value = fidelity(shots=None, device=device)(x)
    value.backward()
    assert [value.item(), x.grad.item()] == pytest.approx([VALUE, SLOPE], abs=1e-10)


def test_second_derivatives():
    hessian = torch.autograd.functional.hessian(fidelity(shots=None, qnode={"max_diff": 2}), leaf())
    assert hessian.item() == pytest.approx(-np.cos(0.9) / 2, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ensemble": "clifford"},
        {"shots_per_setting": 50},
        {"qnode": {"diff_method": "spsa", "gradient_kwargs": {"sampler_rng": 1}}},
        {"qnode": {"gradient_kwargs": {"broadcast": True}}},
    ],
)
def test_gradients_are_unbiased(options):
    assert_mean(slopes(fidelity(shots=10_000, **options), 60), SLOPE)


def test_shifts_share_settings_so_their_noise_cancels():
    # The two shifts give one state up to a phase, whose score is fixed by the setting alone.
    target = espovm.targets.graph([(0, 1), (1, 2)])

    def prepare(x):
        qml.RZ(x, 0)
        for wire in range(3):
            qml.Hadamard(wire)
        qml.CZ([0, 1])
        qml.CZ([1, 2])

    def measure():
        return espovm.fidelity(target, control_variate=False)

    circuit = make(prepare, measure, wires=3, shots=2000, shots_per_setting=100)
    assert np.abs(slopes(circuit, 3)).max() < 1e-12
    assert circuit.estimates.stderr > 0.1


def test_each_interface_gets_its_own_type():
    circuit = fidelity(shots=40_000)
    assert type(circuit(0.7)) is np.float64
    assert circuit(torch.tensor(0.7)).shape == torch.Size([])
    assert isinstance(circuit.update(interface="torch")(), torch.Tensor)
    assert_mean([qml.grad(circuit)(qml.numpy.array(0.7)) for _ in range(20)], SLOPE)


def test_the_gradient_transform_applies_to_the_qnode():
    slope = qml.gradients.param_shift(fidelity(shots=None))(qml.numpy.array(0.7))
    assert slope == pytest.approx(SLOPE)


def test_beside_pennylanes_measurements_and_a_shadow():
    def measure():
        return {"z": qml.expval(qml.Z(0)), "s": espovm.shadow(), "f": espovm.fidelity(TARGET)}

    circuit, values = make(asymmetric, measure, wires=4), []
    for _ in range(20):
        x = leaf()
        result = circuit(x)
        (result["z"] + 2 * result["f"]).backward()
        values.append(x.grad.item())
    assert_mean(values, 2 * SLOPE - np.sin(0.7))
    assert float(result["s"].fidelity(TARGET)) == pytest.approx(result["f"].item())


def test_broadcasting_with_a_shot_vector():
    circuit, x = fidelity(shots=(20_000, 40_000)), leaf([0.7, 1.6, 0.7])
    first, second = circuit(x)
    (first + second).sum().backward()
    assert first[0] != first[2]
    for estimates in circuit.estimates:
        for estimate, exact in zip(estimates, [VALUE, 1, VALUE], strict=True):
            assert_close(estimate, exact)
    assert x.grad.numpy() == pytest.approx([2 * SLOPE, 0, 2 * SLOPE], abs=5 * np.sqrt(1.5 / 20_000))


def test_broadcast_shadows_are_independent():
    first, second = make(asymmetric, espovm.shadow, wires=4)(np.array([0.7, 0.7]))
    assert_close((first + second).fidelity(TARGET), VALUE)


def test_torch_layer():
    @espovm.with_shadows(seed=1)
    @qml.qnode(qml.device("lightning.qubit", wires=2), shots=40_000)
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.RX(weights[0], 0)
        return espovm.fidelity([1, 0, 0, 0])

    layer = qml.qnn.TorchLayer(circuit, {"weights": (1,)}, {"weights": torch.tensor([0.5])})
    outputs = layer(torch.tensor([[0.0, 0.0], [0.5, 0.0]]))
    outputs.sum().backward()
    assert outputs.detach().numpy() == pytest.approx(np.cos([0.25, 0.5]) ** 2, abs=5 * 0.0025)
    assert layer.weights.grad.item() == pytest.approx(-np.sin([0.5, 1]).sum() / 2, abs=5 * 0.0025)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [None, 20_000])
def test_targets_and_coefficients_in_a_qnode_get_gradients(shots):
    values = []
    for seed in range(20 if shots else 1):
        x, y, c = leaf(), leaf(1.6), leaf([1.0, 0.5])

        def measure(y=y, c=c):
            target = espovm.targets.from_circuit(lambda: asymmetric(y), 4)
            return espovm.fidelity(target), espovm.expval(qml.Hamiltonian(c, [qml.Z(0), qml.Y(1)]))

        sum(make(asymmetric, measure, wires=4, shots=shots, seed=seed)(x)).backward()
        values.append([x.grad, y.grad, *c.grad])
    exact = [SLOPE - np.sin(0.7), -SLOPE, np.cos(0.7), -np.sin(1.9) * np.cos(0.65)]
    if shots:
        assert_mean(np.array(values), exact)
    else:
        assert np.array(values[0]) == pytest.approx(exact)


@pytest.mark.slow
def test_mitigated_gradients_are_unbiased():
    noise = espovm.MeasurementNoise(0.05, readout=0.02)
    circuit = make(
        asymmetric, lambda: espovm.fidelity(TARGET, mitigate=noise), wires=4, simulate_noise=noise
    )
    assert_mean(slopes(circuit, 40), SLOPE)


@pytest.mark.slow
def test_adam_trains_six_qubits_on_the_shadow_fidelity_alone():
    def ansatz(weights):
        for layer in weights:
            for wire in range(6):
                qml.RY(layer[wire], wire)
            for wire in range(5):
                qml.CNOT([wire, wire + 1])

    goal = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 6))
    target = state_of(ansatz, 6, goal)
    weights = leaf(goal + random_state(4, 1, real=True)[:12].reshape(2, 6) * 4)
    circuit = make(ansatz, lambda: espovm.fidelity(target), wires=6, shots=2000)
    exact = qml.set_shots(circuit, None)
    assert exact(weights) < 0.2
    optimiser = torch.optim.Adam([weights], lr=0.08)
    for _ in range(80):
        optimiser.zero_grad()
        (1 - circuit(weights)).backward()
        optimiser.step()
    assert exact(weights) > 0.98


def rotation(**options):
    return make(lambda x: qml.RX(x, 0), lambda: espovm.fidelity([1, 0, 0, 0]), wires=2, **options)


def test_finite_differences_with_shots_are_centred():
    assert_mean(
        slopes(rotation(shots=10**5, qnode={"diff_method": "finite-diff"}), 40), -np.sin(0.7) / 2
    )


@pytest.mark.parametrize("transform", [qml.gradients.spsa_grad, qml.gradients.finite_diff])
def test_a_tiny_step_with_shots_is_refused(transform):
    with pytest.raises(ValueError, match=r"h=0\.1"):
        transform(rotation())(qml.numpy.array(0.5))


def test_the_rate_of_a_noise_transform_is_never_left_without_its_gradient():
    noisy = qml.noise.insert(rotation(device="default.mixed"), qml.BitFlip, leaf(0.1))
    with pytest.raises(ValueError, match="below with_shadows"):
        noisy(leaf())


def test_an_optimiser_that_runs_the_tapes_itself():
    def prepare(x):
        qml.RX(x[0], 0)
        qml.RY(x[1], 1)

    circuit = make(prepare, lambda: espovm.fidelity([1, 0, 0, 0]), "default.qubit", 2)
    optimiser, x = (
        qml.QNSPSAOptimizer(0.1, finite_diff_step=0.1, seed=1),
        qml.numpy.array([0.7, 0.9]),
    )
    for _ in range(30):
        x = optimiser.step(circuit, x)
    assert circuit(x) < 0.2
