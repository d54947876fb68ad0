"""A gradient that the library measures itself: with error bars, or within a budget of shots."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.progress import watched
from pl_espovm._estimation.estimator import Estimator, Scorers
from pl_espovm._estimation.mitigation import Mitigation
from pl_espovm._estimation.plateau import warn_of_plateau
from pl_espovm._estimation.shift_errors import Overlap, Shift, covariances, weighted_sums
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._pennylane.cones import Cones
from pl_espovm._pennylane.device import all_runnable
from pl_espovm._pennylane.evaluation import BoundMeasurement, Evaluation, evaluations_of
from pl_espovm._pennylane.gradient_journal import GradientJournal
from pl_espovm._pennylane.outputs import nested
from pl_espovm._pennylane.shift_count import check_shift_count
from pl_espovm._runs.collect import collect
from pl_espovm._runs.design import Draw, for_shifts
from pl_espovm._runs.group import Group
from pl_espovm._runs.memory import Memory
from pl_espovm._schemes.gradient_shots import share_between_shifts
from pl_espovm._schemes.plan import Record

_LEAST_SHOTS, _LEAST_SHOTS_PER_STRATUM = 20, 2
_MEMORY = 0.5
"""The weight of earlier gradients in a shift's variance, against the latest."""


Unit = list[int]
"""Shifts that must share settings: a rule's terms of equal weight."""


@dataclass(eq=False)
class Shifts:
    """The shifts of one evaluation. Its gradient is ``weights`` times their values."""

    evaluation: Evaluation
    unshifted: Any
    shifted: Sequence[Any]
    """The tapes as the gradient transform made them."""
    tapes: list[Any]
    """What is run for each. With light cones, several have the same tape."""
    rule: FloatArray
    """The weight of each shift in the derivative by each of the gates' parameters."""
    weights: FloatArray
    """The same for the derivatives that are wanted."""
    cones: Cones | None = None
    found: dict[tuple[int, int], dict[int, Shift]] = field(default_factory=dict)
    """For each entry of the shot vector and each measurement, the estimate of each shift."""
    overlaps: dict[tuple[int, int], list[Overlap]] = field(default_factory=dict)

    def sums(self, entry: int, place: int, weights: FloatArray) -> FloatArray:
        """Return the fields of the moments of these weighted sums of one measurement's values."""
        found = self.found.get((entry, place), {})
        draws: dict[Any, list[int]] = {}
        for index in sorted(found):
            draws.setdefault(self.tapes[index].shots, []).append(index)
        return weighted_sums(weights, found, draws.values(), self.overlaps.get((entry, place), []))

    def deviations(self, entry: int, place: int, noise: object) -> FloatArray | int:
        """Return how far each uncertainty of a fitted noise model moves each wanted derivative."""
        found = self.found.get((entry, place), {}).items()
        return sum(np.outer(s.deviations, self.weights[:, k]) for k, s in found if s.noise is noise)

    def check_slopes(self) -> None:
        """Warn of each fidelity that is on a plateau."""
        for group in self.evaluation.numeric_groups:
            for place, quantity in group.quantities.items():
                if found := self.found[0, place].values():
                    variance = np.mean([s.own.variance + s.errors @ s.errors for s in found])
                    warn_of_plateau(quantity, [s.own.mean for s in found], float(variance))

    def needed(self) -> list[int]:
        """List the shifts that matter to a derivative that is wanted."""
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def circuits(self) -> dict[Any, list[int]]:
        """Return the tapes to run, each with the shifts that it serves."""
        circuits: dict[Any, list[int]] = {}
        for index in self.needed():
            circuits.setdefault(self.tapes[index], []).append(index)
        return circuits

    def units(self) -> list[Unit]:
        """Sort the shifts that are needed into units."""
        return _units(self.rule, self.needed())

    def bundles(self) -> list[list[Unit]]:
        """Sort the units into those that share their tapes."""
        bundles: dict[Any, list[Unit]] = {}
        for unit in self.units():
            bundles.setdefault(self.tapes[unit[0]], []).append(unit)
        return list(bundles.values())

    def light_cones(self, places: Container[int] | None = None) -> Cones | None:
        """Find the cones for some measurements, by default all that the shifts are run for."""
        if places is None:
            places = {p for group in self.evaluation.numeric_groups for p in group.quantities}
        return Cones.of(self.unshifted, self.rule, self.evaluation, places)

    def use(self, cones: Cones | None) -> None:
        """Put shifts whose cones do not meet on one tape."""
        self.cones = cones
        if cones is None:
            return
        # All units are coloured, so that leaving some out can never cost more circuits.
        units = _units(self.rule, np.flatnonzero(self.rule.any(axis=0)).tolist())
        needed, by_colour = set(self.needed()), dict[int, list[Unit]]()
        for unit, colour in zip(units, cones.colours(units), strict=True):
            if needed.issuperset(unit):
                by_colour.setdefault(colour, []).append(unit)
        together = [own for bundle in by_colour.values() for own in zip(*bundle, strict=True)]
        for own, tape in zip(together, all_runnable([*map(self._merged, together)]), strict=True):
            for index in own:
                self.tapes[index] = tape

    def _merged(self, indices: Sequence[int]) -> Any:
        base = self.unshifted
        gates = list(self.shifted[indices[0]].operations)
        for index in indices:
            for row in np.flatnonzero(self.rule[:, index]):
                moved = base.par_info[base.trainable_params[row]]["op_idx"]
                gates[moved] = self.shifted[index].operations[moved]
        return qml.tape.QuantumScript(gates, base.measurements, base.shots, base.trainable_params)

    def narrowed(self, estimator: Estimator, place: int, index: int) -> Estimator | None:
        """Return the estimator of what a shift can move, or ``None`` if that is nothing."""
        return estimator if self.cones is None else self.cones.narrowed(estimator, place, index)

    def give(self, bundle: Sequence[Unit], shots: int) -> None:
        """Set the shots of a bundle's tapes."""
        for own in zip(*bundle, strict=True):
            old = self.tapes[own[0]]
            each = [shots] * old.shots.num_copies
            new = qml.tape.QuantumScript(
                old.operations, old.measurements, each, old.trainable_params
            )
            for index in own:
                self.tapes[index] = new


