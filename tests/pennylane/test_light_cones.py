"""Shifts that are scored on their light cones, and that share circuits."""

import shutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pl_espovm as espovm
from pl_espovm._backends.simulators import read_states
from pl_espovm._pennylane.derivatives import least_budget, measure_derivatives
from pl_espovm._pennylane.gradients import shift_rule
from pl_espovm._pennylane.shifts import shifts_of
from tests.backends import uncut
from tests.qnodes import make

SAMPLES = Path(__file__).parents[1] / "samples"
N = 6


def ising(n):
    words = [qml.Z(k) @ qml.Z(k + 1) for k in range(n - 1)] + [qml.X(k) for k in range(n)]
    return qml.Hamiltonian([1.0] * (n - 1) + [0.7] * n, words)


def layer(x):
    n = len(x)
    for k in range(n):
        qml.RY(x[k], k)
    for k in range(0, n - 1, 2):
        qml.CNOT([k, k + 1])


def leaf(values):
    return torch.tensor(np.array(values, float), requires_grad=True)


def angles(n=N):
    return leaf(np.linspace(0.3, 1.4, n))


def exact(prepare, observable, x, device=None):
    def circuit(x):
        prepare(x)
        return qml.expval(observable)

    value = qml.QNode(circuit, device or qml.device("default.qubit"))(x)
    return torch.autograd.grad(value, x)[0].numpy()


def assert_right(found, expected):
    assert (np.abs(found.value.numpy() - expected) < 5 * found.stderr.numpy() + 1e-9).all()


def spent(qnode, *args):
    """The gradient, and the shots that it took."""
    with qml.Tracker(qnode.device) as tracker:
        found = espovm.gradient(qnode)(*args)
    return found, tracker.totals["shots"]


GATES = [
    lambda x, a, b: qml.RY(x, a),
    lambda x, a, b: qml.Rot(x, 0.3, -2 * x, a),
    lambda x, a, b: qml.CRX(x, [a, b]),
    lambda x, a, b: qml.IsingXY(x, [a, b]),
    lambda x, a, b: qml.evolve(qml.X(a) + 0.6 * qml.Z(a) @ qml.Z(b), x),
    lambda x, a, b: (qml.Barrier(range(N)), qml.RX(x, a), qml.SWAP([a, b])),
]


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10_000))
def test_the_means_on_the_shared_circuits_give_the_exact_gradient(seed):
    rng = np.random.default_rng(seed)
    gates = [(GATES[rng.integers(len(GATES))], rng.permutation(N)[:2].tolist()) for _ in range(4)]
    sums = [ising(N), qml.Y(0) @ qml.X(3) + 2 * qml.Z(5) + 3 * qml.I(1), qml.Y(2)]

    def prepare(x):
        if seed % 4 == 0:
            pair = torch.stack([x[0], 1 + x[1]])
            qml.StatePrep(pair / pair.norm(), [0])
        for k in range(N):
            qml.RX(0.3 + k, k)
        for value, (gate, wires) in zip(x, gates, strict=True):
            gate(value, *wires)

    qnode = make(prepare, lambda: [espovm.expval(each) for each in sums], "default.qubit", N)
    (tape,) = qnode.prepare((leaf(rng.normal(size=4)),), {}).tapes
    shifts = shifts_of(tape, *shift_rule(tape, None, {}))
    plain = list(shifts.tapes)
    shifts.use(shifts.light_cones())
    assert shifts.cones
    for group in shifts.evaluation.groups:
        plugin = shifts.evaluation.backend.plugin
        old, new = (list(read_states(plugin, t, group.wires)) for t in (plain, shifts.tapes))
        for place, whole in group.estimators.items():
            parts = [shifts.narrowed(whole, place, k) for k in range(len(new))]
            means = [p.quantity.expectation(s) if p else 0 for p, s in zip(parts, new, strict=True)]
            expected = shifts.rule @ [whole.quantity.expectation(state) for state in old]
            assert np.allclose(shifts.rule @ means, expected, atol=1e-9)


