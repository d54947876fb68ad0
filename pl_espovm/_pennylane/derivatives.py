"""One round of an optimiser: a loss's slopes and curvatures, from one trip to the device.

A result is a sum of R frequencies in a gate's angle. The 2R shifts of its rule and the centre fix
that sum, so they give the second derivative too.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._core.progress import watched
from pl_espovm._estimation.estimator import Scorers
from pl_espovm._estimation.shift_errors import Shift
from pl_espovm._inputs.parameters import detached
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._pennylane.device import runnable
from pl_espovm._pennylane.evaluation import estimate_of
from pl_espovm._pennylane.gradients import check_shifts, shift_rule
from pl_espovm._pennylane.shifts import (
    Shifts,
    in_whole_circuits,
    least_shots,
    only_shadow_measurements,
    shifts_of,
)
from pl_espovm._results.estimate import Estimate
from pl_espovm._runs.collect import collect
from pl_espovm._runs.design import for_shifts
from pl_espovm._runs.group import Group
from pl_espovm._runs.memory import Memory


class Derivatives(NamedTuple):
    """What a round shows of a loss. Each array has an entry for each trainable parameter.

    A derivative that was not measured is 0 with an infinite variance. One that is known to be 0,
    as the gate reaches no measurement, has no variance. The variances are what the shots show, with
    no allowance for rare outcomes or for the error of a fitted noise model.
    """

    estimates: dict[int, Estimate]
    """Each measurement at the unshifted point, by its place on the tape."""
    slopes: FloatArray
    slope_variances: FloatArray
    curvatures: FloatArray
    curvature_variances: FloatArray
    shots: IntArray
    """The copies that each slope rests on."""
    spent: int
    """All shots, with those of any controls."""


class _Curvature(NamedTuple):
    """The second derivatives, as ``shifts`` times the shifts' values plus ``centre`` times its."""

    shifts: FloatArray
    centre: FloatArray
    known: Any


@unrecorded()
def measure_derivatives(
    tape: Any, weights: Mapping[int, float], memory: Memory, budget: int, priorities: FloatArray
) -> Derivatives:
    """Measure the loss Σ weights[place]·measurement[place] at a bound tape and at its shifts.

    A parameter's shots are about in proportion to its priority, and it gets none if that is 0. The
    caller opens the attempt, so that it can span many rounds.
    """
    tape = _plain(tape)
    shifted, process = shift_rule(tape, None, {})
    shifts, wanted = shifts_of(tape, shifted, process), np.asarray(priorities) > 0
    curvature = _curvature(tape, shifted, shifts.rule)
    sizes = np.abs(shifts.rule).sum(axis=1)
    shifts.weights = shifts.rule * (priorities / np.where(sizes, sizes, 1))[:, None]
    groups, centre = _share(shifts, runnable(tape), weights, memory, budget)
    estimates, at_centre, spent = _measure(shifts, groups, centre, weights, memory)

    both = np.vstack([shifts.rule, curvature.shifts]) * np.tile(wanted, 2)[:, None]
    fields = sum((shifts.sums(*key, both) for key in shifts.found), np.zeros((4, len(both))))
    (slopes, curvatures), (slope_variances, variances) = fields[:2].reshape(2, 2, -1)
    known = wanted & curvature.known
    curvatures = curvatures + curvature.centre * at_centre[0]
    variances = variances + curvature.centre**2 * at_centre[1]
    copies = len(shifts.evaluation.numeric_groups) * np.array(
        [shift.shots.total_shots for shift in shifts.tapes], np.int64
    )
    return Derivatives(
        estimates,
        slopes,
        np.where(wanted & ~np.isnan(slope_variances), slope_variances, np.inf),
        np.where(known, curvatures, 0.0),
        np.where(known & ~np.isnan(variances), variances, np.inf),
        wanted * ((shifts.rule != 0) @ copies),
        spent,
    )


@unrecorded()
def least_budget(tape: Any, memory: Memory) -> int:
    """Return the least budget for all of a tape's parameters, if the loss has every measurement."""
    tape = _plain(tape)
    shifts = shifts_of(tape, *shift_rule(tape, None, {}))
    groups = [group for group in shifts.evaluation.groups if group.quantities]
    return least_shots(_leanest(groups, memory)) * len(groups) * (len(shifts.needed()) + 1)


def _plain(tape: Any) -> Any:
    """Return the tape with NumPy parameters, which PennyLane shifts fastest, and one shot count."""
    ours = only_shadow_measurements(tape)
    gates = list(map(detached, ours.operations))
    plain = qml.tape.QuantumScript(gates, ours.measurements, 1, ours.trainable_params)
    check_shifts(plain, None, {})
    return plain


