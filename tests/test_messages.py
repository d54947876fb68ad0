"""However large a wrong argument is, its message stays a few lines long."""

import inspect
import warnings

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import ghz, make

MOST_CHARACTERS = 500
GHZ = espovm.targets.ghz(3)
LARGE = {
    "hamiltonian": qml.dot(np.ones(150), [qml.X(k) @ qml.Z(k + 1) for k in range(150)]),
    "text": "no\n" * 2000,
    "labels": [f"wire {k}" for k in range(300)],
    "mapping": {f"name {k}" * 100: f"value {k}" * 100 for k in range(30)},
    "array": np.linspace(2, 3, 899).reshape(29, 31),
}


def qnode(measure=espovm.shadow, **options):
    return make(lambda: ghz(3), measure, **{"wires": 3, "shots": 400, **options})


def measured(measurement):
    """Return a function with the measurement's arguments, which runs it in a QNode."""

    def run(**arguments):
        return qnode(lambda: measurement(**arguments))()

    run.__signature__, run.__qualname__ = inspect.signature(measurement), measurement.__name__
    return run


@pytest.fixture(scope="module")
def calls():
    """Public functions and methods, each with a right value for every argument that needs one."""
    shadow, experiment = qnode()(), espovm.plan(qnode())()
    monitor = espovm.Monitor(qnode(), {"ghz": GHZ})
    right = {
        "target": GHZ,
        "targets": {"ghz": GHZ},
        "observable": qml.Z(0),
        "collect": qnode(),
        "qnode": qml.QNode(espovm.shadow, qml.device("default.qubit", wires=3), shots=400),
        "device": qml.device("default.qubit", wires=2),
        "counts": [{"000": 1}] * len(experiment.shots),
        "first_wire": "left",
        "name": "ghz",
        "threshold": 0.5,
        "error": 0.1,
        "path": "file",
    }
    measurements = espovm.shadow, espovm.fidelity, espovm.expval
    functions = [getattr(espovm, name) for name in espovm.__all__]
    functions = [measured(f) if f in measurements else f for f in functions if callable(f)]
    functions = [
        f
        for f in functions
        if f in (espovm.Monitor, espovm.MeasurementNoise) or not inspect.isclass(f)
    ]
    functions += [getattr(espovm.targets, name) for name in espovm.targets.__all__]
    for thing in (shadow, experiment, monitor, shadow.fidelity(GHZ)):
        methods = inspect.getmembers(type(thing), inspect.isfunction)
        functions += [
            getattr(thing, name) for name, _ in methods if name[0] != "_" and name != "plot"
        ]
    return functions, right


def messages(function, arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            function(**arguments)
        except OSError:
            pass  # Python words these itself, and quotes the path whole.
        except Exception as error:
            yield str(error)
    yield from (str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LARGE)
def test_no_argument_is_printed_whole(calls, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (functions, right), seen, long = calls, 0, {}
    for function in functions:
        parameters = inspect.signature(function).parameters.values()
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        needed = {p.name: right.get(p.name, 2) for p in named if p.default is p.empty}
        for parameter in named:
            for message in messages(function, needed | {parameter.name: LARGE[kind]}):
                seen += 1
                if len(message) > MOST_CHARACTERS or message.count("\n") > 3:
                    long[f"{function.__qualname__}({parameter.name}=)"] = message[:150]
    assert not long, "\n".join(f"{call}: {text!r}" for call, text in long.items())
    assert seen > 50


@pytest.mark.parametrize(
    "call", [lambda q: espovm.plan(q)(), lambda q: espovm.Monitor(q, {"ghz": GHZ}).step()]
)
def test_a_measurement_of_a_hamiltonian_is_not_printed_whole(call):
    with pytest.raises((TypeError, ValueError), match="espovm") as caught:
        call(qnode(lambda: qml.expval(LARGE["hamiltonian"]), wires=None, device="default.qubit"))
    assert len(str(caught.value)) < MOST_CHARACTERS
