"""``targets.mps``, and ``from_circuit`` past the size of a vector."""

import numpy as np
import pennylane as qml
import pytest
import quimb.tensor as qtn
import torch

import pl_espovm as espovm
from pl_espovm import targets
from pl_espovm._inputs import chains
from tests.chains import contracted, random_tensors, shallow, w_state
from tests.qnodes import assert_close, load_state, make, state_of

GOOD = random_tensors(4, 2, 0)
ENDS_AS_MATRICES = [GOOD[0][0], *GOOD[1:3], GOOD[3][..., 0]]


@pytest.mark.parametrize(
    "tensors",
    [
        GOOD,
        tuple(ENDS_AS_MATRICES),
        [tensor.tolist() for tensor in GOOD],
        [torch.tensor(tensor, dtype=torch.complex64) for tensor in GOOD],
        qml.MPSPrep(ENDS_AS_MATRICES, range(4)),
        qtn.MatrixProductState(ENDS_AS_MATRICES, shape="lpr"),
    ],
    ids=["arrays", "matrices", "lists", "torch", "MPSPrep", "quimb"],
)
def test_each_form_of_the_tensors(tensors):
    assert np.allclose(targets.mps(tensors).vector(), contracted(GOOD), atol=1e-6)


def test_short_chains_and_quimbs_own_conventions():
    assert np.allclose(targets.mps([[0, 1]]).vector(), [0, 1])
    state = qtn.MPS_rand_state(5, 3, dtype=complex, seed=0)
    state.gate_split_(qml.CNOT.compute_matrix(), (1, 2))
    state.equalize_norms_(1.0)
    for each in (state, qtn.MPS_computational_state("011")):
        assert np.allclose(targets.mps(each).vector(), each.to_dense().ravel())


def test_the_target_keeps_no_array_of_the_users():
    tensors = [tensor.copy() for tensor in GOOD]
    target = targets.mps(tensors)
    for tensor in tensors:
        tensor[:] = 0
    assert np.allclose(target.vector(), contracted(GOOD))


def unallocated(*shape):
    return np.broadcast_to(0.0, shape)


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        ([], "Pass a list with an array"),
        (np.ones(4) / 2, "Pass a list with an array"),
        (
            [*GOOD[:2], np.ones((3, 2, 2)), GOOD[3]],
            r"tensor 2 has shape \(3, 2, 2\).*\(2, 2, right",
        ),
        ([np.ones((1, 3, 1))], r"tensor 0 has shape \(1, 3, 1\)"),
        (GOOD[:3], r"tensor 2 .* must have shape \(2, 2, 1\)"),
        ([2 * GOOD[0], *GOOD[1:]], "its norm is 2. "),
        ([0 * GOOD[0], *GOOD[1:]], "its norm is 0. "),
        ([1e200 * tensor for tensor in GOOD], r"its norm is about 10\^800"),
        ([*GOOD[:3], np.nan * GOOD[3]], "tensor 3 holds NaN"),
        ([unallocated(2, 1025), unallocated(1025, 2)], "1,025 dimensions, and the limit is 1,024"),
        (
            [unallocated(2, 999), *[unallocated(999, 2, 999)] * 99, unallocated(999, 2)],
            "entries, and the limit is",
        ),
        ([[[[1], [0]]]] * 1001, "1,001 qubits"),
        ([torch.tensor([1.0, 0.0], requires_grad=True)], "tensor 0 requires grad"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_tensors_are_refused_by_name(tensors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        targets.mps(tensors)


@pytest.mark.parametrize("n", [4, 13])
@pytest.mark.parametrize("ensemble", ["auto", "clifford", "tailored"])
def test_a_small_one_serves_in_any_ensemble(ensemble, n):
    state, tensors = contracted(random_tensors(n, 2, 1)), random_tensors(n, 2, 2)
    state = (state + contracted(tensors)) / np.linalg.norm(state + contracted(tensors))
    target = targets.mps(tensors)
    circuit = make(load_state(state), lambda: espovm.fidelity(target), wires=n, ensemble=ensemble)
    circuit()
    assert_close(circuit.estimates, abs(np.vdot(state, target.vector())) ** 2)


def many_kinds_of_gate():
    qml.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), [4, 1])
    qml.MPSPrep(ENDS_AS_MATRICES, [0, 5, 2, 6], work_wires=[7], right_canonicalize=True)
    qml.BasisState([1], [3])
    qml.Barrier()
    qml.GlobalPhase(0.3)
    qml.Toffoli([5, 0, 7])
    qml.PauliRot(0.4, "XYZXY", [6, 1, 3, 2, 0])
    qml.ctrl(qml.RY(0.3, 2), [7, 1, 4, 5], [0, 1, 1, 0])
    qml.ctrl(qml.GlobalPhase(0.7), 4)
    qml.adjoint(qml.QFT([0, 1, 2, 3]))
    qml.TrotterProduct(qml.X(0) @ qml.X(3) + 0.5 * qml.Z(3) + qml.Y(6) @ qml.Z(1) @ qml.X(5), 0.7)
    qml.DoubleExcitation(0.9, [7, 2, 3, 5])


def test_a_wide_circuit_gives_its_state():
    target = targets.from_circuit(many_kinds_of_gate, 40)
    assert repr(target).startswith("mps(40, ")
    (vector,) = target.chain().vectors(range(8))
    assert np.isclose(abs(np.vdot(vector, state_of(many_kinds_of_gate, 8))), 1)
    assert np.isclose(
        targets.from_circuit(lambda: w_state(90), 90).chain().overlap(targets.w(90).chain()), 1
    )


def test_a_wide_circuit_that_is_deep_or_trained_is_refused(monkeypatch):
    monkeypatch.setattr(chains, "MAX_CIRCUIT_BOND", 8)
    with pytest.raises(ValueError, match=r"limit is 8\. Past 28 qubits a circuit must be Clifford"):
        targets.from_circuit(lambda: [shallow(k, range(30)) for k in range(4)], 30)
    with pytest.raises(ValueError, match="Detach the parameter"):
        targets.from_circuit(lambda: qml.RY(torch.tensor(0.3, requires_grad=True), 0), 30)


def test_a_dicke_state_with_too_many_amplitudes_to_list():
    chain, bits = targets.dicke(60, 30).chain(), np.tri(60, dtype=np.uint8)[28:31]
    assert np.allclose(chain.amplitudes(bits) ** 2, [0, 2**60 / 118264581564861424, 0])


def test_bare_tensors_are_pointed_to_their_reader():
    with pytest.raises(TypeError, match=r"Use targets\.mps"):
        espovm.fidelity(GOOD)


def test_a_wide_target_on_wires_in_another_order_warns_if_that_matters():
    def fidelity(angle):
        def prepare():
            for wire in range(30):
                qml.RX(angle(wire), wire)

        target = targets.from_circuit(prepare, range(29, -1, -1))
        device = qml.device("default.tensor", wires=30)
        return espovm.with_shadows(
            qml.QNode(lambda: (prepare(), espovm.fidelity(target))[1], device)
        )()

    assert fidelity(lambda wire: 0.5) == pytest.approx(1)
    with pytest.warns(UserWarning, match="by place, not by name"):
        assert fidelity(lambda wire: 0.5 * (wire == 0)) == pytest.approx(np.cos(0.25) ** 4)
