import numpy as np
import pennylane as qml
import pytest
import torch
from numpy.testing import assert_allclose
from pennylane import X, Z

import pl_espovm as espovm
from pl_espovm import targets
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._states.chain import ChainBuilder
from tests import reference
from tests.quantities.cases import all_targets


def mean_marginal(density, size):
    n = len(density).bit_length() - 1
    runs = [range(start, start + size) for start in range(n - size + 1)]
    reduced = [qml.math.reduce_dm(density, run) for run in runs]
    return np.mean(
        [qml.math.expand_matrix(*pair, range(n)) for pair in zip(reduced, runs, strict=True)], 0
    )


def every_kind():
    yield from all_targets(4)
    rng = np.random.default_rng(0)
    tensors = [rng.normal(size=(a, 2, b, 2)) @ [1, 1j] for a, b in [(1, 2), (2, 3), (3, 2), (2, 1)]]
    chain = MpsTarget(ChainBuilder.of(tensors).build())
    yield chain, reference.projector(chain.vector())
    states = [reference.random_state(4, seed) for seed in (1, 2)]
    basis = np.linalg.qr(np.transpose(states))[0]
    yield targets.subspace(states), basis @ basis.conj().T / 2


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_it_is_the_mean_of_the_marginals(size):
    for target, density in every_kind():
        expected = mean_marginal(density + 0j, size)
        if np.allclose(expected, np.eye(16) / 2**size):
            with pytest.raises(ValueError, match=r"fully mixed.*Raise size"):
                targets.local(target, size)
        else:
            found = targets.local(target, size).pauli_rep.to_mat(range(4))
            assert_allclose(found, expected, atol=1e-12)


def test_wide_targets_of_every_kind_agree():
    n, copy = 70, np.einsum("ls,sr->lsr", np.eye(2), np.eye(2))
    chain = targets.mps([np.eye(2) / np.sqrt(2), *[copy] * (n - 2), np.eye(2)])
    sparse = targets.sparse({"0" * n: 0.5**0.5, "1" * n: 0.5**0.5})
    expected = qml.sum(qml.I(0) / 4, *(Z(k) @ Z(k + 1) / 4 / (n - 1) for k in range(n - 1)))
    for target in (targets.ghz(n), chain, sparse):
        assert dict(targets.local(target).pauli_rep) == pytest.approx(dict(expected.pauli_rep))


def test_labels_are_the_targets_own_or_those_given():
    path = targets.graph([("b", "a"), ("a", "c")])
    assert (X("b") @ Z("a")).pauli_rep.keys() < targets.local(path).pauli_rep.keys()
    assert (X(7) @ Z("q")).pauli_rep.keys() < targets.local(path, 2, [7, "q", 1]).pauli_rep.keys()


@pytest.mark.parametrize("expval", [espovm.expval, qml.expval])
def test_it_can_be_made_inside_a_qnode(expval):
    vector = reference.random_state(3, 1)

    @espovm.with_shadows
    @qml.qnode(qml.device("default.qubit", wires=3))
    def circuit():
        qml.StatePrep(vector, range(3))
        return expval(targets.local(vector))

    expected = np.vdot(vector, mean_marginal(reference.projector(vector), 2) @ vector).real
    assert float(circuit()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((targets.ghz(3), 0), "size is 0"),
        ((targets.ghz(3), 4), "size is 4, but the target has 3"),
        ((targets.ghz(3), 2, ["a", "b"]), "3 qubits but wires has 2"),
        ((targets.ghz(50), 9), "limit is 262,144. Lower size"),
        ((torch.tensor([0.6, 0.8], requires_grad=True), 1), "Detach it"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        targets.local(*arguments)