@pytest.mark.parametrize("n", [6, 10])
def test_the_circuits_do_not_grow_with_the_chain(n):
    qnode = make(layer, lambda: espovm.expval(ising(n)), wires=n, shots=2000)
    found, shots = spent(qnode, angles(n))
    assert shots == 8 * 2000  # Two gates in each of two sets of pairs, up and down.
    assert_right(found, exact(layer, ising(n), angles(n)))


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "circuits"},
        {"ensemble": "complex"},
        {"qnode": {"diff_method": "finite-diff"}},
        {
            "qnode": {
                "diff_method": "finite-diff",
                "gradient_kwargs": {"strategy": "forward", "approx_order": 2},
            }
        },
    ],
)
def test_a_backward_pass_within_a_budget(options):
    qnode = make(layer, lambda: espovm.expval(ising(N)), wires=N, gradient_shots=400_000, **options)
    x = angles()
    qnode(x).backward()
    noisy = "qnode" in options  # A step of 0.1 enlarges the noise.
    assert np.abs(x.grad.numpy() - exact(layer, ising(N), x)).max() < (0.7 if noisy else 0.15)


def test_several_measurements_and_a_fidelity():
    target = np.eye(2**N)[0]
    asked = [ising(N), qml.Z(0), qml.Projector([0] * N, range(N))]

    def measure():
        return espovm.expval(asked[0]), espovm.expval(asked[1]), espovm.fidelity(target)

    found = espovm.gradient(make(layer, measure, wires=N, shots=20_000))(angles())
    for each, observable in zip(found, asked, strict=True):
        assert_right(each, exact(layer, observable, angles()))
    assert not found[1].value[2:].any()
    assert not found[1].stderr[2:].any()


def cat(x):
    """One argument turns all wires of a state whose outcomes go together."""
    qml.Hadamard(0)
    for k in range(N - 1):
        qml.CNOT([k, k + 1])
    for k in range(N):
        qml.RY(x[0], k)
        qml.RY(-x[1] * (-1) ** k, k)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ensemble": "complex", "block_size": 1, "shots_per_setting": 4},
    ],
)
def test_error_bars_hold_where_an_argument_moves_gates_on_one_circuit(options):
    field, repeats = qml.sum(*map(qml.X, range(N))), 100
    qnode = make(cat, lambda: espovm.expval(field), wires=N, shots=1000, **options)
    found = [espovm.gradient(qnode)(leaf([0.1, 0.0])) for _ in range(repeats)]
    spread = np.var([each.value.numpy() for each in found], axis=0, ddof=1)
    claimed = np.mean([each.stderr.numpy() ** 2 for each in found], axis=0)
    assert abs(np.log(spread[0] / claimed[0])) < 5 * np.sqrt(2 / repeats)
    assert spread[1] < claimed[1] * (1 + 5 * np.sqrt(2 / repeats))
    assert claimed[1] < claimed[0] / 2  # In the second, the errors cancel.


@pytest.mark.slow
def test_controls_mitigate_each_cone():
    noise = espovm.MeasurementNoise(readout=0.1)
    options = {"wires": 4, "simulate_noise": noise, "gradient_shots": 800_000}
    field = qml.sum(*map(qml.Z, range(4)))
    qnode = make(layer, lambda: espovm.expval(field, mitigate=True), **options)
    found = espovm.gradient(qnode)(angles(4))
    assert_right(found, exact(layer, field, angles(4)))
    assert found.stderr.max() < 0.02


def test_a_measured_bit_carries_a_shift_to_other_wires():
    def prepare(x):
        for k in range(4):
            qml.RY(x[k], k)
        qml.cond(qml.measure(0), qml.X)(3)

    field = qml.sum(*map(qml.Z, range(4)))
    qnode = make(prepare, lambda: espovm.expval(field), "default.qubit", 4)
    assert_right(espovm.gradient(qnode)(angles(4)), exact(prepare, field, angles(4)))


