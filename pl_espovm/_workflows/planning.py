"""Working out what a QNode would send, without running it."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.mid_circuit import Fitted, fitted, without_control_flow
from pl_espovm._backends.tapes import register_for
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import LimitError, brief
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._pennylane.decorator import decorated
from pl_espovm._pennylane.device import all_runnable, runnable
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.evaluation import bind, evaluations_of
from pl_espovm._pennylane.gradients import check_shifts, gradient_transform
from pl_espovm._pennylane.measurements import ShadowMeasurement, requests_of
from pl_espovm._pennylane.models import marked, trained_models
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.design import Work, design, for_shifts
from pl_espovm._runs.group import Group
from pl_espovm._runs.grouping import group_requests
from pl_espovm._runs.memory import Memory
from pl_espovm._runs.requests import known_wires
from pl_espovm._runs.run import qubits_of
from pl_espovm._schemes.options import child
from pl_espovm._workflows.bill import Bill, Sending
from pl_espovm._workflows.experiment import Experiment
from pl_espovm._workflows.forecast import predicted_errors, with_advice
from pl_espovm._workflows.rehearsal import NextCall, rehearse


def plan(qnode: Any, *, as_called: bool = False) -> Callable[..., Experiment]:
    """Return a function that takes the QNode's arguments, runs nothing, and gives an Experiment.

    Args:
        qnode: a QNode that returns only this library's measurements.
        as_called: by default the experiment is one to export, with new settings on each call. Its
            shadow may be asked anything, so a Pauli sum gets its commuting groups only with
            ``ensemble="tailored"`` or ``tailor_to=``. With ``True`` it has the circuits, shots and
            jobs that the QNode's next call will send, and the QNode stays as it is. It may then
            have several states, numbers of shots or sets of settings, or a pilot, but exports only
            if it has none of these.

    >>> @espovm.with_shadows(sampler="circuits", seed=1)
    ... @qml.qnode(qml.device("default.qubit", wires=2), shots=400)
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return espovm.expval(qml.Z(0) @ qml.Z(1) + qml.X(0) + qml.X(1))
    >>> len(espovm.plan(energy)(0.3).shots), len(espovm.plan(energy, as_called=True)(0.3).shots)
    (200, 2)
    """
    ours = decorated(qnode, "plan")
    if not isinstance(as_called, bool):
        raise TypeError(f"as_called is {brief(as_called)}. Use True or False.")

    @unrecorded()
    def planned(*args: Any, **kwargs: Any) -> Experiment:
        before, noise, final = ours.split_transforms()
        tapes, _ = qml.CompilePipeline(before)([ours.construct(args, kwargs)])
        if noise or final:
            raise ValueError(
                "the QNode has a noise transform above with_shadows or returns a gradient, and a "
                "plan's circuits do neither. Plan the QNode without that transform."
            )
        if as_called:
            return _next_call(ours, tapes, bool(before), args, kwargs)
        return _export(ours, tapes, args, kwargs)

    return planned


def _next_call(
    qnode: ShadowQNode, tapes: Sequence[Any], transformed: bool, args: Any, kwargs: Any
) -> Experiment:
    """Take a call's own steps up to the device, with a copy of its memory."""
    if not all(tape.shots for tape in tapes):
        raise ValueError("the QNode has no shots, so a call sends no circuit. Give it shots=.")
    _check_measurements(tapes)
    memory, backend = qnode.device.memory.scratch(), qnode.backend()
    rewriter = qnode.rewriter(tapes, transformed)
    bound = [each for tape in tapes for each in bind(tape, backend, memory, rewriter)[0]]
    states = evaluations_of(list(map(runnable, bound)))
    value = rehearse([(each.groups, own) for each, own in states.items()], backend, memory)
    if value.jobs:  # A plugin refuses the gates that it lacks when it decomposes a circuit.
        registers = {circuit.preparation: circuit.wires for circuit in value.circuits}
        for tape, wires in registers.items():
            backend.fingerprint([without_control_flow(tape)[0]], wires)
    shifted = evaluations_of(_shifts(qnode, bound, args, kwargs) if rewriter else [])
    for evaluation, own in shifted.items():
        evaluation.check_shots(evaluation.numeric_groups, own)
    work = [(each.numeric_groups, own) for each, own in shifted.items() if each.numeric_groups]
    gradient = _gradient_bill(work, backend, memory, one_by_one=False) if work else None
    return NextCall(value, gradient, backend)


