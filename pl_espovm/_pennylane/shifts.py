"""A gradient that the library measures itself: with error bars, or within a budget of shots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.journal import Variances
from pl_espovm._core.progress import watched
from pl_espovm._estimation.estimator import Scorers
from pl_espovm._estimation.mitigation import Mitigation
from pl_espovm._estimation.plateau import warn_of_plateau
from pl_espovm._estimation.shift_errors import Shift, weighted_sums
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._pennylane.device import all_runnable
from pl_espovm._pennylane.evaluation import BoundMeasurement, Evaluation, evaluations_of
from pl_espovm._pennylane.outputs import nested
from pl_espovm._pennylane.shift_count import check_shift_count
from pl_espovm._runs.collect import collect
from pl_espovm._runs.design import for_shifts
from pl_espovm._runs.group import Group
from pl_espovm._runs.memory import Memory
from pl_espovm._schemes.gradient_shots import share_between_shifts

_LEAST_SHOTS, _LEAST_SHOTS_PER_STRATUM = 20, 2
_MEMORY = 0.5
"""The weight of earlier gradients in a shift's variance, against the latest."""


@dataclass(eq=False)
class Shifts:
    """The shifted tapes of one evaluation. Its gradient is ``weights`` times their values."""

    evaluation: Evaluation
    tapes: list[Any]
    rule: FloatArray
    """The weight of each tape in the derivative by each of the gates' parameters."""
    weights: FloatArray
    """The same for the derivatives that are wanted."""
    found: dict[tuple[int, int], dict[int, Shift]] = field(default_factory=dict)
    """For each entry of the shot vector and each measurement, the estimate of each tape."""

    def sums(self, entry: int, place: int, weights: FloatArray) -> FloatArray:
        """Return the fields of the moments of these weighted sums of one measurement's values."""
        found = self.found.get((entry, place), {})
        indices = sorted(found)
        draws: dict[Any, list[int]] = {}
        for k, index in enumerate(indices):
            draws.setdefault(self.tapes[index].shots, []).append(k)
        return weighted_sums(weights[:, indices], [found[k] for k in indices], [*draws.values()])

    def deviations(self, entry: int, place: int) -> FloatArray | int:
        """Return how far each uncertainty of a fitted noise model moves each wanted derivative."""
        found = self.found.get((entry, place), {})
        return sum(np.outer(shift.deviations, self.weights[:, k]) for k, shift in found.items())

    def check_slopes(self) -> None:
        """Warn of each fidelity that is on a plateau."""
        for group in self.evaluation.numeric_groups:
            for place, quantity in group.quantities.items():
                found = self.found[0, place].values()
                variance = np.mean(
                    [each.own.variance + each.errors @ each.errors for each in found]
                )
                warn_of_plateau(quantity, [each.own.mean for each in found], float(variance))

    def needed(self) -> list[int]:
        """List the tapes that matter to a derivative that is wanted."""
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def units(self) -> list[list[int]]:
        """Sort the tapes into those that must share settings: a rule's terms of equal weight."""
        units: dict[bytes, list[int]] = {}
        for index in self.needed():
            units.setdefault(np.abs(self.rule[:, index]).round(9).tobytes(), []).append(index)
        return list(units.values())

    def give(self, unit: Sequence[int], shots: int) -> None:
        """Set the shots of a unit's tapes."""
        for index in unit:
            tape = self.tapes[index]
            self.tapes[index] = qml.tape.QuantumScript(
                tape.operations,
                tape.measurements,
                [shots] * tape.shots.num_copies,
                tape.trainable_params,
            )


def shifts_of(tape: Any, tapes: Sequence[Any], process: Any) -> Shifts:
    """Read the weights off what a gradient transform made of ``tape``: its processing is linear."""
    count, parameters = len(tapes), len(tape.trainable_params)
    check_shift_count(count)
    rule = np.zeros((parameters, count))
    if count:
        found = process(tuple(nested(tape, lambda *_, row=row: row) for row in _unit_rows(count)))
        found = found[0] if tape.shots.has_partitioned_shots else found
        found = found[0] if len(tape.measurements) > 1 else found
        rule += [np.broadcast_to(row, count) for row in (found if parameters > 1 else [found])]
    (evaluation,) = evaluations_of([tape])
    return Shifts(evaluation, all_runnable(tapes), rule, rule)


def _unit_rows(count: int) -> FloatArray:
    """Return the identity matrix, as a view that takes no memory."""
    line = np.zeros(2 * count - 1)
    line[count - 1] = 1
    return np.lib.stride_tricks.sliding_window_view(line, count)[::-1]


def only_shadow_measurements(tape: Any) -> Any:
    """Return the tape without PennyLane's own measurements."""
    ours = [m for m in tape.measurements if isinstance(m, BoundMeasurement)]
    return tape.copy(measurements=ours, trainable_params=tape.trainable_params)


def measure(batch: Sequence[Shifts], memory: Memory, budget: int | None, error_bars: bool) -> None:
    """Fill in what is ``found`` at the shifts. All their circuits go to the device together."""
    batch = [shifts for shifts in batch if shifts.needed()]
    if not batch:
        return None
    if not batch[0].tapes[0].shots:
        return _measure_exactly(batch)
    if budget is not None:
        _recall(batch, memory, budget)
        share_budget(batch, memory, budget)
    work = work_of(batch)
    places = {tape: (shifts, k) for shifts in batch for k, tape in enumerate(shifts.tapes)}
    for shifts, (groups, tapes) in zip(batch, work, strict=True):
        shifts.evaluation.check_shots(groups, tapes)

    def steps() -> Iterator[None]:
        for draw, records, _ in collect(work, batch[0].evaluation.backend, memory):
            kept: Scorers = {}
            for tape, record in zip(draw.tapes, records, strict=True):
                shifts, index = places[tape]
                for place, estimator in draw.estimators_on(record).items():
                    effect = estimator.mitigation(record) if error_bars else Mitigation()
                    found = shifts.found.setdefault((draw.entry, place), {})
                    found[index] = Shift.of(estimator, record, kept, effect)
                yield None

    total = sum(len(groups) * tape.shots.num_copies for groups, tapes in work for tape in tapes)
    with batch[0].evaluation.attempt():
        for _ in watched(steps(), total, "gradient", memory.options.runner.progress):
            pass
    for shifts in batch:
        shifts.check_slopes()
    return None if budget is None else _learn(batch, memory)


