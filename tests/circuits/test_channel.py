import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits import channel as channel_module
from pl_espovm._circuits import network as network_module
from pl_espovm._circuits.channel import Channel, ModelledChannel
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._states.dense_state import DenseState
from tests import reference
from tests.quantities import cases
from tests.schemes.ensembles import ensemble_of, network_of

TWO_QUBIT_PAULIS = [reference.pauli_matrix(word) for word in reference.all_words(2)]
# On four wires the edge (0, 2) is long-range, so the gadget injects it.
H = {"equatorial": np.zeros(4, np.uint8), "clifford": np.array([0, 0, 1, 1], np.uint8)}
MATRICES = {
    "equatorial": np.array([[1, 1, 1, 1], [1, 0, 1, 0], [1, 1, 1, 0], [1, 0, 0, 0]], np.uint8),
    "clifford": np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0], [0, 0, 0, 0]], np.uint8),
}
RATES = reference.random_rates(4, 0)
VECTOR = reference.random_state(4, 1)


def on_default_mixed(layout, powers):
    """The distribution of outcomes, with each noisy gate and reading as a Kraus channel."""
    gates = layout.gates(powers)
    wires = reference.wires_of_qubits(gates, layout)
    used = sorted({*range(4), *(qubit for gate in gates for qubit in gate.qubits)})
    operations = [qml.StatePrep(VECTOR, range(4))]
    for name, qubits, _ in gates:
        operations.append(qml.QubitUnitary(reference.GATES[name].astype(complex), qubits))
        if len(qubits) == 2:
            rate = RATES.pairs[wires[qubits[0]], wires[qubits[1]]]
            weights = np.sqrt(rate / 16 + (1 - rate) * np.eye(16)[0])
            kraus = list(weights[:, None, None] * TWO_QUBIT_PAULIS)
            operations.append(qml.QubitChannel(kraus, qubits))
    for qubit in used:
        up, down = RATES.readout[wires[qubit]]
        kraus = np.sqrt([np.diag([1 - up, 1 - down]), [[0, 0], [up, 0]], [[0, down], [0, 0]]])
        operations.append(qml.QubitChannel(list(kraus), qubit))
    tape = qml.tape.QuantumScript(operations, [qml.probs(used)])
    chances = qml.execute([tape], qml.device("default.mixed", wires=used))[0]
    bits = np.zeros((len(chances), layout.width), np.uint8)
    bits[:, used] = reference.all_bits(len(used))
    return np.bincount(layout.decode(powers, bits)[:, 0], chances, 16)


