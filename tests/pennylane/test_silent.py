"""Inputs that could give a wrong number with no warning."""

import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.pennylane.test_gradients import assert_mean, leaf
from tests.qnodes import collect, ghz, load_state, make
from tests.reference import random_state

PAIR = [0.6, 0, 0, 0.8]


def trotter(t):
    qml.TrotterProduct(0.5 * qml.X(0) @ qml.X(1) + 0.3 * qml.Y(0) @ qml.X(1), t, n=2)


def damped(rate):
    ghz(2)
    qml.AmplitudeDamping(rate, 1)


def exponential(x):
    qml.exp(qml.Y(0) @ qml.X(1), -1j * x)


def pair(prepare, device="default.mixed", **options):
    return make(prepare, lambda: espovm.fidelity(PAIR), device, 2, **options)


@pytest.mark.parametrize(
    ("prepare", "x", "slope"),
    [(trotter, 0.7, -0.122), (damped, 0.3, -0.607), (exponential, 0.7, 0.439)],
)
def test_a_gate_with_no_shift_rule(prepare, x, slope):
    exact, sampled, x = pair(prepare, shots=None), pair(prepare, shots=20_000), leaf(x)
    assert torch.autograd.grad(exact(x), x)[0] == pytest.approx(slope, abs=5e-4)
    assert_mean([torch.autograd.grad(sampled(x), x)[0] for _ in range(20)], slope)
    for argument in (x, qml.numpy.array(x.item())):
        assert qml.gradients.param_shift(exact)(argument).item() == pytest.approx(slope, abs=5e-4)


@pytest.mark.parametrize("angles", [(0.0, 0.0, 0.0), (0.4, 0.0, 0.0), (0.4, 0.3, -0.3)], ids=str)
@pytest.mark.parametrize("controls", [[0], [0, 1]], ids=str)
@pytest.mark.parametrize(
    "gate",
    [
        lambda x: qml.U3(*x, 2),
        lambda x: qml.U2(*x[1:], 2),
        lambda x: qml.Rot(*x, 2),
        lambda x: qml.adjoint(qml.U3(*x, 2)),
        lambda x: qml.RX(x[0], 2) @ qml.PhaseShift(x[1], 2),
        lambda x: qml.SpecialUnitary(x, 2),
        lambda x: qml.ArbitraryUnitary(x, [2]),
    ],
)
def test_a_controlled_gate_whose_phase_is_zero_for_now(gate, controls, angles):
    def prepare(x):
        qml.StatePrep(random_state(3, 0), range(3))
        qml.ctrl(gate(x), controls)

    target, x = random_state(3, 1), torch.tensor(angles, dtype=torch.float64, requires_grad=True)
    circuit = make(prepare, lambda: espovm.fidelity(target), "default.qubit", 3, shots=None)
    steps = 1e-4 * np.eye(3)
    slopes = [(circuit(angles + step) - circuit(angles - step)) / 2e-4 for step in steps]
    assert torch.autograd.grad(circuit(x), x)[0].numpy() == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.999])
def test_a_rate_near_the_end_of_its_range(rate):
    slope = qml.grad(pair(damped, shots=None))(qml.numpy.array(rate))
    assert slope == pytest.approx(-0.32 - 0.24 / np.sqrt(1 - rate), rel=1e-5)


def test_a_rate_whose_slope_is_infinite_is_refused():
    with pytest.raises(ValueError, match=r"AmplitudeDamping on the wires \[1\].*infinite"):
        pair(damped)(leaf(1.0)).backward()


def test_the_rate_of_a_noise_transform_below_the_decorator():
    def circuit():
        qml.X(0)
        return espovm.fidelity([0, 1])

    rate = leaf(0.3)
    plain = qml.QNode(circuit, qml.device("default.mixed", wires=1))
    espovm.with_shadows(qml.noise.insert(plain, qml.AmplitudeDamping, rate))().backward()
    assert rate.grad == pytest.approx(-1)


def test_second_derivatives_are_right_or_refused():
    exact, h = pair(trotter, shots=None, qnode={"max_diff": 2}), 1e-3
    curvature = (exact(0.7 + h) - 2 * exact(0.7) + exact(0.7 - h)) / h**2
    assert torch.autograd.functional.hessian(exact, leaf()) == pytest.approx(curvature, abs=1e-5)
    with pytest.raises(ValueError, match=r"AmplitudeDamping.*second derivative"):
        torch.autograd.functional.hessian(pair(damped, qnode={"max_diff": 2}), leaf())


