import numpy as np
import pennylane as qml
import pytest
import stim
import torch
from numpy.testing import assert_allclose

from pl_espovm._core.snapshots import Settings
from pl_espovm._inputs.clifford_circuits import to_stim
from pl_espovm._states.stabilizer_state import StabilizerState
from tests import reference

INDEX = {"a": 0, "b": 1, "c": 2}
QUARTER = np.pi / 2


def angle(value, **options):
    return torch.tensor(value, **{"dtype": torch.float64, **options})


CLIFFORD = [
    *(gate("b") for gate in (qml.X, qml.Y, qml.Z, qml.H, qml.S, qml.SX, qml.Identity)),
    *(gate(["c", "a"]) for gate in (qml.CNOT, qml.CY, qml.CZ, qml.SWAP, qml.ISWAP, qml.ECR)),
    *(gate(QUARTER, "c") for gate in (qml.RX, qml.RY, qml.RZ, qml.PhaseShift)),
    qml.adjoint(qml.S("a")),
    qml.adjoint(qml.SX("a")),
    qml.pow(qml.T("a"), 2),
    qml.RX(0.0, "a"),
    qml.Rot(QUARTER, QUARTER, np.pi, "a"),
    qml.IsingXX(QUARTER, ["c", "b"]),
    qml.CRZ(np.pi, ["c", "a"]),
    *(qml.ctrl(gate("a"), "c", control_values=[0]) for gate in (qml.X, qml.Y, qml.Z)),
    qml.PauliRot(QUARTER, "XYZ", ["c", "a", "b"]),
    qml.prod(qml.H("a"), qml.CNOT(["a", "b"]), qml.S("c"), qml.H("c")),
    qml.QubitUnitary(reference.GATES["cx"], ["b", "a"]),
    qml.GlobalPhase(0.3),
    qml.RY(angle(QUARTER), "a"),
    qml.RY(angle(3 * QUARTER, dtype=torch.float32), "a"),
    qml.RY(angle(QUARTER, requires_grad=True), "a"),
    qml.MultiRZ(angle(QUARTER, requires_grad=True), ["a", "b", "c"]),
    qml.RY(qml.numpy.array(QUARTER), "a"),
]


@pytest.mark.parametrize("op", CLIFFORD, ids=lambda op: op.name)
def test_a_clifford_gate_keeps_its_unitary(op):
    circuit = to_stim([op], INDEX) + stim.Circuit("I 2")
    found = circuit.to_tableau().to_unitary_matrix(endian="big")
    expected = qml.math.unwrap([qml.matrix(op, wire_order=list(INDEX))])[0]
    assert abs(np.vdot(found, expected)) == pytest.approx(8, abs=1e-5)  # Stim's is single precision


@pytest.mark.parametrize(
    "op",
    [
        qml.T("a"),
        qml.CH(["a", "b"]),
        qml.Toffoli(["a", "b", "c"]),
        *(qml.RX(base + error, "a") for base in (0, QUARTER) for error in (1e-5, 1e-3, 0.05)),
        qml.RZ(QUARTER - 1e-4, "a"),
        qml.IsingZZ(1e-4, ["a", "b"]),
        qml.PauliRot(QUARTER + 1e-4, "XYZ", ["a", "b", "c"]),
        qml.RX(angle(1e-4), "a"),
        qml.RX(angle(0.3, requires_grad=True), "a"),
        qml.RX(np.nan, "a"),
        qml.RZ(np.nan, "a"),
        qml.RX(np.array([0.0, QUARTER]), "a"),
        qml.BitFlip(np.nan, "a"),
        qml.AmplitudeDamping(0.1, "a"),
        qml.Projector([0], "a"),
        2 * qml.X("a"),
        qml.ops.MidMeasure(qml.wires.Wires("a")),
    ],
    ids=str,
)
def test_anything_else_is_not_rounded_to_a_clifford_circuit(op):
    assert to_stim([qml.H("a"), op], INDEX) is None


def test_a_long_vector_is_not_decomposed(monkeypatch):
    monkeypatch.setattr(qml.StatePrep, "decomposition", lambda _: pytest.fail("2ⁿ gates"))
    operations = [qml.StatePrep(reference.random_state(12, 0), range(12))]
    assert to_stim(operations, {wire: wire for wire in range(12)}) is None


@pytest.mark.parametrize(
    "channel",
    [
        qml.BitFlip(0.2, "a"),
        qml.BitFlip(angle(0.2, requires_grad=True), "a"),
        qml.PhaseFlip(np.float32(0.25), "b"),
        qml.DepolarizingChannel(0.3, "c"),
        qml.DepolarizingChannel(1.0, "c"),
        qml.PauliError("YZ", 0.3, ["c", "a"]),
        qml.PauliError("IX", 0.3, ["c", "a"]),
        qml.PauliError("I", 0.3, ["c"]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning:autoray")
@pytest.mark.filterwarnings("error::UserWarning:pl_espovm")
def test_pauli_noise_agrees_with_default_mixed(channel):
    operations = [qml.BasisState(np.array([1, 0]), ["a", "c"]), qml.H("b"), qml.CNOT(["b", "c"])]
    operations += [qml.Barrier(["a", "b"]), channel, qml.CZ(["a", "b"])]
    tape = qml.tape.QuantumScript(operations, [qml.density_matrix(list(INDEX))])
    rho = qml.math.unwrap(qml.execute([tape], qml.device("default.mixed", wires=list(INDEX))))[0]
    settings = reference.draw("clifford", 3, 40, shots_each=1000)
    outcomes = StabilizerState(to_stim(operations, INDEX), 3).sample(settings, 0)
    counts = reference.histogram(settings, outcomes)
    reference.assert_distribution(counts, 1000 * reference.probabilities(settings, rho))


def test_noise_of_rate_zero_is_no_noise():
    state = StabilizerState(to_stim([qml.X("a"), qml.BitFlip(0.0, "a")], INDEX), 1)
    assert state.sample(Settings.computational(1, 2), 0).tolist() == [[1], [1]]
    assert_allclose(state.pauli_expectations(*reference.pack_words(["Z"])), [-1])


def test_decomposing_queues_nothing():
    op = qml.PauliRot(QUARTER, "XYZ", ["c", "a", "b"])
    with qml.queuing.AnnotatedQueue() as queue:
        assert len(to_stim([op], INDEX))
    assert not queue.queue
