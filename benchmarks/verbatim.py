"""Mitigation on stand-ins for Braket's chips, with the errors that the real ones declare.

Those are the errors of readings, pairs and single-qubit gates. Settings are tailored, on
``best_qubits``. A cell is the mean value and error bar over the runs, and then the root mean square
of the misses, in error bars.
"""

import tempfile
from pathlib import Path

import numpy as np

import pl_espovm as espovm
from benchmarks.harness import Rows, ghz, print_table, qnode
from tests.backends.braket_chips import Qpu

_RUNS, _SHOTS = 10, 100_000
_TAILORED = {"ensemble": "tailored", "layout": "line"}


def _cell(estimates: list[espovm.Estimate], truth: float) -> str:
    values, bars = np.array([(float(e), float(e.stderr)) for e in estimates]).T
    off = np.sqrt(np.mean(((values - truth) / bars) ** 2))
    return f"{values.mean():.4f} ± {bars.mean():.4f}, {off:.1f} bars off"


def _estimate(device: object, seed: int, mitigate: object) -> espovm.Estimate:
    def measure() -> object:
        return espovm.fidelity(espovm.targets.ghz(6), mitigate=mitigate)

    circuit = qnode(lambda: ghz(6), measure, device, _SHOTS, seed=seed, **_TAILORED)
    circuit()
    return circuit.estimates


def _rows(qpu: Qpu) -> Rows:
    device, qubits = qpu.device(6), espovm.best_qubits(qpu, 6)
    plain = [_estimate(device, seed, None) for seed in range(_RUNS)]
    truth = qpu.prepared_fidelity(qpu.circuits[-1])
    yield f"{qpu.name.title()} {qubits}", "the truth", f"{truth:.4f}"
    yield "", "none", _cell(plain, truth)
    ways = {
        "`mitigate=True`": lambda _: True,
        "`calibrate`": lambda k: espovm.calibrate(device, seed=k, progress=False, **_TAILORED),
        "`from_backend`": lambda _: espovm.MeasurementNoise.from_backend(qpu, qubits),
    }
    for way, noise in ways.items():
        yield "", way, _cell([_estimate(device, k, noise(k)) for k in range(_RUNS)], truth)


def ghz_6() -> Rows:
    """The truth is the stand-in's density matrix after the preparation's pulses."""
    for name in ("garnet", "cepheus"):
        with tempfile.TemporaryDirectory() as folder:
            yield from _rows(Qpu(Path(folder), name))


if __name__ == "__main__":
    print_table("python -m benchmarks.verbatim", ["chip", "mitigation", "GHZ-6"], [ghz_6])
