from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from braket.circuits import Circuit
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program
from qiskit import qasm2, qasm3, transpile

import pl_espovm as espovm
from tests.qnodes import assert_close, asymmetric, make, state_of

IONQ = ["x", "y", "z", "rx", "ry", "rz", "h", "cnot", "s", "si", "t", "ti", "v", "xx", "swap"]


def planned(prepare, wires=2, **options):
    return espovm.plan(make(prepare, espovm.shadow, wires=wires, **options))()


def for_braket(experiment, device=None):
    return experiment.to_qasm(3, dialect="braket", device=device)


def gate_names(sources):
    lines = [line for source in sources for line in source.splitlines()[3:]]
    return {line.split()[0].split("(")[0] for line in lines if "measure" not in line}


def fenced(**barrier):
    return planned(lambda: [qml.CNOT([0, 1]), qml.Barrier(**barrier), qml.CNOT([0, 1])], shots=400)


@pytest.mark.slow
@pytest.mark.parametrize("barrier", [{"wires": [0, 1]}, {"wires": 1}, {}])
def test_a_barrier_keeps_gates_from_cancelling(barrier, tmp_path):
    experiment = fenced(**barrier)
    experiment.save(tmp_path / "e")
    for kept in (experiment, espovm.load(tmp_path / "e")):
        for circuit in (qasm2.loads(kept.to_qasm()[-1]), qasm3.loads(kept.to_qasm(3)[-1])):
            assert transpile(circuit, optimization_level=1).count_ops()["cx"] == 2
        names = [step.operator.name for step in Circuit.from_ir(for_braket(kept)[-1]).instructions]
        assert names[:3] == ["CNot", "Barrier", "CNot"]
        assert (kept.two_qubit_gates[-1], kept.depths[-1]) == (2, 2)


def test_a_visual_barrier_is_left_out():
    assert "barrier" not in gate_names(for_braket(fenced(wires=[0, 1], only_visual=True)))


def test_a_device_gets_barriers_only_if_it_lists_them():
    action = {"braket.ir.openqasm.program": SimpleNamespace(supportedOperations=IONQ)}
    paradigm = SimpleNamespace(nativeGateSet=["cz", "barrier"])
    qpu = SimpleNamespace(properties=SimpleNamespace(action=action, paradigm=paradigm))
    for device in (qpu, [*IONQ, "barrier"]):
        sources = for_braket(fenced(), device)
        assert sources[0].count("barrier") == 2
        assert "cz" not in gate_names(sources)
        assert LocalSimulator().run(Program(source=sources[-1]), 5).result().measurement_counts == {
            "00": 5
        }
    with pytest.warns(UserWarning, match="lists no barrier"):
        assert "barrier" not in gate_names(for_braket(fenced(), IONQ))


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("gate", "name"),
    [
        (lambda x: qml.RY(x, 0), "RY"),
        (lambda x: qml.CRot(0.1, x, 0.2, [0, 1]), "CRot"),
        (lambda x: qml.BasicEntanglerLayers([[0.1, x]], [0, 1]), "BasicEntanglerLayers"),
    ],
)
def test_a_diverged_parameter_is_named(gate, name, value, tmp_path):
    with pytest.raises(ValueError, match=f"{name}.*NaN or infinite"):
        planned(lambda: gate(value)).to_qasm()
    with pytest.raises(ValueError, match=f"{name}.*NaN or infinite"):
        planned(lambda: gate(value)).save(tmp_path / "e")


@pytest.mark.slow
@pytest.mark.parametrize(
    "gates", [IONQ, ["rx", "rz", "cz"], ["RX", "RZ", "CNot"], ["h", "rz", "cz"], ["h", "rx", "cz"]]
)
def test_a_list_of_gates_gives_the_same_unitaries(gates):
    def prepare():
        for gate in (qml.H, qml.X, qml.Y, qml.S, qml.T, qml.Z, qml.adjoint(qml.S)):
            qml.RX(0.4, 0)
            gate(0)
        qml.CRY(0.3, [0, 1])
        qml.CZ([1, 0])

    experiment = planned(prepare, 3, shots=600, shots_per_setting=150)
    sources = for_braket(experiment, gates)
    assert gate_names(sources) <= {name.lower() for name in gates}
    for pair in zip(sources, for_braket(experiment), strict=True):
        a, b = (Circuit.from_ir(source).to_unitary() for source in pair)
        assert abs(np.vdot(a, b)) == pytest.approx(8)


@pytest.mark.slow
@pytest.mark.parametrize("device", [IONQ, LocalSimulator()])
def test_an_export_for_a_device_gives_the_fidelity(device):
    np.random.seed(1)  # noqa: NPY002
    experiment = planned(asymmetric, 5, shots_per_setting=200)
    runs = zip(for_braket(experiment, device), experiment.shots, strict=True)
    results = [LocalSimulator().run(Program(source=source), n).result() for source, n in runs]
    shadow = experiment.from_counts([result.measurement_counts for result in results], "left")
    assert_close(shadow.fidelity(state_of(asymmetric, 5)), 1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"device": ["gpi", "gpi2", "ms"]}, ValueError, "no cx.*rx, rz, and cz or cnot"),
        ({"device": "ionq"}, TypeError, "'ionq'.*list of its gates"),
        ({"device": IONQ, "dialect": "standard"}, ValueError, "dialect='braket'"),
    ],
)
def test_a_wrong_device_is_named(options, error, message):
    with pytest.raises(error, match=message):
        planned(lambda: qml.CNOT([0, 1])).to_qasm(3, **{"dialect": "braket", **options})
