"""The stand-in chips do what they say, whichever way a circuit reaches them."""

import math

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.chips import DensityChip, StimChip
from tests.chips.programs import merged, unitary

QUIET_STIM = {"gates": 0, "pulses": 0, "readout": 0}
QUIET_DENSITY = {"phase": 0, "decay": 0, "overrotation": 0, "depolarizing": 0, "readout": 0}


def qasm(n, preparation="", measurement=""):
    readings = "".join(f"measure q[{k}] -> c[{k}];\n" for k in range(n))
    return f"{preparation}barrier q;\n{measurement}{readings}"


def ghz_text(n):
    return "h q[0];\n" + "".join(f"cx q[{k}], q[{k + 1}];\n" for k in range(n - 1))


def assert_chance(events, chance):
    error = np.sqrt(chance * (1 - chance) / len(events))
    assert np.all(abs(np.mean(events, axis=0) - chance) <= 5 * error)


def ghz(n):
    qml.Hadamard(0)
    for wire in range(n - 1):
        qml.CNOT([wire, wire + 1])


def certify(device, prepare, target, **options):
    @espovm.with_shadows(layout="line", shots_per_setting=400, seed=1, **options)
    @qml.qnode(device, shots=16_000)
    def circuit():
        prepare()
        return espovm.fidelity(target)

    return circuit


def through_both_doors(chip, prepare, target, truth, **options):
    """Return the estimate and the truth through IBM's sampler, and then through ``run``."""
    with chip.online() as device:
        circuit = certify(device, prepare, target, **options)
        circuit()
        slow = circuit.estimates, truth()
        experiment = espovm.plan(circuit)()
    shadow = experiment.from_counts(chip.run(experiment), first_wire="left")
    return slow, (shadow.fidelity(target), truth())


@pytest.mark.parametrize(
    ("gates", "pulses"),
    [
        ([("h", None), ("h", None), ("t", None)], 0),
        ([("y", None), ("s", None)], 1),
        ([("sdg", None), ("h", None), ("x", None)], 1),
        ([("rz", 0.3), ("ry", 1.1), ("rx", -0.4)], 2),
    ],
)
def test_a_run_is_merged_into_the_fewest_pulses(gates, pulses):
    native = merged(tuple(gates))
    assert abs(np.vdot(unitary(native), unitary(gates))) == pytest.approx(2)
    assert sum(name != "rz" for name, _ in native) == pulses


def test_the_density_chip_prepares_what_pennylane_does_with_the_same_channels():
    def pulse(angle, wire):
        qml.RX(1.05 * angle, wire)
        qml.DepolarizingChannel(0.75 * 0.02, wire)

    @qml.qnode(qml.device("default.mixed", wires=3))
    def expected():
        for wire in range(3):
            qml.BitFlip(0.03, wire)
        for wire, angle in enumerate([np.pi / 2, np.pi, np.pi / 2]):
            pulse(angle, wire)
        for pair in ([2, 0], [1, 2]):
            qml.ControlledPhaseShift(np.pi + 0.1, pair)
            for wire in pair:
                qml.RZ(0.2, wire)
                qml.AmplitudeDamping(0.005, wire)
        return qml.state()

    errors = {"rotation": 0.2, "overrotation": 0.05, "depolarizing": 0.02, "start": 0.03}
    chip = DensityChip(3, "all-to-all", readout=0, seed=1, **errors)
    text = "sx q[0];\nx q[1];\nsx q[2];\ncz q[2], q[0];\ncz q[1], q[2];\n"
    bits, _ = chip.run_qasm([qasm(3, text), qasm(3)], [50_000, 10])
    assert np.allclose(chip.state(), expected(), atol=1e-10)
    assert_chance((bits @ [4, 2, 1])[:, None] == np.arange(8), np.diag(expected()).real)


def test_a_barrier_keeps_pulses_apart():
    chip = DensityChip(2, **QUIET_DENSITY | {"depolarizing": 0.2}, seed=1)
    (bits,) = chip.run_qasm([qasm(2, "", "x q[0];\nx q[1];\nbarrier q[1];\n" * 2)], [10_000])
    assert_chance(bits, np.array([0, (1 - 0.8**2) / 2]))


def test_what_a_chip_cannot_run_is_refused():
    with pytest.raises(ValueError, match="does not couple"):
        DensityChip(3).run_qasm([qasm(3, "cz q[0], q[2];\n")], [1])
    with pytest.raises(ValueError, match="once and last"):
        DensityChip(3).run_qasm([qasm(3) + "x q[0];\n"], [1])


@pytest.mark.slow
def test_wrong_starts_alone_leave_the_chance_that_there_is_none():
    chip = StimChip(start=0.012, **QUIET_STIM)
    chip.run_qasm([qasm(50, ghz_text(50)), qasm(50)], [1, 1])
    assert chip.fidelity() == pytest.approx(0.988**50, abs=1e-9)
    with pytest.raises(ValueError, match="not Clifford"):
        chip.run_qasm([qasm(50, "t q[0];\n")], [1])


