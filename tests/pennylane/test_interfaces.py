"""JAX and autograd, against PennyLane's own exact derivatives."""

import itertools

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm

jax = pytest.importorskip("jax")
jnp = jax.numpy

ANGLES = np.array([0.7, -0.4, 1.1])
TARGET = np.array([0.6, 0.0, 0.48j, 0.64])
EXACT = {"atol": 2e-6, "rtol": 0}
"""JAX works in single precision unless it is told otherwise."""


def ansatz(angles):
    qml.RY(angles[0] * angles[1], 0)
    qml.CNOT([0, 1])
    qml.RX(angles[2], 1)
    qml.RY(angles[0], 1)


def decorated(function, shots=None, max_diff=1, **options):
    qnode = qml.QNode(
        function, qml.device("default.qubit", wires=2, seed=1), shots=shots, max_diff=max_diff
    )
    return espovm.with_shadows(qnode, seed=1, **options)


def fidelity(angles):
    ansatz(angles)
    return espovm.fidelity(TARGET)


@qml.qnode(qml.device("default.qubit", wires=2))
def state(angles):
    ansatz(angles)
    return qml.state()


def derivative(function, point, step=1e-4):
    steps = step * np.eye(len(point))
    return np.stack([(function(point + s) - function(point - s)) / (2 * step) for s in steps], -1)


def true_fidelity(angles):
    return abs(np.vdot(TARGET, state(angles))) ** 2


def ket(x):
    vector = qml.math.stack([x[0] + 0j, x[1] * 1j, x[2] + 0.3j, 0.5 + 0j * x[0]])
    return vector / qml.math.sqrt(qml.math.sum(qml.math.abs(vector) ** 2))


QUESTIONS = {
    "target": lambda x: espovm.fidelity(ket(x)),
    "real list": lambda x: espovm.fidelity([qml.math.cos(x[0]), 0, 0, qml.math.sin(x[0])]),
    "coefficients": lambda x: espovm.expval(qml.Hamiltonian(x, [qml.Z(0), qml.Y(1), qml.X(1)])),
    "product": lambda x: espovm.expval((qml.Z(0) * x[0] + qml.X(0)) @ (qml.Y(1) * x[1]) + qml.Z(1)),
    "sentence": lambda x: espovm.expval(
        qml.pauli.PauliSentence({qml.pauli.PauliWord({1: "Y"}): x[2]})
    ),
    "matrix": lambda x: espovm.expval(
        qml.Hermitian(ket(x)[:, None] * qml.math.conj(ket(x))[None], [1, 0])
    ),
    "projector": lambda x: espovm.expval(qml.Projector(ket(x), [1, 0]) * x[1] + qml.Z(0)),
}
GRADIENTS = {
    "autograd": lambda f, x: qml.grad(f)(qml.numpy.array(x)),
    "jax": lambda f, x: jax.grad(f)(jnp.array(x)),
    "jit": lambda f, x: jax.jit(jax.grad(f))(jnp.array(x)),
    "error bars, autograd": lambda f, x: espovm.gradient(f)(qml.numpy.array(x)).value,
    "error bars, jax": lambda f, x: espovm.gradient(f)(jnp.array(x)).value,
}


def asking(question):
    def function(x):
        ansatz(x)
        return QUESTIONS[question](x)

    return function


# Outside jit, JAX compiles each step of reading a question, so it gets only some of them.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("question", "gradient"),
    [
        *itertools.product(QUESTIONS, ["autograd", "jit", "error bars, autograd"]),
        *itertools.product(["target", "coefficients", "matrix"], ["jax"]),
        ("projector", "error bars, jax"),
    ],
)
def test_gates_and_questions_get_exact_gradients(question, gradient):
    circuit = decorated(asking(question))
    wanted = derivative(circuit, ANGLES)
    np.testing.assert_allclose(GRADIENTS[gradient](circuit, ANGLES), wanted, **EXACT)


@pytest.mark.parametrize("gradient", ["autograd", "jax", "jit"])
def test_a_question_is_trained_on_a_fixed_circuit(gradient):
    def function(x):
        ansatz(ANGLES)
        return espovm.fidelity(ket(x))

    circuit = decorated(function)
    wanted = derivative(circuit, ANGLES)
    np.testing.assert_allclose(GRADIENTS[gradient](circuit, ANGLES), wanted, **EXACT)
    assert isinstance(circuit.estimates.value, torch.Tensor)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(jax.jit(f)),
        lambda f: jax.jit(jax.jacfwd(f)),
        lambda f: jax.jacfwd(f),
        lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([0 * x, x]))[1],
        lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([0 * x, x])).sum()),
        lambda f: lambda x: jnp.stack(jax.jit(qml.gradients.param_shift(f))(x)),
    ],
)
def test_transformations_compose(transform):
    found = transform(decorated(fidelity))(jnp.array(ANGLES))
    np.testing.assert_allclose(found, derivative(true_fidelity, ANGLES), **EXACT)


