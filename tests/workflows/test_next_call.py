"""``plan(as_called=True)`` against what a device then receives."""

from collections import Counter

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pl_espovm as espovm
from tests.backends.stand_ins import Machine, Service, on_machine
from tests.qnodes import assert_close, make
from tests.reference import random_state

TARGET = random_state(3, 0)
NOISE = espovm.MeasurementNoise(two_qubit=0.01, readout=0.02)
ENERGY = qml.Hamiltonian(
    [0.5, -0.3, 0.7, 0.2], [qml.Z(0) @ qml.Z(1), qml.X(0), qml.X(1) @ qml.X(2), qml.Y(0) @ qml.Y(2)]
)
QUESTIONS = {
    "fidelity": lambda: espovm.fidelity(TARGET),
    "mitigated": lambda: espovm.fidelity(espovm.targets.ghz(3), mitigate=NOISE),
    "energy": lambda: espovm.expval(ENERGY),
    "list": lambda: espovm.expval([ENERGY, qml.Y(1)]),
    "two registers": lambda: (espovm.fidelity([1, 0], 0), espovm.fidelity([0, 1, 0, 0], [1, 2])),
    "tailored shadow": lambda: espovm.shadow(tailor_to=[ENERGY]),
}
OPTIONS = [
    {},
    {"shots_per_setting": 50},
    {"ensemble": "tailored", "layout": "line"},
    {"ensemble": "complex", "shots_per_setting": 100, "gradient_shots": 2000},
]


def prepare(angles):
    qml.RY(angles[..., 0], 0)
    qml.CNOT([0, 1])
    qml.CNOT([1, 2])


class Noting(qml.devices.Device):
    """Notes each batch, and answers with random bits."""

    def __init__(self):
        super().__init__(wires=3)
        self.batches, self.rng = [], np.random.default_rng(0)

    def execute(self, circuits, execution_config=None):
        self.batches.append(circuits)
        return [self._counts(tape) for tape in circuits]

    def _counts(self, tape):
        width = len(tape.measurements[0].wires)
        outcomes = self.rng.integers(2**width, size=tape.shots.total_shots)
        return Counter(f"{outcome:0{width}b}" for outcome in outcomes)


def spelt(tape):
    gates = [(op.name, op.wires.tolist(), list(map(float, op.data))) for op in tape.operations]
    return gates, tape.measurements[0].wires.tolist(), tape.shots.total_shots


def first(result):
    return (result[0] if isinstance(result, tuple) else result).sum()


