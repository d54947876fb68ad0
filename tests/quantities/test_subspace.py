import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pl_espovm as espovm
from pl_espovm import targets
from tests.qnodes import assert_calibrated, assert_close, collect, coverage, ghz, load_state, make
from tests.reference import pauli_matrix, random_state

STATE = random_state(3, 0)
FIRST, SECOND = random_state(3, 1) + STATE, 3 * random_state(3, 2)
NOISE = espovm.MeasurementNoise(0.02, readout=0.02)


def span(*vectors):
    columns = np.array(vectors).T
    return columns @ np.linalg.pinv(columns, 1e-9)


def code(*words):
    factors = [np.eye(8) + (-1) ** w.count("-") * pauli_matrix(w.strip("-")) for w in words]
    return np.linalg.multi_dot([np.eye(8), *factors]) / 2 ** len(words)


def exact(target, state=STATE):
    n = len(state).bit_length() - 1
    return float(make(load_state(state), lambda: espovm.fidelity(target), wires=n, shots=None)())


def product_mps(*sites):
    return targets.mps([np.reshape(site, (1, 2, 1)) for site in sites])


GHZ, W, PLUS = targets.ghz(3), targets.w(3), targets.graph([], wires=3)
MINUS_GHZ = targets.stabilizer(["-XXX", "ZZI", "IZZ"])
CHAINS = [product_mps([1, 0], [0.6, 0.8j], [0, 1]), product_mps(*[[0.8, 0.6j]] * 3)]
CASES = {
    "vectors": ([FIRST, SECOND, FIRST - 1j * SECOND], span(FIRST, SECOND)),
    "columns": (np.array([FIRST, SECOND]).T, span(FIRST, SECOND)),
    "rows": (torch.tensor(np.array([FIRST, SECOND])), span(FIRST, SECOND)),
    "projector": (span(FIRST, SECOND), span(FIRST, SECOND)),
    "orthogonal stabilizers": ([GHZ, MINUS_GHZ, GHZ], code("ZZI", "IZZ")),
    "sparse": ([GHZ, W, PLUS], span(GHZ.vector(), W.vector(), PLUS.vector())),
    "of all kinds": ([W, FIRST, CHAINS[0]], span(W.vector(), FIRST, CHAINS[0].vector())),
    "chains": ([*CHAINS, W, CHAINS[0]], span(*(each.vector() for each in (*CHAINS, W)))),
    "nested": ([targets.subspace([FIRST, W]), GHZ], span(FIRST, W.vector(), GHZ.vector())),
    "one state": ([SECOND], span(SECOND)),
    "strings": (["-XYI", "ZZZ", "-YXZ"], code("-XYI", "ZZZ")),
    "signs": ({"XXX": -1}, code("-XXX")),
    "operators": ([qml.Z(0) @ qml.Z(2), -qml.Y(1)], code("ZIZ", "-IYI")),
}


@pytest.fixture(scope="module")
def shadow():
    return collect(load_state(STATE), 3, shots=300)


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_projector_on_the_span(name, shadow):
    states, projector = CASES[name]
    space = targets.subspace(states)
    assert exact(space) == pytest.approx(np.vdot(STATE, projector @ STATE).real)
    expected = np.vdot(projector, shadow.density_matrix().numpy()).real
    assert float(shadow.fidelity(space)) == pytest.approx(expected)


