"""Every public call, kind of target, local device and ensemble, and what each must give."""

import re
from contextlib import contextmanager, nullcontext
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit.providers.basic_provider import BasicSimulator

import pl_espovm as espovm
from pl_espovm import targets
from tests.backends.stand_ins import quiet_ibm
from tests.qnodes import state_of

FIVE_SIGMA = 1 - 6e-7
ENSEMBLES = ["auto", "complex", "real", "clifford", "tailored"]
SIMULATORS = {
    "lightning.qubit": lambda n: qml.device("lightning.qubit", wires=n, seed=1),
    "default.qubit": lambda n: qml.device("default.qubit", wires=n, seed=1),
    "default.mixed": lambda n: qml.device("default.mixed", wires=n, seed=1),
    "default.clifford": lambda n: qml.device("default.clifford", wires=n, seed=1),
    "default.tensor": lambda n: qml.device("default.tensor", wires=n),
}
PLUGINS = {
    "cirq": lambda n: qml.device("cirq.simulator", wires=n),
    "aer": lambda n: qml.device(
        "qiskit.aer", wires=n, seed_simulator=1, compile_backend=BasicSimulator()
    ),
    "ibm": lambda n: qml.device(
        "qiskit.remote", wires=n, backend=quiet_ibm(), simulator={"seed_simulator": 1}
    ),
    "braket_sv": lambda n: qml.device("braket.local.qubit", wires=n, backend="braket_sv"),
    "braket_dm": lambda n: qml.device("braket.local.qubit", wires=n, backend="braket_dm"),
}
DEVICES = SIMULATORS | PLUGINS


def _unit(*amplitudes):
    return np.array(amplitudes) / np.linalg.norm(amplitudes)


def _product(*factors):
    return reduce(np.kron, factors)


ZERO, ONE, PLUS, RIGHT = _unit(1, 0), _unit(0, 1), _unit(1, 1), _unit(1, 1j)
TILTED, SKEW = _unit(3, 4), _unit(1, 2 - 1j)
GHZ, W = _unit(1, 0, 0, 0, 0, 0, 0, 1), _unit(0, 1, 1, 0, 1, 0, 0, 0)
GENERIC, PAIR = _unit(1, 2j, -1, 0.5, 3, 1 - 1j, 0.2, -2), _unit(3, 0, 0, 4j)

TARGETS = {
    "zero": (ZERO, [ZERO]),
    "one qubit, stabilizer": (targets.stabilizer(["Y"]), [RIGHT]),
    "one qubit, dense": (SKEW, [SKEW]),
    "one qubit, MPS": (targets.mps([TILTED.reshape(1, 2, 1)]), [TILTED]),
    "basis, dense": ([1, 0, 0, 0], [_product(ZERO, ZERO)]),
    "basis, sparse": (targets.sparse({"101": 1}), [_product(ONE, ZERO, ONE)]),
    "product, stabilizer": (targets.stabilizer(["XI", "-IZ"]), [_product(PLUS, ONE)]),
    "product, dense": (_product(TILTED, SKEW), [_product(TILTED, SKEW)]),
    "product, MPS": (
        targets.mps([factor.reshape(1, 2, 1) for factor in (PLUS, ZERO, TILTED)]),
        [_product(PLUS, ZERO, TILTED)],
    ),
    "dense": (GENERIC, [GENERIC]),
    "sparse": (targets.w(3), [W]),
    "stabilizer": (targets.ghz(3), [GHZ]),
    "MPS": (targets.mps([np.diag(PAIR[::3]), np.eye(2)]), [PAIR]),
    "span": (targets.subspace([GHZ, W]), [GHZ, W]),
    "code space": (targets.subspace(["ZZ"]), [_product(ZERO, ZERO), _product(ONE, ONE)]),
    "whole space": (targets.subspace([ZERO, ONE]), [ZERO, ONE]),
}
"""Each as a user passes it, and as the orthonormal vectors that span it."""


