"""A chip of a few qubits with coherent errors and decay, on a density matrix.

The matrix has one axis of length 4 for each qubit, its row and its column, so a channel on one
qubit is a 4 × 4 matrix.
"""

from functools import cache, lru_cache, reduce

import numpy as np
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from tests.chips.chip import Chip
from tests.chips.programs import PULSE_ANGLES, X, Z, turn

_NOTHING = np.eye(4)
_FORGET = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
_COUPLINGS = {"line": CouplingMap.from_line, "all-to-all": CouplingMap.from_full}


def _kron(a, b):
    """``np.kron`` for square matrices, at a tenth of its cost."""
    return (a[:, None, :, None] * b[:, None, :]).reshape(len(a) * len(b), -1)


def _channel(*kraus):
    return sum(_kron(matrix, matrix.conj()) for matrix in kraus)


class DensityChip(Chip):
    """``n`` qubits on a ``"line"``, or coupled ``"all-to-all"``.

    Args:
        phase: each CZ gives 11 this much more phase.
        rotation: each CZ turns both of its qubits about Z by this angle.
        decay: the chance that each of them then falls from 1 to 0.
        overrotation: the share by which each pulse turns too far.
        depolarizing: the chance that a pulse leaves its qubit maximally mixed.
        start: the chance that a qubit starts in 1.
        options: ``drift``, ``shape`` and ``seed``. These, ``readout`` and ``asymmetry`` are
            :class:`.Chip`'s.
    """

    def __init__(
        self,
        n=5,
        couplings="line",
        *,
        phase=0.1,
        rotation=0.0,
        decay=0.005,
        overrotation=0.01,
        depolarizing=0.001,
        readout=0.015,
        asymmetry=0.5,
        start=0.0,
        **options,
    ):
        gates, pairs = ["cz", "rz", "sx", "x"], _COUPLINGS[couplings](n)
        backend = GenericBackendV2(n, gates, coupling_map=pairs, seed=0)
        super().__init__(backend, range(n), [readout] * n, asymmetry, **options)
        self._cz_errors = np.array([phase, rotation, decay])
        self._pulse_errors, self._start = np.array([overrotation, depolarizing]), start
        self._cz, self._run = cache(self._cz), lru_cache(1 << 14)(self._run)
        self._prepared = lru_cache(256)(self._prepared)

    def _cz(self, factor):
        phase, rotation, decay = factor * self._cz_errors
        signs = np.array([[1, 1], [1, -np.exp(1j * phase)]])
        gate = np.diag(np.einsum("ab,cd->acbd", signs, signs.conj()).ravel())
        stay, fall = np.diag([1, np.sqrt(1 - decay)]), np.diag([np.sqrt(decay)], 1)
        each = _channel(stay, fall) @ _channel(turn(Z, rotation))
        return _kron(each, each) @ gate

    def _run(self, gates, factor):
        (excess, mixing), total = factor * self._pulse_errors, _NOTHING
        for name, angle in gates:
            if name == "rz":
                total = _channel(turn(Z, angle)) @ total
            elif name != "id":
                pulse = _channel(turn(X, (1 + excess) * PULSE_ANGLES[name]))
                total = ((1 - mixing) * pulse + mixing * _FORGET) @ total
        return total

    def _evolved(self, state, steps, factor):
        def applied(channel, wires):
            order = [*wires, *(axis for axis in range(state.ndim) if axis not in wires)]
            product = channel @ state.transpose(order).reshape(len(channel), -1)
            return product.reshape(state.shape).transpose([*map(order.index, range(state.ndim))])

        # A wire's channels wait for its next CZ, so that the state is touched once for both.
        waiting = {}
        for wires, gates in steps:
            if len(wires) == 1:
                waiting[wires[0]] = self._run(gates, factor) @ waiting.get(wires[0], _NOTHING)
            else:
                self._check_coupled(wires)
                before = _kron(*(waiting.pop(wire, _NOTHING) for wire in wires))
                state = applied(self._cz(factor) @ before, wires)
        for wire, channel in waiting.items():
            state = applied(channel, [wire])
        return state

    def _prepared(self, steps, factor):
        qubit = np.array([1 - factor * self._start, 0, 0, factor * self._start], complex)
        return self._evolved(reduce(np.multiply.outer, [qubit] * len(self.qubits)), steps, factor)

    def _sample(self, program, shots, factor):
        n, state = len(self.qubits), self._prepared(program.preparation, factor)
        diagonal = self._evolved(state, program.measurement, factor)[(slice(0, 4, 3),) * n]
        outcomes = self.rng.choice(2**n, shots, p=np.maximum(diagonal.real.ravel(), 0))
        return (outcomes[:, None] >> (n - 1 - np.array(program.read)) & 1).astype(bool)

    def state(self, jobs=1):
        """The density matrix that the last jobs prepared, with wire 0 as the highest bit."""
        n, state = len(self.qubits), self._mean_over_drift(self._prepared, jobs)
        rows_first = [*range(0, 2 * n, 2), *range(1, 2 * n, 2)]
        return state.reshape([2] * 2 * n).transpose(rows_first).reshape(2**n, 2**n)

    def fidelity(self, target, jobs=1):
        """The fidelity of that state to a vector."""
        return np.vdot(target, self.state(jobs) @ target).real
