"""The state that a Clifford circuit with Pauli noise prepares."""

import numpy as np
import stim

from pl_espovm._core.packing import all_ones, num_words, random_strings, weight
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import stabilizer
from pl_espovm._kernels.bits import I_POWERS, ComplexArray, FloatArray, IntArray
from pl_espovm._states.stabilizer_group import (
    Generators,
    check_vector_size,
    clifford_circuit,
    scatter,
)
from pl_espovm._states.state import PureState


def elimination_nanoseconds(num_qubits: int) -> float:
    """Estimate the cost of finding one setting's constraints."""
    return 500 + num_qubits**2 * num_words(num_qubits) / 2


def noiseless_generators(circuit: stim.Circuit, num_qubits: int) -> Generators:
    """Return the generators of the state that ``circuit`` prepares on ``num_qubits`` qubits."""
    tableau = circuit.to_tableau(ignore_noise=True)
    return Generators.from_tableau(tableau + stim.Tableau(num_qubits - len(tableau)))


class StabilizerState:
    """The state of the first ``num_qubits`` qubits of a Stim circuit.

    Pauli noise only flips the signs of the generators, so Stim draws those flips for each shot.
    """

    def __init__(self, circuit: stim.Circuit, num_qubits: int) -> None:
        self.num_qubits = num_qubits
        whole = noiseless_generators(circuit, max(num_qubits, circuit.num_qubits))
        self.generators = whole.first_wires(num_qubits).reduced
        self._circuit = circuit
        self._noisy = circuit != circuit.without_noise()
        self._sign_checks = circuit.copy()
        if self._noisy and len(self.generators):
            self._sign_checks.append("MPP", self.generators.strings())

    def in_frame(self, frame: ComplexArray) -> "StabilizerState":
        return StabilizerState(self._circuit + clifford_circuit(frame), self.num_qubits)

    def chunk_size(self, repeats: float) -> int:
        # Stim simulates noise 256 shots at a time, and compiles the circuit for every chunk.
        least = max(1, int(256 / repeats)) if self._noisy else 1
        return chunk_size(elimination_nanoseconds(self.num_qubits) + 50 * repeats, least)

    def sample(self, settings: Settings, seed: int) -> IntArray:
        rng = np.random.default_rng(seed)
        outcomes = random_strings(rng, settings.num_shots, all_ones(self.num_qubits))
        flips = np.zeros_like(outcomes)
        if self._noisy:
            sampler = self._sign_checks.compile_sampler(
                seed=int(rng.integers(1 << 63)), skip_reference_sample=True
            )
            flipped = sampler.sample(len(outcomes), bit_packed=True)
            flips.view(np.uint8)[:, : flipped.shape[1]] = flipped
        starts, found = self.generators.constraints(settings)
        stabilizer.impose(starts, found, settings.offsets, flips, outcomes)
        return outcomes

    star_chunk_size, sample_stars = chunk_size, sample

    def _simulator(self) -> stim.TableauSimulator:
        if self._noisy:
            raise ValueError(
                "default.clifford has no exact value for a noisy circuit. Give the QNode shots."
            )
        simulator = stim.TableauSimulator()
        simulator.do(self._circuit)
        return simulator

    def apply(self, vector: ComplexArray) -> ComplexArray:
        self._simulator()
        rows, indices = self.generators, np.arange(len(vector))[:, None]
        for x, z, power in zip(rows.x, rows.z, rows.powers, strict=True):
            phases = I_POWERS[(power + 2 * weight(indices & z)) & 3]
            vector = (vector + scatter(self.num_qubits, indices ^ x, phases * vector)) / 2
        return vector * 2.0 ** (len(rows) - self.num_qubits)

    def fidelity(self, target: PureState) -> float:
        if target.generators is None:
            check_vector_size(self.num_qubits)
            return float(np.vdot(target.vector(), self.apply(target.vector())).real)
        simulator, probability = self._simulator(), 1.0
        for string in target.generators.strings():
            probability *= (1 + simulator.peek_observable_expectation(string)) / 2
            if not probability:
                break
            simulator.postselect_observable(string)
        return probability

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        simulator, words = self._simulator(), Generators(self.num_qubits, x, z, weight(x & z))
        return np.array([simulator.peek_observable_expectation(s) for s in words.strings()], float)
