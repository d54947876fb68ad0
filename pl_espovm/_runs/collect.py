"""From groups and tapes to records: design, run, and learn from what comes back."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.journal import Journal
from pl_espovm._backends.mid_circuit import without_control_flow
from pl_espovm._backends.tensor import check_scheme
from pl_espovm._core.saved import same
from pl_espovm._inputs.dynamic import postselects
from pl_espovm._io.documents import plan_document, read_plan
from pl_espovm._runs.checkpoint_v2 import old_work
from pl_espovm._runs.describe import described
from pl_espovm._runs.design import Draw, Work, design, design_pilots
from pl_espovm._runs.fast_path import sample_states
from pl_espovm._runs.group import Group
from pl_espovm._runs.memory import Memory
from pl_espovm._runs.run import check_circuits, fit_to, qubits_of, run
from pl_espovm._runs.wrong_starts import check_starts, with_start_channels
from pl_espovm._schemes.plan import Plan, Record

Collected = tuple[Draw, Iterator[Record], np.random.Generator]
"""A draw, the record of each of its tapes, and a generator for whatever is done with those."""


def check_device(backend: Backend, group: Group, preparation: Any) -> None:
    """Refuse a group that the device cannot sample, before any shot is spent."""
    backend.check_shots(group.wires)
    check_starts(backend.plugin, group, preparation)
    if not group.capabilities.fast_path:
        check_circuits(backend, group.scheme, preparation)
    elif backend.plugin.is_tensor_network:
        check_scheme(backend.device, group.scheme, preparation)


def collect(
    work: Work, backend: Backend, memory: Memory, one_trip: bool = False
) -> Iterator[Collected]:
    """Measure the tapes, after any pilots. Read each draw's records before asking for the next."""
    pilots = [] if one_trip else design_pilots(work, memory.learners)
    if memory.checkpoint.may_hold_runs and not one_trip:
        work, pilots = _as_begun(work, pilots, backend, memory)
    for _, records, _ in _measure(pilots, backend, memory):
        list(records)
    yield from _measure(design(work, memory.learners, pilots), backend, memory)


def was_begun(work: Work, backend: Backend, memory: Memory) -> bool:
    """Say whether the checkpoint holds this work, which has no pilot, in any release's groups."""
    ways = filter(None, [work, old_work(work, memory.learners)])
    return any(_holds(design(own, memory.learners), backend, memory) for own in ways)


def _holds(draws: Sequence[Draw], backend: Backend, memory: Memory) -> bool:
    sent = [draw for draw in draws if not draw.group.capabilities.fast_path]
    return bool(sent) and memory.checkpoint.holds(partial(_definitions, sent, backend))


def _as_begun(
    work: Work, pilots: list[Draw], backend: Backend, memory: Memory
) -> tuple[Work, list[Draw]]:
    """Return the work and the pilots that a resumed call began with. A new call keeps its own.

    A call in the middle of a loop began with no pilot, though a new process has learnt nothing.
    """
    begun = partial(_holds, backend=backend, memory=memory)
    ways = [(work, pilots)]
    if memory.checkpoint.folder and (old := old_work(work, memory.learners)):
        ways.append((old, design_pilots(old, memory.learners)))
    for own, first in ways if pilots or len(ways) > 1 else ():
        if begun(first):
            return own, first
        if begun(design(own, memory.learners)):
            return own, []
    return work, pilots


def _measure(draws: Sequence[Draw], backend: Backend, memory: Memory) -> Iterator[Collected]:
    """Send the circuits of all draws at once, and take the fast path for the others."""
    generators = {draw: memory.next_generators() for draw in draws}
    sent = {d: rng for d, (rng, _) in generators.items() if not d.group.capabilities.fast_path}
    returned = _send(sent, backend, memory) if sent else {}
    heard: set[Any] = set()
    for draw, (sampling, rng) in generators.items():
        draw, records = returned.get(draw) or (draw, _sampled(draw, backend, sampling))
        yield draw, _received(draw, records, memory, rng, heard), rng


