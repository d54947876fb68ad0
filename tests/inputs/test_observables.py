import pickle
import re

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z

from pl_espovm._core.tensors import with_gradient
from pl_espovm._inputs.observables import as_observable
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._quantities.target import Target
from pl_espovm._states.dense_state import DenseState
from tests import reference
from tests.quantities import cases
from tests.schemes.ensembles import ensemble_of, spreads

WIRES = ["b", 0, "a"]
RHO = reference.random_mixed(3, 0)
STATE = DenseState.from_density_matrix(RHO)
ENSEMBLE = ensemble_of("complex", 3, 3)
ONE, TWO, THREE = (reference.random_hermitian(n, 0) for n in (1, 2, 3))
WORD = qml.pauli.PauliWord({"a": "Y", 0: "X"})

OBSERVABLES = {
    "word": X("a") @ Y("b"),
    "identity": qml.Identity(),
    "hadamard": qml.H(0),
    "swap": qml.SWAP(["a", "b"]),
    "cnot": qml.CNOT(["a", "b"]),
    "sum": 0.5 * X("a") - Z(0) @ Y("b") + 2 * qml.I("a"),
    "cancelling sum": X("a") - X("a"),
    "hamiltonian": qml.Hamiltonian([0.3, -1.2, 0.1], [Z("a"), Y(0) @ X("b"), Z("a")]),
    "hamiltonian of arrays": qml.Hamiltonian(np.array([0.3, 2]), [Z("a"), qml.Hermitian(ONE, 0)]),
    "hamiltonian of autograd": qml.Hamiltonian(qml.numpy.array([0.3, 2]), [Z("a"), Y(0)]),
    "complex terms": 1j * (X("a") @ Y("a")) + Y(0),
    "hermitian": qml.Hermitian(THREE, [0, "a", "b"]),
    "hermitian on some": qml.Hermitian(TWO, ["a", "b"]),
    "hermitian tensor": qml.Hermitian(torch.tensor(TWO), ["a", "b"]),
    "hermitian list": qml.Hermitian([[1, 2], [2, 0]], "a"),
    "zero": qml.Hermitian(np.zeros((2, 2)), "a"),
    "product with zero": qml.Hermitian(np.zeros((2, 2)), "a") @ X(0),
    "basis projector": qml.Projector([1, 1, 0], ["a", 0, "b"]),
    "basis projector on some": qml.Projector([1, 0], ["a", "b"]),
    "projector": qml.Projector(reference.random_state(3, 1), ["a", "b", 0]),
    "projector on some": qml.Projector(reference.random_state(2, 1), ["a", "b"]),
    "projector sum": qml.I(0) - 2 * qml.Projector(reference.random_state(3, 1), ["a", "b", 0]),
    "scaled projector": -3 * qml.Projector([0, 1, 1], WIRES),
    "sparse": qml.SparseHamiltonian(scipy.sparse.csr_matrix(THREE), ["a", "b", 0]),
    "scaled sparse": 2 * qml.SparseHamiltonian(scipy.sparse.csr_matrix(TWO), ["a", 0]) + X("b"),
    "product": qml.Hermitian(ONE, "a") @ qml.Projector([1], "b") @ Y(0),
    "product of sums": (X("a") + qml.Hermitian(ONE, "b")) @ (Y(0) - 2 * Z(0)),
    "overlapping product": qml.prod(Y("a"), qml.Hermitian(TWO, ["a", 0]), Y("a")),
    "commutator": 1j * (qml.Hermitian(ONE, 0) @ X(0) - X(0) @ qml.Hermitian(ONE, 0)),
    "power": qml.pow(X("a") + Z("a") @ Y(0), 2),
    "adjoint": qml.adjoint(qml.Hermitian(TWO, [0, "b"])),
    "exponential": qml.exp(X("a") @ Z(0), 0.3),
    "PauliWord": WORD,
    "PauliSentence": 2 * WORD + qml.pauli.PauliWord({}),
}


