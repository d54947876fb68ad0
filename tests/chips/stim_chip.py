"""A chip of many qubits for Clifford circuits, with the rates of ``FakeMarrakesh``."""

from collections import defaultdict
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
import stim
from qiskit_ibm_runtime.fake_provider import FakeMarrakesh

import pl_espovm as espovm
from tests.chips.chip import Chip
from tests.chips.programs import PULSE_ANGLES, unitary

_NEGLIGIBLE = 1e-13


@cache
def _marrakesh(n):
    backend = FakeMarrakesh()
    return backend, espovm.best_qubits(backend, n)


@lru_cache(maxsize=1 << 12)
def _clifford(gates):
    """Stim's name for a run of gates, and the number of its pulses."""
    matrix = unitary(gates)
    for name, gate in stim.gate_data().items():
        is_candidate = gate.is_unitary and gate.is_single_qubit_gate
        if is_candidate and abs(np.vdot(gate.unitary_matrix, matrix)) > 2 - 1e-6:
            return name, sum(each in PULSE_ANGLES for each, _ in gates)
    raise ValueError(f"the gates {gates} are not Clifford.")


class StimChip(Chip):
    """The best path of ``n`` qubits, which depolarize after each CZ and each pulse.

    Args:
        start: the chance that a qubit starts in 1.
        crosstalk: the chance that two neighbours on the path are misread together.
        gates, pulses, readout: factors on the reported errors of CZ, of pulses and of readings.
        options: ``drift``, ``shape`` and ``seed``. These and ``asymmetry`` are :class:`.Chip`'s.
    """

    def __init__(
        self,
        n=50,
        *,
        start=0.0,
        crosstalk=0.0,
        asymmetry=0.0,
        gates=1.0,
        pulses=1.0,
        readout=1.0,
        **options,
    ):
        backend, qubits = _marrakesh(n)

        def error(name, *wires):
            return backend.target[name][tuple(qubits[wire] for wire in wires)].error

        misread = [readout * error("measure", wire) for wire in range(n)]
        super().__init__(backend, qubits, misread, asymmetry, **options)
        # A gate in d dimensions with the infidelity r has a Pauli error with the chance r(d + 1)/d.
        self.chances = {(wire,): pulses * 3 / 2 * error("sx", wire) for wire in range(n)}
        self.chances |= {pair: gates * 5 / 4 * error("cz", *pair) for pair in self.couplings}
        self._start, self._crosstalk = start, crosstalk
        self._everywhere = " ".join(map(str, range(n)))
        # Drift has few levels, and the preparation is the same in most circuits.
        self._noise, self._ending = cache(self._noise), lru_cache(256)(self._ending)
        self._prepared = lru_cache(256)(self._prepared)
        self._fidelity = lru_cache(256)(self._fidelity)

    def _noise(self, factor):
        return {
            wires: f"DEPOLARIZE{len(wires)}({min(factor * p, 0.75)}) {' '.join(map(str, wires))}\n"
            for wires, p in self.chances.items()
        }

    def _circuit(self, steps, factor):
        noise, lines = self._noise(factor), []
        for wires, gates in steps:
            if len(wires) == 2:
                self._check_coupled(wires)
                lines.append(f"CZ {wires[0]} {wires[1]}\n{noise[wires]}")
            else:
                name, pulses = _clifford(gates)
                lines.append(f"{name} {wires[0]}\n{noise[wires] * pulses}")
        return stim.Circuit("".join(lines))

    def _prepared(self, steps, factor):
        start = stim.Circuit(f"X_ERROR({factor * self._start}) {self._everywhere}")
        return start + self._circuit(steps, factor)

    def _ending(self, read, factor):
        pairs = pairwise(range(len(self.qubits))) if self._crosstalk else ()
        lines = [f"E({factor * self._crosstalk}) X{a} X{b}" for a, b in pairs]
        return stim.Circuit("\n".join([*lines, f"M {' '.join(map(str, read))}"]))

    def _sample(self, program, shots, factor):
        circuit = self._prepared(program.preparation, factor)
        circuit = circuit + self._circuit(program.measurement, factor)
        circuit += self._ending(program.read, factor)
        return circuit.compile_sampler(seed=int(self.rng.integers(1 << 63))).sample(shots)

    def fidelity(self, jobs=1):
        """The exact fidelity of the last jobs' preparation to the state it makes without noise."""
        return self._mean_over_drift(self._fidelity, jobs)

    def _fidelity(self, steps, factor):
        """The chance that all qubits read 0 after a perfect inverse of the preparation."""
        circuit = self._prepared(steps, factor)
        detectors = "".join(f"DETECTOR rec[{k}]\n" for k in range(-len(self.qubits), 0))
        circuit = circuit + circuit.without_noise().inverse()
        circuit += stim.Circuit(f"M {self._everywhere}\n{detectors}")
        faults = [
            (sum(1 << target.val for target in fault.targets_copy()), fault.args_copy()[0])
            for fault in circuit.detector_error_model().flattened()
            if fault.type == "error"
        ]
        return _chance_to_cancel(sorted(faults))


def _chance_to_cancel(faults):
    """The chance that independent faults, each ``(bits that it flips, chance)``, flip nothing."""
    later = [0]
    for flips, _ in faults[:0:-1]:
        later.append(later[-1] | flips)
    patterns = {0: 1.0}
    for (flips, chance), mendable in zip(faults, reversed(later), strict=False):
        after = defaultdict(float)
        for pattern, weight in patterns.items():
            after[pattern] += weight * (1 - chance)
            after[pattern ^ flips] += weight * chance
        patterns = {p: w for p, w in after.items() if not p & ~mendable and w > _NEGLIGIBLE}
    return patterns.get(0, 0.0)
