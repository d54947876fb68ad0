"""The shadow measurements of one tape, from its value through its gradient."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._backends.base import Backend
from pl_espovm._backends.sampler import Order, Sampler
from pl_espovm._backends.simulators import read_states
from pl_espovm._core.progress import watched
from pl_espovm._estimation.estimator import Scorers
from pl_espovm._estimation.moments import Moments
from pl_espovm._inputs.wires import read_device_wires
from pl_espovm._pennylane.grouping import Group, group_measurements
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
        self.groups = group_measurements(
            tape, read_device_wires(backend.device.wires), self.options
        )
        self.sampler = memory.sampler(backend, tape)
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

    def order(self, group: Group, tapes: Sequence[Any], shots: int, rng: Any) -> Order:
        """Return what a sampler needs to measure the tapes in one draw of settings."""
        return Order(group.scheme, self._sizes[group, shots], tapes, rng)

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
                place: Estimate(*estimator.estimate(record))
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
    """Yield each draw of settings with its tapes' records. A sampler gets all its draws at once."""
    queues: dict[type, tuple[Sampler, list[Part]]] = {}
    for number, task in enumerate(tasks):
        sampler = task.evaluation.sampler
        queues.setdefault(type(sampler), (sampler, []))[1].extend(_parts(number, task, rng))
    for sampler, parts in queues.values():
        collected = sampler.collect([part.order for part in parts]) if parts else []
        for part, records in zip(parts, collected, strict=True):
            yield part, _with_noise(records, part)


def _parts(number: int, task: Task, rng: np.random.Generator) -> Iterator[Part]:
    alike: dict[Any, list[int]] = {}
    for index, tape in enumerate(task.tapes):
        alike.setdefault(tape.shots, []).append(index)
    for group in task.evaluation.groups:
        for shots, indices in alike.items() if group.estimators or not task.values_only else ():
            tapes = [task.tapes[index] for index in indices]
            for entry, count in enumerate(shots):
                own = child(rng)
                order = task.evaluation.order(group, tapes, count, child(own))
                yield Part(number, group, entry, indices, order, own)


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