def test_the_gradient_of_a_gradient_transform_is_right_or_refused():
    slope = qml.gradients.param_shift(pair(damped, shots=None))(leaf())
    with pytest.raises(ValueError, match=r"AmplitudeDamping.*second derivative"):
        slope.backward()


def test_a_gate_that_is_not_unitary_is_refused():
    with pytest.raises(ValueError, match=r"Exp on the wires \[0\].*not unitary"):
        pair(lambda x: qml.exp(qml.Z(0), x), "default.qubit", shots=None)(leaf()).backward()


def test_the_hadamard_test_is_refused():
    with pytest.raises(ValueError, match="parameter-shift"):
        qml.gradients.hadamard_grad(pair(trotter), mode="direct")(qml.numpy.array(0.7))


def test_constants_of_qml_numpy_cost_no_shifts():
    def prepare(x):
        qml.RX(qml.numpy.array(0.3), 0)
        qml.RY(x, 1)

    circuit = pair(prepare)
    with qml.Tracker(circuit.device) as tracker:
        qml.grad(circuit)(qml.numpy.array(0.7))
    assert tracker.totals["executions"] == 3


@pytest.mark.parametrize("value", [np.nan, np.inf, leaf(np.nan), qml.numpy.array([0.1, np.nan])])
@pytest.mark.parametrize("options", [{}, {"shots": None}, {"sampler": "circuits"}])
def test_a_diverged_parameter_is_refused_before_any_shot(value, options):
    circuit = pair(lambda x: (qml.RY(x, 0), qml.CNOT([0, 1])), "lightning.qubit", **options)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(ValueError, match=r"RY on the.*NaN"):
        circuit(value)
    assert not tracker.totals


@pytest.mark.parametrize(
    "gate",
    [
        lambda: qml.RY(np.nan, 0),
        lambda: qml.pow(qml.X(0), np.nan),
        lambda: qml.evolve(np.nan * qml.X(0), 0.3),
        lambda: qml.BasicEntanglerLayers([[0.1, np.inf]], [0, 1]),
    ],
)
def test_a_diverged_parameter_is_refused_wherever_it_stands(gate):
    circuit = make(gate, espovm.shadow, wires=2)
    tape = qml.tape.QuantumScript([gate()], [espovm.shadow([0, 1])], shots=100)
    monitor = espovm.Monitor(circuit, {"pair": PAIR})
    for run in (circuit, espovm.plan(circuit), monitor.step, lambda: espovm.shadow_tapes(tape)):
        with pytest.raises(ValueError, match=f"{re.escape(gate().name)} on the wires.*NaN"):
            run()


def collapsed():
    qml.RY(0.7, 0)
    qml.CNOT([0, 1])
    qml.measure(0)
    return espovm.fidelity(np.kron(PAIR, [1, 0]))


def test_a_collapse_is_not_lost_by_deferring_it():
    device = qml.device("default.qubit", wires=3)
    deferred = espovm.with_shadows(qml.defer_measurements(qml.QNode(collapsed, device)))
    assert deferred() == pytest.approx(0.393, abs=5e-4)
    with pytest.raises(ValueError, match="wires="):
        espovm.with_shadows(qml.QNode(qml.defer_measurements(collapsed), device))()
    (tape,), _ = qml.defer_measurements(qml.tape.make_qscript(collapsed, shots=100)())
    with pytest.raises(ValueError, match="wires="):
        espovm.shadow_tapes(tape, device_wires=range(3))


@pytest.mark.parametrize(
    "ask",
    [
        lambda shadow: shadow.fidelity(PAIR).value,
        lambda shadow: shadow.expval({"z": qml.Z(0)})["z"].value,
        lambda shadow: shadow.purity().value,
        lambda shadow: shadow.density_matrix(),
    ],
)
def test_a_loss_from_a_shadow_of_a_trained_circuit_warns(ask):
    collect = make(exponential, espovm.shadow, wires=2)
    for shadow in (collect(leaf()), collect(0.7) + collect(leaf())):
        with pytest.warns(UserWarning, match=r"espovm\.fidelity"):
            ask(shadow)


