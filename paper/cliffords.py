"""The paper's two random-Clifford baselines, synthesised by Qiskit and made noisy by Stim.

The library runs only its own circuits, so these are simulated and scored here.

A Bravyi-Maslov circuit is one Hadamard-free section, whose CNOT layer ``synth_cnot_count_full_pmh``
synthesises, and then Hadamards. The second section is classical and noiseless, as in the paper. An
Aaronson-Gottesman circuit is ``synth_clifford_ag`` of a whole random Clifford unitary, and a SWAP
counts as three CNOT gates.
"""

from collections.abc import Callable

import numpy as np
import stim
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_clifford
from qiskit.synthesis import synth_clifford_ag, synth_cnot_count_full_pmh

Synthesis = Callable[[int, np.random.Generator], QuantumCircuit]
_STIM_NAMES = {"sdg": "S_DAG", "id": "I"}


def bravyi_maslov(n: int, rng: np.random.Generator) -> QuantumCircuit:
    """Draw a Hadamard-free section and the Hadamards of the canonical form of arXiv:2003.09412.

    The permutation and the second section only relabel outcomes, so they are left out.
    """
    circuit = QuantumCircuit(n)
    for a, b in np.argwhere(np.triu(rng.integers(2, size=(n, n)))).tolist():
        if a == b:
            circuit.s(a)
        else:
            circuit.cz(a, b)
    downward = np.tril(rng.integers(2, size=(n, n)), -1) + np.eye(n, dtype=int)
    circuit.compose(synth_cnot_count_full_pmh(downward.astype(bool)), inplace=True)
    # A Hadamard on wire k leads to 2^(n - k) times as many bases as none does.
    odds = 2.0 ** (n - np.arange(n))
    for wire in np.flatnonzero(rng.random(n) < odds / (1 + odds)).tolist():
        circuit.h(wire)
    return circuit


def aaronson_gottesman(n: int, rng: np.random.Generator) -> QuantumCircuit:
    """Draw a whole Clifford unitary, and synthesise it as in arXiv:quant-ph/0406196."""
    return synth_clifford_ag(random_clifford(n, rng))


def to_stim(circuit: QuantumCircuit, long_range: float) -> stim.Circuit:
    """Return the circuit with the noise of ``MeasurementNoise(long_range=...)``."""
    n = circuit.num_qubits
    index = {qubit: k for k, qubit in enumerate(circuit.qubits)}
    lines = [f"I {n - 1}"]
    for gate in circuit.data:
        name, wires = _STIM_NAMES.get(gate.name, gate.name.upper()), [index[q] for q in gate.qubits]
        steps = [(name, wires)]
        if name == "SWAP":
            steps = [("CX", wires), ("CX", wires[::-1]), ("CX", wires)]
        for name, wires in steps:
            targets = " ".join(map(str, wires))
            lines.append(f"{name} {targets}")
            if 1 < abs(wires[0] - wires[-1]) < n - 1:
                # Stim's rate leaves out the identity, which is one of the library's 16 Paulis.
                lines.append(f"DEPOLARIZE2({long_range * 15 / 16}) {targets}")
    return stim.Circuit("\n".join(lines))


def scores(
    circuit: QuantumCircuit,
    states: NDArray[np.complex128],
    long_range: float,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """Measure one copy of each row of ``states``, and score it against that same state.

    The number of rows is a power of two. Qubit 0 is the least significant bit, as in Qiskit.
    """
    n, rows = circuit.num_qubits, len(states)
    # The rows ride along as extra qubits, which no gate touches.
    stacked = Statevector(states.ravel()).evolve(circuit, list(range(n)))
    probabilities = np.abs(stacked.data.reshape(rows, -1)) ** 2
    frames = stim.FlipSimulator(
        batch_size=rows, disable_stabilizer_randomization=True, seed=int(rng.integers(1 << 63))
    )
    frames.do(to_stim(circuit, long_range))
    frames.do(stim.CircuitInstruction("M", range(n)))
    flips = 2 ** np.arange(n) @ frames.get_measurement_flips()
    outcomes = np.array([rng.choice(2**n, p=row) for row in probabilities]) ^ flips
    return (2**n + 1) * probabilities[np.arange(rows), outcomes] - 1
