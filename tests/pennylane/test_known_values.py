"""Values and gradients that are known exactly, on the fast path and on circuits."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.qnodes import assert_close, basis, ghz


def test_sign_of_y(make):
    circuit = make(lambda: (qml.Hadamard(0), qml.S(0)), lambda: espovm.expval(qml.Y(0)), wires=1)
    circuit()
    assert_close(circuit.estimates, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("word", "value"), [("XXX", 1), ("ZZI", 1), ("XYY", -1)])
@pytest.mark.parametrize("block_size", ["auto", 1, 2, 3])
def test_pauli_strings(make, word, value, block_size):
    observable = qml.pauli.string_to_pauli_word(word)
    circuit = make(
        lambda: ghz(3),
        lambda: espovm.expval(observable),
        wires=3,
        shots=1000,
        shots_per_setting=1,
        block_size=block_size,
    )
    circuit()
    assert_close(circuit.estimates, value, most=0.2)


def test_dense_observable(make):
    bell = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    circuit = make(lambda: ghz(2), lambda: espovm.expval(qml.Hermitian(bell, [0, 1])), wires=2)
    circuit()
    assert_close(circuit.estimates, 1)


@pytest.mark.parametrize("device", ["default.mixed", "default.clifford"])
def test_noisy_preparation(make, device):
    def prepare():
        ghz(2)
        qml.BitFlip(0.5, 0)

    circuit = make(prepare, lambda: espovm.fidelity(espovm.targets.ghz(2)), device, 2)
    circuit()
    assert_close(circuit.estimates, 0.5)


@pytest.mark.parametrize(
    ("angle", "bits", "value", "slope"), [(0.5, "00", 0.938791, -0.239713), (np.pi, "0", 0, 0)]
)
def test_gradient(make, angle, bits, value, slope):
    circuit = make(
        lambda x: qml.RX(x, 0), lambda: espovm.fidelity(basis(bits)), wires=len(bits), shots=40_000
    )
    x = torch.tensor(angle, requires_grad=True, dtype=torch.float64)
    circuit(x).backward()
    assert_close(circuit.estimates, value)
    assert abs(x.grad - slope) < 5 * np.sqrt(1 / 8 / 40_000)


@pytest.mark.parametrize("method", ["backprop", "adjoint", "hadamard"])
def test_a_method_that_cannot_work_is_refused(make, method):
    with pytest.raises(ValueError, match=f"{method}.*parameter-shift"):
        make(ghz, espovm.shadow, "default.qubit", 2, qnode={"diff_method": method})


def test_single_precision(make):
    target = torch.tensor([1, 1j], dtype=torch.complex64) / 2**0.5
    x = torch.tensor(0.3, requires_grad=True)
    make(lambda x: qml.RX(x, 0), lambda: espovm.fidelity(target), wires=1)(x).backward()
    assert x.grad.dtype == torch.float32
    assert x.grad == pytest.approx(-np.cos(0.3) / 2, abs=5 / np.sqrt(200 * 8))