@pytest.mark.slow
@given(
    st.sampled_from(list(QUESTIONS)),
    st.sampled_from(OPTIONS),
    st.sampled_from([400, 777, 3000, (300, 500)]),
    st.sampled_from([(1,), (2, 1)]),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_the_next_call_sends_the_planned_circuits(question, options, shots, shape, seed):
    if question == "tailored shadow":
        options = {"shots_per_setting": options.get("shots_per_setting")}
    device = Noting()
    qnode = make(prepare, QUESTIONS[question], device, shots=shots, seed=seed, **options)
    angles = torch.full(shape, 0.4, dtype=torch.float64, requires_grad=True)
    for _ in range(2):
        planned = espovm.plan(qnode, as_called=True)(angles)
        device.batches.clear()
        result = qnode(angles)
        sent, wanted = [spelt(t) for b in device.batches for t in b], map(spelt, planned.tapes)
        assert sum(planned.shots) == sum(shots for *_, shots in sent)
        if "pilot" in repr(planned):
            assert {str(each[:2]) for each in sent} == {str(each[:2]) for each in wanted}
            assert sent[0] == spelt(planned.tapes[0])
            continue
        assert (sent, len(device.batches)) == (list(wanted), planned.jobs)
        if question != "tailored shadow":
            device.batches.clear()
            first(result[0] if isinstance(shots, tuple) else result).backward()
            tapes = [tape for batch in device.batches for tape in batch]
            if shape == (1,) and question != "two registers":
                assert len(device.batches) == planned.gradient_jobs
                assert len(tapes) == planned.cost(per_circuit=1, gradient=True)
                paid = sum(tape.shots.total_shots for tape in tapes)
                assert paid == planned.cost(per_shot=1, gradient=True)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    vendor=st.sampled_from(["ibm", "sets", "tasks"]),
    question=st.sampled_from(list(QUESTIONS)),
    shots=st.sampled_from([600, 1013]),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_vendor_gets_the_planned_jobs(tmp_path_factory, vendor, question, shots, seed):
    with pytest.MonkeyPatch.context() as patch:
        service = Service(patch)
        sets = (7, 200_000) if vendor == "sets" else None
        machine = Machine(tmp_path_factory.mktemp("tasks"), shots=(10, 150), sets=sets)
        device = service.device(3) if vendor == "ibm" else on_machine(machine, 3)
        options = {"layout": "line", "shots_per_setting": 100, "seed": seed}
        qnode = make(prepare, QUESTIONS[question], device, shots=shots, **options)
        planned = espovm.plan(qnode, as_called=True)(np.array([0.4]))
        qnode(np.array([0.4]))
    paid = [job.shots for job in service.sent for _ in job.circuits]
    assert planned.shots == paid + [shots for _, shots in machine.paid]
    assert planned.jobs == len(service.sent) + len(machine.tasks)


@pytest.mark.parametrize("question", ["fidelity", "energy"])
def test_planning_changes_no_result(question):
    plain, watched = (make(prepare, QUESTIONS[question], wires=3) for _ in range(2))
    for angles in np.array([[0.4], [0.5]]):
        assert espovm.plan(watched, as_called=True)(angles).jobs == 0
        assert plain(angles) == watched(angles)


def test_the_default_prints_the_call_beside_its_random_settings(tmp_path):
    qnode = make(prepare, QUESTIONS["energy"], Noting(), shots=400)
    exported = espovm.plan(qnode)(torch.tensor([0.4], requires_grad=True))
    assert (len(exported.shots), exported.gradient_jobs) == (200, 6)
    assert "3 circuits and 400 shots" in repr(exported)
    exported.save(tmp_path / "plan")
    assert repr(espovm.load(tmp_path / "plan")) == repr(exported)


@pytest.mark.parametrize("as_called", [False, True])
def test_a_clifford_device_is_planned_only_its_own_gates(as_called):
    measure = lambda: espovm.fidelity(TARGET)  # noqa: E731
    options = {"ensemble": "tailored", "sampler": "circuits", "shots_per_setting": 100}
    qnode = make(lambda: qml.Hadamard(0), measure, "default.clifford", 3, **options)
    planned = espovm.plan(qnode, as_called=as_called)()
    assert not any(op.data for tape in planned.tapes for op in tape.operations)


@pytest.mark.slow
@pytest.mark.parametrize("question", ["fidelity", "energy"])
def test_counts_of_circuits_that_a_device_splits_give_a_shadow(question, tmp_path):
    options = {"shots": 8000, "shots_per_setting": 100 if question == "fidelity" else None}
    qnode = make(prepare, QUESTIONS[question], qml.device("qiskit.aer", wires=3), **options)
    qnode(angles := np.array([0.4]))
    planned = espovm.plan(qnode, as_called=True)(angles)
    counts = qml.execute(planned.tapes, qml.device("default.qubit", seed=1), cache=False)
    shadow = planned.from_counts(counts, "left")
    exact = make(prepare, QUESTIONS[question], wires=3, shots=None)(angles)
    assert shadow.num_shots == 8000
    assert_close(
        shadow.fidelity(TARGET) if question == "fidelity" else shadow.expval(ENERGY), exact
    )


def test_a_call_of_several_runs_is_no_export(tmp_path):
    planned = espovm.plan(make(prepare, QUESTIONS["two registers"], Noting()), as_called=True)(
        np.array([0.4])
    )
    assert len(planned.depths) == len(planned.two_qubit_gates) == len(planned.shots)
    for export in (planned.to_qasm, lambda: planned.save(tmp_path / "x")):
        with pytest.raises(ValueError, match="Leave as_called out"):
            export()


def test_an_exact_qnode_has_no_next_call():
    with pytest.raises(ValueError, match="has no shots"):
        espovm.plan(make(prepare, QUESTIONS["energy"], shots=None), as_called=True)(np.ones(1))


def test_a_gate_that_the_device_lacks_is_refused():
    channel = lambda: qml.AmplitudeDamping(0.1, 0)  # noqa: E731
    qnode = make(channel, QUESTIONS["energy"], wires=3, sampler="circuits")
    with pytest.raises(qml.exceptions.DeviceError, match="AmplitudeDamping"):
        espovm.plan(qnode, as_called=True)()


def test_planning_leaves_the_directions_of_spsa():
    def slope(planned):
        spsa = {"diff_method": "spsa", "gradient_kwargs": {"sampler_rng": np.random.default_rng(1)}}
        turns = lambda x: [qml.RY(angle, 0) for angle in x]  # noqa: E731
        qnode = make(turns, QUESTIONS["fidelity"], wires=3, qnode=spsa)
        angles = torch.ones(8, requires_grad=True)
        if planned:
            espovm.plan(qnode, as_called=True)(angles)
        qnode(angles).backward()
        return angles.grad.tolist()

    assert slope(planned=True) == slope(planned=False)