def _units(rule: FloatArray, indices: Sequence[int]) -> list[Unit]:
    units: dict[bytes, Unit] = {}
    for index in indices:
        units.setdefault(np.abs(rule[:, index]).round(9).tobytes(), []).append(index)
    return list(units.values())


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
    return Shifts(evaluation, tape, tapes, all_runnable(tapes), rule, rule)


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
    journal = GradientJournal(batch[0].evaluation, [s.tapes[0] for s in batch], budget, memory)
    cones = [shifts.light_cones() for shifts in batch]
    if any(cones) and not journal.began_without_cones(work_of(batch)):
        for shifts, own in zip(batch, cones, strict=True):
            shifts.use(own)
    journal.recall(any(shifts.cones for shifts in batch))
    if budget is not None:
        share_budget(batch, memory, budget)
    work = work_of(batch)
    served = {tape: (s, own) for s in batch for tape, own in s.circuits().items()}
    for shifts, (groups, tapes) in zip(batch, work, strict=True):
        shifts.evaluation.check_shots(groups, tapes)

    def steps() -> Iterator[None]:
        for draw, records, _ in collect(work, batch[0].evaluation.backend, memory):
            kept: Scorers = {}
            for tape, record in zip(draw.tapes, records, strict=True):
                _score(*served[tape], draw, record, kept, error_bars)
                yield None

    total = sum(len(groups) * tape.shots.num_copies for groups, tapes in work for tape in tapes)
    with batch[0].evaluation.attempt():
        for _ in watched(steps(), total, "gradient", memory.options.runner.progress):
            pass
    for shifts in batch:
        shifts.check_slopes()
    return None if budget is None else _learn(batch, memory)


def _score(
    shifts: Shifts, indices: list[int], draw: Draw, record: Record, kept: Scorers, error_bars: bool
) -> None:
    """Estimate the shifts that one tape serves."""
    # Their errors go together, which matters if one derivative adds up several of them.
    added_up = error_bars and np.count_nonzero(shifts.weights[:, indices], axis=1).max() > 1
    for place, whole in draw.estimators_on(record).items():
        found, scored = shifts.found.setdefault((draw.entry, place), {}), {}
        for index in indices:
            if estimator := shifts.narrowed(whole, place, index):
                effect = estimator.mitigation(record) if error_bars else Mitigation()
                samples = estimator.samples(record, kept)
                found[index] = Shift.of(estimator, record, samples, effect)
                if added_up:
                    scored[index] = estimator, samples
        if len(scored) > 1:
            overlap = list(scored), covariances(record, list(scored.values()))
            shifts.overlaps.setdefault((draw.entry, place), []).append(overlap)


def work_of(batch: Sequence[Shifts]) -> list[tuple[list[Group], list[Any]]]:
    """Return the groups and the tapes that the wanted derivatives need."""
    return [(shifts.evaluation.numeric_groups, list(shifts.circuits())) for shifts in batch]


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
    variances = memory.shift_variances
    if len(variances) != len(units):
        variances = np.ones(len(units))
    spread = {
        (shifts, unit[0]): np.linalg.norm(shifts.weights[:, unit]) * np.sqrt(variance)
        for (shifts, unit), variance in zip(units, variances, strict=True)
    }
    bundles = [(shifts, bundle) for shifts in batch for bundle in shifts.bundles()]
    spreads = np.array([math.hypot(*(spread[s, unit[0]] for unit in own)) for s, own in bundles])
    costs = np.array([len(own[0]) * _draws(s.evaluation, s.tapes[0]) for s, own in bundles])
    fitted = cache(partial(for_shifts, shots=budget // int(costs.sum()), learners=memory.learners))
    for evaluation in (shifts.evaluation for shifts in batch):
        evaluation.numeric_groups = list(map(fitted, evaluation.numeric_groups))
    least = least_shots([group for s in batch for group in s.evaluation.numeric_groups])
    counts = in_whole_circuits(batch[0].evaluation, spreads, costs, budget, least)
    for (shifts, bundle), count in zip(bundles, counts, strict=True):
        shifts.give(bundle, count)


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
