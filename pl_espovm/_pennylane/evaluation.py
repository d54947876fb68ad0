"""The shadow measurements of one tape, from its value through its gradient."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.sampler import Order, Sampler
from pl_espovm._backends.simulators import read_states
from pl_espovm._core.progress import watched
from pl_espovm._core.saved import same
from pl_espovm._estimation.estimator import Scorers
from pl_espovm._estimation.moments import Moments
from pl_espovm._inputs.dynamic import postselects
from pl_espovm._inputs.wires import read_device_wires
from pl_espovm._pennylane.grouping import Group, check_preparation, group_measurements
from pl_espovm._pennylane.memory import Memory
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.shadow import Shadow
from pl_espovm._schemes.options import child
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.shots import Size

Answers = dict[int, Any]
"""An estimate, a shadow or a plain value for each measurement, keyed by its place on the tape."""


class Evaluation:
    """How a tape's shadow measurements are taken. That tape and all of its shifts share one.

    Making one raises whatever can be known before a shot is spent.
    """

    def __init__(self, tape: Any, backend: Backend, memory: Memory) -> None:
        self.backend, self.options, self.start = backend, memory.options, memory.mark()
        if isinstance(backend.device, qml.devices.DefaultClifford):
            self.options = replace(self.options, clifford_only=True)
        if backend.holds_chains:
            self.options = replace(self.options, two_qubit_gates=False)
        device_wires = read_device_wires(backend.device.wires)
        check_preparation(tape, device_wires)
        self.sampler, self.lessons = memory.sampler(backend, tape), memory.lessons
        run = min(tape.shots, default=0), self.sampler.is_fast_path, self.sampler.limits

        def groups() -> list[Group]:
            found = group_measurements(tape, device_wires, self.options)
            return [g.for_run(*run, only_estimates=True) for g in found] if tape.shots else found

        wires = device_wires, None if device_wires else tuple(tape.wires)
        self.groups = memory.recent.get(tape, (wires, run, self.options.clifford_only), groups)
        if tape.shots:
            self.groups = list(map(self.lessons.recall, self.groups))
        self._sizes: dict[tuple[Group, int], tuple[Size, ...]] = {}
        for group in self.groups:
            if tape.shots:
                backend.check_shots(group.wires)
                self.sampler.check(group.scheme, tape)
            elif group.has_shadow or self.options.simulate_noise is not None:
                what = "espovm.shadow()" if group.has_shadow else "simulate_noise"
                raise ValueError(f"{what} needs shots, and the QNode has none. Give it shots=.")
            else:
                backend.check_exact()
        self.allocate([tape])

    def allocate(self, tapes: Sequence[Any]) -> None:
        """Share out each number of shots that these tapes have, and refuse one that is too few."""
        fast, limits = self.sampler.is_fast_path, self.sampler.limits
        for shots in dict.fromkeys(shots for tape in tapes for shots in tape.shots):
            for group in self.groups:
                if (group, shots) not in self._sizes:
                    self._sizes[group, shots] = group.allocate(shots, fast, limits)

    def order(
        self, group: Group, tapes: Sequence[Any], shots: int, rng: Any, shifted: bool
    ) -> tuple[Group, Order]:
        """Return the group as it has learnt, and the order for one draw of its settings."""
        fast, limits = self.sampler.is_fast_path, self.sampler.limits
        sizes = partial(group.sizes, shots=shots, fast_path=fast, limits=limits)
        informed = self.lessons.informed(group, shifted, sizes)
        counts = self._sizes.get((informed, shots)) or sizes(informed.scheme)
        purpose = None if informed is group or fast else group.purpose(shots)
        return informed, Order(informed.scheme, counts, tapes, rng, purpose)

    def pilot_shots(self, group: Group, shots: int) -> int:
        """Return how many of the shots go to a pilot: none unless the device can run one."""
        pilot = self.lessons.pilot_shots(group, shots)
        return pilot * (group.room(pilot, self.sampler.limits) >= len(group.scheme.strata))

    def exact(self, group: Group, tapes: Sequence[Any]) -> Iterator[Answers]:
        """Yield each tape's exact answers."""
        for state in read_states(self.backend, tapes, group.wires):
            yield {
                place: Estimate(Moments(quantity.expectation(state)), quantity.cotangents(state))
                for place, quantity in group.quantities.items()
            }

    def answers(self, group: Group, records: Iterator[Record]) -> Iterator[Answers]:
        """Yield each record's estimates and shadows."""
        for record in records:
            shadow = Shadow(record, progress=self.options.runner.progress)
            yield dict.fromkeys(group.requests, shadow) | {
                place: Estimate(*estimator.estimate(record), num_shots=record.num_shots)
                for place, estimator in group.estimators.items()
            }

    def values(self, group: Group, records: Iterator[Record], many: bool) -> Iterator[Answers]:
        """Yield each record's values with no error bar. If ``many``, they share their tables."""
        kept: Scorers | None = {} if many else None
        for record in records:
            yield {k: estimator.value(record, kept) for k, estimator in group.estimators.items()}


