"""Tying a tape's shadow measurements to a job, and putting the answers among its results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pennylane as qml
import torch

from pl_espovm._backends.base import Backend
from pl_espovm._circuits.noise import Wires
from pl_espovm._pennylane.job import Answers, Job
from pl_espovm._pennylane.measurements import ScalarMeasurement
from pl_espovm._pennylane.session import Mark, Session
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.shadow import Shadow


@dataclass(eq=False)
class Ticket:
    """One evaluation of a job. Its tape and all the shifts of that tape hold the same ticket."""

    job: Job
    wants_answers: bool
    start: Mark | None
    answers: Sequence[Answers] = ()


class BoundMeasurement(ScalarMeasurement):
    """A shadow measurement whose wires and settings have been decided."""

    def __init__(self, ticket: Ticket, place: int, wires: Wires) -> None:
        self.ticket, self.place = ticket, place
        super().__init__(wires)


@dataclass(eq=False)
class Binder:
    """A tape transform for one call. Without ``wants_answers``, only plain values come back."""

    backend: Backend
    session: Session
    wants_answers: bool = False
    interface: str = "auto"
    max_diff: int = 1
    _finished: list[tuple[Any, Any]] = field(default_factory=list)

    def transform(self) -> Any:
        return qml.transforms.core.BoundTransform(_bind_shadows, (self,))

    def estimates_behind(self, result: Any) -> Any:
        """Return the estimates of ``result``, unless another transform has made it from them."""
        return next((estimates for made, estimates in self._finished if made is result), None)

    def bind(self, tape: Any) -> tuple[Sequence[Any], Callable[[Any], Any]]:
        """Decide how to measure, and give each set of broadcast parameters its own ticket."""
        # Parameter shift refuses broadcast parameters, so they are split ahead of it.
        tapes, stack = qml.transforms.broadcast_expand(tape)
        job = Job(tapes[0], self.backend, self.session)
        self._check(job)
        wires = {place: group.wires for group in job.groups for place in group.requests}
        start = self.session.mark()
        tickets = [Ticket(job, self.wants_answers, start) for _ in tapes]

        @qml.QueuingManager.stop_recording()
        def bound(single: Any, ticket: Ticket) -> Any:
            measurements = [
                BoundMeasurement(ticket, place, wires[place]) if place in wires else measurement
                for place, measurement in enumerate(tape.measurements)
            ]
            return single.copy(measurements=measurements, trainable_params=single.trainable_params)

        def finish(results: Any) -> Any:
            rebuild = partial(_rebuild, tape, tickets, stack(results))
            result = rebuild(partial(_completed, self.interface))
            self._finished.append((result, rebuild(_estimates_of)))
            return result

        return list(map(bound, tapes, tickets)), finish if self.wants_answers else stack

    def _check(self, job: Job) -> None:
        trainable = any(q.trainable for group in job.groups for q in group.quantities.values())
        if trainable and self.max_diff > 1:
            raise ValueError(
                "max_diff is above 1, but a target or an observable that requires grad has only "
                "first derivatives. Detach it, or use max_diff=1."
            )
        if not self.wants_answers and any(group.open_ended for group in job.groups):
            raise ValueError(
                "espovm.shadow() is no number, so a gradient transform or an optimiser cannot use "
                "it. Return it from a QNode that you call yourself."
            )


@qml.transform
def _bind_shadows(tape: Any, binder: Binder) -> tuple[Sequence[Any], Callable[[Any], Any]]:
    return binder.bind(tape)


def _rebuild(tape: Any, tickets: Sequence[Ticket], result: Any, rule: Callable[..., Any]) -> Any:
    """Apply ``rule`` to each measurement's result and its answer, a list of them if broadcast."""
    partitioned, single = tape.shots.has_partitioned_shots, len(tape.measurements) == 1
    entries = []
    for index, entry in enumerate(result if partitioned else [result]):
        values = []
        for place, value in enumerate([entry] if single else entry):
            answers = [t.answers[index].get(place) if t.answers else None for t in tickets]
            values.append(rule(value, answers, tape.batch_size is not None))
        entries.append(values[0] if single else tuple(values))
    return tuple(entries) if partitioned else entries[0]


def _estimates_of(value: Any, answers: list[Any], broadcast: bool) -> Any:
    if not isinstance(answers[0], Estimate):
        return None
    return answers if broadcast else answers[0]


def _completed(interface: str, value: Any, answers: list[Any], broadcast: bool) -> Any:
    """Put a shadow in its place, and add the gradient of a target or an observable."""
    if isinstance(answers[0], Shadow):
        return answers if broadcast else answers[0]
    if isinstance(answers[0], Estimate) and answers[0].value.requires_grad:
        values = torch.stack([answer.value for answer in answers]).reshape(value.shape)
        return torch.as_tensor(value) + (values - values.detach())
    # PennyLane converts nothing for a circuit without parameters.
    if interface not in ("auto", "numpy") and qml.math.get_interface(value) == "numpy":
        like = qml.math.Interface(interface).get_like()
        return value if isinstance(value, dict) else qml.math.asarray(value, like=like)
    return value
