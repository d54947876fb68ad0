"""Observables and generators written with `qml.change_op_basis`."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import collect, load_state, make
from tests.reference import random_state


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: qml.change_op_basis(qml.S(0), qml.Y(0) @ qml.X(1)),
        lambda: qml.change_op_basis(qml.RY(0.4, 0), qml.Z(0)),
        lambda: 2 * qml.change_op_basis(qml.S(0), qml.Y(0)) @ qml.X(1) + qml.Z(1),
        lambda: qml.Hamiltonian([0.5], [qml.change_op_basis(qml.SX(1), qml.Z(1))]),
    ],
)
def test_an_observable_in_a_changed_basis(build):
    state = random_state(2, 0)
    with qml.QueuingManager.stop_recording():
        matrix = qml.matrix(as_products(build()), wire_order=[0, 1])
    true = np.vdot(state, matrix @ state).real
    exact = make(load_state(state), lambda: espovm.expval(build()), wires=2, shots=None)
    assert exact() == pytest.approx(true)
    (estimate,) = collect(load_state(state), 2, block_size=1).expval([build()])
    assert abs(float(estimate) - true) < 5 * estimate.stderr


def as_products(op):
    """Write each change of basis as the product of the gates that it stands for."""
    if isinstance(op, qml.ops.ChangeOpBasis):
        return qml.prod(*op.decomposition()[::-1])
    if isinstance(op, qml.ops.SProd):
        return qml.s_prod(op.scalar, as_products(op.base))
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        return (qml.prod if isinstance(op, qml.ops.Prod) else qml.sum)(*map(as_products, op))
    return op


def test_a_generator_in_a_changed_basis_is_refused():
    with pytest.raises(ValueError, match="not a Pauli word"):
        espovm.targets.stabilizer([qml.change_op_basis(qml.S(0), qml.Y(0))])