class Task(NamedTuple):
    """Tapes of one evaluation. Those with equal shots share settings, whose noise then cancels."""

    evaluation: Evaluation
    tapes: Sequence[Any]
    values_only: bool

    @property
    def shifted(self) -> bool:
        """Whether its tapes are the shifts of a gradient."""
        return len(self.tapes) > 1


class Part(NamedTuple):
    """One draw of settings: for one group, one entry of the shot vector, and some of the tapes."""

    task: int
    group: Group
    entry: int
    indices: list[int]
    order: Order
    rng: np.random.Generator


def collect(
    tasks: Sequence[Task], rng: np.random.Generator
) -> Iterator[tuple[Part, Iterator[Record]]]:
    """Yield each draw of settings with its tapes' records. Any pilots are run first."""
    pilots = _pilots(tasks, rng)
    if pilots and _began_without(tasks, list(pilots.values())):
        pilots = {}
    for _, records in _sampled(tasks, list(pilots.values())):
        list(records)
    spent = {(p.task, g, 0): sum(s.num_shots for s in p.order.sizes) for g, p in pilots.items()}
    yield from _sampled(tasks, _all_parts(tasks, spent, rng))


def _queues(tasks: Sequence[Task], parts: Sequence[Part]) -> list[tuple[Sampler, list[Part]]]:
    queues: dict[type, tuple[Sampler, list[Part]]] = {}
    for part in parts:
        sampler = tasks[part.task].evaluation.sampler
        queues.setdefault(type(sampler), (sampler, []))[1].append(part)
    return list(queues.values())


def _began_without(tasks: Sequence[Task], pilots: Sequence[Part]) -> bool:
    """Say whether a QNode that needed no pilots, as in the middle of a loop, began these tasks."""

    def begun(parts: Sequence[Part]) -> bool:
        return any(s.resumes([part.order for part in own]) for s, own in _queues(tasks, parts))

    if not any(pilot.order.purpose for pilot in pilots) or begun(pilots):
        return False
    return begun(_all_parts(tasks, {}, np.random.default_rng(0)))


def _sampled(
    tasks: Sequence[Task], parts: Sequence[Part]
) -> Iterator[tuple[Part, Iterator[Record]]]:
    """Give each sampler all its draws at once, and learn from the records as they pass."""
    heard: set[Hashable] = set()
    for sampler, own in _queues(tasks, parts):
        for pair in zip(own, sampler.collect([part.order for part in own]), strict=True):
            part, records = _as_begun(*pair)
            task, noisy = tasks[part.task], _with_noise(_passed(records, part), part)
            yield part, task.evaluation.lessons.learning(part.group, task.shifted, noisy, heard)


