"""Matrix product states as quimb, Aer and other solvers leave them."""

import itertools

import numpy as np
import pennylane as qml
import pytest
import quimb.tensor as qtn
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

import pl_espovm as espovm
from pl_espovm import targets
from tests.chains import contracted, random_tensors
from tests.qnodes import assert_close, collect, load_state, make
from tests.reference import random_state

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests.inputs.test_solver_states")

ORDERS = ["".join(order) for order in itertools.permutations("lpr")]


def assert_is(target, vector):
    assert np.allclose(target.vector(), np.ravel(vector) / np.linalg.norm(vector))


def in_order(tensors, axes, ends_as_matrices):
    """Lay out tensors of shape (left, 2, right) with their axes in another order."""
    names = [axes] * len(tensors)
    if ends_as_matrices:
        names[0], names[-1] = axes.replace("l", ""), axes.replace("r", "")
    return [np.einsum(f"lpr->{own}", t) for own, t in zip(names, tensors, strict=True)]


@pytest.mark.parametrize("axes", ORDERS)
@pytest.mark.parametrize("ends_as_matrices", [False, True])
@pytest.mark.parametrize(("n", "bond"), [(2, 2), (5, 2), (4, 3)])
def test_axes_names_the_order(axes, ends_as_matrices, n, bond):
    tensors = random_tensors(n, bond, 0)
    given = in_order(tensors, axes, ends_as_matrices)
    assert_is(targets.mps(given, axes=axes), contracted(tensors))


def test_a_right_canonical_state_with_its_qubit_last_warns():
    state = qtn.MPS_rand_state(6, 2, dtype=complex, seed=0)
    state.right_canonicalize_()
    state.permute_arrays("lrp")
    with pytest.warns(UserWarning, match="axes='lrp'"):
        misread = targets.mps(state.arrays)
    assert abs(np.vdot(misread.vector(), state.to_dense())) ** 2 < 0.5
    assert_is(targets.mps(state.arrays, axes="lrp"), state.to_dense())
    assert np.allclose(targets.mps(state.arrays, axes="lpr").vector(), misread.vector())


def schmidt_tensors(n):
    """A state of bond 2 as successive singular value decompositions leave it."""
    rest, tensors = contracted(random_tensors(n, 2, 1))[:, None], []
    for _ in range(n - 1):
        u, values, vh = np.linalg.svd(rest.reshape(-1, 2 * rest.shape[1]), full_matrices=False)
        rest, tensors = u[:, :2] * values[:2], [vh[:2].reshape(2, 2, -1), *tensors]
    return [rest[None], *tensors]


@pytest.mark.parametrize("tensors", [schmidt_tensors(6), random_tensors(6, 2, 0)])
def test_the_default_order_is_silent_where_it_fits_best(tensors):
    assert_is(targets.mps(in_order(tensors, "lpr", True)), contracted(tensors))


@pytest.mark.parametrize("axes", ["lrp", "plr"])
def test_an_order_that_fits_better_is_named(axes):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        targets.mps(in_order(schmidt_tensors(6), axes, True))
    assert f"axes='{axes}'" in str(caught[0].message)
    for ends_as_matrices in (False, True):
        with pytest.raises(ValueError, match=f"has shape .*axes='{axes}'"):
            targets.mps(in_order(random_tensors(4, 3, 0), axes, ends_as_matrices))


@pytest.mark.parametrize(
    ("tensors", "axes", "message"),
    [
        (random_tensors(3, 2, 0), "lr", "axes is 'lr'. Use one of"),
        (random_tensors(3, 3, 0), "lrp", r"must have shape \(1, right, 2\).*axes='lpr'"),
        (qtn.MPS_computational_state("01"), "lrp", "knows the order of its axes"),
    ],
)
def test_bad_axes_are_refused(tensors, axes, message):
    with pytest.raises(ValueError, match=message):
        targets.mps(tensors, axes=axes)


def test_a_compressed_state_is_normalised_with_a_warning():
    state = qtn.MPS_rand_state(8, 6, seed=0)
    state.compress(max_bond=5)
    norm = np.linalg.norm(state.to_dense())
    assert 0.9 < norm < 0.9999
    for read in (targets.mps, lambda state: targets.subspace([state])):
        with pytest.warns(UserWarning, match=f"norm is {norm:.6g}"):
            assert_is(read(state), state.to_dense())