class Case(NamedTuple):
    kind: str
    device: str
    ensemble: str
    on_target: bool
    seed: int

    @property
    def target(self):
        return TARGETS[self.kind][0]

    @property
    def projector(self):
        return sum(np.outer(vector, vector.conj()) for vector in TARGETS[self.kind][1])

    @property
    def n(self):
        return len(self.projector).bit_length() - 1

    @property
    def angle(self):
        return 0.0 if self.on_target else np.pi / 2 if self.device == "default.clifford" else 0.9

    def prepare(self, angle):
        """The target, where many scores have no variance, or a complex state."""
        if self.on_target:
            qml.StatePrep(TARGETS[self.kind][1][0], range(self.n))
        qml.RY(angle, 0)
        if not self.on_target:
            for wire in range(1, self.n):
                qml.CNOT([wire - 1, wire])
            qml.SX(self.n - 1)
            qml.S(self.n - 1)

    def state(self, shift=0.0):
        return state_of(self.prepare, self.n, self.angle + shift)

    def exact(self, shift=0.0):
        state = self.state(shift)
        return np.vdot(state, self.projector @ state).real

    def qnode(self, measure, exact=False):
        """Plugins take long over each circuit, so they get few settings."""
        np.random.seed(self.seed)  # noqa: NPY002 (Braket and Cirq draw from it.)
        options = {"shots_per_setting": 200} if self.device in PLUGINS else {}

        def circuit(angle):
            self.prepare(angle)
            return measure()

        plain = qml.QNode(circuit, DEVICES[self.device](self.n), shots=None if exact else 3200)
        return espovm.with_shadows(plain, ensemble=self.ensemble, seed=self.seed, **options)

    def fidelity(self, **options):
        return self.qnode(lambda: espovm.fidelity(self.target), **options)

    def shadow(self):
        tailor_to = self.target if self.ensemble == "tailored" else None
        return self.qnode(lambda: espovm.shadow(tailor_to=tailor_to))

    def check(self, estimate, exact, most=None):
        assert float(estimate.stderr) < (most or (0.5 if self.device in PLUGINS else 0.05))
        low, high = estimate.interval(FIVE_SIGMA)
        assert low - 1e-9 <= exact <= high + 1e-9

    def refused_if_complex(self):
        """Real settings cannot see an imaginary part."""
        blind = self.ensemble == "real" and np.abs(self.projector.imag).max() > 1e-9
        return pytest.raises(ValueError, match="real") if blind else nullcontext()

    @contextmanager
    def may_be_blind(self):
        """A real or a tailored shadow may refuse another question than its own."""
        try:
            yield
        except ValueError as error:
            blind = re.search("real shadow|tailored shadow|never measures", str(error))
            if not blind or self.ensemble not in ("real", "tailored"):
                raise


def fidelity(case):
    circuit = case.fidelity()
    with case.refused_if_complex():
        circuit(case.angle)
        case.check(circuit.estimates, case.exact())


def exact_fidelity(case):
    circuit = case.fidelity(exact=True)
    stateless = case.device in ("aer", "ibm")
    with pytest.raises(ValueError, match="shots") if stateless else nullcontext():
        assert circuit(case.angle) == pytest.approx(case.exact(), abs=1e-6)


def expval(case):
    """The projector as a Pauli sum, beside the same as a matrix."""
    words, matrix = qml.pauli_decompose(case.projector), case.projector
    circuit = case.qnode(
        lambda: (espovm.expval(words), espovm.expval(qml.Hermitian(matrix, range(case.n))))
    )
    with case.refused_if_complex():
        circuit(case.angle)
        for estimate in circuit.estimates:
            case.check(estimate, case.exact())


def shadow(case):
    with case.refused_if_complex():
        found, state = case.shadow()(case.angle), case.state()
        case.check(found.fidelity(case.target), case.exact())
        rho, rank = np.outer(state, state.conj()), len(TARGETS[case.kind][1])
        first = qml.math.reduce_dm(rho, [0])
        with case.may_be_blind():
            case.check(found.expval(qml.Z(0)), (first[0, 0] - first[1, 1]).real, most=np.inf)
        with case.may_be_blind():
            if found.num_settings > 1:  # Else the error bar is NaN, with a warning.
                case.check(found.expval(qml.X(0)), 2 * first[0, 1].real, most=np.inf)
        with case.may_be_blind():
            case.check(found.overlap(case.projector / rank), case.exact() / rank)
        with case.may_be_blind():
            case.check(found.purity([0]), np.trace(first @ first).real, most=np.inf)
        with case.may_be_blind():
            value, stderr = map(np.asarray, found.density_matrix(stderr=True))
            assert (abs(value - rho) <= 5 * stderr + 1e-9).all()


def gradient(case):
    angle = torch.tensor(case.angle, dtype=torch.float64, requires_grad=True)
    with case.refused_if_complex():
        slope = espovm.gradient(case.fidelity())(angle)
        case.check(slope, (case.exact(np.pi / 2) - case.exact(-np.pi / 2)) / 2)


def plan(case):
    with case.refused_if_complex():
        circuit = espovm.with_shadows(
            case.fidelity(), ensemble=case.ensemble, seed=case.seed, shots_per_setting=100
        )
        experiment = espovm.plan(circuit)(case.angle)
        counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1), cache=False)
        found = experiment.from_counts(counts, "left").fidelity(case.target)
        case.check(found, case.exact(), most=0.5)


def shots_needed(case):
    """Whatever the state, the count is enough for a fast path to come within twice the error."""
    with case.refused_if_complex():
        shots = espovm.shots_needed(case.target, 0.05, ensemble=case.ensemble)
        assert 0 < shots < 20_000
        if case.device in SIMULATORS:
            value = qml.set_shots(case.fidelity(), shots)(case.angle)
            assert abs(value - case.exact()) < 0.05 * 5 / 1.96


def monitor(case):
    with case.refused_if_complex():
        watcher = espovm.Monitor(case.shadow(), {"goal": case.target})
        case.check(watcher.step(case.angle)["goal"], case.exact())
        assert case.exact() > 0.9 or not watcher.reached("goal", case.exact() + 0.05)


CALLS = [fidelity, exact_fidelity, expval, shadow, gradient, plan, shots_needed, monitor]
