import numpy as np
import pennylane as qml
import pytest
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program
from qiskit import qasm2, qasm3, transpile
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pl_espovm as espovm
from tests.qnodes import assert_close, asymmetric, ghz, make, state_of
from tests.reference import random_state

TARGET = state_of(asymmetric, 4)


def planned(prepare=asymmetric, measure=espovm.shadow, wires=4, **options):
    return espovm.plan(
        make(prepare, measure, wires=wires, **{"shots_per_setting": 100, **options})
    )()


def on_aer(experiment, version):
    circuits = map(qasm2.loads if version == 2 else qasm3.loads, experiment.to_qasm(version))
    runs = enumerate(zip(circuits, experiment.shots, strict=True))
    jobs = [
        AerSimulator().run(circuit, shots=shots, seed_simulator=k) for k, (circuit, shots) in runs
    ]
    return experiment.from_counts([job.result().get_counts() for job in jobs], "right")


def on_braket(experiment, version):
    np.random.seed(version)  # noqa: NPY002
    runs = zip(experiment.to_qasm(version, dialect="braket"), experiment.shots, strict=True)
    tasks = [LocalSimulator().run(Program(source=source), shots=shots) for source, shots in runs]
    return experiment.from_counts([task.result().measurement_counts for task in tasks], "left")


@pytest.mark.parametrize(("run", "version"), [(on_aer, 2), (on_aer, 3), (on_braket, 3)])
class TestRunElsewhere:
    @pytest.mark.slow
    @pytest.mark.parametrize("layout", ["all-to-all", "line", "gadget"])
    def test_an_asymmetric_state(self, run, version, layout):
        experiment = planned(measure=lambda: espovm.shadow(range(4)), wires=8, layout=layout)
        assert_close(run(experiment, version).fidelity(TARGET), 1, most=0.04)

    def test_idle_wires(self, run, version):
        shadow = run(planned(lambda: qml.X(1), wires=3, shots=400), version)
        assert float(shadow.fidelity(espovm.targets.sparse({"010": 1}))) == 1

    def test_a_subset_of_oddly_named_wires(self, run, version):
        labels = ["a;\nx q[0]", 7, "//"]
        experiment = planned(
            lambda: [qml.X(7), qml.CNOT([7, "//"])],
            lambda: espovm.shadow(["//", labels[0]]),
            labels,
            shots=400,
        )
        assert float(run(experiment, version).fidelity([0, 0, 1, 0])) == 1


def test_templates_and_matrices_are_exported_exactly():
    def prepare():
        qml.StatePrep(random_state(3, 0), range(3))
        qml.StronglyEntanglingLayers(np.full((1, 3, 3), 1e-7), range(3))
        qml.ctrl(qml.GlobalPhase(0.3), 1)
        qml.QubitUnitary(qml.matrix(qml.IsingXY(0.4, [0, 1])), [2, 0])
        qml.adjoint(qml.T(1))
        qml.SWAP([0, 1])

    circuit = qasm2.loads(planned(prepare, wires=3).to_qasm()[-1], strict=True)
    exported = Statevector(circuit.remove_final_measurements(inplace=False)).reverse_qargs().data
    assert abs(np.vdot(exported, state_of(prepare, 3))) == pytest.approx(1)


def test_planning_runs_nothing_and_counts_what_would_run():
    circuit = make(lambda: ghz(6), espovm.shadow, wires=6, shots=20_000, layout="line")
    with qml.Tracker(circuit.device) as tracker:
        experiment = espovm.plan(circuit)()
    assert not tracker.totals
    assert sum(experiment.shots) == 20_000
    assert [tape.shots.total_shots for tape in experiment.tapes] == experiment.shots
    assert experiment.two_qubit_gates == [
        sum(len(op.wires) == 2 for op in t.operations) for t in experiment.tapes
    ]
    assert experiment.depths[-1] == 6
    assert experiment.cost(per_circuit=0.3, per_shot=0.001) == pytest.approx(
        0.3 * len(experiment.shots) + 20
    )
    assert "30 at most" in str(experiment)


def test_the_predicted_range_holds_the_measured_error():
    experiment = planned(measure=lambda: espovm.fidelity(TARGET), shots=20_000)
    counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1))
    least, most = experiment.predicted_errors["fidelity"]
    assert (
        least / 2
        < experiment.from_counts(counts, "left").fidelity(TARGET).stderr
        < 1.5 * least
        < most
    )


def test_the_line_layout_gains_no_gate_on_a_path_of_an_ibm_chip():
    experiment = planned(lambda: None, wires=8, layout="line", shots=1000)
    circuits = [qasm2.loads(source) for source in experiment.to_qasm()]
    path = [0, 1, 2, 3, 5, 8, 11, 14]
    routed = transpile(circuits, FakeGuadalupeV2(), initial_layout=path, seed_transpiler=1)
    gates = [circuit.count_ops().get("cx", 0) for circuit in routed]
    assert max(experiment.two_qubit_gates) == 49
    assert all(
        after <= before for before, after in zip(experiment.two_qubit_gates, gates, strict=True)
    )


def test_a_saved_experiment_comes_back_whole(tmp_path):
    def prepare():
        asymmetric(wires="abcd")
        qml.adjoint(qml.S("b"))

    experiment = planned(prepare, lambda: espovm.shadow(["d", "a"]), list("abcd"))
    experiment.save(tmp_path / "e", metadata={"job": "17"})
    loaded = espovm.load(tmp_path / "e")
    assert (loaded.to_qasm(), str(loaded), loaded.wires) == (
        experiment.to_qasm(),
        str(experiment),
        tuple("dabc"),
    )
    assert loaded.from_counts([{"01": 3}] * len(loaded.shots), "left").metadata == {"job": "17"}


def test_a_channel_can_be_saved_but_not_exported(tmp_path):
    planned(lambda: qml.BitFlip(0.1, 0), wires=1).save(tmp_path / "e")
    loaded = espovm.load(tmp_path / "e")
    qml.assert_equal(loaded.tapes[0][0], qml.BitFlip(0.1, 0))
    with pytest.raises(ValueError, match="BitFlip"):
        loaded.to_qasm()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": None}, "integer"),
        ({"shots": (100, 100)}, "integer"),
        ({"measure": lambda: qml.expval(qml.Z(0))}, "only espovm"),
        ({"measure": lambda: (espovm.shadow(0), espovm.shadow(1))}, "2 sets"),
        ({"simulate_noise": espovm.MeasurementNoise(0.1)}, "simulates noise"),
    ],
)
def test_what_is_no_single_run_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        planned(**options)


@pytest.mark.parametrize("each", [1, 10])
def test_with_shots_per_setting_a_plan_for_a_simulator_has_one_computational_circuit(each):
    experiment = planned(shots=200, z_fraction=0.5, shots_per_setting=each)
    assert experiment.shots == [each] * (100 // each) + [100]
    assert len(set(planned(shots=4000, z_fraction=0.5, shots_per_setting=None).shots)) == 1


def test_a_plan_that_never_measures_the_diagonal_advises_in_words():
    target = espovm.targets.ghz(3)
    circuit = make(lambda: ghz(3), lambda: espovm.fidelity(target), wires=3, z_fraction=0)
    with pytest.warns(espovm.UnderSampledWarning, match="Raise z_fraction"):
        text = str(espovm.plan(circuit)())
    assert "ensemble='tailored' would measure it" in text
    assert "inf times" not in text
