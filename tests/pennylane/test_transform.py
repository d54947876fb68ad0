import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.qnodes import assert_close, asymmetric, state_of

TARGET = state_of(asymmetric, 4)


def circuit(angle=0.7):
    asymmetric(angle)
    return espovm.shadow(), qml.expval(qml.Z(0)), espovm.fidelity(TARGET)


def test_standard_tapes_go_out_and_results_come_back_in_order():
    tape = qml.tape.make_qscript(circuit, shots=(1000, 2000))()
    tapes, process = espovm.shadow_tapes(tape, seed=0, layout="line", shots_per_setting=20)
    assert {type(m).__name__ for t in tapes for m in t.measurements} == {
        "CountsMP",
        "ExpectationMP",
    }
    results = process(qml.execute(tapes, qml.device("lightning.qubit", seed=1), cache=False))
    for (shadow, z, fidelity), shots in zip(results, (1000, 2000), strict=True):
        assert shadow.num_shots == shots
        assert z == pytest.approx(0.7648, abs=5 * 0.65 / shots**0.5)
        assert float(shadow.fidelity(TARGET)) == fidelity
        assert_close(shadow.fidelity(TARGET), 1)


def test_on_a_qnode_each_call_draws_new_settings_on_the_devices_wires():
    device = qml.device("lightning.qubit", wires=[3, 2, 1, 0])
    collect = espovm.shadow_tapes(qml.QNode(espovm.shadow, device, shots=50, cache=True), seed=0)
    assert (collect() + collect()).wires == (3, 2, 1, 0)


@pytest.mark.parametrize(
    ("angle", "shots", "message"),
    [
        (0.7, None, "no shots"),
        ([0.1, 0.2], 100, "broadcast"),
        (torch.tensor(0.7, requires_grad=True), 100, "Use with_shadows"),
    ],
)
def test_what_it_cannot_do_is_refused(angle, shots, message):
    with pytest.raises(ValueError, match=message):
        espovm.shadow_tapes(qml.tape.make_qscript(circuit, shots=shots)(angle))
