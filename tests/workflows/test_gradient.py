"""Gradients with error bars, and within a budget of shots."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.devices import Fragile
from tests.gradients import SLOPE, TARGET, fidelity, leaf
from tests.qnodes import (
    assert_calibrated,
    assert_close,
    assert_mean,
    asymmetric,
    coverage,
    make,
    state_of,
)

X = [0.7, -0.4]
ENERGY = qml.Hamiltonian([1.0, 0.5, 0.3], [qml.Z(0) @ qml.Z(1), qml.X(0), qml.Y(1) @ qml.X(2)])


def processed(x):
    """Arguments that are shared between gates, scaled and multiplied."""
    qml.RY(x[0], 0)
    qml.RX(0.1 * x[0] * x[1], 1)
    qml.CRY(qml.math.sin(x[1]), [0, 2])
    qml.IsingXY(x[1] + 1, [0, 1])


GOAL = state_of(processed, 3, [1.2, 0.3])
MEASURES = {"fidelity": lambda: espovm.fidelity(GOAL), "energy": lambda: espovm.expval(ENERGY)}
OBSERVABLES = {"fidelity": qml.Projector(GOAL, range(3)), "energy": ENERGY}


def exact(name):
    """The gradient by backpropagation, which shares no code with ours."""
    plain = qml.QNode(
        lambda x: (processed(x), qml.expval(OBSERVABLES[name]))[1], qml.device("default.qubit")
    )
    return qml.grad(plain)(qml.numpy.array(X))


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("argument", [leaf, qml.numpy.array])
def test_without_shots_it_is_exact(name, argument):
    slopes = espovm.gradient(make(processed, MEASURES[name], wires=3, shots=None))(argument(X))
    assert isinstance(slopes, espovm.Estimate)
    assert slopes.value.numpy() == pytest.approx(exact(name))
    assert slopes.stderr.tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("options", [{}, {"shots_per_setting": 4}, {"gradient_shots": 20_000}])
def test_error_bars_match_the_spread(name, options):
    slopes = espovm.gradient(make(processed, MEASURES[name], wires=3, shots=2000, **options))
    found = [slopes(leaf(X)) for _ in range(60)]
    for estimates, truth in zip(zip(*found, strict=True), exact(name), strict=True):
        assert_calibrated(estimates, truth, slack=1.2)
        assert coverage(estimates, truth) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / len(found))


def test_the_noise_of_shared_settings_is_not_in_the_error_bar():
    # Both shifts have the same scores, which depend on the setting alone.
    def prepare(x):
        qml.RZ(x, 0)
        qml.Hadamard(0)
        qml.Hadamard(1)
        qml.CZ([0, 1])

    def measure():
        return espovm.fidelity(espovm.targets.graph([(0, 1)]), control_variate=False)

    circuit = make(prepare, measure, wires=2, shots=100_000, shots_per_setting=100)
    circuit(0.7)
    assert espovm.gradient(circuit)(leaf()).stderr < circuit.estimates.stderr / 5


def test_a_calibrations_error_is_in_the_error_bar():
    noise = espovm.MeasurementNoise(readout=0.1)
    device = qml.noise.insert(qml.device("default.mixed", wires=1, seed=1), qml.BitFlip, 0.1, "end")
    fitted = espovm.calibrate(device, shots=4000, seed=1)

    def slope(model):
        circuit = make(
            lambda x: qml.RX(x, 0),
            lambda: espovm.expval(qml.Z(0), mitigate=model),
            wires=1,
            shots=200_000,
            simulate_noise=noise,
        )
        return espovm.gradient(circuit)(leaf(1.5))

    assert_close(slope(noise), -np.sin(1.5), most=0.003)
    assert_close(slope(fitted), -np.sin(1.5), most=0.2)
    assert slope(fitted).stderr > 3 * slope(noise).stderr


def test_each_trained_argument_and_measurement_gets_its_own():
    def circuit(a, fixed, weights):
        qml.RX(a + fixed, 0)
        qml.RY(weights["b"][0, 1], 1)
        return {"z": espovm.expval(qml.Z(0)), "x": espovm.expval(qml.X(1)), "p": qml.probs(0)}

    plain = qml.QNode(circuit, qml.device("default.qubit", wires=2))
    found = espovm.gradient(plain)(leaf(), torch.tensor(0.5), weights={"b": leaf([[0.1, 0.2]])})
    assert found["p"] is None
    assert float(found["z"][0]) == pytest.approx(-np.sin(1.2))
    assert found["x"][1]["b"].value.numpy() == pytest.approx(np.array([[0, np.cos(0.2)]]))


def test_broadcasting_with_a_shot_vector():
    for slopes in espovm.gradient(fidelity(shots=(4000, 8000)))(leaf([0.7, 1.6])):
        assert slopes.value.shape == slopes.stderr.shape == (2, 2)
        assert_close(slopes[0, 0], SLOPE, most=0.02)
        assert (float(slopes[0][1]), slopes[0][1].stderr) == (0, 0)


def test_an_array_of_estimates_prints_and_gives_intervals():
    slopes = espovm.gradient(make(processed, MEASURES["fidelity"], wires=3))(leaf(X))
    low, high = slopes.interval(0.99)
    assert (low[1].item(), high[1].item()) == slopes[1].interval(0.99)
    assert repr(slopes) == f"[{slopes[0]}, {slopes[1]}]"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"shots": None}, {}, {"gradient_shots": 9000}])
def test_an_argument_that_also_moves_the_observable(options):
    @espovm.with_shadows(seed=1, gradient_shots=options.get("gradient_shots"))
    @qml.qnode(qml.device("lightning.qubit", wires=1), shots=options.get("shots", 3000))
    def circuit(x):
        qml.RY(x, 0)
        return espovm.expval(qml.Hamiltonian(torch.stack([5 * x, x**2]), [qml.Z(0), qml.X(0)]))

    truth = 5 * np.cos(0.7) - 3.5 * np.sin(0.7) + 1.4 * np.sin(0.7) + 0.49 * np.cos(0.7)
    if "shots" in options:
        assert float(espovm.gradient(circuit)(leaf())) == pytest.approx(truth)
    else:
        assert_calibrated([espovm.gradient(circuit)(leaf()) for _ in range(50)], truth, slack=1.2)


def zne(circuit):
    fold, extrapolate = qml.noise.fold_global, qml.noise.richardson_extrapolate
    return qml.noise.mitigate_with_zne(circuit, [1, 3], fold, extrapolate)


@qml.transform
def doubled(tape):
    return [tape], lambda results: 2 * results[0]


@pytest.mark.parametrize(
    ("circuit", "argument", "message"),
    [
        (lambda: asymmetric, leaf(), "Pass a QNode"),
        (fidelity, 0.7, "no argument requires grad"),
        (fidelity, torch.tensor(0.7j, requires_grad=True), "complex"),
        (lambda: fidelity(qnode={"diff_method": "spsa"}), leaf(), "parameter-shift"),
        (lambda: make(asymmetric, espovm.shadow, wires=4), leaf(), "shadow has no gradient"),
        (lambda: zne(fidelity()), leaf(), "transform"),
        (lambda: doubled(fidelity()), leaf(), "transform"),
        (lambda: fidelity(gradient_shots=30), leaf(), "at least 40"),
        (lambda: fidelity(gradient_shots=2.5), leaf(), "gradient_shots is 2.5"),
    ],
)
def test_what_it_cannot_do_is_refused(circuit, argument, message):
    with pytest.raises((ValueError, TypeError), match=message):
        espovm.gradient(circuit())(argument)


def backward(circuit, x=X):
    x = leaf(x)
    return torch.autograd.grad(circuit(x).sum(), x)[0].numpy()


def autograd(circuit):
    return qml.grad(circuit)(qml.numpy.array(X))


@pytest.mark.slow
@pytest.mark.parametrize("slopes", [backward, autograd])
def test_a_budget_brings_no_bias_and_lowers_the_error(slopes):
    shared = make(processed, MEASURES["energy"], wires=3, shots=2000, gradient_shots=12 * 2000)
    equal = make(processed, MEASURES["energy"], wires=3, shots=2000)
    found = [[slopes(circuit) for _ in range(60)] for circuit in (shared, equal)]
    assert_mean(found[0], exact("energy"))
    assert np.var(found[0], axis=0).sum() < 0.8 * np.var(found[1], axis=0).sum()


@pytest.mark.parametrize(
    ("prepare", "x", "options"),
    [
        (processed, X, {}),
        (lambda x: qml.RX(x, 0), X, {"shots": 100}),
        (processed, X, {"qnode": {"diff_method": "spsa"}}),
    ],
)
def test_a_gradient_spends_its_budget_and_no_more(prepare, x, options):
    options = {"sampler": "circuits", "shots_per_setting": 50, "shots": 400, **options}
    circuit = make(prepare, MEASURES["fidelity"], wires=3, gradient_shots=6000, **options)
    value = circuit(leaf(x)).sum()
    with qml.Tracker(circuit.device) as tracker:
        value.backward()
    assert 5970 < tracker.totals["shots"] <= 6000


@pytest.mark.slow
def test_a_parameter_that_is_no_argument_still_gets_its_gradient():
    outer = leaf()
    circuit = make(
        lambda x: (asymmetric(outer), qml.RZ(x, 1)),
        lambda: espovm.fidelity(TARGET),
        wires=4,
        gradient_shots=20_000,
    )
    assert_mean([torch.autograd.grad(circuit(leaf(0.0)), outer)[0] for _ in range(20)], SLOPE)


def test_a_plan_counts_the_budget():
    circuit = make(processed, MEASURES["fidelity"], wires=3, gradient_shots=12_000)
    assert espovm.plan(circuit)(leaf(X)).cost(per_shot=1, gradient=True) == pytest.approx(
        12_000, abs=30
    )


def test_a_budget_is_never_ignored():
    with pytest.raises(ValueError, match=r"espovm\.gradient"):
        qml.gradients.param_shift(fidelity(gradient_shots=1000))(qml.numpy.array(0.7))
    mixed = make(
        asymmetric,
        lambda: (espovm.fidelity(TARGET), qml.expval(qml.Z(0))),
        wires=4,
        gradient_shots=1000,
    )
    with pytest.raises(ValueError, match="PennyLane's own measurements"):
        mixed(leaf())[0].backward()


@pytest.mark.parametrize("named", [False, True])
def test_a_budgeted_gradient_that_restarts_in_mid_loop_pays_nothing_again(tmp_path, named):
    """The shift of the first angle has little noise, so a second gradient gives it few shots."""

    def prepare(angles):
        qml.RZ(angles[0], 0)
        qml.RY(angles[1], 0)

    def start(folder):
        measure = lambda: espovm.expval(qml.Z(0))  # noqa: E731
        return make(prepare, measure, device, shots=100, gradient_shots=4000, checkpoint=folder)

    def descend(circuit, angle):
        angles = torch.tensor([0.0, angle], requires_grad=True)
        circuit(angles).backward()
        return float(angles.grad[1])

    device = Fragile()
    circuit = start(tmp_path if named else None)
    descend(circuit, 0.1)
    step, device.limit = device.ran, device.ran + 2
    with pytest.raises(ConnectionError) as failure:
        descend(circuit, 0.2)
    assert descend(start(failure.value.checkpoint), 0.2) == pytest.approx(-np.sin(0.2), abs=0.1)
    assert device.ran == 2 * step


def weighted(observable, prepare=lambda: qml.RX(0.08, 0), mitigate=None, **options):
    """The gradient of c·⟨observable⟩ in c, which is that expectation value."""

    def circuit(c):
        prepare()
        return espovm.expval(observable() * c, mitigate=mitigate)

    device = qml.device("lightning.qubit", wires=options.pop("wires", 2))
    plain = qml.QNode(circuit, device, shots=options.pop("shots", 200))
    return espovm.gradient(espovm.with_shadows(plain, seed=1, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observable", "truth"),
    [(lambda: qml.Z(0), np.cos(0.08)), (lambda: qml.Projector([0, 0], [0, 1]), np.cos(0.04) ** 2)],
)
def test_shots_that_all_agree_leave_an_error_on_a_coefficients_slope(observable, truth):
    slope = weighted(observable)
    for _ in range(10):
        assert_close(slope(leaf()), truth)


def test_shots_that_all_agree_leave_an_error_on_a_targets_slope():
    @espovm.with_shadows(seed=1)
    @qml.qnode(qml.device("lightning.qubit", wires=1), shots=200)
    def circuit(t):
        qml.RY(np.pi / 2 - 0.08, 0)
        return espovm.fidelity(torch.stack([torch.cos(t), torch.sin(t)]))

    for _ in range(10):
        assert_close(espovm.gradient(circuit)(leaf(0.0)), np.cos(0.08))


@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_a_word_that_was_never_read_has_no_known_slope():
    slope = weighted(
        lambda: qml.prod(*map(qml.X, range(16))), wires=16, block_size=1, ensemble="complex"
    )
    found = slope(leaf())
    assert float(found) == 0
    assert float(found.stderr) == pytest.approx(1)


@pytest.mark.slow
def test_a_calibrations_error_reaches_a_slope_in_the_observable():
    # Only with a second wire can a calibration tell a wrong reading from a wrong start.
    device = qml.noise.insert(qml.device("default.mixed", wires=2, seed=1), qml.BitFlip, 0.1, "end")
    fitted = espovm.calibrate(device, shots=4000, seed=1)
    noise = espovm.MeasurementNoise(readout=0.1)

    # Random settings average the two readout errors, so the model only scales a result.
    @espovm.with_shadows(seed=1, simulate_noise=noise, ensemble="clifford", shots_per_setting=1)
    @qml.qnode(qml.device("lightning.qubit", wires=1), shots=100_000)
    def circuit(x, gates):
        qml.RX(gates * (x - 0.7) + 1, 0)
        return espovm.expval(qml.Z(0) * (x + 0.3), mitigate=fitted)

    # The gate's part equals the observable's, so the calibration's errors add and then cancel.
    both = [espovm.gradient(circuit)(leaf(), sign / np.tan(1)) for sign in (-1, 1)]
    assert_close(both[0], 2 * np.cos(1))
    assert_close(both[1], 0)
    assert both[0].stderr > 1.5 * both[1].stderr