@pytest.mark.slow
def test_double_precision_is_kept():
    with jax.experimental.enable_x64():
        circuit = decorated(asking("target"))
        for function in (circuit, jax.jit(circuit)):
            value, _ = jax.value_and_grad(function)(jnp.array(ANGLES))
            assert value.dtype == np.float64
            assert float(value) == pytest.approx(circuit(ANGLES), abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [lambda f: f, jax.jit])
def test_second_derivatives(outer):
    wanted = derivative(lambda x: derivative(true_fidelity, x), ANGLES)
    found = outer(jax.hessian(decorated(fidelity, max_diff=2)))(jnp.array(ANGLES))
    np.testing.assert_allclose(found, wanted, **EXACT)


def test_a_second_derivative_needs_max_diff():
    with pytest.raises(ValueError, match="max_diff"):
        jax.jit(jax.hessian(decorated(fidelity)))(jnp.array(ANGLES))


@pytest.mark.slow
def test_gates_with_no_shift_rule_under_jit():
    def function(x):
        qml.StatePrep(ket(x), [0, 1])
        qml.evolve(qml.X(0) @ qml.X(1) + 0.5 * qml.Z(0), x[1])
        return espovm.fidelity(TARGET)

    circuit = decorated(function)
    for gradient in ("jax", "jit", "error bars, jax"):
        found = GRADIENTS[gradient](circuit, ANGLES)
        np.testing.assert_allclose(found, derivative(circuit, ANGLES), **EXACT)


def test_jit_keeps_containers_shot_vectors_broadcasting_and_other_measurements():
    def function(x, bits):
        qml.BasisState(bits, [0, 1])
        qml.RX(x, 0)
        return {"f": espovm.fidelity([0, 1, 0, 0]), "p": qml.probs(0), "s": qml.sample(wires=1)}

    circuit = decorated(function, [50, 60])
    _, found = jax.jit(circuit)(jnp.array([0, np.pi]), jnp.array([0, 1]))
    np.testing.assert_allclose(found["f"], [1, 0], **EXACT)
    np.testing.assert_allclose(found["p"], np.eye(2), **EXACT)
    np.testing.assert_array_equal(found["s"], np.ones((2, 60, 1), np.int32), strict=True)
    np.testing.assert_allclose(np.array(circuit.estimates[1][0], float), found["f"], **EXACT)


def test_a_transform_that_combines_runs_has_their_combined_estimate():
    circuit = qml.noise.mitigate_with_zne(
        decorated(fidelity), [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    )
    found = jax.jit(circuit)(jnp.array(ANGLES))
    assert float(found) == pytest.approx(true_fidelity(ANGLES), abs=1e-5)
    assert float(circuit.estimates) == pytest.approx(true_fidelity(ANGLES), abs=1e-5)


def test_jit_draws_what_plain_calls_draw_and_keeps_the_estimates():
    plain, circuit = decorated(fidelity, 500), decorated(fidelity, 500)
    compiled, angles = jax.jit(circuit), jnp.array([0.5, -0.25, 1.0])
    for _ in range(3):
        value = compiled(angles)
        assert float(circuit.estimates) == pytest.approx(plain(np.array(angles, float)), abs=1e-12)
        assert float(value) == np.float32(circuit.estimates)


@pytest.mark.slow
def test_every_call_draws_anew_even_if_nothing_changes():
    circuit, angles = decorated(fidelity, 500), jnp.array(ANGLES)
    constant = jax.jit(lambda: circuit(ANGLES))

    def looped(x):
        return jax.lax.scan(lambda *_: (0, circuit(x)), 0, length=3)[1]

    values = [constant(), constant(), *jax.jit(looped)(angles)]
    assert np.float32(circuit.estimates) == values[-1]
    values += [*jax.jit(lambda x: (circuit(x), circuit(x)))(angles)]
    values += [*jax.vjp(looped, angles)[0], *jax.vmap(circuit)(jnp.stack([angles] * 2))]
    assert len(set(map(float, values))) == len(values)


def test_a_result_that_jit_drops_leaves_no_old_estimates():
    circuit = decorated(fidelity, 100)
    circuit(ANGLES)
    jax.jit(lambda x: (circuit(x), x)[1])(jnp.array(ANGLES))
    assert circuit.estimates is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f)), lambda f: jax.vmap(jax.jit(f))]
)
def test_vmap_gives_an_estimate_for_each_entry(transform):
    circuit, batch = decorated(asking("target"), 2000), np.outer([1, 2, 3], ANGLES)
    values = transform(circuit)(jnp.array(batch))
    np.testing.assert_array_equal(np.array(circuit.estimates, np.float32), values)
    for estimate, angles in zip(circuit.estimates, batch, strict=True):
        assert abs(float(estimate) - decorated(asking("target"))(angles)) < 5 * estimate.stderr


