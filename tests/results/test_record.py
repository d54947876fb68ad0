"""A shadow's file stands alone: it has its provenance, its questions and the noise to undo."""

import datetime
import json
import pickle
import subprocess
import sys
import warnings
import zipfile
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pl_espovm as espovm
from tests.backends.braket_chips import Qpu
from tests.qnodes import asymmetric, collect, ghz, make, state_of

NOISE = espovm.MeasurementNoise(two_qubit=0.02, readout={0: (0.01, 0.04), 1: 0.02, 2: 0.03})
GHZ = espovm.targets.ghz(3)
COLLEAGUE = """
import json, sys
import pl_espovm as espovm

for path in sys.argv[1:]:
    shadow = espovm.load(path)
    found = shadow.fidelity(shadow.tailored_to, mitigate=True)
    print(json.dumps([float(found), *found.interval(), found.provenance]))
"""


def reopened(saved, tmp_path, **options):
    saved.save(tmp_path / "file", **options)
    return espovm.load(tmp_path / "file")


def numbers(estimate):
    return [float(estimate), *estimate.interval()]


def tailored(asked, mitigate=None, prepare=lambda: ghz(3), wires=3, **options):
    measure = partial(espovm.shadow, tailor_to=asked, mitigate=mitigate)
    return make(prepare, measure, wires=wires, **options)


def today():
    return datetime.datetime.now(datetime.UTC).date().isoformat()


@pytest.mark.slow
def test_another_process_gets_the_same_mitigated_estimate_from_the_file_alone(tmp_path):
    device = Qpu(tmp_path / "service", "iqm").device(3)
    options = {"layout": "line", "shots": 6000, "shots_per_setting": 300}
    calibration = espovm.calibrate(device, shots=4000, circuits=20, layout="line", seed=1)
    reported = espovm.MeasurementNoise.from_backend(device, espovm.best_qubits(device, 3))
    expected = {}
    for k, mitigate in enumerate([True, calibration, reported, NOISE]):
        shadow = tailored(GHZ, mitigate, device=device, **options)()
        shadow.save(tmp_path / str(k))
        found = shadow.fidelity(GHZ, mitigate=mitigate)
        assert found > found.unmitigated + 0.02
        expected[tmp_path / str(k)] = [*numbers(found), shadow.provenance]
    command = [sys.executable, "-c", COLLEAGUE, *expected]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    assert list(map(json.loads, lines)) == list(expected.values())


def test_a_chips_run_is_described_and_a_replay_keeps_its_jobs(tmp_path):
    qpu, before = Qpu(tmp_path / "service", "iqm", noise=()), today()
    options = {"shots": 400, "shots_per_setting": 40, "layout": "line", "qubits": [9, 8]}
    first, replay = (
        collect(lambda: ghz(2), 2, device=qpu.device(2), checkpoint=tmp_path / "run", **options)
        for _ in range(2)
    )
    facts = reopened(first, tmp_path).provenance
    assert facts == first.provenance == replay.provenance
    assert (facts["chip"], facts["wires"], facts["qubits"]) == ("iqm", [0, 1], [9, 8])
    assert facts["job_ids"] == [path.name for path in (tmp_path / "service").iterdir()]
    assert (facts["release"], facts["options"]["layout"]) == (espovm.__version__, "line")
    assert before <= facts["date"] <= today()


def test_a_calibration_of_another_chip_warns_though_the_qubits_have_the_same_numbers(tmp_path):
    own, other = (Qpu(tmp_path / name, name).device(2) for name in ("iqm", "rigetti"))
    options = {"shots": 400, "layout": "line", "qubits": [7, 8], "seed": 1}
    noise = espovm.calibrate(own, circuits=20, **options)
    measure = partial(espovm.expval, qml.Z(0) @ qml.Z(1), mitigate=noise)
    with warnings.catch_warnings(action="error", category=UserWarning):
        make(lambda: ghz(2), measure, own, **options)()
    with pytest.warns(UserWarning, match="is of 'iqm', but the wires were measured on 'rigetti'"):
        make(lambda: ghz(2), measure, other, **options)()


