import shutil
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from braket.circuits import Gate
from braket.circuits.noise_model import GateCriteria
from braket.circuits.noise_model import NoiseModel as BraketNoise
from braket.circuits.noises import BitFlip
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer_noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_espovm as espovm
from pl_espovm._backends.digest import digest
from tests.backends import regrouped
from tests.backends.killed_run import circuit
from tests.devices import Fragile
from tests.qnodes import assert_close, asymmetric, make, state_of

SAMPLES = Path(__file__).parents[1] / "samples"
TARGET = state_of(asymmetric, 4)


def circuits_of_a_whole_run(angle=0.7, **options):
    device = Fragile()
    circuit(device, None, **options)(angle)
    return device.ran


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("same_qnode", [True, False])
def test_after_an_error_only_the_missing_circuits_run(tmp_path, seed, same_qnode):
    device = Fragile(50)
    first = circuit(device, tmp_path, seed=seed)
    with pytest.raises(ConnectionError):
        first(0.7)
    resumed = first if same_qnode else circuit(device, tmp_path, seed=seed)
    shadow = resumed(0.7)
    assert (device.ran, shadow.num_shots) == (circuits_of_a_whole_run(), 2000)
    assert_close((shadow + resumed(0.7)).fidelity(TARGET), 1)
    assert device.ran == 2 * circuits_of_a_whole_run()


@pytest.mark.slow
def test_a_killed_process_is_resumed(tmp_path):
    command = [sys.executable, "-m", "tests.backends.killed_run", tmp_path]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -9
    device = Fragile()
    assert_close(circuit(device, tmp_path)(0.7).fidelity(TARGET), 1)
    assert device.ran == circuits_of_a_whole_run() - 50


def test_a_program_that_starts_again_replays_values_and_gradients(tmp_path):
    def train(device):
        qnode = circuit(device, tmp_path, lambda: espovm.fidelity(TARGET), shots=200)
        x = torch.tensor(0.2, requires_grad=True)
        for _ in range(2):
            x = x + torch.autograd.grad(qnode(x), x)[0]
        return x.item()

    device = Fragile()
    assert train(Fragile()) == train(device)
    assert device.ran == 0


@pytest.mark.parametrize(
    ("angle", "options"),
    [(0.7 + 1e-15, {}), (0.7, {"seed": 3}), (0.7, {"layout": "line"}), (0.7, {"shots": 201})],
)
def test_another_call_never_takes_the_checkpoint(tmp_path, angle, options):
    circuit(Fragile(), tmp_path, shots=200)(0.7)
    device = Fragile()
    circuit(device, tmp_path, **{"shots": 200, **options})(angle)
    assert device.ran == circuits_of_a_whole_run(angle, **{"shots": 200, **options})


def test_operations_that_print_alike_are_told_apart():
    big = np.eye(2**11)[:, 1000:1002].T
    operations = [
        *(qml.StatePrep(vector, range(11)) for vector in big),
        *(qml.ctrl(qml.RX(0.1, 0), [1, 2], values) for values in ([0, 1], [1, 0])),
        *(qml.PauliRot(0.1, word, [0, 1]) for word in ("XY", "YX")),
        *(qml.TrotterProduct(qml.X(0) + c * qml.Z(0), 1.0) for c in (0.5, 0.5 + 1e-12)),
        *(qml.Hadamard(wire) for wire in (0, "0")),
    ]
    assert len(set(map(digest, operations))) == len(operations)


def test_a_damaged_batch_is_named(tmp_path):
    circuit(Fragile(), tmp_path, shots=200)(0.7)
    batch = next(tmp_path.glob("*/job-*"))
    batch.write_bytes(batch.read_bytes()[:-30])
    with pytest.raises(ValueError, match=batch.name):
        circuit(Fragile(), tmp_path, shots=200)(0.7)


def test_a_gradient_that_fails_does_not_pay_for_its_value_again(tmp_path):
    device = Fragile(60)
    gradient = qml.grad(circuit(device, tmp_path, lambda: espovm.fidelity(TARGET), shots=900))
    with pytest.raises(ConnectionError):
        gradient(qml.numpy.array(0.7))
    gradient(qml.numpy.array(0.7))
    whole = Fragile()
    qml.grad(circuit(whole, None, lambda: espovm.fidelity(TARGET), shots=900))(qml.numpy.array(0.7))
    assert device.ran == whole.ran


def aer(rate):
    model = aer_noise.NoiseModel()
    model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(rate, 2), ["cz", "cx"])
    return qml.device("qiskit.aer", wires=2, noise_model=model)