@pytest.mark.slow
def test_the_stim_chips_truth_counts_faults_that_cancel():
    chip = StimChip(3, start=0.1, gates=50, pulses=100)
    chip.run_qasm([qasm(3, ghz_text(3))], [1])

    def hadamard(wire):
        qml.Hadamard(wire)
        qml.DepolarizingChannel(chip.chances[wire,], wire)

    @qml.qnode(qml.device("default.mixed", wires=3))
    def expected():
        for wire in range(3):
            qml.BitFlip(0.1, wire)
            hadamard(wire)
        for pair in ((0, 1), (1, 2)):
            qml.CZ(pair)
            chances = [1 - chip.chances[pair], *[chip.chances[pair] / 15] * 15]
            paulis = [qml.matrix(word, [0, 1]) for word in qml.pauli.pauli_group(2)]
            qml.QubitChannel([p**0.5 * m for p, m in zip(chances, paulis, strict=True)], pair)
            hadamard(pair[1])
        return qml.state()

    assert chip.fidelity() == pytest.approx(expected()[::7, ::7].sum().real / 2, abs=1e-9)


@pytest.mark.slow
def test_readings_err_one_way_more_and_neighbours_together():
    chip = StimChip(3, pulses=0, readout=10, asymmetry=0.5, seed=1)
    reported = np.array([chip.backend.target["measure"][q,].error for q in chip.qubits])
    (bits,) = chip.run_qasm([qasm(3, "x q[1];\n")], [100_000])
    assert_chance(bits != [0, 1, 0], 10 * reported * [0.5, 1.5, 0.5])
    (bits,) = StimChip(3, crosstalk=0.1, seed=1, **QUIET_STIM).run_qasm([qasm(3)], [20_000])
    assert_chance((bits @ [4, 2, 1])[:, None] == [0, 6, 3, 5], np.array([0.81, 0.09, 0.09, 0.01]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "along"),
    [("linear", [0.9, 1.0, 1.1]), ("jump", [0.9, 0.9, 1.1]), ("bow", [1.1, 0.9, 1.1])],
)
def test_drift_moves_the_rates_and_the_truth(shape, along):
    chip, levels = StimChip(3, start=0.2, drift=0.2, shape=shape, seed=1, **QUIET_STIM), []
    for _ in range(10):
        found = chip.run_qasm([qasm(3)] * 3, [40_000] * 3)
        factors = np.array([factor for _, _, factor in chip.jobs[-1]])
        levels.append(factors.sum() / sum(along))
        assert factors == pytest.approx(levels[-1] * np.array(along), abs=0.01)
        assert_chance(np.transpose([bits.ravel() for bits in found]), 0.2 * factors)
        assert chip.fidelity() == pytest.approx(np.mean((1 - 0.2 * factors) ** 3))
    assert 0.1 < np.ptp(levels) < 0.21


@pytest.mark.slow
@pytest.mark.parametrize("noisy_measurement", [False, True])
def test_both_doors_of_the_stim_chip_agree(noisy_measurement):
    n, rates = (
        12,
        {"pulses": 20, "readout": 2} if noisy_measurement else {"pulses": 0, "readout": 0},
    )
    chip = StimChip(n, start=0.02, gates=3, seed=1, **rates)
    (slow, truth), (quick, same) = through_both_doors(
        chip, lambda: ghz(n), espovm.targets.ghz(n), chip.fidelity, ensemble="tailored"
    )
    assert truth == pytest.approx(same)
    assert max(slow.stderr, quick.stderr) < 0.02
    assert abs(float(slow) - float(quick)) < 5 * math.hypot(slow.stderr, quick.stderr)
    for estimate in (slow, quick):
        assert (abs(float(estimate) - truth) > 5 * estimate.stderr) == noisy_measurement


@pytest.mark.slow
@pytest.mark.parametrize("noisy_measurement", [False, True])
def test_both_doors_of_the_density_chip_agree(noisy_measurement):
    def prepare():
        ghz(4)
        qml.PauliX(1)

    target = np.zeros(16)
    target[[0b0100, 0b1011]] = 0.5**0.5
    quiet = {"overrotation": 0, "depolarizing": 0, "readout": 0}
    rates = {"readout": 0.05} if noisy_measurement else quiet
    chip = DensityChip(4, rotation=0.1, decay=0.02, start=0.02, seed=1, **rates)
    (slow, truth), (quick, same) = through_both_doors(
        chip, prepare, target, lambda: chip.fidelity(target), ensemble="tailored"
    )
    assert truth == pytest.approx(same)
    assert max(slow.stderr, quick.stderr) < 0.02
    assert abs(float(slow) - float(quick)) < 5 * math.hypot(slow.stderr, quick.stderr)
    for estimate in (slow, quick):
        assert (abs(float(estimate) - truth) > 5 * estimate.stderr) == noisy_measurement


@pytest.mark.slow
def test_a_state_that_qiskit_loads_after_a_reset_keeps_its_wrong_starts():
    chip, target = DensityChip(2, start=0.1, **QUIET_DENSITY), np.array([0.5, 0.1, 0.5j, 0.7])
    with chip.online() as device:
        certify(device, lambda: qml.StatePrep(target, [0, 1]), target)()
    assert chip.fidelity(target) == pytest.approx(0.9**2)
