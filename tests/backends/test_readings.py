"""What a device gives back is checked before any of it is scored or kept."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import assert_close, ghz, make


class Faulty(qml.devices.DefaultQubit):
    """Passes the list of its results through ``spoil``."""

    def __init__(self, spoil=list):
        super().__init__(wires=2, seed=1)
        self.spoil, self.batches = spoil, []

    def execute(self, circuits, execution_config=None):
        self.batches.append(len(circuits))
        return tuple(self.spoil(list(super().execute(circuits, execution_config))))


def each(counts):
    return lambda results: [counts] * len(results)


def certify(device, **options):
    target = espovm.targets.ghz(2)
    options = {"shots": 2000, "shots_per_setting": 50, **options}
    return make(lambda: ghz(2), lambda: espovm.fidelity(target), device, **options)


FAULTS = [
    (each({}), "no shots for any"),
    (each({"00": 0}), "no shots for any"),
    (each(None), "None in place of counts"),
    (each(np.zeros(4)), "in place of counts"),
    (each({"0": 50}), "outcome '0' for 2 wires"),
    (each({"000": 25, "0": 25}), "outcome '000'"),
    (each({"02": 50}), "outcome '02'"),
    (each({3: 50}), "outcome 3"),
    (each({"00": 0.5, "11": 0.5}), "count 0.5"),
    (each({"00": 51, "11": -1}), "count -1"),
    (each({"00": np.nan}), "count nan"),
    (lambda results: results[1:], "results for"),
    (lambda results: [*results, results[0]], "results for"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("spoil", "message"), FAULTS)
def test_a_bad_result_is_refused_and_not_kept(tmp_path, spoil, message):
    device = Faulty(spoil)
    with pytest.raises(ValueError, match=message):
        certify(device, checkpoint=tmp_path)()
    assert (len(device.batches), list(tmp_path.glob("*/job-*"))) == (1, [])
    device.spoil = list
    mended = certify(device, checkpoint=tmp_path)
    mended()
    assert_close(mended.estimates, 1)


@pytest.mark.parametrize(("spoil", "message"), FAULTS)
def test_calibrate_and_shadow_tapes_refuse_it_too(spoil, message):
    with pytest.raises(ValueError, match=message):
        espovm.calibrate(Faulty(spoil), shots=400, circuits=20)
    tape = qml.tape.QuantumScript([], [espovm.shadow([0, 1])], shots=8)
    tapes, process = espovm.shadow_tapes(tape, seed=1)
    with pytest.raises(ValueError, match=message):
        process(Faulty(spoil).execute(tapes))


def test_a_circuit_that_comes_back_empty_is_sent_again():
    device = Faulty(lambda results: [{}, *results[1:]] if len(device.batches) == 1 else results)
    shadow = make(lambda: ghz(2), espovm.shadow, device, shots=2000, shots_per_setting=50)()
    assert_close(shadow.fidelity(espovm.targets.ghz(2)), 1)
    assert (device.batches[1:], shadow.num_shots) == ([1, 1], 2000)


@pytest.mark.parametrize(("scale", "word"), [(0.5, "fewer"), (2, "more")])
def test_other_shots_than_asked_warn_and_are_counted(scale, word):
    def spoil(results):
        return [{"00": int(scale * sum(counts.values()))} for counts in results]

    with pytest.warns(UserWarning, match=f"{word} shots than asked: {int(scale * 400)} in all"):
        shadow = make(lambda: None, espovm.shadow, Faulty(spoil), shots=400, shots_per_setting=20)()
    assert shadow.num_shots == scale * 400


def test_the_tracker_sees_the_shots_of_a_fast_path():
    circuit = make(qml.RX, lambda: espovm.fidelity([1, 0]), wires=1, shots=(300, 500))
    with qml.Tracker(circuit.device) as tracker:
        qml.jacobian(lambda x: circuit(x, 0)[0])(qml.numpy.array(0.3))
    assert tracker.totals["shots"] == 3 * 800
