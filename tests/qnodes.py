"""Small circuits and QNodes that many tests share."""

from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public test data is absent")


def make(prepare, measure, device="lightning.qubit", wires=None, shots=4000, qnode=(), **options):
    """A decorated QNode, with the device and the settings both seeded."""
    if isinstance(device, str):
        device = qml.device(device, wires=wires, seed=11)

    def circuit(*args):
        prepare(*args)
        return measure()

    plain = qml.QNode(circuit, device, shots=shots, **dict(qnode))
    return espovm.with_shadows(plain, **{"seed": 1, **options})


def collect(prepare, wires, **options):
    return make(prepare, espovm.shadow, wires=wires, **options)()


def load_state(vector):
    return lambda: qml.StatePrep(vector, range(len(vector).bit_length() - 1))


def state_of(prepare, n, *args):
    def circuit():
        prepare(*args)
        return qml.state()

    return qml.QNode(circuit, qml.device("default.qubit", wires=n))()


def ghz(n):
    qml.Hadamard(0)
    for wire in range(n - 1):
        qml.CNOT([wire, wire + 1])


def asymmetric(angle=0.7, wires=range(4)):
    """A complex state that no reordering or conjugation leaves alone."""
    a, b, c, d = wires
    qml.RY(angle, a)
    qml.RX(1.9, b)
    qml.CNOT([a, c])
    qml.Hadamard(d)
    qml.CRZ(1.3, [b, d])
    qml.S(a)
    qml.CRY(0.8, [d, c])


def assert_close(estimate, exact, sigmas=5, most=0.1):
    """The estimate is within its error bar of the truth, and that bar is small enough to tell."""
    assert float(estimate.stderr) < most
    assert abs(float(estimate) - exact) <= sigmas * float(estimate.stderr) + 1e-12, estimate


def assert_calibrated(estimates, exact, slack=1.0):
    """The estimates are unbiased, and their error bars match their spread, both at 5 sigma."""
    values = np.array([float(e) for e in estimates])
    squares = (values - exact) ** 2
    claimed = np.mean([float(e.stderr) ** 2 for e in estimates])
    margin = 5 * squares.std() / np.sqrt(len(values))
    assert abs(values.mean() - exact) < 5 * values.std() / np.sqrt(len(values))
    assert squares.mean() - margin < claimed < slack * (squares.mean() + margin)


def coverage(estimates, exact, confidence=0.95):
    return np.mean(
        [low <= exact <= high for low, high in (e.interval(confidence) for e in estimates)]
    )


def assert_mean(values, exact):
    """The mean is within 5 standard errors of the truth, and those are small enough to tell."""
    stderr = np.std(values, axis=0) / np.sqrt(len(values))
    assert np.all(stderr < 0.02)
    assert np.all(abs(np.mean(values, axis=0) - exact) < 5 * stderr)


def basis(bits):
    """The target that is one computational basis state."""
    return espovm.targets.sparse({bits: 1})
