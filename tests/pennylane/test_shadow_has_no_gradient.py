"""A loss made from a `Shadow` of a trained circuit warns, and only looking at one does not."""

import warnings

import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.gradients import leaf
from tests.pennylane.pairs import PAIR, exponential
from tests.qnodes import make


@pytest.mark.slow
@pytest.mark.parametrize(
    "ask",
    [
        lambda shadow: shadow.fidelity(PAIR).value,
        lambda shadow: shadow.expval({"z": qml.Z(0)})["z"].value,
        lambda shadow: shadow.purity().value,
        lambda shadow: shadow.density_matrix(),
    ],
)
def test_a_loss_from_a_shadow_of_a_trained_circuit_warns(ask):
    collect = make(exponential, espovm.shadow, wires=2)
    for shadow in (collect(leaf()), collect(0.7) + collect(leaf())):
        with pytest.warns(UserWarning, match=r"espovm\.fidelity"):
            ask(shadow)


def test_autograd_is_told_that_a_shadow_has_no_gradient():
    collect = make(exponential, espovm.shadow, wires=2)
    with pytest.warns(UserWarning, match=r"espovm\.fidelity"):
        qml.grad(lambda x: x + float(collect(x).fidelity(PAIR)))(qml.numpy.array(0.7))


def test_looking_at_a_trained_circuit_gives_no_warning():
    collect, x = make(exponential, espovm.shadow, wires=2), leaf()
    with warnings.catch_warnings(action="error"):
        assert espovm.Monitor(collect, {"pair": PAIR}).step(x)["pair"].value > 0.5
        assert float(collect(x).fidelity(PAIR)) > 0.5
        assert collect(qml.numpy.array(0.7)).fidelity(PAIR).value > 0.5
        shadow = collect(x)
        with torch.no_grad():
            assert shadow.fidelity(PAIR).value > 0.5
