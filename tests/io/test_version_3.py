"""The samples of format 3. Twirls and the order of a job are not stored, so only these pin them."""

import shutil
from functools import partial
from pathlib import Path

import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.backends.killed_run import circuit
from tests.devices import Fragile
from tests.qnodes import assert_close, asymmetric, state_of

SAMPLES = Path(__file__).parents[1] / "samples"
TRUTH = 0.957
"""The fidelity of the GHZ state on the qubits 7, 8 and 9 of the made-up IQM chip."""


def controlled(device, folder):
    measure = partial(espovm.shadow, mitigate=True)
    return circuit(device, folder, measure, seed=1, shots_per_setting=40, layout="line")


def test_the_shadow_opens_with_its_controls_and_its_provenance():
    shadow = espovm.load(SAMPLES / "shadow_v3.espovm")
    found = shadow.fidelity(shadow.tailored_to, mitigate=True)["ghz"]
    assert_close(found, TRUTH)
    assert float(found.unmitigated) == pytest.approx(shadow.metadata["unmitigated"]["value"])
    assert found > found.unmitigated + 0.05
    facts = found.provenance
    assert (facts["chip"], facts["qubits"], len(facts["job_ids"])) == ("iqm", [7, 8, 9], 1)
    assert facts["preparation"].endswith("h q[0];\ncx q[0], q[1];\ncx q[1], q[2];\n")


def test_the_calibration_opens_and_undoes_that_chips_noise():
    shadow, noise = (espovm.load(SAMPLES / f"{k}_v3.espovm") for k in ("shadow", "calibration"))
    found = shadow.fidelity(espovm.targets.ghz(3), mitigate=noise)
    assert_close(found, TRUTH)
    assert found > found.unmitigated + 0.05


def test_the_post_selected_experiment_opens_with_the_circuits_that_gave_its_counts():
    experiment = espovm.load(SAMPLES / "experiment_v3.espovm")
    rerun = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=2), cache=False)
    for counts in (SAMPLES / "counts_v3.json", rerun):
        shadow = experiment.from_counts(counts, "left")
        assert abs(shadow.pass_rate - 0.75) < 5 * (0.75 * 0.25 / 1800) ** 0.5
        assert_close(shadow.fidelity(shadow.tailored_to, mitigate=True), 1)


@pytest.mark.slow
def test_the_checkpoint_of_a_job_with_controls_is_resumed(tmp_path):
    folder, whole = shutil.copytree(SAMPLES / "checkpoint_v3", tmp_path / "run"), Fragile()
    controlled(whole, None)(0.7)
    for missing in (whole.ran - 25, 0):
        device = Fragile()
        shadow = controlled(device, folder)(0.7)
        assert_close(shadow.fidelity(state_of(asymmetric, 4), mitigate=True), 1, most=0.15)
        assert device.ran == missing
