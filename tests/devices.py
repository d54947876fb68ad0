"""Devices that fail or are noisy on purpose."""

import numpy as np
import pennylane as qml
import stim

STIM_NAMES = {"Hadamard": "H", "PauliX": "X", "PauliZ": "Z"}


class Fragile(qml.devices.DefaultQubit):
    """Counts the circuits that it finishes, and fails once when it has run ``limit`` of them."""

    name = "fragile"

    def __init__(self, limit=np.inf, fail=None):
        super().__init__(wires=4, seed=1)
        self.limit, self.fail, self.ran = limit, fail, 0

    def execute(self, circuits, execution_config=None):
        if self.ran >= self.limit:
            self.limit = np.inf
            raise self.fail() if self.fail else ConnectionError("the device went away")
        self.ran += len(circuits)
        return super().execute(circuits, execution_config)


class NoisyDevice(qml.devices.Device):
    """Stim with two-qubit depolarizing noise and asymmetric readout, quick enough to repeat."""

    def __init__(self, wires, rate=0.03, flips=(0.02, 0.06), crosstalk=0.0):
        super().__init__(wires)
        self.rate, self.flips, self.crosstalk = rate, np.array(flips), crosstalk
        self.rng = np.random.default_rng(1)

    def execute(self, circuits, execution_config=None):
        return [self._counts(tape) for tape in circuits]

    def _counts(self, tape):
        lines = []
        for op in tape.operations:
            qubits = " ".join(str(self.wires.index(wire)) for wire in op.wires)
            lines.append(f"{STIM_NAMES.get(op.name, op.name)} {qubits}")
            if len(op.wires) == 2:
                lines.append(f"DEPOLARIZE2({self.rate * 15 / 16}) {qubits}")
        lines.append("M " + " ".join(map(str, self.wires.indices(tape.measurements[0].wires))))
        sampler = stim.Circuit("\n".join(lines)).compile_sampler(seed=self.rng.integers(2**60))
        bits = sampler.sample(tape.shots.total_shots).astype(int)
        bits ^= self.rng.random(bits.shape) < self.flips[bits]
        bits ^= self.rng.random((len(bits), 1)) < self.crosstalk
        keys, counts = np.unique(bits, axis=0, return_counts=True)
        return {"".join(map(str, key)): count for key, count in zip(keys, counts, strict=True)}
