"""Do the intervals of estimates that share data hold, and are they no wider than needed?

Each row repeats one experiment. Its width is the median half-width of the 95% intervals, over 1.96
times the spread of the values between the repeats. The last column has the same for the widest of
the estimates that were combined.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from benchmarks.harness import Rows, print_table, qnode

REPEATS, SHOTS, WIRES = 1000, 10_000, 4


def prepare(tilt: float = 0.25) -> None:
    qml.RY(np.pi / 2 + tilt, 0)
    for wire in range(WIRES - 1):
        qml.CNOT([wire, wire + 1])
    for wire in range(WIRES):
        qml.RY(tilt * (1 + wire) / 2, wire)


STATE, TARGET = (qml.matrix(prepare, range(WIRES))(tilt)[:, 0] for tilt in (0.25, 0.0))
H = qml.sum(
    *(-1.0 * qml.Z(k) @ qml.Z(k + 1) for k in range(WIRES - 1)),
    *(-0.5 * qml.X(k) for k in range(WIRES)),
)
P = (qml.I(0) + qml.prod(*map(qml.X, range(WIRES)))) / 2
"""The projector on even parity, which commutes with H."""


class Question(NamedTuple):
    name: str
    items: list[Any]
    function: Callable[..., Any]


VARIANCE = Question("⟨H²⟩ − ⟨H⟩²", [qml.simplify(H @ H), H], lambda square, mean: square - mean**2)
RATIO = Question("⟨HP⟩/⟨P⟩", [qml.simplify(H @ P), P], lambda top, bottom: top / bottom)
MIXED = Question("E + 2F", [H, TARGET], lambda energy, fidelity: energy + 2 * fidelity)
ALL = [VARIANCE, RATIO, MIXED]


def exact(item: Any) -> float:
    if item is TARGET:
        return abs(np.vdot(TARGET, STATE)) ** 2
    return np.vdot(STATE, qml.matrix(item, range(WIRES)) @ STATE).real


def ask(source: Any, items: Sequence[Any]) -> list[Any]:
    """Ask a shadow for the items, or ``espovm`` for their measurements."""
    return [source.fidelity(item) if item is TARGET else source.expval(item) for item in items]


def width(results: Sequence[Any]) -> float:
    low, high = np.transpose([each.interval() for each in results])
    return np.median(high - low) / 2 / (1.96 * np.std(np.array(results, float), ddof=1))


def figures(results: Sequence[Any], truth: float) -> tuple[str, str]:
    """Return the coverage and the width of the estimates from repeats of one experiment."""
    covered = np.mean([low < truth < high for low, high in (each.interval() for each in results)])
    return f"{covered:.1%}", f"{width(results):.2f}"


def row(question: Question, data: str, repeats: Sequence[Sequence[Any]]) -> tuple[str, ...]:
    name, items, function = question
    found = figures([function(*each) for each in repeats], function(*map(exact, items)))
    return name, data, *found, f"{max(map(width, zip(*repeats, strict=True))):.2f}"


def calls(items: Sequence[Any], **options: Any) -> list[Any]:
    """Return the estimates of repeated calls of one QNode that measures the items."""
    circuit, repeats = qnode(prepare, partial(ask, espovm, items), WIRES, SHOTS, **options), []
    for _ in range(REPEATS):
        circuit()
        repeats.append(circuit.estimates)
    return repeats


def one_call() -> Rows:
    cases = [
        ("one call", {}, ALL),
        ("one call, as circuits", {"sampler": "circuits"}, [VARIANCE, RATIO]),
        ("one call, 100 shots a setting", {"shots_per_setting": 100}, [MIXED]),
        ("one call, 300 shots a setting", {"shots_per_setting": 300}, [MIXED]),
    ]
    for data, options, questions in cases:
        for question in questions:
            yield row(question, data, calls(question.items, **options))


def one_shadow() -> Rows:
    for each in (1, 25, 100):
        collect = qnode(prepare, espovm.shadow, WIRES, SHOTS, shots_per_setting=each)
        with warnings.catch_warnings(action="ignore", category=espovm.UnderSampledWarning):
            shadows = (collect() for _ in range(REPEATS))
            repeats = [[ask(shadow, question.items) for question in ALL] for shadow in shadows]
        for question, own in zip(ALL, zip(*repeats, strict=True), strict=True):
            yield row(question, f"one shadow of {collect().num_settings:,} settings", own)


def tailored_shadow() -> Rows:
    for question in ALL:
        measure = partial(espovm.shadow, tailor_to=question.items)
        collect = qnode(prepare, measure, WIRES, SHOTS)
        repeats = [ask(collect(), question.items) for _ in range(REPEATS)]
        yield row(question, "one tailored shadow", repeats)


def large_constant() -> Rows:
    """The errors of the two terms then nearly cancel, and so must their allowances."""
    shifted = H + 100 * qml.I(0)
    items = [qml.simplify(shifted @ shifted), shifted]
    question = VARIANCE._replace(name=f"{VARIANCE.name}, with 100 added to H", items=items)
    yield row(question, "one call", calls(items))
    collect = qnode(prepare, espovm.shadow, WIRES, SHOTS)
    yield row(question, "one shadow", [ask(collect(), items) for _ in range(REPEATS)])


def extrapolated(item: Any, fit: Callable[..., Any], shots: int | None) -> Any:
    """Return a QNode that folds a circuit with noisy gates, and extrapolates to no noise."""

    @qml.qnode(qml.device("default.mixed", wires=WIRES), shots=shots)
    def circuit() -> Any:
        prepare()
        return ask(espovm, [item])[0]

    folded = qml.noise.mitigate_with_zne(circuit, [1, 3, 5], qml.noise.fold_global, fit)
    return espovm.with_shadows(qml.noise.insert(folded, qml.DepolarizingChannel, 0.003), seed=1)


def zero_noise() -> Rows:
    """The truth is the extrapolation of the exact noisy values, so the fit's bias is left out."""
    for name, item, fit in [
        ("E at zero noise, by a parabola", H, qml.noise.richardson_extrapolate),
        ("F at zero noise, by an exponential", TARGET, qml.noise.exponential_extrapolate),
    ]:
        circuit, results = extrapolated(item, fit, SHOTS), []
        for _ in range(REPEATS):
            circuit()
            results.append(circuit.estimates)
        yield name, "one call", *figures(results, float(extrapolated(item, fit, None)())), ""


PARTS = [one_call, one_shadow, tailored_shadow, large_constant, zero_noise]

if __name__ == "__main__":
    columns = ["function", "from", "coverage", "width", "widest operand"]
    print_table("python -m benchmarks.covariance", columns, PARTS)