def work_of(batch: Sequence[Shifts]) -> list[tuple[list[Group], list[Any]]]:
    """Return the groups and the tapes that the wanted derivatives need."""
    return [(s.evaluation.numeric_groups, [s.tapes[k] for k in s.needed()]) for s in batch]


def _measure_exactly(batch: Sequence[Shifts]) -> None:
    for shifts, (groups, tapes) in zip(batch, work_of(batch), strict=True):
        for group in groups:
            found = shifts.evaluation.exact(group, tapes)
            found = watched(found, len(tapes), "gradient", group.options.runner.progress)
            for answers, index in zip(found, shifts.needed(), strict=True):
                for place, answer in answers.items():
                    shifts.found.setdefault((0, place), {})[index] = Shift.exact(float(answer))


def _draws(evaluation: Evaluation, tape: Any) -> int:
    """Count the times that a shifted tape's shots are spent."""
    return tape.shots.num_copies * len(evaluation.numeric_groups)


def _least_shots(group: Group) -> int:
    """Return the shots that give each stratum an error bar. A sum's fixed basis is one circuit."""
    random = _LEAST_SHOTS_PER_STRATUM * group.capabilities.least_shots
    fixed = min(random, group.shots_of_a_setting) if group.has_sum else random
    data = sum(random if stratum.varies else fixed for stratum in group.scheme.strata)
    return data + group.least_shots


def share_budget(batch: Sequence[Shifts], memory: Memory, budget: int) -> None:
    """Give each shift its shots. They are fixed before any is taken, so they bring no bias."""
    units = [(shifts, unit) for shifts in batch for unit in shifts.units()]
    weights = np.array([np.linalg.norm(shifts.weights[:, unit]) for shifts, unit in units])
    costs = np.array([len(unit) * _draws(s.evaluation, s.tapes[0]) for s, unit in units])
    variances = memory.shift_variances if len(memory.shift_variances) == len(units) else 1.0
    least = fit_groups(batch, memory, budget // int(costs.sum()))
    counts = in_whole_circuits(
        batch[0].evaluation, weights * np.sqrt(variances), costs, budget, least
    )
    for (shifts, unit), count in zip(units, counts, strict=True):
        shifts.give(unit, count)


def fit_groups(batch: Sequence[Shifts], memory: Memory, shots: int) -> int:
    """Choose the schemes for shifts of about so many shots. Return the least that each needs."""
    fitted = cache(partial(for_shifts, shots=shots, learners=memory.learners))
    for evaluation in (shifts.evaluation for shifts in batch):
        evaluation.numeric_groups = list(map(fitted, evaluation.numeric_groups))
    return least_shots([group for s in batch for group in s.evaluation.numeric_groups])


def least_shots(groups: Sequence[Group]) -> int:
    """Return the least shots of a shift that is measured for these groups."""
    step = groups[0].capabilities.least_shots
    return step * -(-max(_LEAST_SHOTS, *map(_least_shots, groups)) // step)


def in_whole_circuits(
    evaluation: Evaluation, spreads: FloatArray, costs: IntArray, budget: int, least: int
) -> list[int]:
    """Share out a budget. A device with a minimum takes only whole circuits of so many shots."""
    step = evaluation.capabilities.least_shots
    return (step * (share_between_shifts(spreads, costs, budget, least) // step)).tolist()


def _recall(batch: Sequence[Shifts], memory: Memory, budget: int) -> None:
    """Go back to the variances that this gradient began with, so that it finds its circuits."""
    evaluation = batch[0].evaluation
    if evaluation.capabilities.fast_path:
        return

    def define() -> list[Any]:
        gates = [(op.name, op.data) for shifts in batch for op in shifts.tapes[0].operations]
        return [gates, [group.definition(budget) for group in evaluation.groups]]

    with evaluation.attempt():
        journal, own = memory.checkpoint.open(define), Variances(memory.shift_variances)
        memory.shift_variances = journal.keep([own], Variances.document, Variances.read)[0].values


def _learn(batch: Sequence[Shifts], memory: Memory) -> None:
    """Keep the variance of one shot at each shift, for the next gradient to share its shots by."""
    found = []
    for shifts in batch:
        units = shifts.units()
        signs = np.zeros((len(units), len(shifts.tapes)))
        for row, unit in zip(signs, units, strict=True):
            rule = shifts.rule[:, unit]
            row[unit] = np.sign(rule[np.abs(rule[:, 0]).argmax()]) / np.sqrt(len(unit))
        shots = [next(iter(shifts.tapes[unit[0]].shots)) for unit in units]
        found.append(shots * sum(shifts.sums(*key, signs)[1] for key in shifts.found))
    latest, earlier = np.concatenate(found), memory.shift_variances
    if len(earlier) == len(latest) and np.isfinite(earlier).all():
        latest = _MEMORY * earlier + (1 - _MEMORY) * latest
    memory.shift_variances = latest
