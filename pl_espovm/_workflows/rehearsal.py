"""A call that stops short of the device: the same design, the same circuits and the same jobs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.jobs import schedule
from pl_espovm._backends.simulators import read_states
from pl_espovm._backends.tapes import register_for
from pl_espovm._core.errors import check_circuit_count
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._io import storage
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._runs.design import Draw, Work, design, design_pilots
from pl_espovm._runs.memory import Memory
from pl_espovm._runs.run import circuits_of, qubits_of
from pl_espovm._schemes.plan import Circuit, Plan
from pl_espovm._workflows.bill import Bill, Sending
from pl_espovm._workflows.experiment import Experiment
from pl_espovm._workflows.forecast import predicted_errors


class Rehearsal(NamedTuple):
    """What a call would send."""

    plans: dict[Draw, Plan]
    circuits: list[Circuit]
    """In the order of the jobs, and with the shots that they are sent with."""
    origins: list[int]
    """Which circuit of the plans each one is. A device may split a circuit's shots."""
    bill: Bill
    pilots: list[Draw]

    @property
    def jobs(self) -> int:
        return self.bill.jobs


def rehearse(work: Work, backend: Backend, memory: Memory, one_by_one: bool = False) -> Rehearsal:
    """Draw, compile and pack circuits as a run would. What it would refuse or warn of, this does.

    It draws from the memory's generator. With ``one_by_one``, each circuit counts as a job.
    """
    pilots = design_pilots(work, memory.learners)
    plans: dict[Draw, Plan] = {}
    sent, origins, jobs, times = [], [], 0, []
    for draws in filter(None, [pilots, design(work, memory.learners, pilots)]):
        _check_fast_path([draw for draw in draws if draw.group.capabilities.fast_path], backend)
        plans |= {draw: draw.plan(memory.next_generators()[0]) for draw in draws}
        circuits = [circuit for draw in draws for circuit in _circuits(draw, plans[draw], backend)]
        runs = list(enumerate(circuit.shots for circuit in circuits))
        if one_by_one:
            jobs += len(circuits)
        elif not draws[0].group.capabilities.fast_path:
            programs = backend.compile(circuits)
            limits = backend.job_limits(programs, bool(memory.checkpoint.folder))
            packed = schedule(dict(runs), limits)
            runs = [(part.circuit, job.shots) for job in packed for part in job.parts]
            jobs += len(packed)
            if (seconds := backend.seconds(programs, packed)) is not None:
                times.append(seconds)
        sent += [circuits[index]._replace(shots=shots) for index, shots in runs]
        origins += [index for index, _ in runs]
    bill = Bill(jobs, len(sent), sum(circuit.shots for circuit in sent), sum(times) or None)
    return Rehearsal(plans, sent, origins, bill.priced_by(backend.machine), pilots)


def _check_fast_path(draws: Sequence[Draw], backend: Backend) -> None:
    """Refuse a state that a call would refuse, and too many settings to list as circuits."""
    for draw in draws:
        read_states(backend.plugin, draw.tapes[:1], draw.scheme.wires)  # Unread, it runs nothing.
    check_circuit_count(sum(draw.num_circuits for draw in draws))


def _circuits(draw: Draw, plan: Plan, backend: Backend) -> list[Circuit]:
    if not draw.group.capabilities.fast_path:
        return circuits_of(plan, draw.tapes, backend)
    return plan.circuits(draw.tapes, register_for(plan.scheme, draw.tapes[0].op_wires, None))


class NextCall(Experiment):
    """The experiment of ``plan(as_called=True)``. It exports if it is one plan on one state."""

    def __init__(self, rehearsal: Rehearsal, gradient: Bill | None, backend: Backend) -> None:
        plans, self._circuits, self._origins, _, self._pilots = rehearsal
        draws = [draw for draw in plans if draw not in self._pilots]
        self._descriptions = dict.fromkeys(draw.scheme.description for draw in draws)
        self._is_one_run = len(plans) == 1 and not is_dynamic(draws[0].tapes[0].operations)
        used = dict.fromkeys((circuit.wires, circuit.preparation) for circuit in self._circuits)
        wires = tuple(dict.fromkeys(w for read, tape in used for w in (*read, *tape.op_wires)))
        sending = Sending(rehearsal.bill, gradient, qubits_of(backend, wires), backend.machine)
        errors = predicted_errors([draw for draw in draws if not draw.entry])
        super().__init__(plans[draws[0]], wires, draws[0].tapes[0], errors, {}, sending)
        if self._is_one_run:
            self._made_for(draws[0].group)

    @property
    def _purpose(self) -> str:
        return f"the next call, {' and '.join(self._descriptions)}"

    def _rows(self) -> dict[str, str]:
        rows = super()._rows()
        if shots := sum(pilot.shots for pilot in self._pilots):
            rows["pilot"] = f"{shots:,} shots, whose outcomes will move the shares of the rest"
        return rows

    def _check_export(self) -> None:
        if not self._is_one_run:
            raise ValueError(
                "the call has a pilot, mid-circuit measurements, or several states or sets of "
                "settings, and an export is one run. Leave as_called out."
            )

    def _result(self, bits: Sequence[ByteArray]) -> Any:
        runs: dict[int, list[ByteArray]] = {}
        for origin, rows in zip(self._origins, bits, strict=True):
            runs.setdefault(origin, []).append(rows)
        return super()._result([np.concatenate(runs[origin]) for origin in sorted(runs)])

    def _document(self, **header: Any) -> storage.Document:
        if self._origins != list(range(len(self._origins))):
            raise ValueError(
                "the device splits or reorders these circuits, and a file holds them as they were "
                "drawn. Leave as_called out."
            )
        return super()._document(**header)