def braket(rate):
    model = BraketNoise().add_noise(BitFlip(rate), GateCriteria([Gate.H, Gate.X, Gate.S, Gate.Z]))
    return qml.device("braket.local.qubit", wires=2, backend="braket_dm", noise_model=model)


def ibm(rate):
    layout = [0, 1] if rate < 0.2 else [1, 0]
    return qml.device("qiskit.remote", wires=2, backend=AerSimulator(), initial_layout=layout)


def closure(rate):
    def dephase(op, **_):
        qml.PhaseFlip(rate, op.wires[0])

    model = qml.NoiseModel({qml.noise.op_eq(qml.CZ): dephase})
    return qml.add_noise(qml.device("default.mixed", wires=2), model)


@pytest.mark.slow
@pytest.mark.parametrize("device", [aer, braket, ibm, closure])
def test_a_device_with_other_noise_or_qubits_never_takes_the_checkpoint(tmp_path, device):
    runs = []
    for rate in (0.1, 0.1, 0.3):
        make(lambda: qml.Hadamard(0), espovm.shadow, device(rate), shots=4, checkpoint=tmp_path)()
        runs.append(len(list(tmp_path.iterdir())))
    assert runs == [1, 1, 2]


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_checkpoints_are_resumed(tmp_path, version):
    shutil.copytree(SAMPLES / f"checkpoint_v{version}", tmp_path / "run")
    for missing in (51, 0):
        device = Fragile()
        assert_close(circuit(device, tmp_path / "run", seed=1)(0.7).fidelity(TARGET), 1)
        assert device.ran == missing


@pytest.mark.parametrize(
    "options", [{"shots_per_setting": 20}, {"shots": 1982}, {"z_fraction": 0.2}]
)
def test_another_call_never_takes_a_version_1_checkpoint(tmp_path, options):
    shutil.copytree(SAMPLES / "checkpoint_v1", tmp_path / "run")
    device = Fragile()
    circuit(device, tmp_path / "run", seed=1, **options)(0.7)
    assert device.ran > 85


def flip(how, gate):
    """An operation of the user's own, which does what ``gate`` does."""
    body = gate.compute_matrix if how == "matrix" else lambda wires: [gate(wires)]
    return type("Flip", (qml.operation.Operation,), {f"compute_{how}": staticmethod(body)})


def one_wire(prepare, device, folder):
    qnode = make(prepare, espovm.shadow, device, shots=4, checkpoint=folder, sampler="circuits")
    with qml.Tracker(device) as tracker:
        return qnode(), tracker.totals.get("shots", 0)


@pytest.mark.parametrize("wrap", [lambda op: op, qml.adjoint, lambda op: qml.pow(op, 3)])
@pytest.mark.parametrize("how", ["decomposition", "matrix"])
def test_an_edited_operation_is_another_run(tmp_path, how, wrap):
    def run(gate):
        device = qml.device("default.qubit", wires=1)
        shadow, shots = one_wire(lambda: wrap(flip(how, gate)(0)), device, tmp_path)
        return float(shadow.fidelity([0, 1])), shots

    assert [run(qml.X), run(qml.X), run(qml.Z)] == [(1, 4), (1, 0), (0, 4)]


def test_the_simulation_method_of_a_back_end_is_part_of_the_run(tmp_path):
    def shots_taken(bond):
        options = {
            "method": "matrix_product_state",
            "matrix_product_state_max_bond_dimension": bond,
        }
        device = qml.device("qiskit.remote", wires=1, backend=AerSimulator(**options))
        return one_wire(lambda: None, device, tmp_path)[1]

    assert list(map(shots_taken, [2, 2, 1])) == [4, 0, 4]


def old_runs():
    """The runs that release 0.1.0 finished in ``checkpoint_v1_devices``, with what it left open."""
    chip = {"wires": 1, "backend": FakeManilaV2()}
    noisy = qml.noise.insert(qml.device("default.mixed", wires=1), qml.PhaseFlip, 0.1)
    return [
        (qml.X, noisy, None),
        (qml.X, qml.device("qiskit.aer", wires=1, seed_simulator=1), None),
        (qml.X, qml.device("braket.local.qubit", wires=1), None),
        (qml.X, qml.device("qiskit.remote", **chip, initial_layout=[2]), None),
        (qml.X, qml.device("qiskit.remote", **chip), "the qubits that each circuit ran on"),
        (flip("decomposition", qml.X), qml.device("default.qubit", wires=1), "what Flip does"),
    ]


