"""What the library relies on in PennyLane beyond its documented functions."""

import copy
import re
from pathlib import Path

import pennylane as qml

import pl_espovm as espovm


def test_pennylane_tells_its_debugger_when_a_qnode_is_recorded():
    seen = []

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        seen.append(qml.debugging.PLDB.has_active_dev())
        return qml.state()

    qml.draw(circuit)()
    circuit()
    assert seen == [False, True], "measurements.py can no longer name a missing decorator"


def test_pennylane_uses_the_hooks_of_a_measurement():
    message = "PennyLane has changed the hooks that measurements.py defines"
    measurement = espovm.shadow([0])
    assert qml.pytrees.unflatten(*qml.pytrees.flatten(measurement)).wires.tolist() == [0], message
    circuit = espovm.with_shadows(qml.QNode(espovm.shadow, qml.device("default.qubit"), shots=9))
    assert "shadow" in str(qml.specs(circuit)().resources.measurements), message


def test_no_other_private_name_of_pennylane_is_used():
    classes = (qml.QNode(qml.state, qml.device("default.qubit")), qml.device("default.qubit"))
    things = (*classes, qml.X(0), qml.state(), qml.tape.QuantumScript(), qml.CompilePipeline())
    private = {name for thing in things for name in dir(thing) if re.match("_[a-z]", name)}
    for path in (Path(espovm.__file__).parent / "_pennylane").glob("*.py"):
        source = path.read_text()
        allowed = {"_shortname"} if path.name == "measurements.py" else set()
        assert set(re.findall(r"\.(_\w+)(?! import|\.\w+ import)\b", source)) & private <= allowed
        assert not re.search(r"__class__|_getframe|from pennylane", source), path


def test_a_copy_keeps_all_that_a_qnode_is_made_with():
    options = {"interface": "torch", "diff_method": "spsa", "max_diff": 2, "cachesize": 7}
    plain = qml.QNode(espovm.shadow, qml.device("default.qubit"), shots=9, **options)
    plain = qml.transforms.cancel_inverses(plain)
    copied = copy.copy(espovm.with_shadows(plain))
    for name in vars(plain).keys() - {"device"}:
        if not name.startswith("_"):
            assert getattr(copied, name) == getattr(plain, name), name
    assert (copied.shots, copied.interface) == (plain.shots, "torch")
    assert copied.compile_pipeline == plain.compile_pipeline