@pytest.mark.parametrize("n", [3, 6])
def test_a_periodic_state(n):
    state = qtn.MPS_rand_state(n, 3, cyclic=True, dtype=complex, seed=0)
    assert_is(targets.mps(state), state.to_dense())
    state.permute_arrays("lrp")
    assert_is(targets.mps(state.arrays, axes="lrp"), state.to_dense())


def permuted_state(n):
    circuit, rng = qtn.CircuitPermMPS(n), np.random.default_rng(0)
    for _ in range(2 * n):
        a, b = map(int, rng.permutation(n)[:2])
        circuit.apply_gate("U3", *rng.normal(size=3), a)
        circuit.apply_gate("CX", a, b)
    assert n == 2 or circuit.qubits not in (sorted(circuit.qubits), sorted(circuit.qubits)[::-1])
    return circuit.psi, circuit.psi.to_dense().ravel()


def periodic_state(n):
    state = qtn.MPS_rand_state(n, 2, cyclic=True, seed=1)
    return state, state.to_dense().ravel()


def aer_state(n):
    circuit = QuantumCircuit(n)
    rng = np.random.default_rng(0)
    for _ in range(2 * n):
        a, b = map(int, rng.permutation(n)[:2])
        circuit.u(*rng.normal(size=3), a)
        circuit.cx(a, b)
    vector = Statevector(circuit).reverse_qargs().data
    circuit.save_matrix_product_state()
    result = AerSimulator(method="matrix_product_state").run(circuit).result()
    return result.data()["matrix_product_state"], vector


def test_from_qiskit_takes_aers_state():
    state, vector = aer_state(5)
    assert_is(targets.from_qiskit(state), vector)


@pytest.mark.parametrize(
    ("solver", "n"),
    [(permuted_state, 2), (permuted_state, 5), (periodic_state, 5), (aer_state, 2), (aer_state, 5)],
)
def test_a_solvers_state_serves_wherever_a_target_does(solver, n):
    state, vector = solver(n)
    assert_is(targets.mps(state), vector)
    assert_is(targets.subspace([state]), vector)
    assert espovm.shots_needed(state, 0.1) == espovm.shots_needed(targets.mps(state), 0.1)
    other = load_state(random_state(n, 0))
    exact = make(other, lambda: espovm.fidelity(state), wires=n, shots=None)
    assert exact() == pytest.approx(abs(np.vdot(vector, random_state(n, 0))) ** 2)
    shadow = collect(load_state(vector), n)
    assert_close(shadow.fidelity(state), 1)
    assert_close(shadow.fidelity([state, state])[1], 1)
    assert float(shadow.overlap(state)) == pytest.approx(float(shadow.overlap(vector)))
    tailored = make(load_state(vector), lambda: espovm.shadow(tailor_to=state), wires=n)
    assert_close(tailored().fidelity(state), 1)
    monitor = espovm.Monitor(make(load_state(vector), espovm.shadow, wires=n), {"it": state})
    monitor.step()
    assert monitor.history[0]["value"] == pytest.approx(1, abs=5 * monitor.history[0]["stderr"])


def test_a_network_that_is_no_chain_is_refused():
    circuit = qtn.Circuit(3)
    circuit.apply_gate("H", 0)
    circuit.apply_gate("CX", 0, 2)
    for state in (circuit.psi, qtn.PEPS.rand(2, 3, 2, seed=0)):
        with pytest.raises(ValueError, match="no chain or ring"):
            targets.mps(state)


def test_a_ring_that_is_too_wide_when_opened_is_refused():
    with pytest.raises(ValueError, match="1,089 dimensions"):
        targets.mps([np.ones((33, 2, 33))] * 4)


def test_a_gate_has_its_own_order_of_axes():
    state = qtn.MPS_rand_state(4, 2, seed=0)
    state.right_canonicalize_()
    state.permute_arrays("lpr")
    assert_is(targets.mps(qml.MPSPrep(list(state.arrays), range(4))), state.to_dense())
