"""A way to measure that the library has never heard of gets everything from one definition."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import qasm2
from qiskit.quantum_info import Statevector

import pl_espovm as espovm
from pl_espovm._core.errors import LimitError
from pl_espovm._core.packing import all_ones, pack, random_strings, weight
from pl_espovm._core.saved import Saved
from pl_espovm._core.snapshots import Settings
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.stratum import Stratum
from tests.qnodes import assert_calibrated, assert_close, asymmetric, make, state_of

TARGET = state_of(asymmetric, 4, 1.6)
NOISE = espovm.MeasurementNoise(readout=[(0.02, 0.1)] * 4)


@pytest.fixture(autouse=True)
def _random_paulis(monkeypatch):
    monkeypatch.setattr(Saved, "kinds", dict(Saved.kinds))

    class RandomLetters(Stratum):
        """Each wire is read in X, Y or Z, so a word on k wires is measured once in 3ᵏ settings."""

        kind = "random letters"

        def draw(self, rng, offsets):
            n, count = self.num_qubits, len(offsets) - 1
            letters, flips = (
                rng.integers(3, size=(count, n)),
                random_strings(rng, count, all_ones(n)),
            )
            return Settings.local(pack(letters == 2), pack(letters == 1), flips, n, offsets)

        def weights(self, settings, starts, masks):
            return 3.0 ** weight(masks) * masks.any(axis=1)

    class RandomPaulis(Scheme):
        kind = "mine"

        @classmethod
        def offers(cls, goal):
            yield cls(goal.layout, (RandomLetters(goal.layout.num_qubits),))


@pytest.mark.slow
def test_it_gives_values_and_error_bars():
    circuit = make(asymmetric, lambda: espovm.fidelity(TARGET), wires=4, shots=500, ensemble="mine")
    assert_calibrated([(circuit(0.7), circuit.estimates)[1] for _ in range(150)], np.cos(0.45) ** 2)


@pytest.mark.slow
def test_it_gives_mitigated_gradients():
    def measure():
        return espovm.fidelity(TARGET, mitigate=NOISE), espovm.expval(qml.Z(0), mitigate=NOISE)

    circuit = make(
        asymmetric, measure, wires=4, shots=40_000, ensemble="mine", simulate_noise=NOISE
    )
    x = torch.tensor(0.7, requires_grad=True)
    circuit(x)[0].backward()
    assert_close(circuit.estimates[0], np.cos(0.45) ** 2, most=0.015)
    assert_close(circuit.estimates[1], np.cos(0.7), most=0.015)
    assert abs(x.grad - np.sin(0.9) / 2) < 5 * circuit.estimates[0].stderr


@pytest.mark.slow
def test_it_is_exported_and_saved(tmp_path):
    circuit = make(asymmetric, espovm.shadow, wires=4, shots=10_000, ensemble="mine")
    espovm.plan(circuit)(0.7).save(tmp_path / "experiment")
    experiment, counts = espovm.load(tmp_path / "experiment"), []
    for seed, (text, shots) in enumerate(zip(experiment.to_qasm(), experiment.shots, strict=True)):
        state = Statevector(qasm2.loads(text).remove_final_measurements(inplace=False))
        state.seed(seed)
        counts.append(state.sample_counts(shots))
    shadow = experiment.from_counts(counts, first_wire="right")
    assert shadow.ensemble == "mine"
    assert_close(shadow.fidelity(TARGET), np.cos(0.45) ** 2, most=0.15)


def competitor(fails_in, error):
    """Register a tailored scheme that raises, either when it is offered or when it is judged."""

    class Failing(Scheme):
        kind, tailored = "failing", True

        @classmethod
        def offers(cls, goal):
            if fails_in == "offers":
                raise error
            yield cls(goal.layout, (Saved.kinds["random letters"](goal.layout.num_qubits),))

        def scores(self, quantity, rates=None):
            raise error


def tailored_fidelity():
    # No choice is kept for a target that is being trained, so each call compares the schemes.
    target = torch.tensor(TARGET, requires_grad=True)
    circuit = make(asymmetric, lambda: espovm.fidelity(target), wires=4, ensemble="tailored")
    circuit(0.7)
    return circuit.estimates


@pytest.mark.parametrize("fails_in", ["offers", "scores"])
def test_a_bug_in_it_is_not_swallowed(fails_in):
    competitor(fails_in, ValueError("shapes do not match"))
    with pytest.raises(ValueError, match="shapes do not match"):
        tailored_fidelity()


@pytest.mark.parametrize("fails_in", ["offers", "scores"])
def test_it_is_passed_over_where_it_cannot_serve(fails_in):
    competitor(fails_in, LimitError("too many wires"))
    assert_close(tailored_fidelity(), np.cos(0.45) ** 2)