def _export(qnode: ShadowQNode, tapes: Sequence[Any], args: Any, kwargs: Any) -> Experiment:
    """Draw one plan that any hardware can run, and count what the QNode itself would send."""
    tape = _only_tape(tapes)
    memory, backend, shots = qnode.device.memory, qnode.backend(), tape.shots.total_shots
    if memory.options.simulate_noise is not None:
        raise ValueError(
            "the QNode simulates noise in its measurement, and exported circuits do not. Plan the "
            "QNode without that option."
        )
    own = replace(Capabilities.of(backend, memory.options, tape), fast_path=False)
    # An export may go to any hardware, so its shots are equal unless the user has set them.
    equal = backend.limits.jobs_are_dear or memory.options.shots_per_setting is None
    anywhere = replace(own, limits=backend.limits if equal else None)
    requests = marked(requests_of(tape, own.wires), trained_models(tape))
    known = known_wires(tape, own.wires)
    group, *others = group_requests(requests, known, memory.options, anywhere)
    if others:
        raise ValueError(
            f"the measurements need {1 + len(others)} sets of settings, and an experiment has "
            "one. Plan them apart, or return espovm.shadow() and ask it later."
        )
    state = runnable(tape)
    (deferred, required), labels = _deferred(state, group.wires, backend)
    exported = group.with_shots(shots, only_estimates=False)
    register = register_for(exported.scheme, [*deferred.op_wires, *required], labels)
    exported.check(shots)
    (draw,) = design([([exported], [deferred])], learners=None)
    drawn = replace(draw.plan(child(memory.rng)), scheme=with_advice(draw))
    wires = tuple(dict.fromkeys([*register, *required, *deferred.op_wires]))

    # A call reads a Pauli sum in its own groups, and anything else as the export does.
    scratch = memory.scratch()
    called = scratch.groups(requests, known, own, shots) if group.has_sum else [group]
    shifted = group.quantities and not group.is_modelled
    shifts = _shifts(qnode, [_with_shift_rules(tape)], args, kwargs) if shifted else []
    sending = _sending(called, state, shifts, backend, scratch)
    sending = sending._replace(qubits=qubits_of(backend, wires))
    return Experiment(
        drawn, wires, deferred, predicted_errors([draw]), {}, sending, tuple(required.values())
    )._made_for(group)


def _sending(
    groups: Sequence[Group], tape: Any, shifts: Sequence[Any], backend: Backend, memory: Memory
) -> Sending:
    """Count a value and a gradient. Where jobs cost nothing, each circuit counts as one."""
    priced, has_sum = backend.limits.jobs_are_dear, any(group.has_sum for group in groups)
    value = gradient = None
    if priced or has_sum:
        value = rehearse([(groups, [tape])], backend, memory, one_by_one=not priced).bill
    if shifts:
        shots = [shift.shots.total_shots for shift in shifts]
        groups = [group for group in groups if group.quantities]
        if memory.gradient_shots:
            each = memory.gradient_shots // (len(shifts) * len(groups))
            groups = [for_shifts(group, each, memory.learners) for group in groups]
        for group, count in itertools.product(groups, sorted({*shots} - {tape.shots.total_shots})):
            group.check(count)
        gradient = _gradient_bill([(groups, shifts)], backend, memory, one_by_one=not priced)
    call = value if has_sum else None
    return Sending(value if priced else None, gradient, None, backend.machine, call)


def _deferred(tape: Any, wires: Wires, backend: Backend) -> tuple[Fitted, Wires | None]:
    """Return the tape with its mid-circuit measurements deferred, and the wires that it may use.

    A chip that measures within a circuit needs no spare wires, so its export may go beyond them.
    """
    labels = backend.plugin.wires
    if (
        is_dynamic(tape.operations)
        and backend.limits.jobs_are_dear
        and backend.measures_mid_circuit
    ):
        known, count = labels or (), sum(isinstance(op, qml.ops.MidMeasure) for op in tape)
        spare = (wire for wire in itertools.count() if wire not in known)
        labels = (*known, *itertools.islice(spare, count))
    return fitted(tape, wires, labels, native=False), labels


def _with_shift_rules(tape: Any) -> Any:
    new = tape.copy(operations=Rewriter(is_trainable)(tape.operations))
    new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(False))
    return new


def _shifts(qnode: ShadowQNode, tapes: Sequence[Any], args: Any, kwargs: Any) -> list[Any]:
    """Return the tapes of one gradient: none if nothing is trained, or past a limit."""
    if qnode.diff_method is None or not any(tape.trainable_params for tape in tapes):
        return []
    options = copy.deepcopy(qnode.gradient_kwargs)  # They may hold the generator of SPSA.
    transform = partial(gradient_transform(qnode.diff_method, 1, None), **options)
    try:
        for tape in tapes:
            check_shifts(tape, qnode.diff_method, options)
        if budget := qnode.budget(args, kwargs):
            return budget.planned(qnode.prepare(args, kwargs).tapes, transform)
        shifts = [shift for tape in tapes for shift in transform(tape)[0]]
    except ValueError:
        return []
    return all_runnable([t for shift in shifts for t in qml.transforms.broadcast_expand(shift)[0]])


def _gradient_bill(work: Work, backend: Backend, memory: Memory, one_by_one: bool) -> Bill | None:
    """Count a gradient's shifts, unless they are past a limit. The value is planned anyway."""
    try:
        return rehearse(work, backend, memory, one_by_one).bill
    except LimitError:
        return None


def _only_tape(tapes: Sequence[Any]) -> Any:
    tape = tapes[0]
    if len(tapes) > 1 or tape.batch_size is not None or tape.shots.num_copies != 1:
        raise ValueError(
            "an experiment is one state with one number of shots. Give the QNode an integer for "
            "shots=, and plan each set of parameters apart."
        )
    _check_measurements(tapes)
    check_finite(tape.operations)
    return tape


def _check_measurements(tapes: Sequence[Any]) -> None:
    for measurement in (each for tape in tapes for each in tape.measurements):
        if not isinstance(measurement, ShadowMeasurement):
            raise ValueError(
                f"the QNode returns {brief(measurement)}. Plan only espovm measurements."
            )
