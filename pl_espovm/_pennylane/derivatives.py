"""One round of an optimiser: a loss's slopes and curvatures, from one trip to the device.

A result is a sum of R frequencies in a gate's angle. The 2R shifts of its rule and the centre fix
that sum, so they give the second derivative too.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._core.progress import watched
from pl_espovm._estimation.estimator import Estimator, Scorers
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
from pl_espovm._schemes.plan import Record

_Parts = tuple[tuple[float, Estimator], ...]
"""The weights and the estimators of some of a loss's terms."""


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
    centre_shots: int
    """Those of them that went to the ``estimates``."""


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

    A parameter's shots are about in proportion to its priority, and it gets none if that is 0.
    Parameters that share circuits get the root of the sum of their priorities' squares. The caller
    opens the attempt, so that it can span many rounds.
    """
    tape = _plain(tape)
    shifted, process = shift_rule(tape, None, {})
    shifts, wanted = shifts_of(tape, shifted, process), np.asarray(priorities) > 0
    curvature = _curvature(tape, shifted, shifts.rule)
    sizes = np.abs(shifts.rule).sum(axis=1)
    shifts.weights = shifts.rule * (priorities / np.where(sizes, sizes, 1))[:, None]
    shifts.use(shifts.light_cones({place for place, weight in weights.items() if weight}))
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
        centre.shots.total_shots * len(groups),
    )


@unrecorded()
def least_budget(tape: Any, memory: Memory) -> int:
    """Return the least budget for all of a tape's parameters, if the loss has every measurement."""
    tape = _plain(tape)
    shifts = shifts_of(tape, *shift_rule(tape, None, {}))
    groups = [group for group in shifts.evaluation.groups if group.quantities]
    shifts.use(shifts.light_cones({place for group in groups for place in group.quantities}))
    return least_shots(_leanest(groups, memory)) * len(groups) * (len(shifts.circuits()) + 1)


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
    bundles = shifts.bundles() if any(in_loss) else []
    costs = np.array([*(len(own[0]) * sum(in_loss) for own in bundles), len(asked)])
    each = budget // int(costs.sum())
    groups = [for_shifts(group, each, memory.learners) for group in asked]
    if least_shots(groups) > each:
        groups = _leanest(asked, memory)
    if budget < (needed := least_shots(groups) * int(costs.sum())):
        raise ValueError(
            f"a round has {budget:,} shots, too few for its {costs.sum():,} evaluations. Give it "
            f"at least {needed:,}, or train fewer parameters."
        )
    wanted = [[np.abs(shifts.weights[:, unit[0]]).sum() for unit in own] for own in bundles]
    # The centre's noise is in every curvature.
    parameters = np.count_nonzero(shifts.weights.any(axis=1))
    central = np.sqrt(parameters) * np.concatenate(wanted or [[0]]).mean()
    spreads = np.array([*map(np.linalg.norm, wanted), central]) * np.sqrt(costs)
    *counts, own = in_whole_circuits(shifts.evaluation, spreads, costs, budget, least_shots(groups))
    for bundle, count in zip(bundles, counts, strict=True):
        shifts.give(bundle, count)
    shifts.evaluation = copy.copy(shifts.evaluation)
    shifts.evaluation.numeric_groups = [g for g, used in zip(groups, in_loss, strict=True) if used]
    return groups, centre.copy(shots=own)


def _measure(
    shifts: Shifts, groups: list[Group], centre: Any, weights: Mapping[int, float], memory: Memory
) -> tuple[dict[int, Estimate], FloatArray, int]:
    """Fill in each group's part of the loss at the shifts.

    Return the centre's estimates, the value and the variance there of what each parameter can
    move, and the shots spent.
    """
    evaluation, served, estimates, spent = shifts.evaluation, shifts.circuits(), {}, []
    work = [(groups, [centre]), (evaluation.numeric_groups, list(served))]
    for own, tapes in work:
        evaluation.check_shots(own, tapes)
    at_centre = np.zeros((2, len(shifts.rule)))

    def moved(estimators: Mapping[int, Estimator], index: int) -> _Parts:
        pairs = ((weights[p], e, p) for p, e in estimators.items() if weights.get(p))
        return tuple((w, part) for w, e, p in pairs if (part := shifts.narrowed(e, p, index)))

    def read_centre(estimators: Mapping[int, Estimator], record: Record) -> None:
        estimates.update({place: estimate_of(each, record) for place, each in estimators.items()})
        loss = cache(partial(Shift.to_steer_by, record=record, kept={}))
        for row in np.flatnonzero(shifts.weights.any(axis=1)):
            if parts := moved(estimators, int(np.flatnonzero(shifts.rule[row])[0])):
                found = loss(parts)
                at_centre[0, row] += found.own.mean
                at_centre[1, row] += found.own.variance + found.errors @ found.errors

    def steps() -> Iterator[None]:
        for draw, records, _ in collect(work, evaluation.backend, memory, one_trip=True):
            spent.append(draw.total_shots)
            kept: Scorers = {}
            for tape, record in zip(draw.tapes, records, strict=True):
                estimators = draw.estimators_on(record)
                if tape is centre:
                    read_centre(estimators, record)
                for index in served.get(tape, ()):
                    if parts := moved(estimators, index):
                        found = shifts.found.setdefault((0, min(estimators)), {})
                        found[index] = Shift.to_steer_by(parts, record, kept)
                yield None

    total = sum(len(own) * len(tapes) for own, tapes in work)
    for _ in watched(steps(), total, "gradient", memory.options.runner.progress):
        pass
    return estimates, at_centre, sum(spent)
