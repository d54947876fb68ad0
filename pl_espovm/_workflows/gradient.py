"""Gradients with error bars."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pl_espovm._core import tracers
from pl_espovm._estimation.slopes import Slopes
from pl_espovm._estimation.sources import Sources
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.decorator import decorated
from pl_espovm._pennylane.device import runnable
from pl_espovm._pennylane.evaluation import evaluations_of
from pl_espovm._pennylane.gradients import check_shifts, shift_rule
from pl_espovm._pennylane.jacobians import Arguments, Jacobians
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._pennylane.shifts import Shifts, measure, only_shadow_measurements, shifts_of
from pl_espovm._results.estimate import estimates_of
from pl_espovm._runs.collect import collect
from pl_espovm._runs.design import for_shifts
from pl_espovm._runs.memory import Memory
from pl_espovm._schemes.options import child


def gradient(qnode: Any) -> Callable[..., Any]:
    """Return a function that takes the QNode's arguments, and gives its gradient with error bars.

    Each argument that requires grad under torch or autograd, and each float array of JAX, gets an
    :class:`Estimate` whose ``value`` and ``stderr`` have its shape. Several such arguments give a
    tuple. Several measurements give one result each, with ``None`` for all but :func:`fidelity`
    and :func:`expval`. A broadcast call adds a first axis.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=2), shots=10_000)
    ... def circuit(angles):
    ...     qml.RX(2 * angles[0], 0)
    ...     qml.RZ(angles[1], 1)
    ...     return espovm.fidelity([1, 0, 0, 0])
    >>> slopes = espovm.gradient(circuit)(torch.tensor([0.4, 0.3], requires_grad=True))
    >>> (slopes.value.abs() > 5 * slopes.stderr).tolist()
    [True, False]
    """
    ours = decorated(qnode, "gradient")

    @unrecorded()
    def gradients(*args: Any, **kwargs: Any) -> Any:
        arguments = Arguments(args, kwargs)
        _check_arguments(arguments)
        calls = []

        def prepare(args: Any, kwargs: Any) -> Sequence[Any]:
            calls.append(ours.prepare(args, kwargs))
            for tape in map(only_shadow_measurements, calls[0].tapes):
                check_shifts(tape, ours.diff_method, ours.gradient_kwargs)
            return calls[0].tapes

        found = arguments.jacobians(prepare)
        output, tapes, batch = calls[0]
        if batch is None or not evaluations_of(tapes):
            raise ValueError(
                "the QNode returns no espovm measurement, or a transform combines several runs of "
                "it. Pass a QNode that returns espovm.fidelity or espovm.expval from one run."
            )
        fields, sources = _moments(ours, found)

        def result(entry: int, place: int) -> Any:
            if (entry, place) not in fields:
                return None
            parts = np.split(fields[entry, place], np.cumsum(arguments.sizes)[:-1], axis=-1)
            pairs = zip(parts, arguments.trained, strict=True)
            return arguments.shaped(
                [
                    estimates_of(part.reshape(4, *batch, *value.shape), sources)
                    for part, value in pairs
                ]
            )

        places, shots = range(len(tapes[0].measurements)), tapes[0].shots
        entries = [
            output.holding([result(entry, place) for place in places], axis=len(batch))
            for entry in range(shots.num_copies or 1)
        ]
        return tuple(entries) if shots.has_partitioned_shots else entries[0]

    return gradients


def _check_arguments(arguments: Arguments) -> None:
    if tracers.is_staging() or any(map(tracers.is_symbolic, arguments.trained)):
        raise ValueError(
            "espovm.gradient returns estimates, which jax.jit and jax.vmap cannot hold. Call it "
            "outside them, or use jax.grad."
        )
    if not arguments.trained:
        raise ValueError(
            "no argument requires grad. Pass a torch tensor with requires_grad=True, or an array "
            "of qml.numpy or jax.numpy."
        )
    if any("complex" in str(value.dtype) for value in arguments.trained):
        raise ValueError("an argument is complex. Pass its real and imaginary parts apart.")


def _moments(
    qnode: ShadowQNode, found: Jacobians
) -> tuple[dict[tuple[int, int], FloatArray], Sources]:
    """Return each result's moments, shape ``(4, tapes, trained numbers)``, and their sources."""
    memory, batch = qnode.device.memory, []
    for whole, jacobian in found.tapes:
        tape = only_shadow_measurements(whole)
        shifts = shifts_of(tape, *shift_rule(tape, qnode.diff_method, qnode.gradient_kwargs))
        shifts.weights = jacobian.T @ shifts.rule
        batch.append(shifts)
    groups, budget = batch[0].evaluation.groups, memory.gradient_shots
    places = [place for group in groups for place in group.quantities]
    if not places:
        raise ValueError("a shadow has no gradient. Return espovm.fidelity or espovm.expval.")
    unshifted = [runnable(only_shadow_measurements(tape)) for tape, _ in found.tapes]
    asked = any(q.trainable for group in groups for q in group.quantities.values())
    asked |= bool(batch[0].evaluation.models)
    if asked and budget and batch[0].evaluation.numeric_groups and (shots := unshifted[0].shots):
        # The gradient in the target or the observable takes the share of one shift.
        draws = shots.num_copies * len(groups)
        each = budget // draws // sum(len(shifts.needed()) + 1 for shifts in batch)
        unshifted = [tape.copy(shots=[max(each, 1)] * shots.num_copies) for tape in unshifted]
        budget -= each * draws * len(batch)
        for evaluation in (shifts.evaluation for shifts in batch):
            own = [for_shifts(group, each, memory.learners) for group in evaluation.numeric_groups]
            evaluation.numeric_groups = own
        evaluation.check_shots(own, unshifted)
    measure(batch, memory, budget, error_bars=True)
    fields = {
        (entry, place): np.stack([s.sums(entry, place, s.weights) for s in batch], axis=1)
        for entry in range(unshifted[0].shots.num_copies or 1)
        for place in places
    }
    sources = [each.sources for s in batch for one in s.found.values() for each in one.values()]
    if asked:
        sources += _add_slopes_of_the_question(fields, unshifted, found, batch, memory)
    return fields, sum(sources, Sources())


