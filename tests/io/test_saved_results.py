"""The files that Qiskit and Braket save, and probabilities that come with their shots."""

import base64
import io
import json
import sys
import zlib
from collections import Counter

import numpy as np
import pytest
from braket.circuits import Circuit
from braket.default_simulator import StateVectorSimulator
from braket.ir.openqasm import Program, ProgramSet
from braket.tasks import GateModelQuantumTaskResult, ProgramSetQuantumTaskResult
from qiskit import qasm2
from qiskit.primitives import SamplerResult
from qiskit.result import ProbDistribution, QuasiDistribution
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2

import pl_espovm as espovm
from tests.qnodes import asymmetric, make

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHOTS = 128


@pytest.fixture(scope="module")
def experiment():
    qnode = make(asymmetric, espovm.shadow, wires=4, shots=4 * SHOTS, shots_per_setting=SHOTS)
    return espovm.plan(qnode)()


def assert_alike(experiment, form, clean, side):
    found, expected = (experiment.from_counts(counts, side) for counts in (form, clean))
    assert found.num_shots == expected.num_shots == SHOTS * len(experiment.shots)
    assert np.allclose(found.density_matrix(), expected.density_matrix(), rtol=0, atol=1e-12)


def save(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(data, cls=RuntimeEncoder))
    return path