def test_version_1_runs_resume_only_where_they_are_provably_the_same(tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint_v1_devices", tmp_path / "run")
    for gate, device, doubt in old_runs():
        with pytest.warns(UserWarning, match=doubt) if doubt else nullcontext():
            shadow, shots = one_wire(partial(gate, 0), device, folder)
        assert shots == (4 if doubt else 0)
        assert shadow.num_shots == 4


@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_a_version_1_run_of_a_pauli_sum_is_never_paid_again_in_silence(tmp_path):
    def paid(**options):
        folder = shutil.copytree(SAMPLES / "checkpoint_v1_sum", tmp_path / str(len(options)))
        device, measure = Fragile(), lambda: espovm.expval(qml.Z(0) + qml.X(1))
        make(lambda: qml.X(0), measure, device, shots=8, checkpoint=folder, **options)()
        return device.ran

    with pytest.warns(UserWarning, match="as ensemble='real' still does"):
        assert paid() == 1
    assert paid(ensemble="real") == 0


@pytest.mark.slow
@pytest.mark.parametrize("same_qnode", [True, False])
def test_without_a_checkpoint_the_error_carries_the_value_of_a_failed_gradient(same_qnode):
    def gradient(device, folder=None):
        return qml.grad(circuit(device, folder, lambda: espovm.fidelity(TARGET), shots=900))

    device, whole, angle = Fragile(10), Fragile(), qml.numpy.array(0.7)
    first = gradient(device)
    with pytest.raises(ConnectionError, match="checkpoint=") as caught:
        first(angle)
    (first if same_qnode else gradient(device, caught.value.checkpoint))(angle)
    gradient(whole)(angle)
    assert device.ran == whole.ran
    if same_qnode:
        first(angle)
        assert device.ran == 2 * whole.ran


def test_a_calibration_is_resumed(tmp_path):
    options = {"shots": 2000, "circuits": 60, "checkpoint": tmp_path}
    device = Fragile(50)
    with pytest.raises(ConnectionError):
        espovm.calibrate(device, **options)
    first, again = espovm.calibrate(device, **options), espovm.calibrate(device, **options)
    assert (device.ran, str(first)) == (60, str(again))
    assert max(first.two_qubit.values()) < 0.01
    espovm.calibrate(device, layout="line", **options)
    assert device.ran == 120


@pytest.mark.parametrize("mcm_method", [None, "deferred"])
def test_a_condition_on_several_outcomes_is_the_same_run_each_time(tmp_path, mcm_method):
    def prepare():
        qml.X(0)
        qml.X(2)
        a, b, c = (qml.measure(wire) for wire in range(3))
        qml.cond(c + 2 * a + 4 * b == 3, qml.RY)(np.pi, 3)

    device, options = Fragile(), {"sampler": "circuits", "qnode": {"mcm_method": mcm_method}}
    for _ in range(8):
        measure = partial(espovm.fidelity, [0, 1], [3])
        assert make(prepare, measure, device, shots=20, checkpoint=tmp_path, **options)() == 1
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("beside a fidelity", [587 / 225, 1.06]),
        ("nine sums", [0.512, -298 / 375]),
        ("a leading sum", [6.94, -6.482]),
        ("tailored", [2.648]),
    ],
)
def test_sums_that_release_0_2_grouped_otherwise_are_not_paid_for_again(tmp_path, name, stored):
    folder = shutil.copytree(SAMPLES / "checkpoint_v2_sums", tmp_path / "run")
    device = qml.device("default.qubit", wires=2, seed=2)
    with qml.Tracker(device) as tracker:
        assert regrouped.results(name, device, folder) == pytest.approx(stored)
    assert not tracker.totals


@pytest.mark.slow
def test_a_folder_changes_nothing_for_many_sums_whose_shifts_get_unequal_shots(tmp_path):
    words = [a(0) @ b(1) @ c(2) for a, b, c in product([qml.X, qml.Y, qml.Z], repeat=3)]

    def slopes(folder):
        qnode = make(
            lambda x: (qml.RY(5 * x[0], 0), qml.RY(0.1 * x[1], 1)),
            lambda: espovm.expval(words),
            wires=3,
            shots=200,
            sampler="circuits",
            gradient_shots=200,
            checkpoint=folder,
        )
        found = espovm.gradient(qnode)(torch.tensor([0.1, 0.2], requires_grad=True))
        return [each.value.tolist() for each in found]

    assert slopes(tmp_path) == slopes(None)