def _add_slopes_of_the_question(
    fields: dict[tuple[int, int], FloatArray],
    tapes: Sequence[Any],
    found: Jacobians,
    batch: Sequence[Shifts],
    memory: Memory,
) -> list[Sources]:
    """Add the part of the gradient that passes through a target, an observable or a model."""
    evaluations = evaluations_of(tapes)
    if not tapes[0].shots:
        for row, (evaluation, one) in enumerate(evaluations.items()):
            for group in evaluation.groups:
                for place, answer in next(evaluation.exact(group, one)).items():
                    fields[0, place][0, row] += found.slopes([answer._cotangents])[0]
        return []
    work = [
        ([*each.numeric_groups, *(group for group in each.groups if group.is_modelled)], own)
        for each, own in evaluations.items()
    ]
    first, sources = batch[0].evaluation, []
    with first.attempt():
        for draw, (record,), rng in collect(work, first.backend, memory):
            row = tapes.index(draw.tapes[0])
            for place, estimator in draw.estimators_on(record).items():
                parts = []
                if estimator.quantity.trainable:
                    parts.append(Slopes.of(estimator, record, child(rng)))
                if model := batch[row].evaluation.models.get(place):
                    parts.append(model.slopes(estimator, record))
                if parts:
                    gates = batch[row].deviations(draw.entry, place, estimator.noise)
                    fields[draw.entry, place][:, row] += _fields(parts, found, gates)
                    sources.append(Sources.of([record], estimator.noise))
    return sources


def _fields(parts: Sequence[Slopes], found: Jacobians, gates: FloatArray | int) -> FloatArray:
    """Return the moments of the sum of gradients from one record, by the trained numbers.

    ``gates`` are the moves of the shifts' part, as one calibration moves all parts together.
    """
    slopes, spread, moves = np.zeros((3, 1))
    for own in parts:
        rows = found.slopes([own.value, *own.resampled, *own.moved])
        errors, moved = np.split(rows[1:] - rows[0], [len(own.resampled)])
        slopes, moves = slopes + rows[0], moves + moved
        spread = spread + np.sqrt(np.square(errors).mean(axis=0))
    noise = 2 * spread**4 / min(len(own.resampled) for own in parts)
    variance = spread**2 + (moves * (moves + 2 * gates)).sum(axis=0)
    return np.array([slopes, variance, 0 * slopes, noise])