def test_the_preparation_is_the_one_that_ran():
    angle = torch.tensor(0.7, dtype=torch.float64)
    matrix = torch.tensor([[0.6, 0.8], [-0.8, 0.6]], dtype=torch.complex128)

    def prepare(wires):
        asymmetric(angle, wires)
        qml.QubitUnitary(matrix, wires[1])

    state = state_of(prepare, 4, range(4)).numpy()
    shadow = collect(lambda: prepare("dcba"), list("dcba"), shots=10)
    angle += 1
    matrix.copy_(torch.eye(2))
    facts = shadow.provenance
    assert facts["wires"] == list("dcba")
    assert abs(state_of(qml.from_qasm(facts["preparation"]), 4).conj() @ state) == pytest.approx(1)


@pytest.mark.parametrize(
    "extra", [lambda: qml.BitFlip(0.1, 0), lambda: qml.measure(0, postselect=0)]
)
def test_a_preparation_that_qasm_cannot_express_is_not_given_in_part(tmp_path, extra):
    circuit = make(lambda: (ghz(2), extra()), espovm.shadow, "default.mixed", 3, shots=50)
    assert reopened(circuit(), tmp_path).provenance["preparation"] is None


def test_estimates_tell_of_all_the_runs_behind_them():
    names = ["lightning.qubit", "default.qubit"]
    a, b = (collect(lambda: ghz(3), 3, device=name, seed=k) for k, name in enumerate(names))
    assert a.fidelity(GHZ).provenance == a.purity().provenance == a.provenance
    difference = a.fidelity(GHZ) - b.fidelity(GHZ)
    for both in (a + b, difference, pickle.loads(pickle.dumps(difference)), a.overlap(b)):
        assert both.provenance == a.provenance | {"device": names}


@pytest.mark.parametrize("shots", [None, 100])
def test_a_qnodes_estimates_and_gradient_have_provenance(shots):
    circuit = make(lambda x: qml.RY(x, 0), lambda: espovm.expval(qml.X(0)), wires=1, shots=shots)
    circuit(0.25)
    assert circuit.estimates.provenance["preparation"].endswith("ry(0.25) q[0];\n")
    if shots:
        facts = espovm.gradient(circuit)(torch.tensor(0.25, requires_grad=True)).provenance
        assert (facts["device"], facts["preparation"]) == ("lightning.qubit", None)


def test_a_model_does_not_keep_an_estimate_from_pickling():
    options = {"wires": 1, "shots": 100, "model": lambda x: qml.RY(x, 0)}
    circuit = make(lambda x: qml.RY(x, 0), lambda: espovm.fidelity([0.6, 0.8]), **options)
    circuit(0.25)
    assert pickle.loads(pickle.dumps(circuit.estimates)).provenance["options"]["model"] is True


def test_an_export_hands_on_its_question_and_its_noise(tmp_path):
    measure = partial(espovm.fidelity, GHZ, mitigate=NOISE)
    planned = espovm.plan(make(lambda: ghz(3), measure, wires=3, shots=600, shots_per_setting=30))()
    experiment = reopened(planned, tmp_path)
    counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1), cache=False)
    shadow = reopened(experiment.from_counts(counts, "left"), tmp_path)
    found = shadow.fidelity(shadow.tailored_to, mitigate=True)
    assert numbers(found) == numbers(shadow.fidelity(GHZ, mitigate=NOISE))
    facts = shadow.provenance
    assert facts["preparation"].endswith("cx q[1], q[2];\n")
    assert facts["date"] is facts["device"] is None


COPY = np.eye(2)[:, :, None] * np.eye(2)
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])[:, :, None]
TARGETS = {
    "vector": lambda: state_of(asymmetric, 4),
    "stabilizer": lambda: espovm.targets.stabilizer(["-XXII", "ZZII", "IIYZ", "-IIZX"]),
    "sparse": lambda: espovm.targets.sparse({"0010": 0.6, "1100": 0.8j}),
    "mps": lambda: espovm.targets.mps([np.eye(2)[None] * [0.6, 0.8j], COPY, COPY, TURN]),
    "subspace": lambda: espovm.targets.subspace([espovm.targets.ghz(4), espovm.targets.w(4)]),
}


@pytest.mark.parametrize("form", TARGETS)
def test_each_form_of_target_comes_back(tmp_path, form):
    target = TARGETS[form]()
    shadow = tailored({("a", 1): target}, None, asymmetric, 4, shots=500)()
    loaded = reopened(shadow, tmp_path)
    found = loaded.fidelity(loaded.tailored_to)["a", 1]
    assert numbers(found) == pytest.approx(numbers(shadow.fidelity(target)), abs=1e-12)


