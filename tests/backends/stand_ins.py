"""Stand-ins for the vendors' services, which run every circuit on a local simulator."""

import uuid
from collections import Counter
from types import SimpleNamespace

import pennylane as qml
from braket.aws import AwsQuantumTask
from braket.circuits import Circuit, Gate
from braket.circuits.serialization import IRType
from braket.default_simulator import StateVectorSimulator
from braket.device_schema import DeviceActionType
from braket.devices import LocalSimulator
from braket.pennylane_plugin.braket_device import BraketQubitDevice
from braket.task_result import ProgramSetExecutableFailure
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

SETS, PROGRAM = DeviceActionType.OPENQASM_PROGRAM_SET, DeviceActionType.OPENQASM
IONQ_GATES = ["x", "y", "z", "rx", "ry", "rz", "h", "cnot", "s", "si", "t", "ti", "v", "swap"]


class Store:
    """What the SDK's task asks of a session, answered from files in a folder."""

    def __init__(self, folder):
        self.folder, self.on_poll = folder, lambda: None
        folder.mkdir(exist_ok=True)

    def get_quantum_task(self, arn):
        self.on_poll()
        text = (self.folder / arn).read_text()
        status = text if text in ("FAILED", "CANCELLED") else "COMPLETED"
        place = {"outputS3Bucket": "local", "outputS3Directory": arn}
        return {"status": status, "actionMetadata": {"actionType": PROGRAM}, **place}

    def retrieve_s3_object_body(self, bucket, key):
        return (self.folder / key.partition("/")[0]).read_text()


class Machine(LocalSimulator):
    """A Braket QPU that declares limits, enforces them, and notes each circuit that it charges for.

    ``fails(task, position)`` picks the executables that fail, ``ends(task)`` how a task ends.
    """

    def __init__(self, folder, shots=(1, 50_000), sets=(100, 200_000), gates=None, **more):
        super().__init__()
        self.aws_session, self.tasks, self.paid = Store(folder), [], []
        self.fails = more.get("fails", lambda task, position: False)
        self.ends = more.get("ends", lambda task: None)
        self.retryable = more.get("retryable", True)
        declared = StateVectorSimulator().properties
        declared.service.shotsRange, action = shots, declared.action
        if sets:
            action[SETS].maximumExecutables, action[SETS].maximumTotalShots = sets
        else:
            del action[SETS]
        action[PROGRAM].supportedOperations = gates or action[PROGRAM].supportedOperations
        paradigm = SimpleNamespace(qubitCount=8, connectivity=None)
        if "native" in more:
            paradigm.nativeGateSet = more["native"]
            action[PROGRAM].supportedPragmas.append("verbatim")
        self._declared = SimpleNamespace(service=declared.service, action=action, paradigm=paradigm)

    @property
    def properties(self):
        return self._declared

    @property
    def shots_paid(self):
        return sum(shots for _, shots in self.paid)

    def run(self, work, shots):
        single = isinstance(work, Circuit)
        circuits, number = [work] if single else work.entries, len(self.tasks)
        each = shots // len(circuits)
        self._validate(circuits, each, single)
        self.tasks.append(circuits)
        arn, end = uuid.uuid4().hex, self.ends(number)
        (self.aws_session.folder / arn).write_text(
            end or self._result(work, circuits, each, number)
        )
        return AwsQuantumTask(arn, self.aws_session, quiet=True)

    def _validate(self, circuits, each, single):
        least, most = self.properties.service.shotsRange
        assert least <= each <= most
        if not single:
            sets = self.properties.action[SETS]
            assert len(circuits) <= sets.maximumExecutables
            assert each * len(circuits) <= sets.maximumTotalShots
        gates = [i.operator for c in circuits for i in c.instructions]
        used = {gate.name.lower() for gate in gates if isinstance(gate, Gate)}
        assert used <= set(self.properties.action[PROGRAM].supportedOperations)

    def _result(self, work, circuits, each, number):
        program = work.to_ir(IRType.OPENQASM) if isinstance(work, Circuit) else work.to_ir()
        result = StateVectorSimulator().run(program, shots=each * len(circuits))
        for position, circuit in enumerate(circuits):
            if self.fails(number, position):
                why = {"failureReason": "drift", "retryable": self.retryable, "category": "DEVICE"}
                failure = ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=why)
                result.programResults[position].executableResults = [failure]
            else:
                self.paid.append((circuit, each))
        return result.json()


def on_machine(machine, wires, **options):
    """The plugin's device on a stand-in."""
    return BraketQubitDevice(wires, machine, shots=None, **options)


def quiet_ibm(fake=FakeGuadalupeV2):
    """A fake IBM back end with its gates and its coupling map, and no noise."""
    return AerSimulator.from_backend(fake(), noise_model=None)


class Service:
    """Notes each job of ``SamplerV2``, and gives it out again by its id.

    ``on_result(number, result)`` stands between a job and its result.
    """

    def __init__(self, monkeypatch):
        self.jobs, self.on_result = {}, lambda number, result: result
        run = SamplerV2.run

        def noted(sampler, pubs, *, shots=None):
            real, number = run(sampler, pubs, shots=shots), len(self.jobs)
            job = SimpleNamespace(circuits=pubs, shots=shots, sampler=sampler, job_id=real.job_id)
            job.result = lambda: self.on_result(number, real.result())
            self.jobs[real.job_id()] = job
            return job

        monkeypatch.setattr(SamplerV2, "run", noted)

    def __deepcopy__(self, memo):
        return self

    def job(self, job_id):
        return self.jobs[job_id]

    @property
    def sent(self):
        return list(self.jobs.values())

    @property
    def circuits(self):
        return [circuit for job in self.sent for circuit in job.circuits]

    def device(self, wires, backend=None, **options):
        """``qiskit.remote`` on a local back end that has this service, as a real one has IBM's."""
        backend = backend or quiet_ibm()
        backend._service = self
        options = {"simulator": {"seed_simulator": 1}, **options}
        return qml.device("qiskit.remote", wires=wires, backend=backend, **options)


def qubits_of(circuit):
    """The physical qubits that a Qiskit circuit touches."""
    return frozenset(circuit.find_bit(q).index for gate in circuit.data for q in gate.qubits)


def preparation_of(circuit):
    """The names and qubits of a Qiskit circuit's gates up to its last barrier, and their count."""
    steps = [(g.name, *(circuit.find_bit(q).index for q in g.qubits)) for g in circuit.data]
    join = max(k for k, step in enumerate(steps) if step[0] == "barrier")
    return Counter(steps[:join])