@given(st.integers(1, 3), st.integers(1, 4), st.integers(0, 99))
def test_every_mix_of_the_states_lies_in_it(n, count, seed):
    vectors = np.array([random_state(n, [seed, k]) for k in range(count)])
    mix = random_state(2, seed)[:count] @ vectors
    assert exact(targets.subspace(list(vectors)), mix / np.linalg.norm(mix)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vectors", "strings", "sparse"])
@pytest.mark.parametrize("ensemble", ["auto", "tailored"])
def test_estimates_are_calibrated_with_noise(name, ensemble):
    states, projector = CASES[name]
    space, options = targets.subspace(states), {"ensemble": ensemble, "simulate_noise": NOISE}
    circuit = make(
        load_state(STATE), lambda: espovm.fidelity(space, mitigate=NOISE), shots=1000, **options
    )
    estimates = [(circuit(), circuit.estimates)[1] for _ in range(60)]
    assert_calibrated(estimates, np.vdot(STATE, projector @ STATE).real, slack=1.5)


def test_the_gradient_follows_the_span(shadow):
    rows = torch.tensor(np.array([FIRST, SECOND]), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda rows: shadow.fidelity(targets.subspace([rows[0], W, rows[1]])).value, rows
    )


@pytest.mark.parametrize("ensemble", ["auto", "tailored"])
def test_a_wide_code_space_holds_any_logical_state(ensemble):
    def leaky():
        ghz(40)
        qml.S(0)
        qml.BitFlip(0.2, 7)

    words = [qml.Z(k) @ qml.Z(k + 1) for k in range(39)]
    ends = [targets.ghz(40), targets.sparse({"0" * 40: 1})]
    for space in map(targets.subspace, (words, ends)):
        circuit = make(
            leaky, lambda s=space: espovm.fidelity(s), "default.clifford", 40, ensemble=ensemble
        )
        circuit()
        assert_close(circuit.estimates, 0.8)


def test_wide_chains_that_are_not_orthogonal():
    up, tilted = [1, 0], [0.8, 0.6]
    space = targets.subspace([product_mps(*[up] * 30), product_mps(tilted, *[up] * 29)])
    circuit = make(
        lambda: [qml.Hadamard(0), qml.BitFlip(0.25, 3)],
        lambda: espovm.fidelity(space),
        "default.clifford",
        30,
    )
    circuit()
    assert_close(circuit.estimates, 0.75)


def test_a_shadow_can_be_tailored_to_it():
    states, projector = CASES["vectors"]
    space = targets.subspace(states)
    shadow = make(load_state(STATE), lambda: espovm.shadow(tailor_to=space), wires=3)()
    assert_close(shadow.fidelity(space), np.vdot(STATE, projector @ STATE).real)


def test_a_monitor_bounds_it():
    circuit = make(lambda: [ghz(3), qml.T(0)], espovm.shadow, wires=3, shots=20_000)
    monitor = espovm.Monitor(circuit, {"code": targets.subspace(["ZZI", "IZZ"]), "ghz": GHZ})
    monitor.step()
    assert 0.9 < monitor.lower_bound("code") < 1
    assert not monitor.reached("ghz", 0.9)


def test_the_shots_that_it_needs_are_enough_and_not_far_more():
    vectors = [random_state(5, k) for k in range(4)]
    space, state = targets.subspace(vectors), sum(vectors) / np.linalg.norm(sum(vectors))
    shots = espovm.shots_needed(space, 0.1)
    circuit = make(load_state(state), lambda: espovm.fidelity(space), wires=5, shots=shots)
    spread = np.std([circuit() for _ in range(100)])
    assert 0.04 < 1.96 * spread < 0.1 * (1 + 5 / np.sqrt(200))


def test_wires_in_another_order_warn(shadow):
    with pytest.warns(UserWarning, match="by place"):
        shadow.fidelity(targets.subspace([qml.Z(0)], wires=[2, 1, 0]))


def test_nearly_dependent_states_warn():
    with pytest.warns(UserWarning, match="only rounding"):
        targets.subspace([FIRST, FIRST.round(4)])


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([], "Pass a list"),
        (STATE, "Pass a list"),
        (GHZ, "Pass a list"),
        ([STATE, 0 * STATE], "norm 0"),
        ([STATE, [1, 0]], "3 and 1 qubits"),
        (["XI", "ZI"], "anticommute"),
        (["Z" * 20], "524,288 states"),
        ([STATE] * 257, "257 states"),
        ([targets.graph([(0, 1)], 40), targets.w(40)], "orthonormal basis"),
    ],
)
def test_bad_states_are_refused(states, message):
    with pytest.raises((ValueError, TypeError), match=message):
        targets.subspace(states)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(1, 0, 0, 0), (1, 1, 1, 0), (0, 0, 0, 1)])
def test_the_error_bar_of_a_span_in_few_settings_is_its_spread(weights):
    n, count = 10, 60
    states = [espovm.targets.w(n).vector(), espovm.targets.ghz(n).vector()]
    states += [random_state(n, seed) for seed in (1, 2)]
    space, state = espovm.targets.subspace(states[:3]), np.dot(weights, states)
    state /= np.linalg.norm(state)
    truth = np.vdot(state, span(*states[:3]) @ state).real
    options = {"wires": n, "shots": 20_000, "shots_per_setting": 100}
    take = make(load_state(state), lambda: espovm.shadow(tailor_to=space), **options)
    estimates = [take().fidelity(space) for _ in range(count)]
    assert_calibrated(estimates, truth, slack=1.2)
    assert coverage(estimates, truth) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / count)
    if weights == (1, 0, 0, 0):
        assert np.median([float(each.stderr) for each in estimates]) < 1.5 * 0.016
