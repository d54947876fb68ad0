"""The result of a diagnosis, and its table."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Wires
from pl_espovm._core.display import html_table
from pl_espovm._core.errors import clipped
from pl_espovm._results.estimate import Estimate, EstimateArray
from pl_espovm._schemes.plan import Record
from pl_espovm._workflows.diagnosis.picture import draw_wires
from pl_espovm._workflows.diagnosis.survey import Measured, Survey
from pl_espovm._workflows.diagnosis.survey_data import estimate_of

_FALSE_ALARMS = 0.05
_LEAST_TURN, _LEAST_CHANCE = 0.01, 0.001
"""Less than this is no fault, however exactly it is known. The fit leaves out terms so small."""
_SHADED = 2
"""The plot shades what lies so many standard errors from 0."""
_MOST_ROWS, _MOST_SETS, _LONGEST_LABEL = 10, 3, 24
_COLUMNS = ["wire", "turn about X", "about Y", "about Z", "incoherent"]


class _Entry(NamedTuple):
    """One number that is tested for a fault: a turn about ``axis``, or with 3 a chance."""

    qubits: tuple[int, ...]
    axis: int
    estimate: Estimate

    @property
    def cost(self) -> float:
        """About how much fidelity it takes."""
        value = float(self.estimate)
        return value if self.axis == 3 else float(np.sin(value / 2) ** 2)

    def is_fault(self, confidence: float) -> bool:
        value, (low, high) = float(self.estimate), self.estimate.interval(confidence)
        if self.axis == 3:
            return low > 0 and value > _LEAST_CHANCE
        return (low > 0 or high < 0) and abs(value) > _LEAST_TURN


class Diagnosis:
    """Why a fidelity is low, as errors on single wires at the end of the preparation.

    Every number is an :class:`Estimate`, and knows its covariance with the others. One that the
    data cannot give is NaN. It prints as a table of the wires that are at fault.

    Attributes:
        fidelity: the fidelity to the target.
        rotations: for each wire, the angles about X, Y and Z by which it is turned. Rotating by
            their negatives undoes them. Of turns that are ``alike``, the first has them all. A turn
            that leaves the target as it is, or is counted with another, is exactly 0.
        incoherent: for each wire, the chance of a random error there that harms the target. Errors
            that are ``alike`` stand apart, under the tuple of their wires.
        recoverable: the fidelity that undoing the turns would give.
        faults: the wires, and tuples of wires, with an error beyond doubt, the costliest first. If
            there is no error, the chance that it lists any is at most 5%.
        alike: sets of errors that the target cannot tell apart, each as ``(wire, "X")`` and so on.
        population: for a GHZ target, the chance of all 0 or all 1. For others it is ``None``, as
            the next two are.
        coherence: twice the size of the entry of ρ between those two strings.
        phase: the phase of all 1 against all 0, less the target's.
        shots: all that it spent, with any controls.
    """

    def __init__(
        self,
        survey: Survey,
        wires: Wires,
        couplings: Sequence[tuple[int, int]],
        data: Sequence[Measured],
        record: Record | None = None,
        noise: MeasurementNoise | None = None,
    ) -> None:
        """The ``data`` is mitigated, and then comes again without mitigation if that differs."""
        found = [survey.solve(each) for each in data]

        def estimate(*own: Measured) -> Estimate:
            result = estimate_of(own[0], record, noise)
            result._plain = estimate_of(own[1], record, None) if own[1:] else None
            return result

        def estimates(*own: Any) -> list[Estimate]:
            return [estimate(*(each[k] for each in own)) for k in range(len(own[0].values))]

        self._wires, self._couplings, self._num_faint = wires, couplings, survey.num_faint
        self._unmitigated = record is not None and noise is None
        self.shots = 0 if record is None else record.spent_shots
        self.fidelity = estimate(*(each[0] for each in data))
        self.recoverable = estimate(*(each.recoverable for each in found))
        ghz: Sequence[Estimate | None] = [None] * 3
        if found[0].ghz is not None:
            ghz = estimates(*(each.ghz for each in found))
        self.population, self.coherence, self.phase = ghz
        turns: Any = np.fromiter(estimates(*(each.turns for each in found)), object).reshape(-1, 3)
        self.rotations = dict(zip(wires, map(EstimateArray, turns), strict=True))
        chances = estimates(*(each.incoherent for each in found))
        self.incoherent = dict(zip(map(self._key, survey.places), chances, strict=True))
        self.alike = [tuple((wires[q], "XYZ"[axis]) for q, axis in own) for own in survey.alike]
        shared = {own[0]: tuple(dict.fromkeys(q for q, _ in own)) for own in survey.alike}
        entries = [
            _Entry(shared.get((q, a), (q,)), a, turns[q, a]) for q, a in np.ndindex(len(wires), 3)
        ]
        entries += map(_Entry, survey.places, [3] * len(chances), chances)
        self._entries = [each for each in entries if float(each.estimate) or each.estimate.stderr]
        confidence = 1 - _FALSE_ALARMS / max(len(self._entries), 1)
        self._faulty = [entry for entry in self._entries if entry.is_fault(confidence)]
        self._costs = dict.fromkeys((entry.qubits for entry in self._faulty), 0.0)
        for entry in self._faulty:
            self._costs[entry.qubits] += entry.cost
        self._costs = dict(sorted(self._costs.items(), key=lambda item: -item[1]))
        self.faults = list(map(self._key, self._costs))

    def _key(self, qubits: tuple[int, ...]) -> Hashable:
        return self._wires[qubits[0]] if len(qubits) == 1 else tuple(self._wires[q] for q in qubits)

    def _name(self, qubits: tuple[int, ...]) -> str:
        return _few([_label(self._wires[qubit]) for qubit in qubits], "or")

    def __repr__(self) -> str:
        head = [f"{name:<13}{value}" for name, value in self._totals()]
        rows = [_COLUMNS, *self._rows()] if self.faults else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if (more := len(self.faults) - _MOST_ROWS) > 0:
            table.append(f"and {more} more, which cost less")
        return "\n".join([*head, "", *table, *self._notes()])

    def _repr_html_(self) -> str:
        title = "Diagnosis: " + ", ".join(map(" ".join, self._totals()))
        head = _COLUMNS if self.faults else ()
        return html_table(title, self._rows(), head, len(self.faults), self._notes())

    def _totals(self) -> list[tuple[str, str]]:
        names = "fidelity", "recoverable", "population", "coherence", "phase"
        values = {name: getattr(self, name) for name in names}
        return [(name, _shown(value)) for name, value in values.items() if value is not None]

    def _rows(self) -> list[list[str]]:
        """Return a row for each of the costliest faults."""
        cells = {entry[:2]: _shown(entry.estimate) for entry in self._entries}
        cells |= {entry[:2]: f"{_shown(entry.estimate)} *" for entry in self._faulty}
        return [
            [self._name(qubits), *(cells.get((qubits, axis), "") for axis in range(4))]
            for qubits in list(self._costs)[:_MOST_ROWS]
        ]

    def _notes(self) -> Iterator[str]:
        errors = [
            [float(e.estimate.stderr) for e in self._entries if (e.axis < 3) == k] for k in (1, 0)
        ]
        looked = f"at 95% for all {len(self._wires)} wires together"
        if any(np.isnan(float(entry.estimate)) for entry in self._entries):
            yield "The state is too far from the target to find the errors of its wires."
        elif self.faults:
            yield f"* a fault, {looked}" if self.shots else "* a fault"
        elif self.shots:
            turn, chance = map(np.median, errors)
            yield f"No wire is at fault, {looked}."
            yield f"A turn is known to about ±{turn:.2g}, and an incoherent error to ±{chance:.2g}."
        else:
            yield "No wire is at fault."
        if self.alike:
            sets = [_few([f"{a}({_label(w)})" for w, a in own], "and") for own in self.alike]
            more = f"; {len(sets) - _MOST_SETS} more sets" if sets[_MOST_SETS:] else ""
            yield f"Reported as one, since they act alike: {'; '.join(sets[:_MOST_SETS])}{more}."
        if self._num_faint:
            yield f"Left out, as they hardly move the target: {self._num_faint} of the turns."
        if self._unmitigated and any(entry.axis == 3 for entry in self._faulty):
            yield "Without mitigate=, the errors of the measurement count as incoherent too."

    def plot(self, ax: Any = None) -> Any:
        """Draw the wires on their couplings, on Matplotlib axes, and return the axes.

        The couplings are those of ``layout=``, or else the pairs that the preparation's gates join.
        Each wire shows its turn and its incoherent error, and a fault has a ring.
        """
        costs = np.zeros((len(self._wires), 2))
        for entry in self._entries:
            if abs(float(entry.estimate)) > _SHADED * entry.estimate.stderr:
                share = max(entry.cost, 0) / len(entry.qubits)
                costs[list(entry.qubits), int(entry.axis == 3)] += share
        title = f"fidelity {_shown(self.fidelity)}, recoverable {_shown(self.recoverable)}"
        labels = list(map(_label, self._wires))
        return draw_wires(ax, labels, self._couplings, costs, list(self._costs), title)


def _label(wire: Hashable) -> str:
    text = clipped(wire, _LONGEST_LABEL)
    return text if text.isprintable() else repr(text)


def _few(names: Sequence[str], joint: str) -> str:
    *first, last = [*names[:2], "…", names[-1]] if len(names) > 3 else names
    return f"{', '.join(first)} {joint} {last}" if first else last


def _shown(estimate: Estimate) -> str:
    if np.isnan(value := float(estimate)):
        return "not known"
    return str(estimate) if estimate.stderr else f"{value:z.4f}"
