"""Working out what a QNode would send, without running it."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm import targets
from pl_espovm._backends.backend import Backend
from pl_espovm._backends.circuit_sampler import executions_of, with_common_step
from pl_espovm._backends.jobs import Limits
from pl_espovm._backends.mid_circuit import check_no_postselection, fitted
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.tapes import Register
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import brief
from pl_espovm._core.tensors import is_trainable
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import read_device_wires
from pl_espovm._pennylane.device import runnable
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.gradients import gradient_transform
from pl_espovm._pennylane.grouping import Group, group_measurements
from pl_espovm._pennylane.lessons import Lessons
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.qnode import ShadowQNode, with_shadows
from pl_espovm._schemes.choose import tailoring_advice
from pl_espovm._schemes.options import child
from pl_espovm._schemes.plan import Plan
from pl_espovm._schemes.prediction import noisy_spread
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._workflows.bill import Bill, Sending
from pl_espovm._workflows.experiment import Experiment


def plan(qnode: Any) -> Callable[..., Experiment]:
    """Return a function that takes the QNode's arguments, runs nothing, and gives an Experiment.

    The circuits are those that the QNode would send to hardware, with new settings on each call.
    Their shadow may be asked anything, so a Pauli sum gets its commuting groups only with
    ``ensemble="tailored"`` or ``tailor_to=``.

    >>> @espovm.with_shadows(layout="line", seed=1)
    ... @qml.qnode(qml.device("default.qubit", wires=3), shots=10_000)
    ... def collect(angle):
    ...     qml.RY(angle, 0)
    ...     return espovm.shadow()
    >>> sum(espovm.plan(collect)(0.3).shots)
    10000
    """
    if not isinstance(qnode, qml.QNode):
        raise TypeError(f"plan was given {brief(qnode)}. Pass a QNode, and then its arguments.")
    decorated = qnode if isinstance(qnode, ShadowQNode) else with_shadows(qnode)
    memory, backend = decorated.device.memory, decorated._backend([])
    device_wires = read_device_wires(decorated.device.wires)

    @unrecorded()
    def planned(*args: Any, **kwargs: Any) -> Experiment:
        before, noise, final = decorated.split_transforms()
        tapes, _ = qml.CompilePipeline(before)([decorated.construct(args, kwargs)])
        if noise or final or memory.options.simulate_noise is not None:
            raise ValueError(
                "the QNode simulates noise in its measurement or returns a gradient, and exported "
                "circuits do neither. Plan the QNode without that option or transform."
            )
        _check_single_run(tapes)
        check_finite(tapes[0].operations)
        group, *others = group_measurements(tapes[0], device_wires, memory.options)
        if others:
            raise ValueError(
                f"the measurements need {1 + len(others)} sets of settings, and an experiment has "
                "one. Plan them apart, or return espovm.shadow() and ask it later."
            )
        check_no_postselection(tapes[0].operations, "an exported experiment")

        # A chip may measure within a circuit. An export defers, perhaps to wires that it lacks.
        native = backend.limits.jobs_are_dear and backend.measures_mid_circuit
        labels = _with_spare_wires(device_wires, tapes[0]) if native else device_wires

        def sent(tape: Any) -> Any:
            return fitted(runnable(tape), group.wires, device_wires, native).tape

        tape = fitted(runnable(tapes[0]), group.wires, labels, native=False).tape
        # An export may go to any hardware, so its shots are equal unless the user has set them.
        equal = backend.limits.jobs_are_dear or memory.options.shots_per_setting is None
        limits = backend.limits if equal else None
        run = tape.shots.total_shots, False, limits
        lessons = copy.copy(memory.lessons)
        called = lessons.recall(group.for_run(*run, only_estimates=True))
        group = group.for_run(*run, only_estimates=False)
        register = Register.of(group.scheme, tape.op_wires, labels)
        sizes = group.allocate(*run)
        drawn = Plan.draw(_with_advice(group), sizes, child(memory.rng))
        wires = tuple(dict.fromkeys([*register.wires, *tape.op_wires]))
        dear = backend.limits.jobs_are_dear
        value = _value(backend, called, sent(tapes[0]), lessons) if dear else None
        shifts = _shifts(decorated, tapes[0], args, kwargs) if group.estimators else []
        for shots in sorted({shift.shots.total_shots for shift in shifts} - {run[0]}):
            called.allocate(shots, False, limits)
        gradient = _bill(backend, called, [*map(sent, shifts)], limits, lessons) if shifts else None
        placed = dict(zip(device_wires or (), backend.qubits or (), strict=False))
        qubits = [placed[wire] for wire in wires if wire in placed] or None
        sending = Sending(value, gradient, qubits, backend.machine)
        errors = {name: _predicted_error(each, sizes) for name, each in _estimators(group).items()}
        return Experiment(drawn, wires, tape.operations, errors, {}, sending)

    return planned


def _with_spare_wires(wires: Wires | None, tape: Any) -> Wires:
    """Return the device's wires, and one more for each mid-circuit measurement."""
    known, count = wires or (), sum(isinstance(op, qml.ops.MidMeasure) for op in tape.operations)
    return (
        *known,
        *itertools.islice((wire for wire in itertools.count() if wire not in known), count),
    )


