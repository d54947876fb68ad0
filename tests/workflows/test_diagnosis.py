from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import stim
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

import pl_espovm as espovm
from pl_espovm import targets
from pl_espovm._workflows.diagnosis.stabilizer_survey import StabilizerSurvey
from tests import reference
from tests.chips import StimChip
from tests.qnodes import assert_calibrated, assert_close, ghz, load_state, make, state_of

NOISE = espovm.MeasurementNoise(two_qubit=0.005, readout=[(0.01, 0.04)] * 6)
TURN = np.array([0.2, -0.1, 0.15])


def line(n):
    return list(pairwise(range(n)))


def cluster(n):
    for wire in range(n):
        qml.Hadamard(wire)
    for edge in line(n):
        qml.CZ(edge)


def shallow(n, seed=0):
    rng = np.random.default_rng(seed)
    for wire in range(n):
        qml.RY(rng.uniform(1, 2), wire)
    for edge in line(n):
        qml.CZ(edge)
    for wire in range(n):
        qml.Rot(*rng.uniform(0, 6, 3), wire)


def turn(angles, wire):
    paulis = [qml.matrix(op(0)) for op in (qml.X, qml.Y, qml.Z)]
    values, vectors = np.linalg.eigh(np.tensordot(angles, paulis, 1))
    qml.QubitUnitary(vectors * np.exp(-0.5j * values) @ vectors.conj().T, wire)


def diagnosis(prepare, target, n, device="default.mixed", shots=None, mitigate=None, **options):
    def measure():
        return espovm.fidelity(target, mitigate=mitigate)

    return espovm.diagnose(make(prepare, measure, device, n, shots, **options))


def values(found):
    turns = np.array([each.value.numpy() for each in found.rotations.values()])
    return turns, {key: float(each) for key, each in found.incoherent.items()}


def exact_fidelity(prepare, target, n):
    return float(make(prepare, lambda: espovm.fidelity(target), "default.mixed", n, None)())


VECTORS = {
    "cluster": targets.graph(line(6)).vector(),
    "grid": targets.graph([(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]).vector(),
    "random": reference.random_state(6, 1),
    "shallow": state_of(shallow, 6, 6),
}


@pytest.mark.parametrize("name", VECTORS)
def test_a_turn_and_an_error_are_found_exactly(name):
    def prepare(angles=TURN):
        load_state(VECTORS[name])()
        turn(angles, 2)
        qml.DepolarizingChannel(0.03, 3)

    found = diagnosis(prepare, VECTORS[name], 6)()
    turns, chances = values(found)
    undone = exact_fidelity(lambda: prepare(0 * TURN), VECTORS[name], 6)
    assert_allclose(turns, np.outer(np.eye(6)[2], TURN), atol=0.005)
    assert chances.pop(3) == pytest.approx(1 - undone, abs=0.001)
    assert_allclose(list(chances.values()), 0, atol=0.001)
    assert float(found.fidelity) == pytest.approx(exact_fidelity(prepare, VECTORS[name], 6))
    assert float(found.recoverable) == pytest.approx(undone, abs=0.001)
    assert sorted(found.faults) == [2, 3]
    assert found.population is None


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 7), st.booleans())
def test_undoing_the_turns_restores_any_target(seed, n, clifford):
    rng, vector = np.random.default_rng(seed), reference.random_state(n, seed)
    if clifford:
        simulator = stim.TableauSimulator()
        simulator.set_num_qubits(n)
        for _ in range(rng.integers(12 * n)):
            gate = rng.choice(["h", "s", "cx"][: 2 + (n > 1)])
            getattr(simulator, gate)(*rng.permutation(n)[: len(gate)].tolist())
        vector = simulator.state_vector(endian="big").astype(complex)
        vector /= np.linalg.norm(vector)
    hidden = rng.normal(0, 0.03, (n, 3))

    def prepare(*layers):
        load_state(vector)()
        for layer in layers:
            for wire, angles in enumerate(layer):
                turn(angles, wire)

    found = diagnosis(prepare, vector, n, "default.qubit")(hidden)
    turns, chances = values(found)
    after = abs(np.vdot(vector, state_of(prepare, n, hidden, -turns))) ** 2
    assert after > 1 - 1e-4
    assert float(found.recoverable) == pytest.approx(after, abs=2e-4)
    assert_allclose(list(chances.values()), 0, atol=2e-4)