def _as_begun(part: Part, records: Iterator[Record]) -> tuple[Part, Iterator[Record]]:
    """Weigh a run that began with other lessons by the groups and shares that it was sent with."""
    if part.order.purpose is None:
        return part, records
    first, ours = next(records), part.order.scheme
    if first.scheme.shares != ours.shares or not same(first.scheme, ours):
        part = part._replace(group=replace(part.group, given=first.scheme))
    return part, chain([first], records)


def _part(
    number: int, task: Task, group: Group, entry: int, indices: list[int], shots: int, rng: Any
) -> Part:
    own, tapes = child(rng), [task.tapes[index] for index in indices]
    group, order = task.evaluation.order(group, tapes, shots, child(own), task.shifted)
    return Part(number, group, entry, indices, order, own)


def _pilots(tasks: Sequence[Task], rng: np.random.Generator) -> dict[Group, Part]:
    """Return one pilot for each group that wants one. Broadcast tapes share their groups."""
    pilots: dict[Group, Part] = {}
    for number, task in enumerate(tasks):
        first = next(iter(task.tapes[0].shots), 0)
        for group in task.evaluation.groups if first and not task.shifted else ():
            if group not in pilots and (shots := task.evaluation.pilot_shots(group, first)):
                pilots[group] = _part(number, task, group, 0, [0], shots, rng)
    return pilots


def _all_parts(
    tasks: Sequence[Task], spent: dict[Any, int], rng: np.random.Generator
) -> list[Part]:
    return [part for k, task in enumerate(tasks) for part in _parts(k, task, spent, rng)]


def _parts(
    number: int, task: Task, spent: dict[Any, int], rng: np.random.Generator
) -> Iterator[Part]:
    alike: dict[Any, list[int]] = {}
    for index, tape in enumerate(task.tapes):
        alike.setdefault(tape.shots, []).append(index)
    for group in task.evaluation.groups:
        for shots, indices in alike.items() if group.estimators or not task.values_only else ():
            for entry, count in enumerate(shots):
                left = count - spent.get((number, group, entry), 0)
                yield _part(number, task, group, entry, indices, left, rng)


def _passed(records: Iterator[Record], part: Part) -> Iterator[Record]:
    """Check again what post-selection has left of the shots."""
    selects = postselects(part.order.preparations[0].operations)
    for record in records:
        if selects and not record.num_shots:
            shots = sum(size.num_shots for size in part.order.sizes)
            raise ValueError(f"none of {shots:,} shots passed the post-selection. Use more shots.")
        for estimator in part.group.estimators.values() if selects else ():
            estimator.check(record.settings)
        yield record


def _with_noise(records: Iterator[Record], part: Part) -> Iterator[Record]:
    noise = part.group.options.simulate_noise
    return records if noise is None else (each.with_noise(noise, part.rng) for each in records)


def run(tasks: Sequence[Task], rng: np.random.Generator) -> list[list[list[Answers]]]:
    """Return the answers for each task, each of its tapes, and each entry of the shot vector."""
    answers: list[list[list[Answers]]] = [
        [[{} for _ in range(tape.shots.num_copies or 1)] for tape in task.tapes] for task in tasks
    ]

    def keep(task: int, entry: int, indices: Sequence[int], found: Iterator[Answers]) -> None:
        if len(indices) > 1:
            progress = tasks[task].evaluation.options.runner.progress
            found = watched(found, len(indices), "gradient", progress)
        for new, index in zip(found, indices, strict=True):
            answers[task][index][entry] |= new

    for number, (evaluation, tapes, _) in enumerate(tasks):
        for group in () if tapes[0].shots else evaluation.groups:
            keep(number, 0, range(len(tapes)), evaluation.exact(group, tapes))
    for part, records in collect(tasks, rng):
        evaluation, _, values_only = tasks[part.task]
        if values_only:
            found = evaluation.values(part.group, records, many=len(part.indices) > 1)
        else:
            found = evaluation.answers(part.group, records)
        keep(part.task, part.entry, part.indices, found)
    return answers
