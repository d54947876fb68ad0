"""What the stand-in chips share: two ways in, drift, and readout."""

import uuid
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime import SamplerV2

from tests.chips.programs import QasmReader, from_qiskit

SHAPES = {
    "linear": lambda time: time,
    "jump": lambda time: 1.0 * (time > 0.7),
    "bow": lambda time: (2 * time - 1) ** 2,
}
"""How the noise moves between its least, 0, and its most, 1, as a job's time goes from 0 to 1."""


class Chip:
    """A noisy chip with the wires 0 to n - 1, which lie on ``qubits`` of a Qiskit back end.

    Circuits reach it through IBM's sampler, inside :meth:`online`, or quickly through :meth:`run`.
    ``jobs`` notes each job as a list of ``(program, shots, factor on the rates)``.

    Args:
        readout: each wire's chance of a wrong reading, as the mean for 0 and for 1.
        asymmetry: 1 is misread ``1 + asymmetry`` times as often as that, and 0 ``1 - asymmetry``.
        drift: the width of the range about 1 from which each job draws a factor on all rates. The
            factor also moves by this share along the job's circuits, in steps of 0.01.
        shape: the key in ``SHAPES`` of that movement.
    """

    def __init__(self, backend, qubits, readout, asymmetry, drift=0.0, shape="linear", seed=None):
        self.backend, self.qubits, self.jobs = backend, list(qubits), []
        self.rng, self._drift, self._shape = np.random.default_rng(seed), drift, SHAPES[shape]
        self._misread = np.outer([1 - asymmetry, 1 + asymmetry], readout)
        wire_on = {qubit: wire for wire, qubit in enumerate(qubits)}
        pairs = [pair for pair in backend.target["cz"] if wire_on.keys() >= set(pair)]
        self.couplings = {(wire_on[a], wire_on[b]) for a, b in pairs}
        self._kept = {}

    @contextmanager
    def online(self, **options):
        """Give a ``qiskit.remote`` device, whose jobs this chip answers until the block ends."""
        others = SamplerV2.run

        def run(sampler, pubs, *, shots=None):
            if sampler.backend() is not self.backend:
                return others(sampler, pubs, shots=shots)
            return self._answer([SamplerPub.coerce(pub, shots) for pub in pubs])

        options = {"initial_layout": self.qubits, "optimization_level": 1, **options}
        service = SimpleNamespace(job=self._kept.__getitem__)
        with (
            mock.patch.object(SamplerV2, "run", run),
            mock.patch.object(self.backend, "_service", service, create=True),
        ):
            yield qml.device("qiskit.remote", len(self.qubits), backend=self.backend, **options)

    def _answer(self, pubs):
        programs = [from_qiskit(pub.circuit, self.qubits) for pub in pubs]
        found = self.run_programs(programs, [pub.shots for pub in pubs])
        arrays = [BitArray.from_bool_array(bits.astype(bool), "little") for bits in found]
        result = PrimitiveResult([SamplerPubResult(DataBin(c=array)) for array in arrays])
        name = uuid.uuid4().hex
        self._kept[name] = SimpleNamespace(job_id=lambda: name, result=lambda: result)
        return self._kept[name]

    def run(self, experiment):
        """Run one job, and return what ``experiment.from_counts(..., first_wire="left")`` takes."""
        return self.run_qasm(experiment.to_qasm(), experiment.shots, experiment.wires)

    def run_qasm(self, texts, shots, wires=None):
        """Do as :meth:`run` for OpenQASM 2, in which ``barrier q;`` first ends the preparation."""
        reader = QasmReader(range(len(self.qubits)) if wires is None else wires)
        return self.run_programs([reader.program(text) for text in texts], shots)

    def run_programs(self, programs, shots):
        along = 1 + self._drift * (self._shape(np.linspace(0, 1, len(programs))) - 0.5)
        factors = np.round(along * (1 + self._drift * self.rng.uniform(-0.5, 0.5)), 2)
        self.jobs.append(list(zip(programs, shots, factors.tolist(), strict=True)))
        return [self._read(*circuit) for circuit in self.jobs[-1]]

    def _read(self, program, shots, factor):
        bits = self._sample(program, shots, factor)
        zero, one = (factor * self._misread[:, program.read]).astype(np.float32)
        luck = self.rng.random(bits.shape, np.float32)
        return ((bits & (luck >= one)) | (~bits & (luck < zero))).view(np.uint8)

    def _sample(self, program, shots, factor):
        """Return booleans of shape ``(shots, bits)``, before each wire's own error of readout."""
        raise NotImplementedError

    def _check_coupled(self, pair):
        if pair not in self.couplings:
            raise ValueError(f"the chip does not couple the wires {pair}.")

    def _mean_over_drift(self, value, jobs):
        """Average ``value(preparation, factor)`` over the shots of the last jobs' preparation.

        Controls may prepare something simpler, so it is the one with the most gates.
        """

        def size(steps):
            pulses = sum(name != "rz" for _, gates in steps for name, _ in gates)
            return sum(len(wires) == 2 for wires, _ in steps), pulses

        circuits = [circuit for job in self.jobs[-jobs:] for circuit in job]
        preparation, weights = max({p.preparation for p, _, _ in circuits}, key=size), Counter()
        for program, shots, factor in circuits:
            if program.preparation == preparation:
                weights[factor] += shots
        return sum(w * value(preparation, f) for f, w in weights.items()) / weights.total()
