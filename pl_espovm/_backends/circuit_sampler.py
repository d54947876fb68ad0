"""Snapshots from real measurement circuits, on any device that takes shots."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from pl_espovm._backends.backend import Backend, Execution
from pl_espovm._backends.capacity import check_capacity
from pl_espovm._backends.checkpoint import Checkpoint
from pl_espovm._backends.checkpoint_v1 import OldRun
from pl_espovm._backends.jobs import Job, Limits, Part
from pl_espovm._backends.journal import Entry, Journal, widened
from pl_espovm._backends.mid_circuit import Fitted, fitted, without_control_flow
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.tapes import Register, counts_tape
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.packing import unpack
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._io.documents import plan_document, read_plan
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.equal_shots import aligned
from pl_espovm._schemes.options import Options
from pl_espovm._schemes.plan import Circuit, Plan, Record
from pl_espovm._schemes.scheme import Scheme


def executions_of(
    circuits: Sequence[Circuit], preparations: Sequence[Any], wires: Wires
) -> list[Execution]:
    """List every circuit after the first preparation, then after the second, and so on."""
    return [Execution(tape, c.gates, wires, c.shots) for tape in preparations for c in circuits]


def with_common_step(orders: Sequence[Order], limits: Limits) -> Sequence[Order]:
    """Make each circuit's shots a multiple of the least, so that all orders can share a job."""
    if not limits.jobs_are_dear or limits.least_shots > 1:
        return orders
    step = min(order.sizes[0].each for order in orders)
    return [order._replace(sizes=aligned(order.scheme, order.sizes, step)) for order in orders]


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
        if is_dynamic(preparation.operations) and not self.backend.measures_mid_circuit:
            self.backend.check_deferring()
        self._register(scheme, self._fitted(scheme, preparation))
        check_capacity(self.backend.device, [counts_tape(preparation.operations, scheme.wires, 1)])

    def _fitted(self, scheme: Scheme, preparation: Any) -> Fitted:
        backend = self.backend
        return fitted(preparation, scheme.wires, backend.device.wires, backend.measures_mid_circuit)

    def _register(self, scheme: Scheme, fit: Fitted) -> Wires:
        """Return the wires that are read: the scheme's, and then those that post-select."""
        busy = [*fit.tape.op_wires, *fit.required]
        return (*Register.of(scheme, busy, self.backend.device.wires).wires, *fit.required)

    def resumes(self, orders: Sequence[Order]) -> bool:
        return self.checkpoint.holds(partial(self._definitions, orders))

    def collect(self, orders: Sequence[Order]) -> list[Iterator[Record]]:
        if not orders:
            return []
        journal = self.checkpoint.open(partial(self._definitions, orders))
        orders = with_common_step(orders, self.backend.limits)
        static = [not is_dynamic(order.preparations[0].operations) for order in orders]
        fits = [[self._fitted(o.scheme, tape) for tape in o.preparations] for o in orders]
        pairs = [
            (
                order._replace(preparations=[fit.tape for fit in own]),
                self._register(order.scheme, own[0]),
            )
            for order, own in zip(orders, fits, strict=True)
        ]
        take, each = self.checkpoint.old_runs.take, self.options.shots_per_setting
        old = [
            take(self.backend, *pair, each) if journal.is_new and known else None
            for pair, known in zip(pairs, static, strict=True)
        ]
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
            _records(plan, span, own, bits_of, self.backend.qubits_of(plan.wires))
            for plan, span, own in zip(plans, spans, fits, strict=True)
        ]

    def _definitions(self, orders: Sequence[Order]) -> list[Any]:
        definitions = []
        for order in orders:
            fits = [self._fitted(order.scheme, tape) for tape in order.preparations]
            wires = self._register(order.scheme, fits[0])
            tapes, flows = zip(*(without_control_flow(fit.tape) for fit in fits), strict=True)
            asked = order.purpose or (order.scheme, order.sizes)
            definition = [self.backend.fingerprint(tapes, wires), wires, *asked]
            definitions.append([*definition, flows] if any(flows) else definition)
        return definitions


def _records(
    plan: Plan,
    span: range,
    fits: Sequence[Fitted],
    bits_of: Callable[[int], ByteArray],
    qubits: tuple[int, ...] | None,
) -> Iterator[Record]:
    size = len(span) // len(fits)
    for start, fit in zip(span[::size], fits, strict=True):
        record = plan.read(fit.passing(bits_of(index)) for index in range(start, start + size))
        yield record if qubits is None else replace(record, placements=(qubits,))


def _take_over(
    run: OldRun, journal: Journal, number: int, executions: Sequence[Execution], span: range
) -> None:
    """Enter the circuits that release 0.1.0 finished, as one job."""
    width = max(len(execution.wires) for execution in executions)
    parts = tuple(Part(span[k], executions[span[k]].shots) for k in run.bits)
    bits = [widened(unpack(rows, run.plan.width), width) for rows in run.bits.values()]
    journal.write(number, Entry(Job(max(part.shots for part in parts), parts), None, None, bits))
