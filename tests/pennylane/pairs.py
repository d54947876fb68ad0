"""Two-qubit circuits with one parameter, and their fidelity to an entangled pair."""

import pennylane as qml

import pl_espovm as espovm
from tests.qnodes import ghz, make

PAIR = [0.6, 0, 0, 0.8]


def trotter(t):
    qml.TrotterProduct(0.5 * qml.X(0) @ qml.X(1) + 0.3 * qml.Y(0) @ qml.X(1), t, n=2)


def damped(rate):
    ghz(2)
    qml.AmplitudeDamping(rate, 1)


def exponential(x):
    qml.exp(qml.Y(0) @ qml.X(1), -1j * x)


def pair(prepare, device="default.mixed", **options):
    return make(prepare, lambda: espovm.fidelity(PAIR), device, 2, **options)