def _curvature(tape: Any, shifted: Sequence[Any], rule: FloatArray) -> _Curvature:
    found = _Curvature(0 * rule, np.zeros(len(rule)), ~rule.any(axis=1))
    for row, index in enumerate(tape.trainable_params):
        info, terms = tape.par_info[index], np.flatnonzero(rule[row]).tolist()
        moved = [shifted[k].operations[info["op_idx"]].data[info["p_idx"]] for k in terms]
        steps = np.array(moved, float) - info["op"].data[info["p_idx"]]
        if (second := _second_rule(rule[row, terms], steps)) is not None:
            found.shifts[row, terms], found.centre[row] = second, -second.sum()
            found.known[row] = True
    return found


def _second_rule(weights: FloatArray, steps: FloatArray) -> FloatArray | None:
    """Return the shifts' weights in the second derivative, if they are those of a regular rule.

    The rule for the frequencies ω, 2ω, ..., Rω has the steps ±π/2Rω, ±3π/2Rω, and so on.
    """
    count = len(steps) // 2
    if not count or not (least := np.abs(steps).min()):
        return None
    odd = np.arange(1 - 2 * count, 2 * count, 2)
    if len(steps) != len(odd) or not np.allclose(np.sort(steps), least * odd):
        return None
    frequencies = np.pi / (2 * count * least) * np.arange(1, count + 1)
    phases = np.outer(frequencies, steps)
    if not np.allclose(np.sin(phases) @ weights, frequencies):
        return None
    table = np.vstack([np.cos(phases) - 1, np.sin(phases)])
    return np.linalg.solve(table, np.append(-(frequencies**2), np.zeros(count)))


def _leanest(groups: Sequence[Group], memory: Memory) -> list[Group]:
    """Return the groups with the schemes for the fewest shots that give them error bars."""
    shots = 1
    while True:
        fitted = [for_shifts(group, shots, memory.learners) for group in groups]
        if (least := least_shots(fitted)) <= shots:
            return fitted
        shots = least


def _share(
    shifts: Shifts, centre: Any, weights: Mapping[int, float], memory: Memory, budget: int
) -> tuple[list[Group], Any]:
    """Give the shifts their shots and their groups. Return the centre's groups, and its tape."""
    asked = [group for group in shifts.evaluation.groups if group.quantities]
    in_loss = [any(weights.get(place) for place in group.quantities) for group in asked]
    units = shifts.units() if any(in_loss) else []
    costs = np.array([*(len(unit) * sum(in_loss) for unit in units), len(asked)])
    each = budget // int(costs.sum())
    groups = [for_shifts(group, each, memory.learners) for group in asked]
    if least_shots(groups) > each:
        groups = _leanest(asked, memory)
    if budget < (needed := least_shots(groups) * int(costs.sum())):
        raise ValueError(
            f"a round has {budget:,} shots, too few for its {costs.sum():,} evaluations. Give it "
            f"at least {needed:,}, or train fewer parameters."
        )
    # The centre's noise is in every curvature.
    shots = [np.abs(shifts.weights[:, unit[0]]).sum() for unit in units]
    shots.append(np.sqrt(np.count_nonzero(shifts.weights.any(axis=1))) * np.mean(shots or [0]))
    spreads = np.array(shots) * np.sqrt(costs)
    *counts, own = in_whole_circuits(shifts.evaluation, spreads, costs, budget, least_shots(groups))
    for unit, count in zip(units, counts, strict=True):
        shifts.give(unit, count)
    shifts.evaluation = copy.copy(shifts.evaluation)
    shifts.evaluation.numeric_groups = [g for g, used in zip(groups, in_loss, strict=True) if used]
    return groups, centre.copy(shots=own)


def _measure(
    shifts: Shifts, groups: list[Group], centre: Any, weights: Mapping[int, float], memory: Memory
) -> tuple[dict[int, Estimate], FloatArray, int]:
    """Fill in each group's part of the loss at the shifts.

    Return the centre's estimates, the loss's value and variance there, and the shots spent.
    """
    evaluation, estimates, at_centre, spent = shifts.evaluation, {}, np.zeros(2), []
    indices = {shifts.tapes[k]: k for k in shifts.needed()}
    work = [(groups, [centre]), (evaluation.numeric_groups, list(indices))]
    for own, tapes in work:
        evaluation.check_shots(own, tapes)

    def steps() -> Iterator[None]:
        for draw, records, _ in collect(work, evaluation.backend, memory, one_trip=True):
            spent.append(draw.total_shots)
            kept: Scorers = {}
            for tape, record in zip(draw.tapes, records, strict=True):
                estimators = draw.estimators_on(record)
                parts = [(weights[p], each) for p, each in estimators.items() if weights.get(p)]
                loss = Shift.to_steer_by(parts, record, kept)
                if tape is centre:
                    estimates.update({p: estimate_of(e, record) for p, e in estimators.items()})
                    at_centre[0] += loss.own.mean
                    at_centre[1] += loss.own.variance + loss.errors @ loss.errors
                else:
                    shifts.found.setdefault((0, min(estimators)), {})[indices[tape]] = loss
                yield None

    total = sum(len(own) * len(tapes) for own, tapes in work)
    for _ in watched(steps(), total, "gradient", memory.options.runner.progress):
        pass
    return estimates, at_centre, sum(spent)