@pytest.mark.parametrize("outer", [lambda f: f, jax.jit])
def test_a_gradient_costs_only_the_shifts_of_what_is_trained(outer):
    def function(weight, data):
        qml.RX(data, 0)
        qml.RY(weight, 1)
        return espovm.fidelity(TARGET)

    for budget, total in [(None, 3 * 300), (1000, 300 + 1000)]:
        circuit = decorated(function, 300, gradient_shots=budget)
        with qml.Tracker(circuit.device) as tracker:
            value, _ = outer(jax.value_and_grad(circuit))(jnp.array(0.3), jnp.array(0.4))
            assert np.float32(circuit.estimates) == value
        assert tracker.totals["shots"] == total


def test_the_value_and_its_gradient_are_drawn_as_under_torch():
    angles = [0.5, -0.25, 1.0]
    tensor = torch.tensor(angles, dtype=torch.float64, requires_grad=True)
    decorated(fidelity, 300)(tensor).backward()
    found = jax.grad(decorated(fidelity, 300))(jnp.array(angles))
    np.testing.assert_allclose(found, tensor.grad, **EXACT)


@pytest.mark.slow
def test_error_bars_agree_between_the_libraries():
    arrays = torch.tensor(ANGLES, requires_grad=True), qml.numpy.array(ANGLES), jnp.array(ANGLES)
    wanted, *others = (espovm.gradient(decorated(asking("coefficients"), 2000))(x) for x in arrays)
    for found in others:
        np.testing.assert_allclose(found.value, wanted.value, **EXACT)
        np.testing.assert_allclose(found.stderr, wanted.stderr, **EXACT)


@pytest.fixture(scope="module")
def shadow():
    return decorated(lambda: (ansatz(ANGLES), espovm.shadow())[1], 1000)()


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["autograd", "jax"])
@pytest.mark.parametrize(
    "ask",
    [
        lambda shadow, x: shadow.fidelity(ket(x)),
        lambda shadow, x: x[0] * (1 - shadow.fidelity(ket(x))).value,
        lambda shadow, x: shadow.fidelity(espovm.targets.from_circuit(lambda: ansatz(x), 2)),
        lambda shadow, x: shadow.expval(qml.dot(x, [qml.Z(0), qml.Y(1), qml.X(1)])) * x[1],
    ],
)
def test_a_shadow_passes_on_the_gradient_of_its_question(shadow, ask, gradient):
    def function(x):
        answer = ask(shadow, x)
        return answer.value if isinstance(answer, espovm.Estimate) else answer

    wanted = derivative(lambda x: float(function(torch.tensor(x))), ANGLES)
    np.testing.assert_allclose(GRADIENTS[gradient](function, ANGLES), wanted, **EXACT)


def test_a_complex_argument_follows_each_library_s_convention(shadow):
    tensor = torch.tensor(TARGET, requires_grad=True)
    shadow.fidelity(tensor).value.backward()
    for gradient in ("autograd", "jax"):
        found = GRADIENTS[gradient](lambda z: shadow.fidelity(z).value, TARGET)
        np.testing.assert_allclose(np.conj(found), tensor.grad, **EXACT)
    circuit = decorated(lambda z: (ansatz(ANGLES), espovm.fidelity(z))[1])
    eager, staged = (GRADIENTS[gradient](circuit, TARGET) for gradient in ("jax", "jit"))
    np.testing.assert_allclose(staged, eager, **EXACT)


@pytest.mark.slow
def test_a_question_has_no_second_derivative(shadow):
    def function(x):
        return shadow.fidelity(ket(x)).value

    with pytest.raises(ValueError, match="only first derivatives"):
        jax.hessian(function)(jnp.array(ANGLES))
    with pytest.raises(ValueError, match="only first derivatives"):
        qml.jacobian(qml.grad(function))(qml.numpy.array(ANGLES))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (decorated(lambda x: (ansatz(x), espovm.shadow())[1], 100), "is no array"),
        (decorated(lambda x: (ansatz(x), qml.counts())[1], 100), "is no array"),
        (espovm.gradient(decorated(fidelity, 100)), "returns estimates"),
    ],
)
def test_what_jit_cannot_hold_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(function)(jnp.array(ANGLES))