@pytest.mark.parametrize("phase", [0.3, -np.pi / 2, 3.1])
@pytest.mark.parametrize("n", [2, 3, 6])
def test_the_parts_of_a_ghz_state(n, phase):
    def prepare():
        ghz(n)
        qml.RZ(phase - 0.5, 0)
        qml.RZ(0.5, n - 1)
        qml.BitFlip(0.04, 1)
        qml.PhaseFlip(0.1, 0)

    found = diagnosis(prepare, targets.ghz(n), n)()
    device = qml.device("default.mixed", wires=n)
    density = qml.QNode(lambda: prepare() or qml.state(), device)()
    assert float(found.population) == pytest.approx((density[0, 0] + density[-1, -1]).real)
    assert float(found.coherence) == pytest.approx(2 * abs(density[-1, 0]))
    assert float(found.phase) == pytest.approx(phase)
    assert float(found.recoverable) == pytest.approx(0.96 * 0.9, abs=1e-4)
    if n > 2:
        assert float(found.incoherent[1]) == pytest.approx(0.04, abs=1e-3)
        assert float(found.incoherent[tuple(range(n))]) == pytest.approx(0.1, abs=1e-3)
        assert found.alike == [tuple((wire, "Z") for wire in range(n))]
        assert "Reported as one" in str(found)


@pytest.mark.parametrize("weight", [0.5, 0.3])
def test_turns_that_act_alike_are_reported_once(weight):
    cat = targets.sparse({"00000": weight**0.5, "11111": (1 - weight) ** 0.5})

    def prepare():
        load_state(cat.vector())()
        qml.RZ(0.2, 1)
        qml.RZ(0.1, 4)

    found = diagnosis(prepare, cat, 5)()
    assert_allclose(values(found)[0], np.outer(np.eye(5)[0], [0, 0, 0.3]), atol=1e-5)
    assert found.faults == [(0, 1, 2, 3, 4)]


@pytest.mark.parametrize("angle", [np.pi / 2, 3.0, np.pi])
def test_a_large_turn_of_a_stabilizer_state(angle):
    found = diagnosis(lambda: cluster(6) or qml.RZ(angle, 3), targets.graph(line(6)), 6)()
    assert abs(float(found.rotations[3][2])) == pytest.approx(angle, abs=1e-3)
    assert found.faults == [3]


def test_a_dead_wire_leaves_the_others_alone():
    def prepare():
        cluster(7)
        qml.DepolarizingChannel(0.75, 3)

    found = diagnosis(prepare, targets.graph(line(7)), 7, shots=50_000)()
    assert found.faults[0] == 3
    assert_close(found.incoherent[3], 0.75, most=0.2)
    for wire in (0, 1, 2, 4, 5, 6):
        assert_close(found.incoherent[wire], 0, most=np.inf)


def test_a_state_far_from_the_target_is_not_diagnosed():
    vector = reference.random_state(7, 1)
    with pytest.warns(espovm.UnderSampledWarning, match="so far from the target"):
        found = diagnosis(lambda: None, vector, 7, "lightning.qubit", 1000)()
    assert found.faults == []
    assert found.recoverable.interval() == (-np.inf, np.inf)
    assert "too far" in str(found)


@pytest.mark.parametrize("target", [targets.graph(line(120)), targets.ghz(120)])
def test_the_words_of_a_wide_target_stay_short(target):
    words = StabilizerSurvey(target.generators, "").words
    sizes = np.bitwise_count((words.x | words.z).view(np.uint64)).sum(axis=1)
    assert (sizes > 6).sum() <= 2