def test_channels_keep_the_cones_and_a_noise_model_may_not():
    def damped(x):
        layer(x)
        for k in range(4):
            qml.AmplitudeDamping(0.3, k)

    mixed, field = qml.device("default.mixed", wires=4, seed=1), qml.sum(*map(qml.Z, range(4)))
    found, shots = spent(make(damped, lambda: espovm.expval(field), mixed), angles(4))
    assert shots == 4 * 4000
    assert_right(found, exact(damped, field, angles(4), mixed))

    leaks = qml.noise.op_eq(qml.CNOT) & qml.noise.wires_eq([2, 3])
    model = qml.NoiseModel({leaks: lambda op, **_: qml.CRX(2.0, [0, 3])})
    noisy = qml.add_noise(mixed, model)
    found = espovm.gradient(make(layer, lambda: espovm.expval(field), noisy))(angles(4))
    expected = exact(lambda x: (layer(x), qml.CRX(2.0, [0, 3])), field, angles(4))
    assert_right(found, expected)


def test_a_plan_counts_the_shared_circuits():
    options = {"sampler": "circuits", "gradient_shots": 8000, "shots": 200}
    qnode, x = make(layer, lambda: espovm.expval(ising(N)), wires=N, **options), angles()
    value = qnode(x)
    plans = [espovm.plan(qnode, as_called=called)(x) for called in (True, False)]
    with qml.Tracker(qnode.device) as tracker:
        value.backward()
    assert tracker.totals["executions"] == 16
    for each in plans:
        assert each.cost(per_circuit=1, gradient=True) == 16
        assert each.cost(per_shot=1, gradient=True) == tracker.totals["shots"]


@pytest.mark.parametrize("n", [6, 10])
def test_a_round_of_an_optimiser_uses_the_cones(n):
    qnode, x = make(layer, lambda: espovm.expval(ising(n)), wires=n), angles(n)
    (tape,), memory = qnode.prepare((x,), {}).tapes, qnode.device.memory
    assert least_budget(tape, memory) == 20 * (8 + 1)
    found = measure_derivatives(tape, {0: 2.0}, memory, 200_000, np.ones(n))
    steps = [1e-4 * row for row in torch.eye(n, dtype=torch.float64)]
    slopes = 2 * exact(layer, ising(n), x)
    bent = np.array([2 * exact(layer, ising(n), x + step)[k] for k, step in enumerate(steps)])
    assert (np.abs(found.slopes - slopes) < 5 * np.sqrt(found.slope_variances)).all()
    errors = np.abs(found.curvatures - (bent - slopes) / 1e-4)
    assert (errors < 5 * np.sqrt(found.curvature_variances)).all()
    assert found.shots.sum() > found.spent


@pytest.mark.parametrize(
    ("budget", "stored"),
    [
        (None, [0.007973806810333994, 1.4992139039125578]),
        (600, [0.046981282272869906, 1.5129207714168826]),
    ],
)
def test_a_descent_of_release_0_2_resumes_and_goes_on_with_cones(tmp_path, budget, stored):
    folder = shutil.copytree(SAMPLES / "checkpoint_v2_shifts", tmp_path / "run")
    device = qml.device("default.qubit", wires=2, seed=2)
    with qml.Tracker(device) as tracker:
        assert uncut.descent(device, folder, budget) == pytest.approx(stored)
        assert not tracker.totals
        further = uncut.descent(device, folder, budget, steps=3)
        assert tracker.totals["shots"] == (budget or 200)
    with qml.Tracker(device) as tracker:
        assert uncut.descent(device, folder, budget, steps=3) == further
    assert not tracker.totals


def test_a_resumed_gradient_keeps_its_cones_though_no_shifts_share_a_circuit(tmp_path):
    def slopes():
        options = {"sampler": "circuits", "checkpoint": tmp_path, "shots": 100}
        qnode = make(lambda x: qml.RY(x, 0), lambda: espovm.expval(ising(4)), wires=4, **options)
        return float(espovm.gradient(qnode)(leaf(0.4)).value)

    assert slopes() == slopes()