def test_autograd_is_told_that_a_shadow_has_no_gradient():
    collect = make(exponential, espovm.shadow, wires=2)
    with pytest.warns(UserWarning, match=r"espovm\.fidelity"):
        qml.grad(lambda x: x + float(collect(x).fidelity(PAIR)))(qml.numpy.array(0.7))


def test_looking_at_a_trained_circuit_gives_no_warning():
    collect, x = make(exponential, espovm.shadow, wires=2), leaf()
    with warnings.catch_warnings(action="error"):
        assert espovm.Monitor(collect, {"pair": PAIR}).step(x)["pair"].value > 0.5
        assert float(collect(x).fidelity(PAIR)) > 0.5
        assert collect(qml.numpy.array(0.7)).fidelity(PAIR).value > 0.5
        shadow = collect(x)
        with torch.no_grad():
            assert shadow.fidelity(PAIR).value > 0.5


def test_threads_that_call_one_qnode_get_their_own_results():
    def prepare(x):
        for _ in range(20):
            qml.RY(x / 20, 0)

    circuit = make(prepare, lambda: espovm.expval(qml.Z(0)), wires=1, shots=None)

    def work(angle):
        x = leaf(angle)
        value = circuit(x)
        qml.X(0)  # It must not end up in another thread's circuit.
        value.backward()
        return value.item(), float(circuit.estimates), x.grad.item()

    angles, interval = np.linspace(0.1, 3, 16), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = np.array(list(pool.map(work, angles, timeout=120)))
    finally:
        sys.setswitchinterval(interval)
    assert pytest.approx(np.array([np.cos(angles), np.cos(angles), -np.sin(angles)])) == results.T


@pytest.mark.parametrize(
    "build",
    [
        lambda: espovm.targets.from_circuit(lambda: qml.RY(1.0, 0), 2),
        lambda: espovm.targets.sparse({"00": 0.6, "11": 0.8}),
        lambda: espovm.targets.mps([np.eye(2), np.diag([0.6, 0.8])]),
        lambda: espovm.targets.ghz(2),
    ],
)
def test_a_target_stays_as_it_is_when_its_vector_is_changed(build):
    target = build()
    true = abs(target.vector()[0]) ** 2
    torch.from_numpy(target.vector()).copy_(torch.eye(4)[0])
    exact = make(lambda: None, lambda: espovm.fidelity(target), wires=2, shots=None)
    assert exact() == pytest.approx(true)


@pytest.mark.parametrize(
    "build",
    [
        lambda: qml.change_op_basis(qml.S(0), qml.Y(0) @ qml.X(1)),
        lambda: qml.change_op_basis(qml.RY(0.4, 0), qml.Z(0)),
        lambda: 2 * qml.change_op_basis(qml.S(0), qml.Y(0)) @ qml.X(1) + qml.Z(1),
        lambda: qml.Hamiltonian([0.5], [qml.change_op_basis(qml.SX(1), qml.Z(1))]),
    ],
)
def test_an_observable_in_a_changed_basis(build):
    state = random_state(2, 0)
    with qml.QueuingManager.stop_recording():
        matrix = qml.matrix(as_products(build()), wire_order=[0, 1])
    true = np.vdot(state, matrix @ state).real
    exact = make(load_state(state), lambda: espovm.expval(build()), wires=2, shots=None)
    assert exact() == pytest.approx(true)
    (estimate,) = collect(load_state(state), 2, block_size=1).expval([build()])
    assert abs(float(estimate) - true) < 5 * estimate.stderr


def as_products(op):
    """Write each change of basis as the product of the gates that it stands for."""
    if isinstance(op, qml.ops.ChangeOpBasis):
        return qml.prod(*op.decomposition()[::-1])
    if isinstance(op, qml.ops.SProd):
        return qml.s_prod(op.scalar, as_products(op.base))
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        return (qml.prod if isinstance(op, qml.ops.Prod) else qml.sum)(*map(as_products, op))
    return op


def test_a_generator_in_a_changed_basis_is_refused():
    with pytest.raises(ValueError, match="not a Pauli word"):
        espovm.targets.stabilizer([qml.change_op_basis(qml.S(0), qml.Y(0))])
