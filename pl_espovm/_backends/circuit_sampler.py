"""Snapshots from real measurement circuits, on any device that takes shots."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from pl_espovm._backends.base import Backend, Execution
from pl_espovm._backends.checkpoint import Checkpoint
from pl_espovm._backends.checkpoint_v1 import OldRun
from pl_espovm._backends.jobs import Job, Limits, Part
from pl_espovm._backends.journal import Entry, Journal, widened
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.tapes import Register
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.packing import unpack
from pl_espovm._io.documents import plan_document, read_plan
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.base import Scheme
from pl_espovm._schemes.options import Options
from pl_espovm._schemes.plan import Circuit, Plan, Record


def executions_of(
    circuits: Sequence[Circuit], preparations: Sequence[Any], wires: Wires
) -> list[Execution]:
    """List every circuit after the first preparation, then after the second, and so on."""
    return [Execution(tape, c.gates, wires, c.shots) for tape in preparations for c in circuits]


@dataclass(frozen=True)
class CircuitSampler:
    """Hands the back end the circuits of all orders at once."""

    backend: Backend
    options: Options
    checkpoint: Checkpoint

    is_fast_path = False

    @property
    def limits(self) -> Limits | None:
        return self.backend.limits if self.backend.limits.jobs_are_dear else None

    def check(self, scheme: Scheme, preparation: Any) -> None:
        self._register(scheme, preparation)

    def _register(self, scheme: Scheme, preparation: Any) -> Wires:
        return Register.of(scheme, preparation.op_wires, self.backend.device.wires).wires

    def collect(self, orders: Sequence[Order]) -> list[Iterator[Record]]:
        if not orders:
            return []
        registers = [self._register(order.scheme, order.preparations[0]) for order in orders]
        pairs = list(zip(orders, registers, strict=True))
        journal = self.checkpoint.open(lambda: [self._definition(*pair) for pair in pairs])
        take, each = self.checkpoint.old_runs.take, self.options.shots_per_setting
        old = [take(self.backend, *pair, each) if journal.is_new else None for pair in pairs]
        drawn = [Plan.draw(order.scheme, order.sizes, order.rng) for order in orders]
        drawn = [run.plan if run else plan for run, plan in zip(old, drawn, strict=True)]
        plans = journal.keep(drawn, partial(plan_document, "checkpoint"), read_plan)
        lists = [
            executions_of(plan.circuits(), order.preparations, wires)
            for plan, (order, wires) in zip(plans, pairs, strict=True)
        ]
        spans = [range(*ends) for ends in pairwise(accumulate(map(len, lists), initial=0))]
        executions = [execution for own in lists for execution in own]
        for number, (run, plan, span) in enumerate(zip(old, plans, spans, strict=True)):
            if run and run.bits and run.plan.name == plan.name:
                _take_over(run, journal, number, executions, span)
        bits_of = self.backend.sample(
            executions, orders[0].rng, journal, self.options.runner.progress
        )
        return [
            _records(plan, span, len(order.preparations), bits_of)
            for plan, span, order in zip(plans, spans, orders, strict=True)
        ]

    def _definition(self, order: Order, wires: Wires) -> list[Any]:
        fingerprint = self.backend.fingerprint(order.preparations, wires)
        return [fingerprint, wires, order.scheme, order.sizes]


def _records(
    plan: Plan, span: range, preparations: int, bits_of: Callable[[int], ByteArray]
) -> Iterator[Record]:
    size = len(span) // preparations
    for start in span[::size]:
        yield plan.read(map(bits_of, range(start, start + size)))


def _take_over(
    run: OldRun, journal: Journal, number: int, executions: Sequence[Execution], span: range
) -> None:
    """Enter the circuits that release 0.1.0 finished, as one job."""
    width = max(len(execution.wires) for execution in executions)
    parts = tuple(Part(span[k], executions[span[k]].shots) for k in run.bits)
    bits = [widened(unpack(rows, run.plan.width), width) for rows in run.bits.values()]
    journal.write(number, Entry(Job(max(part.shots for part in parts), parts), None, None, bits))