def _sampled(draw: Draw, backend: Backend, rng: np.random.Generator) -> Iterator[Record]:
    provenance = described(draw.group, draw.tapes, backend)
    return (replace(r, provenance=provenance) for r in sample_states(draw, backend.plugin, rng))


def _send(
    draws: dict[Draw, np.random.Generator], backend: Backend, memory: Memory
) -> dict[Draw, tuple[Draw, Iterator[Record]]]:
    """Run draws as circuits, or resume them. Return each as it was sent, with its records."""
    journal = memory.checkpoint.open(partial(_definitions, list(draws), backend))
    plans = [draw.plan(rng) for draw, rng in draws.items()]
    memory.checkpoint.old_runs.take_over(list(draws), plans, backend, journal)
    plans = journal.keep(plans, partial(plan_document, "checkpoint"), read_plan)
    rng, progress = next(iter(draws.values())), memory.options.runner.progress
    memory.reseed_if_copied(backend.plugin)
    tapes = [with_start_channels(draw.group, draw.tapes) for draw in draws]
    found = run(plans, tapes, backend, journal, rng, progress)
    return {
        draw: (_as_sent(draw, plan), _placed(records, draw, backend, journal))
        for draw, plan, records in zip(draws, plans, found, strict=True)
    }


def _placed(
    records: Iterator[Record], draw: Draw, backend: Backend, journal: Journal
) -> Iterator[Record]:
    qubits = qubits_of(backend, draw.scheme.wires)
    placements, runs = (
        (qubits,) if qubits else (),
        described(draw.group, draw.tapes, backend, journal),
    )
    return (replace(record, placements=placements, provenance=runs) for record in records)


def _definitions(draws: Sequence[Draw], backend: Backend) -> list[Any]:
    """Return what a checkpoint knows a run by. It leaves out what a new process has not learnt."""
    definitions = []
    for draw in draws:
        fits, wires = fit_to(backend, draw.scheme, with_start_channels(draw.group, draw.tapes))
        tapes, flows = zip(*(without_control_flow(fit.tape) for fit in fits), strict=True)
        asked = draw.group.definition(draw.shots) if draw.is_learnt else (draw.scheme, draw.sizes)
        definition = [backend.fingerprint(tapes, wires), wires, *asked]
        if draw.scheme.layout.twirled:
            definition.append(("twirled", draw.control_shots))
        definitions.append([*definition, flows] if any(flows) else definition)
    return definitions


def _as_sent(draw: Draw, plan: Plan) -> Draw:
    """After a restart, use the strata and shares that the saved job was planned with."""
    saved, own = plan.scheme, draw.scheme
    if not draw.is_learnt or saved is own or (saved.shares == own.shares and same(saved, own)):
        return draw
    return replace(draw, group=replace(draw.group, given=saved), scheme=saved)


def _received(
    draw: Draw, records: Iterator[Record], memory: Memory, rng: np.random.Generator, heard: set[Any]
) -> Iterator[Record]:
    """Pass on records with any simulated noise, and learn from each."""
    noise, selects = memory.options.simulate_noise, postselects(draw.tapes[0].operations)
    controls = None
    for record in records:
        if controls is None:  # The tapes of a draw share theirs.
            controls = tuple(
                run.with_noise(noise, rng) if noise else run for run in record.controls
            )
        record = replace(record, controls=controls) if controls else record
        if selects:
            _check_selected(draw, record)
        record = record if noise is None else record.with_noise(noise, rng)
        memory.learn(draw, record, heard)
        yield record


def _check_selected(draw: Draw, record: Record) -> None:
    """Check again what post-selection has left of the shots."""
    if not record.num_shots:
        raise ValueError(f"none of {draw.shots:,} shots passed the post-selection. Use more shots.")
    for estimator in draw.estimators.values():
        estimator.check(record.settings)
