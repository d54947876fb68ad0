"""Inputs of kinds that have gone wrong in similar tools, on the fast path and on circuits."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests import qnodes
from tests.qnodes import assert_calibrated, assert_close, asymmetric, ghz, state_of


@pytest.fixture(params=["auto", "circuits"])
def make(request):
    return partial(qnodes.make, sampler=request.param)


def basis(bits):
    return espovm.targets.sparse({bits: 1})


@pytest.mark.parametrize(
    "device", ["lightning.qubit", "default.qubit", "default.mixed", "default.clifford"]
)
@pytest.mark.parametrize("labels", [[2, 0, 1], None, [1, 2, 0, 7]])
def test_wire_order(make, device, labels):
    circuit = make(
        lambda: qml.X(0), lambda: espovm.fidelity(basis("100"), [0, 1, 2]), device, labels
    )
    assert circuit() == 1


def test_default_wires_are_the_devices_in_its_order(make):
    assert make(lambda: qml.X(0), lambda: espovm.fidelity(basis("010")), wires=[2, 0, 1])() == 1


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
@pytest.mark.parametrize("labels", [["d", 3, "a", 0], [3, 1, 0, 2], [7, 5, 9, 6]])
@pytest.mark.parametrize("declared", [True, False])
def test_any_labelling_and_subset(make, device, labels, declared):
    state = state_of(asymmetric, 4)
    reduced = qml.math.reduce_statevector(state, [3, 0])
    target = np.linalg.eigh(reduced)[1][:, -1]
    circuit = make(
        lambda: asymmetric(wires=labels),
        lambda: (espovm.fidelity(target, [labels[3], labels[0]]), espovm.fidelity(state, labels)),
        device,
        sorted(labels, key=str) if declared else None,
    )
    circuit()
    assert_close(circuit.estimates[0], np.linalg.eigvalsh(reduced)[-1])
    assert_close(circuit.estimates[1], 1)


def test_a_device_without_wires_counts_idle_ones(make):
    assert make(lambda: qml.X(1), lambda: espovm.fidelity(basis("010")), "default.qubit")() == 1


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_a_template_that_reorders_or_skips_wires(make, device):
    def prepare():
        qml.adjoint(qml.AngleEmbedding([0.0, np.pi], ["a", "b"]))
        qml.AngleEmbedding([np.pi], ["e", "f"])

    circuit = make(prepare, lambda: espovm.fidelity(basis("01100"), list("abefg")), device)
    assert circuit() == pytest.approx(1)


def test_sign_of_y(make):
    circuit = make(lambda: (qml.Hadamard(0), qml.S(0)), lambda: espovm.expval(qml.Y(0)), wires=1)
    circuit()
    assert_close(circuit.estimates, 1)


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


@pytest.mark.parametrize("qnode", [{"cache": True}, {"cache": {}}, {"max_diff": 2}])
def test_a_cache_never_repeats_snapshots(make, qnode):
    target = state_of(asymmetric, 4)
    circuit = make(asymmetric, lambda: espovm.fidelity(target), wires=4, shots=50, qnode=qnode)
    assert circuit() != circuit()


@pytest.mark.parametrize("seed", [lambda: 0, lambda: np.random.default_rng(0)])
def test_a_seed_fixes_the_sequence_of_calls(make, seed):
    target = state_of(asymmetric, 4)
    a, b = (
        make(asymmetric, lambda: espovm.fidelity(target), wires=4, shots=50, seed=seed())
        for _ in range(2)
    )
    first = [a(), a()]
    assert first == [b(), b()]
    assert first[0] != first[1]


def test_shot_vectors(make):
    def measure():
        return espovm.shadow(), espovm.fidelity(basis("00")), qml.sample(wires=0)

    results = make(lambda: None, measure, wires=2, shots=(500, 1000))()
    assert [(s.num_shots, f, len(x)) for s, f, x in results] == [(500, 1, 500), (1000, 1, 1000)]


@pytest.mark.parametrize("control_variate", [False, True])
def test_error_bars_with_repeated_settings(make, control_variate):
    target = espovm.targets.ghz(6)
    circuit = make(
        lambda: (qml.RY(0.4, 2), ghz(6)),
        lambda: espovm.fidelity(target, control_variate=control_variate),
        wires=6,
        shots=20_000,
        shots_per_setting=100,
        ensemble="complex",
    )
    repeats = 400 if make.keywords["sampler"] == "auto" else 30
    estimates = [(circuit(), circuit.estimates)[1] for _ in range(repeats)]
    assert_calibrated(estimates, np.cos(0.2) ** 2)


def test_one_setting_has_no_error_bar(make):
    target = espovm.targets.graph([(0, 1)])
    circuit = make(lambda: ghz(2), lambda: espovm.fidelity(target), wires=2, shots_per_setting=4000)
    with pytest.warns(espovm.UnderSampledWarning, match="1 random setting"):
        circuit()
    assert circuit.estimates.stderr.isnan()