@pytest.mark.slow
def test_fifty_qubits_on_a_chip_in_one_job():
    chip = StimChip(50, seed=1, gates=0, pulses=0, asymmetry=0.5)

    def prepare():
        cluster(50)
        qml.S(20)

    with chip.online() as device:
        found = diagnosis(
            prepare, targets.graph(line(50)), 50, device, 20_000, True, layout="line"
        )()
    assert len(chip.jobs) == 1
    assert found.shots == sum(shots for _, shots, _ in chip.jobs[0]) == 20_000
    assert found.faults[0] == 20
    assert_close(found.rotations[20][2], np.pi / 2)
    chances = [found.incoherent[wire] for wire in range(25, 50)]
    assert_close(sum(chances) / 25, 0, most=0.003)
    assert sum(chances).unmitigated.interval(0.9999)[0] > 0
    assert found.recoverable.provenance == found.fidelity.provenance


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "sparse"])
def test_a_wide_target_that_is_no_stabilizer_state(kind):
    n = 30
    cat = targets.sparse({"0" * n: 0.6, "1" * n: 0.8})

    def prepare():
        if kind == "chain":
            return shallow(n)
        qml.RY(2 * np.arccos(0.6), 0)
        return [qml.CNOT(edge) for edge in line(n)]

    target = cat if kind == "sparse" else targets.from_circuit(prepare, n)
    device = qml.device("default.tensor", wires=n)
    found = diagnosis(lambda: (prepare(), qml.RX(0.4, 9)), target, n, device, 20_000)()
    assert found.faults[0] == 9
    assert_close(found.rotations[9][0], 0.4)
    assert_close(found.recoverable, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mitigate", "each"),
    [("cluster", NOISE, None), ("random", NOISE, None), ("shallow", True, 100), ("ghz", True, 100)],
)
def test_the_error_bars_match_the_spread(name, mitigate, each):
    vector = targets.ghz(6).vector() if name == "ghz" else VECTORS[name]

    def prepare():
        load_state(vector)()
        turn(TURN, 2)
        qml.CRY(0.4, [3, 6])

    def measure():
        return espovm.fidelity(vector, range(6), mitigate=mitigate)

    def numbers(found):
        total = sum(found.incoherent.values())
        own = [found.fidelity, found.recoverable, found.recoverable - found.fidelity, total]
        return [*own, found.rotations[2][0], found.rotations[4][1], found.incoherent[3]]

    options = {"layout": "line", "simulate_noise": NOISE, "shots_per_setting": each}
    noisy = espovm.diagnose(make(prepare, measure, wires=7, shots=10_000, **options))
    exact = numbers(espovm.diagnose(make(prepare, measure, wires=7, shots=None))())
    runs = [numbers(noisy()) for _ in range(16 if mitigate is True else 40)]
    for truth, *estimates in zip(exact, *runs, strict=True):
        assert_calibrated(estimates, float(truth), slack=3 if mitigate is True else 1.5)


def test_a_noise_model_undoes_a_lopsided_readout_on_few_wires():
    vector, noise = reference.random_state(2, 3), espovm.MeasurementNoise(readout=[(0.01, 0.2)] * 2)
    found = diagnosis(
        load_state(vector), vector, 2, "lightning.qubit", 200_000, noise, simulate_noise=noise
    )()
    assert_close(found.fidelity, 1, most=0.005)
    assert found.fidelity.unmitigated < 0.9


def test_labels_stay_text_in_the_table_and_the_plot():
    wires = ["$x^{$", "b\nc", ("q", 2)]

    def prepare():
        qml.RX(0.5, wires[0])
        qml.RY(0.2, wires[1])
        qml.CZ([wires[1], wires[2]])

    found = diagnosis(prepare, np.eye(8)[0], wires, "default.qubit")()
    assert found.faults == wires[:2]
    assert [row.split("  ")[0] for row in str(found).splitlines()[4:6]] == ["$x^{$", "b c"]
    ax = found.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == ["$x^{$", "b c", "('q', 2)"]
    assert len(ax.collections[0].get_segments()) == 1
    pyplot.close(ax.figure)


def test_trained_arguments_and_targets_are_detached():
    target = torch.tensor([0.6, 0.8], dtype=torch.float64, requires_grad=True)
    angle = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    found = diagnosis(lambda x: qml.RY(x, 0), target, 1, "default.qubit", 4000, model=True)(angle)
    assert_close(found.rotations[0][1], 2 - 2 * np.arccos(0.6))


@pytest.mark.parametrize(
    ("measure", "n", "shots", "message"),
    [
        (lambda: espovm.expval(qml.Z(0)), 2, 1000, "Return one espovm.fidelity"),
        (lambda: espovm.fidelity([targets.ghz(2)] * 2), 2, 1000, "needs one target"),
        (lambda: espovm.fidelity(targets.ghz(2)), 2, [500, 500], "one number of shots"),
        (lambda: espovm.fidelity(targets.ghz(3)), 2, 1000, "3 qubits but 2 wires"),
        (lambda: espovm.fidelity(targets.subspace(np.eye(4)[:2])), 2, 1000, "space of states"),
        (lambda: espovm.fidelity(targets.graph(line(9))), 9, 100, r"too few.*Use at least"),
        (lambda: espovm.fidelity(targets.ghz(300)), 300, 1000, "limit is 256"),
    ],
)
def test_bad_input_is_refused_before_any_shot(measure, n, shots, message):
    circuit = make(lambda: None, measure, "default.qubit", n, shots)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(ValueError, match=message):
        espovm.diagnose(circuit)()
    assert not tracker.totals


@pytest.mark.parametrize("name", ["cluster", "shallow"])
def test_a_model_for_training_does_not_change_a_diagnosis(name):
    def prepare():
        cluster(6) if name == "cluster" else shallow(6)
        qml.RX(0.4, 2)

    plain, modelled = (
        diagnosis(prepare, VECTORS[name], 6, "default.qubit", 20_000, model=model, seed=1)()
        for model in (None, True)
    )
    assert_allclose(values(modelled)[0], values(plain)[0])
    assert 2 in modelled.faults