def twirled(layout, kind):
    """Return the setting, and its distribution when the Z gates are random and then undone."""
    settings = reference.with_every_z(H[kind], MATRICES[kind])
    rows = [on_default_mixed(layout, powers) for powers in layout.powers(settings)]
    return settings[:1], np.mean([row[np.arange(16) ^ z] for z, row in enumerate(rows)], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("kind", MATRICES)
def test_gains_and_strike_agree_with_default_mixed(name, kind):
    layout = network_of(name, 4, 4)
    channel = ModelledChannel.of(layout, RATES, range(4))
    setting, expected = twirled(layout, kind)
    clean = reference.probabilities(setting, reference.projector(VECTOR))[0]

    gains = channel.all_gains(setting)[0]
    assert_allclose(expected @ hadamard(16) * gains, clean @ hadamard(16), atol=1e-10)
    assert_allclose(channel.gains(setting, np.array([0, 16]), np.arange(16)[:, None]), gains)

    setting = reference.with_shots(setting, 200_000)
    snapshots = Snapshots(setting, DenseState(VECTOR[None]).sample(setting, 0))
    channel.strike(snapshots, np.random.default_rng(1))
    counts = reference.histogram(setting, snapshots.outcomes)
    reference.assert_distribution(counts, 200_000 * expected)


@pytest.mark.parametrize("name", LAYOUTS)
def test_misread_agrees_with_default_mixed_and_its_signs_undo_it(name, monkeypatch):
    monkeypatch.setattr(channel_module, "_EVENTS_AT_ONCE", 30_000)
    layout, setting = network_of(name, 4, 4), Settings.computational(4, 100_000)
    channel = ModelledChannel.of(layout, RATES, range(4))
    expected = on_default_mixed(layout, layout.powers(setting)[0])
    outcomes = DenseState(VECTOR[None]).sample(setting, 0)
    channel.misread(outcomes, np.random.default_rng(1))
    reference.assert_distribution(reference.histogram(setting, outcomes), 100_000 * expected)
    parities = reference.kron([np.array([[1, 1], signs]) for signs in channel.unbiased_signs()])
    assert_allclose(parities @ expected, hadamard(16) @ np.abs(VECTOR) ** 2, atol=1e-10)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_plain_simulation_of_other_tests_agrees_with_default_mixed(name):
    layout, settings = network_of(name, 4, 4), reference.draw("clifford", 4, 2)
    found = reference.noisy_probabilities(layout, settings, reference.projector(VECTOR), RATES)
    expected = [on_default_mixed(layout, powers) for powers in layout.powers(settings)]
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("block_size", [2, 4])
def test_each_setting_gets_its_own_noise_however_the_work_is_cut(name, block_size, monkeypatch):
    layout, settings = (
        network_of(name, 4, block_size),
        reference.draw("real", 4, 7, 0, block_size),
    )
    monkeypatch.setattr(channel_module, "_EVENTS_AT_ONCE", 7000)
    monkeypatch.setattr(network_module, "_SLOTS_AT_ONCE", 3 * len(layout.slots))
    rates = Rates(RATES.pairs, RATES.readout[:, [0, 0]])
    channel, settings = (
        ModelledChannel.of(layout, rates, range(4)),
        reference.with_shots(settings, 20_000),
    )
    snapshots = Snapshots(settings, DenseState(VECTOR[None]).sample(settings, 0))
    channel.strike(snapshots, np.random.default_rng(1))
    expected = reference.noisy_probabilities(layout, settings, reference.projector(VECTOR), rates)
    counts = reference.histogram(settings, snapshots.outcomes)
    reference.assert_distribution(counts, 20_000 * expected)
    gains = channel.gains(settings, 16 * np.arange(8), np.tile(np.arange(16), 7)[:, None])
    assert_allclose(gains, channel.all_gains(settings).ravel())


def test_certain_faults_give_uniform_outcomes_and_finite_gains():
    rates = Rates(np.ones((3, 3)), np.full((3, 2), 0.5))
    channel = ModelledChannel.of(network_of("line", 3, 3), rates, range(3))
    settings = reference.draw("complex", 3, 2, shots_each=2000)
    snapshots = Snapshots(settings, np.zeros((4000, 1), np.int64))
    channel.strike(snapshots, np.random.default_rng(0))
    counts = reference.histogram(settings, snapshots.outcomes)
    reference.assert_distribution(counts, np.full(16, 250.0))
    assert np.isfinite(channel.all_gains(settings)).all()
    assert np.isfinite(channel.unbiased_signs()).all()


def test_a_missing_rate_matters_only_to_a_layout_that_has_that_gate():
    pairs = np.where(np.abs(np.arange(3)[:, None] - np.arange(3)) == 1, 0.1, np.nan)
    rates = Rates(pairs, np.zeros((3, 2)))
    assert np.isfinite(ModelledChannel.of(network_of("line", 3, 3), rates, "abc").strengths).all()
    with pytest.raises(ValueError, match="no rate for the gate on wires 'a' and 'c'"):
        ModelledChannel.of(network_of("all-to-all", 3, 3), rates, "abc")


class MeasuredDamping(Channel):
    """A damping of each parity that comes from no model of the gates."""

    num_slots = num_noisy_slots = 1

    def __init__(self, damping):
        self._gains = 1 / damping

    def gains(self, settings, starts, masks):
        return self._gains[masks[:, 0]]

    def all_gains(self, settings):
        return np.tile(self._gains, (len(settings), 1))


@pytest.mark.parametrize("block_size", [1, 2])
def test_a_measured_damping_removes_the_bias_of_crosstalk(block_size):
    # The two wires are mostly misread together, which no independent rates can describe.
    flips, outcomes = np.array([0.8, 0.01, 0.04, 0.15]), np.arange(4)
    ensemble, rho = ensemble_of("clifford", 2, block_size), reference.random_mixed(2, 0)
    settings, weights = reference.every_setting(ensemble)
    chances = reference.probabilities(settings, rho) @ flips[outcomes[:, None] ^ outcomes]

    def bias(quantity, matrix, channel):
        scores = reference.all_scores(quantity, settings, Inverse(ensemble, channel))
        mean = quantity.trace_mean + (weights @ (chances * scores)).sum()
        return abs(mean - np.trace(rho @ matrix))

    asked, measured = cases.every_quantity(ensemble), MeasuredDamping(hadamard(4) @ flips)
    assert max(bias(*case, measured) for case in asked) < 1e-10
    assert max(bias(*case, None) for case in asked) > 0.01
