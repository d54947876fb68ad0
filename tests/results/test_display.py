"""What a notebook shows of each result."""

from xml.etree import ElementTree

import numpy as np
import pennylane as qml
import pytest
import torch
from IPython.core.formatters import DisplayFormatter

import pl_espovm as espovm

WIRES = ["<img src=x>", "$a&b$"]
TARGET = espovm.targets.ghz(2)
DEVICE = qml.device("default.qubit", wires=WIRES, seed=1)


def qnode(measure):
    @espovm.with_shadows(seed=1)
    @qml.qnode(DEVICE, shots=2000)
    def circuit(angle):
        qml.RY(angle, WIRES[0])
        qml.CNOT(WIRES)
        return measure()

    return circuit


def shown(result):
    """Return the cells of the table that IPython gets, which must hold none of the user's tags."""
    page = ElementTree.fromstring(DisplayFormatter().format(result)[0]["text/html"])
    assert {each.tag for each in page.iter()} <= {"div", "b", "table", "tr", "th", "td", "span"}
    assert all(each.text == "$" or "$" not in (each.text or "") for each in page.iter())
    return [["".join(cell.itertext()) for cell in row] for row in page.iter("tr") if len(row)]


def test_an_estimate_shows_its_interval():
    estimate = qnode(espovm.shadow)(1.0).fidelity(TARGET)
    low, high = estimate.interval()
    assert shown(estimate)[1] == [str(estimate), f"{low:.3f} to {high:.3f}"]


def test_a_long_array_shows_its_first_entries():
    estimates = qnode(espovm.shadow)(1.0).fidelity(TARGET) * np.arange(1, 101).reshape(2, 50)
    rows = shown(estimates)
    assert rows[3][:2] == ["[0, 2]", str(estimates[0, 2])]
    assert rows[-1] == ["and 76 more"]


def test_a_shadow_shows_labels_and_metadata_as_text(tmp_path):
    qnode(espovm.shadow)(1.0).save(tmp_path / "shadow", metadata={"<i>": "</table>"})
    rows = dict(shown(espovm.load(tmp_path / "shadow")))
    assert rows["wires"] == str(WIRES)[1:-1]
    assert (rows["shots"], rows["device"], rows["<i>"]) == ("2,000", "default.qubit", "'</table>'")


@pytest.mark.parametrize("as_called", [False, True])
def test_a_plan_shows_what_it_prints(as_called):
    circuit = qnode(lambda: espovm.expval(qml.X(WIRES[0]) + qml.Z(WIRES[1])))
    plan = espovm.plan(circuit, as_called=as_called)(torch.tensor(1.0, requires_grad=True))
    assert [" ".join(row).split() for row in shown(plan)] == [
        line.split() for line in str(plan).splitlines()[1:]
    ]


@pytest.mark.slow
def test_a_calibration_shows_each_wire():
    names = [row[0] for row in shown(espovm.calibrate(DEVICE, shots=4000, seed=1))]
    assert {f"readout {wire!r}" for wire in WIRES} < set(names)


@pytest.mark.parametrize("angle", [np.pi / 2, 1.0])
def test_a_diagnosis_shows_what_it_prints(angle):
    found = espovm.diagnose(qnode(lambda: espovm.fidelity(TARGET)))(angle)
    totals, rest = str(found).split("\n\n")
    lines, rows = rest.splitlines(), shown(found)
    assert len(rows) == (2 if angle == 1 else 0)
    assert [" ".join(row).split() for row in rows] == [line.split() for line in lines[: len(rows)]]
    text = "".join(ElementTree.fromstring(found._repr_html_()).itertext())
    assert all(" ".join(line.split()) in text for line in totals.splitlines() + lines[len(rows) :])


def test_a_training_ends_with_its_estimate():
    result = espovm.train(qnode(lambda: espovm.fidelity(TARGET)), shots=8000)(1.0)
    rows = shown(result)
    assert len(rows) == 1 + result.jobs
    assert rows[-1] == [str(result.jobs), "8,000", str(result.estimate)]