@pytest.fixture
def bystander(tmp_path, monkeypatch):
    """The name of a module that could be imported, and must not be."""
    (tmp_path / "bystander.py").write_text("Scheme = dict\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield "bystander"
    assert sys.modules.pop("bystander", None) is None


@pytest.fixture(scope="module")
def circuits(experiment):
    return [qasm2.loads(source) for source in experiment.to_qasm()]


@pytest.fixture(scope="module")
def sampled(circuits):
    return SamplerV2(AerSimulator(seed_simulator=1)).run(circuits, shots=SHOTS).result()


class TestQiskit:
    def test_a_samplers_result(self, experiment, sampled, tmp_path):
        arrays = [pub.data.c for pub in sampled]
        for data in (sampled, list(sampled), arrays, dict(enumerate(arrays)), {"data": sampled}):
            path = save(tmp_path / "result.json", data)
            assert_alike(experiment, path, sampled, "right")
        assert_alike(experiment, json.loads(path.read_text()), sampled, "right")
        with pytest.warns(UserWarning, match="first wire on the right"):
            experiment.from_counts(path, "left")

    def test_a_file_for_each_job_of_a_back_end(self, experiment, circuits, tmp_path):
        jobs = [AerSimulator().run(part, shots=SHOTS) for part in (circuits[:1], circuits[1:])]
        results = [job.result() for job in jobs]
        paths = [save(tmp_path / f"{k}.json", result) for k, result in enumerate(results)]
        assert_alike(experiment, paths, results, "right")

    def test_metadata_is_not_decoded(self, experiment, sampled, tmp_path):
        document = json.loads(json.dumps(sampled, cls=RuntimeEncoder))
        module = "qiskit.quantum_info.operators.absent"
        document["__value__"]["metadata"] = {
            "a": {"__type__": "settings", "__module__": module, "__class__": "A", "__value__": {}},
            "b": {"__type__": "QuantumCircuit", "__value__": "not a circuit"},
        }
        assert_alike(experiment, save(tmp_path / "result.json", document), sampled, "right")

    def test_a_pickled_array_is_refused(self, experiment, tmp_path):
        np.save(file := io.BytesIO(), np.array([{}], object))
        text = base64.b64encode(zlib.compress(file.getvalue())).decode()
        path = save(tmp_path / "result.json", {"__type__": "ndarray", "__value__": text})
        with pytest.raises(ValueError, match=r"saved by Qiskit.*allow_pickle"):
            experiment.from_counts(path, "right")

    @pytest.mark.parametrize(("old", "new"), [('"DataBin"', '""'), ('bits": 4', 'bits": 4.0')])
    def test_a_damaged_file_is_refused(self, experiment, sampled, tmp_path, old, new):
        path = save(tmp_path / "result.json", sampled)
        path.write_text(path.read_text().replace(old, new))
        with pytest.raises(ValueError, match="saved by Qiskit, but cannot be read"):
            experiment.from_counts(path, "right")

    def test_a_file_of_circuits_is_refused(self, experiment, circuits, tmp_path):
        with pytest.raises(ValueError, match="'QuantumCircuit' is not a sampler's result"):
            experiment.from_counts(save(tmp_path / "circuits.json", circuits), "right")


class TestProbabilities:
    @pytest.fixture
    def counts(self, sampled):
        return [pub.data.c.get_counts() for pub in sampled]

    def test_with_their_shots_they_are_the_counts(self, experiment, counts, tmp_path):
        shares = [{key: n / SHOTS for key, n in table.items()} for table in counts]
        records = [{"shots": SHOTS, "probabilities": each} for each in shares]
        metadata = [{"shots": SHOTS}] * len(shares)
        for form in (
            [QuasiDistribution(each, shots=SHOTS) for each in shares],
            [QuasiDistribution(each, shots=SHOTS) for each in counts],
            [ProbDistribution(each, shots=SHOTS) for each in shares],
            SamplerResult(list(map(QuasiDistribution, shares)), metadata),
            save(tmp_path / "a.json", {"quasi_dists": shares, "metadata": metadata}),
            save(tmp_path / "b.json", records),
            save(tmp_path / "c.json", {"shots": SHOTS, "probabilities": shares}),
        ):
            assert_alike(experiment, form, counts, "right")

    def test_a_certain_outcome_has_all_the_shots(self, experiment, counts):
        forms = [QuasiDistribution({5: 1.0}, shots=SHOTS), *counts[1:]]
        assert_alike(experiment, forms, [{"0101": SHOTS}, *counts[1:]], "right")

    @pytest.mark.parametrize(
        ("shares", "shots", "cause"),
        [
            ({0: 0.3, 5: 0.7}, SHOTS, "no whole counts of 128"),
            ({0: 1.25, 5: -0.25}, SHOTS, "no whole counts of 128"),
            ({0: 0.5, 5: 0.25}, SHOTS, "no whole counts of 128"),
            ({0: 0.5, 5: 0.5}, None, "None for shots"),
            ({5: 1}, None, "None for shots"),
        ],
    )
    def test_any_others_are_refused(self, experiment, counts, shares, shots, cause):
        with pytest.raises(ValueError, match=f"circuit 0 has the probabilities.*{cause}"):
            experiment.from_counts([QuasiDistribution(shares, shots), *counts[1:]], "right")


@pytest.fixture(scope="module")
def programs(experiment):
    return [Program(source=source) for source in experiment.to_qasm(3, dialect="braket")]


@pytest.fixture(scope="module")
def tasks(programs):
    return [StateVectorSimulator().run(program, shots=SHOTS) for program in programs]


@pytest.fixture(scope="module")
def program_set(programs):
    return StateVectorSimulator().run(ProgramSet(programs=programs), shots=SHOTS * len(programs))


def as_probabilities(document):
    """Return a result as IonQ's devices give it."""
    counts = Counter("".join(map(str, row)) for row in document.pop("measurements"))
    return document | {"measurementProbabilities": {key: n / SHOTS for key, n in counts.items()}}


def save_tasks(folder, documents):
    return [save(folder / f"task{k}" / "results.json", each) for k, each in enumerate(documents)]


def save_as_in_s3(folder, program_set):
    """Write a program set's result with a file for each part."""
    document = json.loads(program_set.json())
    for k, program in enumerate(document["programResults"]):
        home = folder / "programs" / str(k)
        save(home / "executables/0.json", as_probabilities(program["executableResults"][0]))
        save(home / "program.json", program["source"])
        links = {"executableResults": ["executables/0.json"], "source": "program.json"}
        save(home / "results.json", program | links)
        document["programResults"][k] = f"programs/{k}/results.json"
    times = {"createdAt": "2026-01-05T10:11:12.345+01:00"}
    save(folder / "metadata.json", document["taskMetadata"] | times)
    links = {"taskMetadata": "metadata.json", "s3Location": ["bucket", "task"]}
    return save(folder / "results.json", document | links)


class TestBraket:
    @pytest.fixture(autouse=True)
    def _no_client(self, monkeypatch):
        monkeypatch.setattr("boto3.client", lambda *_: pytest.fail("S3 was asked"))

    @pytest.fixture
    def documents(self, tasks):
        return [json.loads(task.json()) for task in tasks]

    @pytest.mark.parametrize("form", [dict, as_probabilities])
    def test_a_file_for_each_task(self, experiment, tasks, documents, form, tmp_path):
        results = list(map(GateModelQuantumTaskResult.from_object, tasks))
        paths = save_tasks(tmp_path, map(form, documents))
        assert_alike(experiment, paths, results, "left")
        assert_alike(experiment, tuple(map(str, paths)), results, "left")
        with pytest.warns(UserWarning, match="first wire on the left"):
            experiment.from_counts(paths, "right")

    def test_a_program_set(self, experiment, program_set, tmp_path):
        result = ProgramSetQuantumTaskResult.from_object(program_set)
        whole = save(tmp_path / "whole.json", json.loads(program_set.json()))
        for path in (whole, save_as_in_s3(tmp_path, program_set)):
            assert_alike(experiment, path, result, "left")
            assert_alike(experiment, [path], result, "left")

    def test_a_program_set_with_a_failed_circuit(self, experiment, program_set, tmp_path):
        path = save_as_in_s3(tmp_path, program_set)
        header = {"name": "braket.task_result.program_set_executable_failure", "version": "1"}
        cause = {"failureReason": "lost", "retryable": True, "category": "DEVICE"}
        failure = {"braketSchemaHeader": header, "inputsIndex": 0, "failureMetadata": cause}
        save(tmp_path / "programs/1/executables/0.json", failure)
        with pytest.warns(UserWarning, match="1 of the circuits failed.*: 1"):
            shadow = experiment.from_counts(path, "left")
        assert shadow.num_shots == SHOTS * (len(experiment.shots) - 1)

    @pytest.mark.parametrize("link", ["absent.json", "../task/metadata.json"])
    def test_parts_are_only_taken_from_the_folder(self, experiment, program_set, tmp_path, link):
        path = save_as_in_s3(tmp_path / "task", program_set)
        document = json.loads(path.read_text())
        with pytest.raises(ValueError, match="not in its folder"):
            experiment.from_counts(save(path, document | {"taskMetadata": link}), "left")
        with pytest.raises(ValueError, match="its parts are in other files"):
            experiment.from_counts(document, "left")

    def test_no_module_that_a_file_names_is_imported(self, experiment, documents, bystander):
        name = "braket.device_schema.ionq.ionq_device_parameters"
        documents = list(map(as_probabilities, documents))
        documents[0]["taskMetadata"]["deviceParameters"] = {
            "braketSchemaHeader": {"name": name, "version": "1"},
            "paradigmParameters": {"qubitCount": 4},
            "errorMitigation": [{"type": f"{bystander}.Scheme"}],
        }
        assert experiment.from_counts(documents, "left").num_shots == SHOTS * len(documents)
        documents[0]["braketSchemaHeader"]["name"] = bystander
        with pytest.raises(ValueError, match=r"not the results\.json"):
            experiment.from_counts(documents, "left")

    def test_probabilities_that_are_not_whole_counts(self, experiment, documents, tmp_path):
        documents[1] = as_probabilities(documents[1])
        documents[1]["measurementProbabilities"] = {"0000": 0.3, "0101": 0.7}
        with pytest.warns(UserWarning, match="not whole counts for the circuits 1"):
            experiment.from_counts(save_tasks(tmp_path, documents), "left")

    def test_qubits_in_another_order(self, experiment, documents, tmp_path):
        documents[2]["measuredQubits"] = [1, 0, 2, 3]
        with pytest.warns(UserWarning, match="circuit 2 .* qubits 1, 0, 2, 3"):
            experiment.from_counts(save_tasks(tmp_path, documents), "left")

    def test_a_list_of_files_in_the_wrong_order(self, experiment, documents, tmp_path):
        documents = [each | {"additionalMetadata": {}} for each in documents]
        paths = [save(tmp_path / f"task{k + 9}.json", each) for k, each in enumerate(documents)]
        with pytest.warns(UserWarning, match="their names number them as 10, 11"):
            experiment.from_counts(sorted(paths), "left")
        with pytest.raises(ValueError, match="listed 2 times"):
            experiment.from_counts([paths[1], *paths[1:]], "left")

    @pytest.mark.parametrize("form", [dict, as_probabilities])
    @pytest.mark.parametrize("gates", [None, ["rx", "rz", "cz", "barrier"]])
    def test_folders_that_are_sorted_by_task_id(self, experiment, documents, gates, form, tmp_path):
        sources = experiment.to_qasm(3, dialect="braket", device=gates)
        paths = []
        for name, source, document in zip("acbde", sources, documents, strict=True):
            document["additionalMetadata"]["action"]["source"] = source
            paths.append(save(tmp_path / name / "results.json", form(document)))
        assert experiment.from_counts(paths, "left").num_shots == SHOTS * len(paths)
        with pytest.raises(ValueError, match=r"result 1, .* program of circuit 2"):
            experiment.from_counts(sorted(paths), "left")

    def test_results_in_the_wrong_order(self, experiment, programs, program_set):
        rewritten = [Circuit.from_ir(program).to_ir("OPENQASM") for program in programs]
        tasks = [StateVectorSimulator().run(program, shots=1) for program in rewritten]
        for results in (
            list(map(GateModelQuantumTaskResult.from_object, tasks)),
            ProgramSetQuantumTaskResult.from_object(program_set).entries,
        ):
            with pytest.raises(ValueError, match=r"result 0, .* program of circuit 4"):
                experiment.from_counts(results[::-1], "left")

    def test_programs_that_were_compiled_further_are_read(self, experiment, documents):
        for document in documents:
            document["additionalMetadata"]["action"]["source"] = "OPENQASM 3.0;\ngpi(0.1) q[0];"
        assert experiment.from_counts(documents, "left").num_shots == SHOTS * len(documents)
