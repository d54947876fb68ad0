import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pl_espovm as espovm
from tests.qnodes import assert_close, asymmetric, collect, ghz, state_of

SAMPLES = Path(__file__).parents[1] / "samples"
SHADOW = SAMPLES / "shadow_v1.espovm"
LABELS = ("a", 1, ("row", 2), "=x\n")


@pytest.mark.parametrize(
    "options",
    [{}, {"ensemble": "clifford"}, {"block_size": 3}, {"layout": "line", "shots_per_setting": 7}],
)
def test_a_shadow_comes_back_whole(tmp_path, options):
    target, noise = state_of(asymmetric, 4), espovm.MeasurementNoise(0.01)
    shadow = collect(lambda: [qml.Hadamard(["a"]), qml.CNOT(["a", 1])], list(LABELS), **options)
    shadow.save(tmp_path / "s", metadata={"angle": np.float32(0.5), "note": "é"})
    loaded = espovm.load(tmp_path / "s")
    assert (loaded.wires, loaded.metadata) == (LABELS, {"angle": 0.5, "note": "é"})
    before, after = (s.fidelity(target, mitigate=noise) for s in (shadow, loaded))
    assert (float(before), before.interval()) == (float(after), after.interval())
    with pytest.raises(ValueError, match="twice"):
        shadow + loaded


def test_snapshots_of_fifty_qubits_take_under_500_bytes(tmp_path):
    collect(lambda: ghz(50), 50, device="default.clifford", shots=1000).save(tmp_path / "s")
    assert (tmp_path / "s").stat().st_size < 200 * 1000


def test_the_version_1_shadow_opens():
    shadow = espovm.load(SHADOW)
    assert (shadow.wires, shadow.num_shots, shadow.layout) == (("a", 1, "c", 3), 2000, "line")
    assert shadow.metadata == {"angle": 0.7}
    noise = espovm.MeasurementNoise(0.05)
    assert_close(shadow.fidelity(state_of(asymmetric, 4), mitigate=noise), 1)


def test_the_version_1_experiment_opens_with_the_circuits_that_gave_its_counts():
    experiment = espovm.load(SAMPLES / "experiment_v1.espovm")
    assert experiment.metadata == {"angle": 0.7}
    rerun = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1))
    for counts in (SAMPLES / "counts_v1.json", rerun):
        assert_close(experiment.from_counts(counts, "left").fidelity(state_of(asymmetric, 4)), 1)


def test_the_version_1_calibration_opens():
    calibration = espovm.load(SAMPLES / "calibration_v1.espovm")
    assert calibration.wires == ("a", 1)
    assert calibration.readout["a"][0] == pytest.approx(
        0.05, abs=5 * calibration.readout_stderr["a"][0]
    )


def rewritten(path, change):
    with zipfile.ZipFile(SHADOW) as source, zipfile.ZipFile(path, "w") as goal:
        for name in source.namelist():
            goal.writestr(name, change(name, source.read(name)))
    return path


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"version": 4}, "version 4.*Upgrade"),
        ({"wires": list(range(5000))}, "5,000 wires"),
        ({"wires": [0, 1]}, "corrupt"),
        ({"ensemble": "real"}, "not of its ensemble"),
        ({"kind": "checkpoint"}, "checkpoint="),
    ],
)
def test_a_wrong_header_is_named(tmp_path, header, message):
    def change(name, data):
        return json.dumps(json.loads(data) | header) if name.endswith("json") else data

    with pytest.raises(ValueError, match=message):
        espovm.load(rewritten(tmp_path / "s", change))


def test_an_absurd_size_is_refused_before_allocating(tmp_path):
    def change(name, data):
        return data.replace(b"(1800, 1), }" + b" " * 9, b"(1800000000000, 1), }")

    with pytest.raises(ValueError, match="declares the shape"):
        espovm.load(rewritten(tmp_path / "s", change))


@pytest.mark.parametrize(
    "data", [b"", b"{}", b"\x80\x04pickle" * 20, b"PK\x03\x04" + b"other" * 20]
)
def test_a_foreign_file_is_named(tmp_path, data):
    (tmp_path / "s").write_bytes(data)
    with pytest.raises(ValueError, match="not a pl_espovm file"):
        espovm.load(tmp_path / "s")


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_cut_or_changed_byte_never_changes_a_result(tmp_path_factory, where, flip):
    data, path = bytearray(SHADOW.read_bytes()), tmp_path_factory.mktemp("damage") / "s"
    position = int(where * len(data))
    data[position] ^= flip
    path.write_bytes(data if flip else data[:position])
    try:
        loaded = espovm.load(path)
    except ValueError:
        return
    assert (loaded.density_matrix() == espovm.load(SHADOW).density_matrix()).all()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (tmp_path / "s").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        espovm.load(SHADOW).save(tmp_path / "s")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_any_bit_flipped_in_an_arrays_header_gives_the_usual_message(tmp_path):
    data = SHADOW.read_bytes()
    start = data.index(b"\x93NUMPY", data.index(b"outcomes.npy"))
    for bit in range(8 * start, 8 * (start + 128)):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        (tmp_path / "s").write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or corrupt"):
            espovm.load(tmp_path / "s")


def test_a_garbled_header_with_a_right_checksum_gives_the_usual_message(tmp_path):
    with pytest.raises(ValueError, match="truncated or corrupt"):
        espovm.load(rewritten(tmp_path / "s", lambda _, data: data.replace(b"), }", b"(, }")))
