"""A model's tangents, against the derivatives of PennyLane's own state."""

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pl_espovm._inputs.model_gates import read_model
from pl_espovm._states.chain import Chain
from pl_espovm._states.chain_tangents import ChainTangents
from pl_espovm._states.tangents import DenseTangents

N = 4
GATES = {
    qml.RX: 1,
    qml.RY: 1,
    qml.PhaseShift: 1,
    qml.CRY: 2,
    qml.IsingXY: 2,
    qml.SingleExcitation: 2,
    qml.MultiRZ: 3,
    qml.DoubleExcitation: 4,
}


def random_circuit(seed):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(list(GATES), 6)
    wires = [rng.permutation(N).tolist() for _ in kinds]

    def gates(angles):
        for kind, angle, own in zip(kinds, angles, wires, strict=True):
            yield from (qml.Hadamard(own[-1]), kind(angle, own[: GATES[kind]]))
            yield qml.CNOT(own[1::-1])

    return (lambda angles: list(gates(angles))), rng.normal(size=6)


def state_of(gates):
    return qml.matrix(qml.tape.QuantumScript(gates), wire_order=range(N))[:, 0]


@pytest.mark.parametrize("chained", [False, True])
@given(seed=st.integers(0, 10))
def test_tangents_are_the_states_derivatives(chained, seed):
    gates, angles = random_circuit(seed)
    steps = 1e-5 * np.eye(6)
    expected = -np.array([state_of(gates(angles + h)) - state_of(gates(angles - h)) for h in steps])
    expected, state = expected / 2e-5, state_of(gates(angles))
    model = read_model(gates(torch.tensor(angles, requires_grad=True)), range(N))
    tangents = (
        ChainTangents(model, Chain.of_vector(state)) if chained else DenseTangents(model, state)
    )

    rng = np.random.default_rng(seed)
    other = rng.normal(size=(2**N, 2)) @ [1, 1j]
    other /= np.linalg.norm(other)
    found = tangents.overlaps(Chain.of_vector(other) if chained else other)
    np.testing.assert_allclose(found, expected.conj() @ other, atol=1e-7)

    strings, groups = rng.integers(2**N, size=9), np.arange(9) % 2
    bits = (strings[:, None] >> np.arange(N)[::-1] & 1).astype(np.uint8)
    np.testing.assert_allclose(tangents.amplitudes(bits), 4 * state[strings], atol=1e-9)
    terms = 4 * expected.conj()[:, strings] * other[:9]
    found = tangents.on_strings(bits, other[:9], groups, 2)
    np.testing.assert_allclose(found, [terms[:, ::2].sum(1), terms[:, 1::2].sum(1)], atol=1e-7)

    across = expected - np.outer(expected @ state.conj(), state)
    np.testing.assert_allclose(tangents.metric(), (across.conj() @ across.T).real, atol=1e-7)