def _value(backend: Backend, group: Group, tape: Any, lessons: Lessons) -> Bill:
    """Count what a call would send, with the pilot that may come before the rest."""
    shots = tape.shots.total_shots
    pilot = lessons.pilot_shots(group, shots)
    if group.room(pilot, backend.limits) < len(group.scheme.strata):
        pilot = 0
    parts = [tape.copy(shots=part) for part in (pilot, shots - pilot) if part]
    bills = [_bill(backend, group, [part], backend.limits, lessons) for part in parts]
    return Bill(*map(sum, zip(*bills, strict=True)))


def _bill(
    backend: Backend, group: Group, tapes: Sequence[Any], limits: Limits | None, lessons: Lessons
) -> Bill:
    """Count what goes out for tapes that are sent together. Any settings serve for that."""
    alike: dict[int, list[Any]] = {}
    for tape in tapes:
        alike.setdefault(tape.shots.total_shots, []).append(tape)
    orders, rng = [], np.random.default_rng(0)
    for shots, own in alike.items():
        sizes = partial(group.sizes, shots=shots, fast_path=False, limits=limits)
        scheme = lessons.informed(group, len(tapes) > 1, sizes).scheme
        orders.append(Order(scheme, sizes(scheme), own, rng))
    device_wires = read_device_wires(backend.device.wires)
    wires = Register.of(group.scheme, tapes[0].op_wires, device_wires).wires
    executions = []
    for order in with_common_step(orders, backend.limits):
        circuits = Plan.draw(order.scheme, order.sizes, rng).circuits()
        executions += executions_of(circuits, order.preparations, wires)
    return Bill.of(backend, executions)


def _shifts(qnode: Any, tape: Any, args: Any, kwargs: Any) -> list[Any]:
    """Return the tapes of one gradient: none if nothing is trained, or it would be refused."""
    if qnode.diff_method is None or not tape.trainable_params:
        return []
    transform = partial(gradient_transform(qnode.diff_method, 1, None), **qnode.gradient_kwargs)
    try:
        if budget := qnode.budget(args, kwargs):
            return budget.planned(qnode.prepare(args, kwargs).tapes, transform)
        tape = tape.copy(operations=Rewriter(is_trainable, 1)(tape.operations))
        tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
        shifted, _ = transform(tape)
    except ValueError:
        return []
    return list(shifted)


def _check_single_run(tapes: Sequence[Any]) -> None:
    tape = tapes[0]
    if len(tapes) > 1 or tape.batch_size is not None or tape.shots.num_copies != 1:
        raise ValueError(
            "an experiment is one state with one number of shots. Give the QNode an integer for "
            "shots=, and plan each set of parameters apart."
        )
    for measurement in tape.measurements:
        if not isinstance(measurement, ShadowMeasurement):
            raise ValueError(
                f"the QNode returns {brief(measurement)}. Plan only espovm measurements."
            )


def _estimators(group: Group) -> dict[str, Estimator]:
    """Name what the experiment will answer, now or from its shadow."""
    named, runner = {}, group.options.runner
    for place, request in group.requests.items():
        suffix = f" {place}" * (len(group.requests) > 1)
        if place in group.estimators:
            named[request.name + suffix] = group.estimators[place]
        elif request.tailor_to:
            asked = request.tailor_to
            names = asked.names or range(len(asked.items))
            for name, quantity in zip(names, group.tailored_to[place], strict=True):
                label = f"tailor_to{'' if asked.single else [name]}{suffix}"
                named[label] = Estimator(quantity, group.scheme, runner)
        else:  # A later fidelity is hardest for a spread-out target, such as |+…+⟩.
            plus = targets.graph([], range(len(group.wires)))
            named[f"a later fidelity{suffix}"] = Estimator(plus, group.scheme, runner)
    return named


def _predicted_error(estimator: Estimator, sizes: Sequence[Size]) -> tuple[float, float]:
    """Return the error if every shot is independent, and if a setting's shots count as one."""
    shots = sum(size.num_shots for size in sizes)
    least = math.sqrt(estimator.scheme.variance(estimator.quantity, estimator.rates) / shots)
    most = math.hypot(
        *(
            noisy_spread(score)
            / math.sqrt((size.num_settings if score.stratum.varies else size.num_shots) or 1)
            for score, size in zip(estimator.scores, sizes, strict=True)
        )
    )
    return least, max(least, most)


def _with_advice(group: Group) -> Scheme:
    """Return the group's scheme, with a remark if tailored settings would do far better."""
    advice = (tailoring_advice(e.scheme, e.quantity, e.rates) for e in group.estimators.values())
    return replace(group.scheme, reason=group.scheme.reason or next(filter(None, advice), ""))