@given(st.integers(0, 2**32), st.permutations(["a", 7, "c"]))
def test_any_observable_comes_back_as_the_same_matrix(tmp_path_factory, seed, wires):
    rng = np.random.default_rng(seed)
    half, weights = rng.normal(size=(4, 4, 2)) @ [1, 1j], rng.normal(size=4)
    terms = [qml.Y("c") @ qml.X("a"), qml.I(7), qml.Hermitian(half + half.conj().T, [7, "a"])]
    observable = qml.dot(weights, [*terms, qml.Projector([1, 0], ["c", 7])])
    shadow = tailored([observable], None, lambda: None, wires, shots=200)()
    (found,) = reopened(shadow, tmp_path_factory.getbasetemp()).tailored_to
    assert np.allclose(*(qml.matrix(each, wire_order=wires) for each in (found, observable)))


def test_a_local_loss_comes_back(tmp_path):
    loss = espovm.targets.local(GHZ)
    loaded = reopened(tailored(loss, shots=600)(), tmp_path)
    assert numbers(loaded.expval(loaded.tailored_to)) == pytest.approx(numbers(loaded.expval(loss)))


def test_a_model_is_added_on_saving_and_a_sum_keeps_only_what_its_parts_share(tmp_path):
    circuit, other = tailored(GHZ, shots=300), espovm.MeasurementNoise(readout=0.1)
    a, b, c = (reopened(circuit(), tmp_path, mitigate=noise) for noise in (NOISE, NOISE, other))
    both = a + b
    found = both.fidelity(both.tailored_to, mitigate=True)
    assert numbers(found) == numbers(both.fidelity(GHZ, mitigate=NOISE))
    assert float(both.fidelity(GHZ)) == float(found.unmitigated)
    with pytest.raises(ValueError, match="no controls and no calibration"):
        (a + c).fidelity(GHZ, mitigate=True)
    with pytest.raises(ValueError, match="no controls and no calibration"):
        circuit().save(tmp_path / "file", mitigate=True)


def test_metadata_takes_dates_estimates_and_numpy_values(tmp_path):
    shadow = collect(lambda: ghz(3), 3, shots=200)
    estimate = shadow.fidelity(GHZ)
    low, high = estimate.interval()
    row = {"value": float(estimate), "stderr": float(estimate.stderr), "low": low, "high": high}
    pairs = {
        "day": (datetime.date(2025, 3, 1), "2025-03-01"),
        "time": (datetime.datetime(2025, 3, 1, tzinfo=datetime.UTC), "2025-03-01T00:00:00+00:00"),
        "stamps": (np.array(["2025-03-01"], "M8[ns]"), ["2025-03-01T00:00:00.000000000"]),
        "estimates": ({"ghz": [estimate]}, {"ghz": [row]}),
        "numbers": ((np.int8(3), np.True_, np.longdouble(0.5), np.eye(1)), [3, True, 0.5, [[1]]]),
        "complex": (np.complex64(2j), {"real": 0, "imag": 2}),
    }
    loaded = reopened(shadow, tmp_path, metadata={key: pair[0] for key, pair in pairs.items()})
    assert loaded.metadata == {key: pair[1] for key, pair in pairs.items()}


@pytest.mark.parametrize(
    "damage",
    [
        lambda header: header["provenance"][0].update(job_ids=[3]),
        lambda header: header["provenance"][0].pop("date"),
        lambda header: header["tailored_to"]["asked"][0]["parts"].pop(),
        lambda header: header["tailored_to"]["asked"][0].update(form="vector"),
        lambda header: header["tailored_to"].update(asked=[]),
        lambda header: header.update(noise=header["tailored_to"]),
        lambda header: header["noise"]["plain"].append(["two_qubit", 7]),
    ],
)
def test_a_damaged_record_is_refused_on_loading(tmp_path, damage):
    tailored(GHZ, NOISE, shots=100)().save(tmp_path / "whole")
    with zipfile.ZipFile(tmp_path / "whole") as source, zipfile.ZipFile(tmp_path / "s", "w") as out:
        first, *arrays = source.namelist()
        damage(header := json.loads(source.read(first)))
        out.writestr(first, json.dumps(header))
        for name in arrays:
            out.writestr(name, source.read(name))
    with pytest.raises(ValueError, match="corrupt"):
        espovm.load(tmp_path / "s")