def exact(observable):
    quantity = as_observable(observable, WIRES)
    return with_gradient(quantity.expectation(STATE), quantity.cotangents(STATE))


def trace(observable):
    matrix = qml.math.unwrap([qml.matrix(observable, wire_order=WIRES)])[0]
    return np.trace(RHO @ (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix))


@pytest.fixture(scope="module")
def estimated():
    chances = reference.probabilities(reference.every_setting(ENSEMBLE)[0], RHO)
    return lambda quantity: cases.mean_estimate(quantity, Inverse(ENSEMBLE), chances, np.diag(RHO))


@pytest.mark.parametrize("observable", OBSERVABLES.values(), ids=OBSERVABLES)
def test_every_kind_of_observable_has_the_value_of_its_matrix(observable, estimated):
    assert exact(observable).item() == pytest.approx(trace(observable), abs=1e-10)
    found = estimated(as_observable(observable, WIRES))
    assert found == pytest.approx(trace(observable), abs=1e-10)


def test_an_empty_hamiltonian_is_zero(estimated):
    assert estimated(as_observable(qml.Hamiltonian([], []), WIRES)) == 0


LEAVES = st.sampled_from(
    [X(0), Y(0), Z("a"), Y("b"), qml.Hermitian(TWO, ["a", 0]), qml.Projector([1, 0, 1], WIRES)]
)


def combined(parts):
    return st.one_of(
        st.builds(qml.sum, parts, parts),
        st.builds(qml.s_prod, st.sampled_from([-2, 0.0, np.array(0.5)]), parts),
        st.builds(lambda a, b: qml.prod(a, b, a), parts, parts),
    )


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.recursive(LEAVES, combined, max_leaves=5))
def test_any_sum_or_product_has_the_value_of_its_matrix(observable):
    assert exact(observable).item() == pytest.approx(trace(observable), abs=1e-10)


@pytest.mark.parametrize("requires_grad", [False, True])
@pytest.mark.parametrize(
    "build",
    [
        qml.Hamiltonian,
        qml.dot,
        lambda c, ops: qml.s_prod(c[0], ops[0]) + qml.s_prod(c[1], ops[1]),
        lambda c, ops: qml.prod(qml.Hamiltonian(c, ops), qml.I(0)),
    ],
)
@pytest.mark.parametrize("second", [Z("a"), OBSERVABLES["projector"]], ids=["word", "projector"])
def test_torch_coefficients_are_read_afresh_and_get_gradients(build, second, requires_grad):
    coefficients = torch.tensor([0.5, 0.0], requires_grad=requires_grad)
    terms = [X(0) @ Y("b"), second]
    observable, values = build(coefficients, terms), np.real([trace(term) for term in terms])
    before = as_observable(observable, WIRES)
    with torch.no_grad():
        coefficients += torch.tensor([1.0, -2.0])
    assert before.expectation(STATE) == pytest.approx(0.5 * values[0], abs=1e-10)
    assert exact(observable).item() == pytest.approx(values @ [1.5, -2], abs=1e-10)
    assert before.trainable == requires_grad
    if requires_grad:
        exact(observable).backward()
        assert_allclose(coefficients.grad, values.astype(np.float32), rtol=1e-6)


def test_a_coefficient_that_is_zero_is_still_measured_while_it_is_trained():
    observable = qml.Hamiltonian(torch.zeros(2, requires_grad=True), [X(0), Z(0)])
    quantity = pickle.loads(pickle.dumps(as_observable(observable, WIRES)))
    assert min(spreads(quantity, ENSEMBLE)) > 0
    with torch.no_grad():
        assert spreads(as_observable(observable, WIRES), ENSEMBLE) == (0, 0)


