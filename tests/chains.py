"""Matrix product states that many tests share, and their plain reference."""

import functools

import numpy as np
import pennylane as qml

from pl_espovm._states.chain import ChainBuilder


def contracted(tensors):
    return functools.reduce(lambda left, right: np.tensordot(left, right, 1), tensors).ravel()


def random_tensors(n, bond, seed, real=False):
    """A state of unit length in no canonical form, whose bonds are wider than they need be."""
    rng, bonds = np.random.default_rng(seed), [1, *[bond] * (n - 1), 1]
    parts = [rng.normal(size=(2, bonds[k], 2, bonds[k + 1])) for k in range(n)]
    tensors = [part[0] if real else part[0] + 1j * part[1] for part in parts]
    edge = np.ones((1, 1))
    for tensor in tensors:
        edge = np.einsum("ab,asc,bsd->cd", edge, tensor.conj(), tensor, optimize=True)
        tensor /= np.sqrt(np.trace(edge).real)
        edge /= np.trace(edge).real
    return tensors


def random_chain(n, bond, seed, real=False):
    """The chain of :func:`random_tensors`, and its amplitudes."""
    tensors = random_tensors(n, bond, seed, real)
    return ChainBuilder.of(tensors).build(), contracted(tensors)


def w_state(n):
    qml.X(0)
    for wire in range(n - 1):
        qml.CRY(2 * np.arccos((n - wire) ** -0.5), [wire, wire + 1])
        qml.CNOT([wire + 1, wire])


def shallow(angle, wires):
    """A complex state. Those of two angles have the fidelity cos²((a - b)/2)."""
    qml.RY(angle, wires[0])
    for k, wire in enumerate(wires[1:]):
        qml.Rot(0.3 * k, 1.1 + 0.02 * k, 0.5, wire)
    for start in (0, 1):
        for pair in zip(wires[start::2], wires[start + 1 :: 2], strict=False):
            qml.CRX(0.5, pair)
