"""The device that a decorated QNode runs on.

PennyLane cannot differentiate counts. So to PennyLane each shadow measurement stays one scalar that
is linear in the state, which every shift rule handles, and it becomes circuits only in here.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.base import Backend
from pl_espovm._pennylane.binding import Binder, BoundMeasurement
from pl_espovm._pennylane.job import Answers
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.session import Session
from pl_espovm._results.shadow import Shadow


class ShadowDevice(qml.devices.Device):
    """Runs shadow measurements on a backend, and passes PennyLane's own on to it."""

    def __init__(self, backend: Backend, session: Session) -> None:
        self.backend, self.session = backend, session
        self._wires, self._shots = backend.device.wires, backend.device.shots

    @property
    def name(self) -> str:
        return self.backend.device.name

    @property
    def tracker(self) -> Any:
        return self.backend.device.tracker

    @tracker.setter
    def tracker(self, tracker: Any) -> None:
        self.backend.device.tracker = tracker

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        return config or qml.devices.ExecutionConfig()

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        return qml.CompilePipeline(qml.transforms.broadcast_expand)

    def execute(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        measurements = [m for tape in circuits for m in tape.measurements]
        if any(isinstance(m, ShadowMeasurement) for m in measurements):
            # Some optimisers, such as QNSPSA, build the QNode's tapes and run them themselves.
            bound, finish = Binder(self.backend, self.session).transform()(list(circuits))
            return finish(self.execute(bound, execution_config))
        start = next(
            (m.ticket.start for m in measurements if isinstance(m, BoundMeasurement)), None
        )
        with self.session.attempt(start), qml.QueuingManager.stop_recording():
            others = self._run_others(circuits, self.setup_execution_config(execution_config))
            ours = self._run_shadows(circuits)
        return tuple(map(_merge, circuits, ours, others))

    def _run_shadows(self, tapes: Sequence[Any]) -> list[list[Answers]]:
        by_ticket = defaultdict(list)
        for index, tape in enumerate(tapes):
            for ticket in {m.ticket for m in tape.measurements if isinstance(m, BoundMeasurement)}:
                by_ticket[ticket].append(index)
        results: list[list[Answers]] = [[] for _ in tapes]
        for ticket, indices in by_ticket.items():
            own = [tapes[index] for index in indices]
            answers = ticket.job.run(own, self.session.rng, not ticket.wants_answers)
            if ticket.wants_answers:
                ticket.answers, ticket.wants_answers = answers[0], False
            for index, answer in zip(indices, answers, strict=True):
                results[index] = answer
        return results

    def _run_others(self, tapes: Sequence[Any], config: Any) -> list[list[Sequence[Any]]]:
        """Run PennyLane's measurements. Some devices take no shot vector, so it is expanded."""
        parts = []
        for tape in tapes:
            others = [m for m in tape.measurements if not isinstance(m, BoundMeasurement)]
            entries = (list(tape.shots) or [None]) if others else []
            parts.append([tape.copy(measurements=others, shots=shots) for shots in entries])
        if not any(parts):
            return parts
        batch = [tape for part in parts for tape in part]
        results = iter(self.backend.run(batch, self.session.rng, **vars(config.mcm_config)))
        return [
            [next(results) if len(tape.measurements) > 1 else [next(results)] for tape in part]
            for part in parts
        ]


def _merge(tape: Any, ours: Sequence[Answers], others: Sequence[Sequence[Any]]) -> Any:
    """Put the results in the order and the nesting that PennyLane expects."""
    entries = []
    for copy in range(max(len(ours), len(others))):
        rest = iter(others[copy] if others else ())
        entry = tuple(
            _number(ours[copy].get(m.place)) if isinstance(m, BoundMeasurement) else next(rest)
            for m in tape.measurements
        )
        entries.append(entry if len(entry) > 1 else entry[0])
    return tuple(entries) if tape.shots.has_partitioned_shots else entries[0]


def _number(answer: Any) -> np.float64:
    """A shadow cannot pass through autodiff, so a zero holds its place and its ticket holds it."""
    return np.float64(0.0 if answer is None or isinstance(answer, Shadow) else float(answer))