@pytest.mark.parametrize("wires", [["a", 0], ["a", "b", 0]])
@pytest.mark.parametrize("kind", ["Hermitian", "Projector"])
def test_the_data_of_a_matrix_or_a_projector_gets_its_gradient(kind, wires):
    def value(raw):
        vector = raw / torch.linalg.vector_norm(raw)
        data = vector if kind == "Projector" else torch.outer(vector, vector.conj())
        return exact(getattr(qml, kind)(data, wires))

    raw = torch.tensor(reference.random_state(len(wires), 0), requires_grad=True)
    assert torch.autograd.gradcheck(value, raw)


def test_what_spans_the_register_keeps_to_one_block():
    assert isinstance(as_observable(OBSERVABLES["projector"], WIRES), Target)
    names = ["hermitian", "projector sum", "hermitian on some", "sum"]
    sums = [as_observable(OBSERVABLES[name], WIRES).is_sum for name in names]
    assert sums == [False, False, True, True]


def test_wide_observables_form_no_matrix():
    wide = qml.prod(*map(Y, range(200))) + qml.Hermitian(TWO.real, [3, 150])
    assert as_observable(wide, range(200)).trace_mean == pytest.approx(np.trace(TWO).real / 4)
    assert as_observable(qml.Projector([1] * 200, range(200)), range(200)).moments == (1, 1)


@pytest.mark.parametrize("name", ["PauliSentence", "hamiltonian of arrays", "product of sums"])
def test_reading_an_observable_queues_nothing(name):
    with qml.queuing.AnnotatedQueue() as queue:
        as_observable(OBSERVABLES[name], WIRES)
    assert not queue.queue


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (X("c"), "acts on the wires ['c'], which are not among the measured wires ['b', 0, 'a']"),
        (1j * X(0), "is not Hermitian: a coefficient has the imaginary part 1"),
        (X(0) @ Y(0), "is not Hermitian"),
        (qml.S(0), "the observable S is not Hermitian"),
        (qml.RX(0.3, 0), "the observable RX is not Hermitian"),
        (qml.Hermitian(np.array([[0, 1], [0, 0]]), 0), "is not Hermitian"),
        (1j * qml.Projector([0, 0, 0], WIRES), "is not Hermitian"),
        (np.nan * X(0), "holds NaN or infinity"),
        (qml.Hermitian(np.diag([np.inf, 0]), 0), "holds NaN or infinity"),
        (qml.Projector(np.ones(8), WIRES), "is not normalised"),
        (qml.s_prod(np.ones(2), X(0)), "is not one number"),
        (qml.RX(np.zeros(2), 0), "has shape (2, 2, 2). Measure each matrix apart"),
        (qml.BitFlip(0.1, 0), "BitFlip has no matrix"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_observables(observable, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        as_observable(observable, WIRES)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (qml.QFT(range(13)), "the matrix of QFT has 13 qubits, and the limit is 12"),
        (qml.Projector([0] * 30, range(30)), "has 1,073,741,824 Pauli terms"),
    ],
    ids=["matrix", "terms"],
)
def test_observables_that_are_too_large(observable, message):
    with pytest.raises(ValueError, match=message):
        as_observable(observable, range(40))


@pytest.mark.parametrize("observable", [np.eye(3), "XZ", [X(0)], None])
def test_only_an_operator_is_an_observable(observable):
    with pytest.raises(TypeError, match="not an operator on qubits"):
        as_observable(observable, WIRES)


@pytest.mark.parametrize("scale", [qml.s_prod, lambda c, op: op * c])
def test_autograd_follows_a_coefficient(scale):
    slope = qml.grad(lambda c: exact(scale(c, X(0))))(qml.numpy.array(0.5))
    assert slope == pytest.approx(exact(X(0)).item())


def test_autograd_s_product_with_an_operator_is_explained():
    with pytest.raises(TypeError, match=r"write op \* c"):
        qml.grad(lambda c: exact(c * X(0)))(qml.numpy.array(0.5))
