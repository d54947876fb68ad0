"""default.tensor, on the real quimb, and the wide targets that it is there for."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import quimb.tensor as qtn
import torch
from qiskit import qasm2
from qiskit_aer import AerSimulator

import pl_espovm as espovm
from pl_espovm import targets
from tests import qnodes
from tests.chains import shallow, w_state
from tests.qnodes import assert_calibrated, assert_close, asymmetric, ghz, state_of

CHIP = espovm.MeasurementNoise(two_qubit=0.005, readout=0.015)
N = 30
PREPARE = partial(shallow, wires=range(N))
TARGET = targets.from_circuit(partial(PREPARE, 1.6), N)
FIDELITY = np.cos(0.45) ** 2
"""Of ``PREPARE(0.7)``."""


def make(prepare, measure, wires=N, device=(), **options):
    tensor = qml.device("default.tensor", wires=wires, **dict(device))
    return qnodes.make(prepare, measure, tensor, **options)


def estimate(circuit, *args):
    circuit(*args)
    return circuit.estimates


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mps", "tn"])
@pytest.mark.parametrize("wires", [["d", "spare", "b", "a", "c"], None])
@pytest.mark.parametrize("shots", [None, 4000])
def test_a_small_register_with_labels_in_another_order(shots, wires, method):
    target, word = state_of(asymmetric, 4, 1.6), qml.X("a") @ qml.Y("c") + qml.Y("b")
    circuit = make(
        partial(asymmetric, 0.7, "abcd"),
        lambda: (espovm.fidelity(target, list("abcd")), espovm.expval(word)),
        wires,
        {"method": method},
        shots=shots,
    )
    state, (fidelity, mean) = state_of(asymmetric, 4), estimate(circuit)
    assert_close(fidelity, FIDELITY)
    assert_close(mean, np.vdot(state, qml.matrix(word, list("abcd")) @ state).real)


@pytest.mark.parametrize("shots", [None, 4000])
def test_a_value_and_its_gradient(shots):
    circuit = make(PREPARE, lambda: espovm.fidelity(TARGET), shots=shots)
    angle = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    circuit(angle).backward()
    assert_close(circuit.estimates, FIDELITY, most=0.04)
    assert abs(angle.grad - np.sin(0.9) / 2) < 5 * circuit.estimates.stderr + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["line", "all-to-all", nx.ladder_graph(N // 2)], ids=str)
def test_simulated_noise_is_mitigated(layout):
    if not isinstance(layout, str):
        layout = nx.relabel_nodes(layout, lambda node: 2 * (node % 15) + node // 15)

    def measure():
        return espovm.fidelity(TARGET, mitigate=CHIP), espovm.fidelity(TARGET)

    circuit = make(PREPARE, measure, layout=layout, simulate_noise=CHIP, shots=10_000)
    mitigated, raw = estimate(circuit, 0.7)
    assert_close(mitigated, FIDELITY, most=0.05)
    assert float(raw) < FIDELITY - 5 * raw.stderr


@pytest.mark.slow
def test_error_bars_match_the_spread_and_the_prediction():
    circuit = make(PREPARE, lambda: espovm.fidelity(TARGET), shots=[1000] * 60)
    estimates = estimate(circuit, 0.7)
    assert_calibrated(estimates, FIDELITY, slack=1.2)
    error = 1.96 * np.std([float(each) for each in estimates])
    assert 1000 / 3 < espovm.shots_needed(TARGET, error, fidelity=FIDELITY) < 3000


@pytest.mark.slow
@pytest.mark.parametrize("shots", [None, 3000])
@pytest.mark.parametrize(
    ("prepare", "target", "exact"),
    [
        (partial(w_state, N), targets.w(N), 1),
        (partial(w_state, N), targets.sparse({"0" * 29 + "1": 0.6, "1" + "0" * 29: 0.8j}), 1 / N),
        (partial(w_state, N), targets.ghz(N), 0),
        (lambda: (ghz(N), qml.RZ(1.0, 3), qml.RX(0.6, 9)), targets.ghz(N), 0.70289),
        (partial(ghz, N + 1), targets.ghz(N), 0.5),
    ],
    ids=["w", "sparse", "orthogonal", "ghz", "mixed"],
)
def test_other_kinds_of_target(prepare, target, exact, shots):
    measure = partial(espovm.fidelity, target, range(N))
    found = estimate(make(prepare, measure, N + 1, ensemble="tailored", shots=shots))
    assert found.stderr < 0.05
    assert abs(float(found) - exact) < 5 * found.stderr + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"block_size": 1}, {"block_size": 2}], ids=str)
def test_an_energy_agrees_with_the_devices_own(options):
    words = [letter(k) @ letter(k + 1) for k in range(0, N - 1, 5) for letter in (qml.X, qml.Y)]
    energy = qml.sum(*words)
    exact = qml.QNode(
        lambda: (PREPARE(0.7), qml.expval(energy))[1], qml.device("default.tensor", wires=N)
    )()
    circuit = make(PREPARE, lambda: espovm.expval(energy), shots=500, **options)
    assert_close(estimate(circuit, 0.7), exact, most=0.6)


def test_a_fidelity_beside_an_energy():
    circuit = make(PREPARE, lambda: (espovm.fidelity(TARGET), espovm.expval(qml.Z(0))))
    fidelity, mean = estimate(circuit, 0.7)
    assert_close(fidelity, FIDELITY)
    assert_close(mean, np.cos(0.7))


@pytest.mark.slow
def test_a_ground_state_from_dmrg():
    def ground_state(field):
        solver = qtn.DMRG2(
            qtn.MPO_ham_ising(N, j=-4.0, bx=2 * field),
            bond_dims=[4],
            p0=qtn.MPS_rand_state(N, 4, seed=0),
        )
        solver.solve(tol=1e-3)
        return solver.state / solver.state.norm()

    wanted, made = ground_state(1.5), ground_state(1.2)
    made.expand_bond_dimension(4).permute_arrays("lpr")
    circuit = make(
        lambda: qml.MPSPrep(list(made.arrays), range(N)), lambda: espovm.fidelity(wanted)
    )
    assert_close(estimate(circuit), abs(wanted.overlap(made)) ** 2, most=0.03)


def test_truncation_warns_and_nothing_else_does():
    def run(**device):
        return make(
            partial(ghz, N), lambda: espovm.fidelity(targets.ghz(N)), N, device, shots=None
        )()

    with pytest.warns(UserWarning, match="bond of 1, and lost 0.5 of its weight"):
        assert np.isclose(run(max_bond_dim=1), 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isclose(run(max_bond_dim=2, cutoff=1e-8), 1)


def test_a_saved_shadow_is_asked_again(tmp_path):
    circuit = make(PREPARE, lambda: espovm.shadow(tailor_to=TARGET), layout="line")
    shadow = circuit(0.7)
    shadow.save(tmp_path / "wide.espovm")
    loaded = espovm.load(tmp_path / "wide.espovm")
    assert float(loaded.fidelity(TARGET)) == float(shadow.fidelity(TARGET))
    assert_close(
        (loaded + circuit(0.7)).fidelity(targets.from_circuit(partial(PREPARE, 0.7), N)), 1
    )


@pytest.mark.slow
def test_exported_circuits_give_the_same_on_another_simulator():
    circuit = make(
        PREPARE, lambda: espovm.fidelity(TARGET), layout="line", shots=3000, shots_per_setting=50
    )
    experiment = espovm.plan(circuit)(0.7)
    machine = AerSimulator(method="matrix_product_state", seed_simulator=0)
    gates = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    counts = [
        machine.run(qasm2.loads(text, custom_instructions=gates), shots=shots, seed_simulator=k)
        .result()
        .get_counts()
        for k, (text, shots) in enumerate(zip(experiment.to_qasm(2), experiment.shots, strict=True))
    ]
    assert_close(experiment.from_counts(counts, first_wire="right").fidelity(TARGET), FIDELITY)


@pytest.mark.slow
def test_a_variance_beyond_the_shots_is_announced_before_they_are_spent():
    def prepare():
        for start in range(0, 120, 3):
            qml.StatePrep(np.array([0, 1, 1, 0, 1, 0, 0, 0]) / 3**0.5, range(start, start + 3))

    target = targets.from_circuit(prepare, 120)
    circuit = make(prepare, lambda: espovm.fidelity(target), 120, shots=100)
    with (
        qml.Tracker(circuit.device) as tracker,
        pytest.raises(espovm.UnderSampledWarning, match="variance is about"),
    ):
        circuit()
    assert not tracker.totals


FIDELITY_OF_TARGET = partial(espovm.fidelity, TARGET)
SCRAMBLED = nx.path_graph(np.random.default_rng(0).permutation(N).tolist())


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (espovm.shadow, {}, "cannot run the .* on 30 wires.*ensemble='tailored'"),
        (FIDELITY_OF_TARGET, {"block_size": 1}, "scored without stars.*ensemble='tailored'"),
        (FIDELITY_OF_TARGET, {"sampler": "circuits"}, "takes no shots in circuits"),
        (lambda: (FIDELITY_OF_TARGET(), qml.expval(qml.Z(0))), {}, "PennyLane's own"),
        (partial(FIDELITY_OF_TARGET, mitigate=CHIP), {"layout": SCRAMBLED}, "along a path"),
    ],
)
def test_what_cannot_run_is_refused_before_any_work(measure, options, message):
    circuit = make(PREPARE, measure, **options)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(ValueError, match=message):
        circuit(0.7)
    assert not tracker.totals


def test_a_channel_is_refused():
    with pytest.raises(ValueError, match=r"BitFlip .* default.mixed for noise"):
        make(lambda: qml.BitFlip(0.1, 0), FIDELITY_OF_TARGET)()


@pytest.mark.parametrize("shots", [None, 4000])
def test_a_dynamic_circuit_with_post_selection(shots):
    def prepare():
        qml.Hadamard(N)
        qml.CRY(0.7, [N, 0])
        qml.measure(N, postselect=1)
        PREPARE(0.0)

    circuit = make(prepare, partial(FIDELITY_OF_TARGET, range(N)), N + 2, shots=shots)
    assert_close(estimate(circuit), FIDELITY)


def test_a_monitor_certifies_a_wide_w_state():
    collect = make(partial(w_state, N), partial(espovm.shadow, tailor_to=targets.w(N)), shots=8000)
    monitor = espovm.Monitor(collect, {"w": targets.w(N)})
    monitor.step()
    assert monitor.reached("w", 0.8)


class Remote(ThreadPoolExecutor):
    """Its tasks are pickled, as they are on their way to another process."""

    def submit(self, function, *args):
        return super().submit(function, *pickle.loads(pickle.dumps(args)))


def test_no_result_depends_on_who_runs_the_chunks():
    measure = partial(FIDELITY_OF_TARGET, mitigate=CHIP)
    options = {"simulate_noise": CHIP, "layout": "line", "shots": 1000}
    with Remote(3) as executor:
        values = [make(PREPARE, measure, executor=e, **options)(0.7) for e in (None, executor)]
    assert values[0] == values[1]


def test_an_exact_network_of_middling_size_is_read_as_a_vector():
    measure = partial(espovm.fidelity, targets.sparse({"1" + "0" * 21: 1}))
    circuit = make(lambda: qml.RY(1.0, 0), measure, 22, {"method": "tn"}, shots=None)
    assert np.isclose(circuit(), np.sin(0.5) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, CHIP])
def test_the_control_variate_narrows_a_wide_targets_error_bar_and_keeps_it_honest(noise):
    options = {"shots": [2000] * 30, "shots_per_setting": 20, "simulate_noise": noise}
    circuit = make(
        partial(PREPARE, 1.4),
        lambda: [espovm.fidelity(TARGET, mitigate=noise, control_variate=c) for c in (None, False)],
        layout="line",
        **options,
    )
    controlled, plain = zip(*estimate(circuit), strict=True)
    assert_calibrated(controlled, np.cos(0.1) ** 2)
    assert sum(each.stderr for each in controlled) < 0.9 * sum(each.stderr for each in plain)


@pytest.mark.parametrize("target", [[1, 0, 0, 0], [0.5, 0.5j, 0.5, 0.5j], [1, 0]])
def test_a_product_of_stabilizer_states_is_read_in_one_setting(target):
    device = qml.device("default.tensor", wires=len(target) // 2)
    circuit = qnodes.make(
        qnodes.load_state(np.array(target)),
        lambda: espovm.fidelity(target),
        device,
        ensemble="tailored",
    )
    assert circuit() == pytest.approx(1)