def test_a_shadow_needs_the_values_of_its_target(shadow):
    with pytest.raises(TypeError, match="no value yet"):
        jax.jit(lambda x: shadow.fidelity(ket(x)).value)(jnp.array(ANGLES))


def test_bad_numbers_are_refused_when_they_arrive():
    circuit = decorated(fidelity, 100)
    circuit(ANGLES)
    with pytest.raises(jax.errors.JaxRuntimeError, match="NaN or infinite"):
        jax.jit(circuit)(jnp.full(3, np.nan)).block_until_ready()
    assert circuit.estimates is None
    assert np.isfinite(circuit(ANGLES))
    assert np.isfinite(jax.jit(circuit)(jnp.array(ANGLES)))


def angles():
    return torch.tensor(ANGLES, requires_grad=True)


def test_torch_refuses_a_second_derivative_of_a_question(shadow):
    circuit = decorated(lambda x: espovm.fidelity(ket(x)))
    estimate = shadow.fidelity(TARGET)
    for function in (
        circuit,
        lambda x: shadow.fidelity(ket(x)).value,
        lambda x: shadow.expval(qml.s_prod(x[0] ** 2, qml.Z(0))).value,
        lambda x: ((estimate * x[0]) ** 2).value,
    ):
        with pytest.raises(ValueError, match="only first derivatives"):
            torch.autograd.functional.hessian(function, angles())


def test_a_directional_derivative_of_torch_follows_a_question():
    def circuit(x):
        return espovm.fidelity(torch.stack([torch.cos(x), torch.sin(x)]), wires=[0])

    x, direction = torch.tensor([0.3, 1.0], dtype=torch.float64)
    _, slope = torch.autograd.functional.jvp(decorated(circuit), x, direction)
    assert slope.item() == pytest.approx(-np.sin(0.6))


@pytest.mark.parametrize(
    "hessian",
    [
        lambda f: torch.autograd.functional.hessian(f, angles()),
        lambda f: qml.jacobian(qml.grad(f))(qml.numpy.array(ANGLES)),
        lambda f: jax.hessian(f)(jnp.array(ANGLES)),
    ],
    ids=["torch", "autograd", "jax"],
)
def test_a_second_derivative_past_max_diff_is_refused(hessian):
    circuit = decorated(fidelity)
    with pytest.raises(ValueError, match="max_diff=2"):
        hessian(lambda x: circuit(x) ** 2)


@pytest.mark.parametrize("in_target", [False, True])
def test_a_penalty_on_a_gradient_needs_max_diff(in_target):
    def circuit(x, weight):
        qml.RY(x + (0 if in_target else weight), 0)
        target = torch.stack([torch.cos(weight), torch.sin(weight)]) if in_target else [1, 0]
        return espovm.fidelity(target, wires=[0])

    x, weight = (torch.tensor(value, requires_grad=True) for value in (0.3, 0.4))
    value = decorated(circuit)(x, weight)
    (slope,) = torch.autograd.grad(value, x, create_graph=True)
    with pytest.raises(ValueError, match="max_diff=2"):
        torch.autograd.grad(value + slope**2, weight)


ARRAYS = {
    "torch": lambda values: torch.tensor(values, requires_grad=True),
    "autograd": qml.numpy.array,
    "jax": jnp.array,
}


@pytest.mark.slow
@pytest.mark.parametrize("interface", ARRAYS)
@pytest.mark.parametrize(
    "question",
    [lambda x: espovm.fidelity(ket(x)), lambda x: espovm.expval(qml.s_prod(x[0], qml.Z(0)))],
    ids=["target", "observable"],
)
def test_a_gradient_transform_warns_of_a_question_that_moves(interface, question):
    circuit = decorated(lambda x: (ansatz(x), question(x))[1])
    with pytest.warns(UserWarning, match="differentiates only the gates"):
        qml.gradients.param_shift(circuit)(ARRAYS[interface](ANGLES))


@pytest.mark.filterwarnings("error:.*differentiates only the gates")
@pytest.mark.parametrize("interface", ARRAYS)
def test_a_gradient_transform_serves_a_question_that_stays(interface):
    target = ARRAYS[interface](TARGET)
    circuit = decorated(lambda x: (ansatz(x), espovm.fidelity(target))[1])
    found = qml.gradients.param_shift(circuit)(ARRAYS[interface](ANGLES))
    np.testing.assert_allclose(qml.math.detach(found), derivative(true_fidelity, ANGLES), **EXACT)
