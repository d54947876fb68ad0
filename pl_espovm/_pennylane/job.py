"""The shadow measurements of one tape, from its first evaluation through its gradient."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pl_espovm._backends.base import Backend
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.simulators import read_states
from pl_espovm._core.progress import watched
from pl_espovm._estimation.estimator import Scorers
from pl_espovm._estimation.moments import Moments
from pl_espovm._pennylane.grouping import Group, group_measurements
from pl_espovm._pennylane.session import Session
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.shadow import Shadow
from pl_espovm._schemes.options import child
from pl_espovm._schemes.shots import Size

Answers = dict[int, Any]
"""An estimate, a shadow or a plain value for each measurement, keyed by its place on the tape."""


class Job:
    """Groups of measurements with their shots. Making one raises whatever can be known early."""

    def __init__(self, tape: Any, backend: Backend, session: Session) -> None:
        self._backend, self._options = backend, session.options
        self.groups = group_measurements(tape, backend.device.wires, session.options)
        self._sampler = session.sampler(backend, tape)
        self._allocations: list[Sequence[tuple[Size, ...] | None]] = []
        for group in self.groups:
            if tape.shots:
                backend.check_shots(group.wires)
                self._sampler.check(group.scheme, tape)
                fast = self._sampler.is_fast_path
                self._allocations.append([group.allocate(shots, fast) for shots in tape.shots])
            elif group.open_ended or session.options.simulate_noise is not None:
                what = "espovm.shadow()" if group.open_ended else "simulate_noise"
                raise ValueError(f"{what} needs shots, and the QNode has none. Give it shots=.")
            else:
                backend.check_exact()
                self._allocations.append([None])

    def run(
        self, preparations: Sequence[Any], rng: np.random.Generator, values_only: bool
    ) -> list[list[Answers]]:
        """Return the answers for each preparation and each entry of the shot vector.

        The preparations share their settings and the tables of scores. For the shifts of one
        gradient, the settings' own noise then cancels, and ``values_only`` skips the error bars.
        """
        copies, progress = max(1, preparations[0].shots.num_copies), self._options.runner.progress
        answers: list[list[Answers]] = [[{} for _ in range(copies)] for _ in preparations]
        for group, allocations in zip(self.groups, self._allocations, strict=True):
            for copy, allocation in enumerate(allocations):
                if allocation is None:
                    found = self._exact(group, preparations)
                elif values_only and not group.estimators:
                    continue
                else:
                    found = self._sampled(group, allocation, preparations, child(rng), values_only)
                if len(preparations) > 1:
                    found = watched(found, len(preparations), "gradient", progress)
                for new, known in zip(found, answers, strict=True):
                    known[copy] |= new
        return answers

    def _exact(self, group: Group, preparations: Sequence[Any]) -> Iterator[Answers]:
        for state in read_states(self._backend, preparations, group.wires):
            yield {
                place: Estimate(Moments(quantity.expectation(state)), quantity.cotangents(state))
                for place, quantity in group.quantities.items()
            }

    def _sampled(
        self,
        group: Group,
        sizes: tuple[Size, ...],
        preparations: Sequence[Any],
        rng: np.random.Generator,
        values_only: bool,
    ) -> Iterator[Answers]:
        runner, noise = self._options.runner, self._options.simulate_noise
        kept: Scorers | None = {} if len(preparations) > 1 else None
        estimators = group.estimators.items()
        (records,) = self._sampler.collect([Order(group.scheme, sizes, preparations, child(rng))])
        for record in records:
            if noise is not None:
                record = record.with_noise(noise, rng)
            if values_only:
                yield {place: estimator.value(record, kept) for place, estimator in estimators}
                continue
            shadows = dict.fromkeys(group.requests, Shadow(record, progress=runner.progress))
            yield shadows | {
                k: Estimate(*estimator.estimate(record)) for k, estimator in estimators
            }
