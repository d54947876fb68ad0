"""Sums and lists of Pauli words, as each library holds them."""

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import X, Y, Z
from qiskit.quantum_info import PauliList

import pl_espovm as espovm
from tests.inputs.lopsided import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_pauli_sentence_is_one_observable(shadow):
    operator = 0.6 * qml.prod(*map(X, range(4))) + 0.8 * Z(0) @ Y(1) @ Y(2) @ Z(3)
    assert espovm.shots_needed(operator.pauli_rep, 0.01) == espovm.shots_needed(operator, 0.01)
    word = qml.pauli.PauliWord({1: "X", 2: "X"})
    assert_close(shadow.expval(word), 1)
    assert_close(shadow.expval(0.5 * word + qml.pauli.PauliWord({0: "Z"})), -0.5)


def test_a_pauli_sentence_passes_on_the_gradient_of_a_coefficient_of_one(shadow):
    one = torch.tensor(1.0, requires_grad=True)
    shadow.expval(qml.pauli.PauliSentence({qml.pauli.PauliWord({0: "Z"}): one})).value.backward()
    assert one.grad.item() == pytest.approx(-1)


def test_plain_coefficients_beside_a_trained_one_keep_their_precision(shadow):
    trained = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    estimate = shadow.expval(
        qml.sum(qml.s_prod(trained, Z(1)), qml.s_prod(np.array(0.1), qml.H(0) @ qml.H(0)))
    )
    assert estimate.value.item() == pytest.approx(0.1, abs=1e-14)


def test_a_pauli_list_is_several_observables(shadow):
    first, pair = shadow.expval(PauliList(["IIZ", "XXI"]))
    assert_close(first, -1)
    assert_close(pair, 1)


@pytest.mark.parametrize(
    ("observable", "remedy"),
    [
        (qml.FermiC(0) * qml.FermiA(0), "qml.jordan_wigner"),
        (qml.FermiC(0) + qml.FermiA(0), "qml.jordan_wigner"),
        (qml.BoseWord({(0, 0): "+"}), "qml.binary_mapping"),
    ],
    ids=["word", "sentence", "boson"],
)
def test_particles_are_told_of_their_mapping(shadow, observable, remedy):
    for ask in (shadow.expval, espovm.expval, lambda o: espovm.shots_needed(o, 0.1)):
        with pytest.raises(TypeError, match=remedy):
            ask(observable)
