"""The decorator, and the QNode that it returns."""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pennylane as qml
import torch
from pennylane.workflow.qnode import _to_qfunc_output_type

from pl_espovm._analysis.design import Preferences
from pl_espovm._analysis.estimate import Estimate
from pl_espovm._analysis.shadow import Shadow
from pl_espovm._analysis.storage import PathLike
from pl_espovm._boundary.device import BoundMeasurement, ShadowDevice, Ticket
from pl_espovm._boundary.job import Job
from pl_espovm._boundary.options import Options, Seed
from pl_espovm._boundary.plugins import backend_for
from pl_espovm._boundary.session import Session
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._data.runner import Runner

_NOISE_TRANSFORMS = (qml.noise.insert.tape_transform, qml.noise.add_noise.tape_transform)
_SHIFT_RULES = ("best", "parameter-shift", qml.gradients.param_shift, None)
_DIFFERENCES = ("spsa", "finite-diff", qml.gradients.spsa_grad, qml.gradients.finite_diff)
_STEP_WITH_SHOTS = 0.1
"""PennyLane's steps of 1e-5 and less would divide shot noise by as much."""


def with_shadows(
    qnode: Any = None,
    *,
    ensemble: str = "auto",
    layout: str = "all-to-all",
    shots_per_setting: int | None = None,
    z_fraction: float | str = "auto",
    block_size: int | str = "auto",
    sampler: str = "auto",
    simulate_noise: MeasurementNoise | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Let a QNode return :func:`fidelity`, :func:`expval` and :func:`shadow`.

    Use it bare or with options, above ``@qml.qnode``. The QNode's ``shots`` count all copies of the
    state. Measurements that can share snapshots do, and each set that cannot gets ``shots`` copies.
    With no shots, a simulator gives exact values.

    Args:
        qnode: the QNode to decorate.
        ensemble: ``"complex"``, ``"real"``, ``"clifford"``, or ``"auto"``, which is real where all
            that is asked is real. A shadow is then complex.
        layout: the measurement's two-qubit gates: ``"all-to-all"``, ``"line"`` or ``"gadget"``.
        shots_per_setting: by default 1 on a fast path, else what makes about 200 circuits.
        z_fraction: the share of computational-basis copies. 0.5 is the paper's algorithm.
        block_size: how many wires a setting entangles. By default it is all of them, and for a
            Pauli sum the number with the least predicted variance.
        sampler: ``"circuits"`` runs measurement circuits even where a fast path applies.
        simulate_noise: noise to add to the measurement circuit of a simulator.
        seed: fixes the sequence of calls. Every call draws new settings.
        executor: where fast paths sample, and where snapshots are scored.
        checkpoint: a folder that keeps each finished batch of circuits, to resume from.
        progress: whether to show a bar. By default one appears on long runs.

    Returns:
        A QNode. After each call its attribute ``estimates`` holds the results again, with their
        error bars: an :class:`Estimate` for each fidelity and expval, and ``None`` for the rest.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=1), shots=10_000)
    ... def circuit(angle):
    ...     qml.RX(angle, 0)
    ...     return espovm.fidelity([1, 0])
    >>> angle = torch.tensor(0.5, requires_grad=True)
    >>> circuit(angle).backward()
    >>> f"{angle.grad:.1f} {circuit.estimates:.1f}"
    '-0.2 0.9 ± 0.0'
    """
    preferences, runner = Preferences(ensemble, block_size, z_fraction), Runner(executor, progress)
    options = Options(preferences, layout, shots_per_setting, sampler, simulate_noise, runner)

    def decorate(qnode: Any) -> ShadowQNode:
        if not isinstance(qnode, qml.QNode):
            raise TypeError(
                f"with_shadows was given {qnode!r:.80}, not a QNode. Put it above @qml.qnode, "
                "and pass its options by name."
            )
        return ShadowQNode.around(qnode, Session(options, seed, checkpoint))

    return decorate if qnode is None else decorate(qnode)


class ShadowQNode(qml.QNode):
    """A QNode that hands its shadow measurements to a :class:`ShadowDevice`."""

    _expands_shadows = True
    estimates: Any = None
    device: ShadowDevice
    _earlier_transforms: int

    @classmethod
    def around(cls, qnode: Any, session: Session) -> "ShadowQNode":
        if qnode.diff_method not in _SHIFT_RULES + _DIFFERENCES:
            raise ValueError(
                f"diff_method is {qnode.diff_method!r}, which cannot differentiate snapshots. "
                "Use 'parameter-shift' or 'spsa'."
            )
        decorated = qml.QNode.__copy__(qnode)
        decorated.__class__ = cls
        if isinstance(qnode, ShadowQNode):
            decorated.device = ShadowDevice(qnode.device.backend, session)
        else:
            decorated.device = ShadowDevice(backend_for(qnode.device), session)
            decorated._earlier_transforms = len(qnode.compile_pipeline)
        decorated.estimates = None
        return decorated

    def __copy__(self) -> "ShadowQNode":
        return self.around(self, self.device.session)

    def update(self, **kwargs: Any) -> "ShadowQNode":
        updated = self.around(super().update(**kwargs), self.device.session)
        updated._earlier_transforms = self._earlier_transforms
        return updated

    def split_transforms(self) -> tuple[list[Any], list[Any], list[Any]]:
        """Return the transforms of the preparation, those of whole circuits, and the final ones.

        A noise transform that was applied after the decorator must see the measurement circuit.
        """
        before, noise, final = [], [], []
        for index, bound in enumerate(self.compile_pipeline):
            if bound.is_final_transform:
                final.append(bound)
            elif index >= self._earlier_transforms and bound.tape_transform in _NOISE_TRANSFORMS:
                noise.append(bound)
            else:
                before.append(bound)
        return before, noise, final

    def _impl_call(self, *args: Any, **kwargs: Any) -> Any:
        tape, self.estimates = self.construct(args, kwargs), None
        before, noise, final = self.split_transforms()
        device = ShadowDevice(backend_for(self.device.backend.device, noise), self.device.session)
        bind = qml.transforms.core.BoundTransform(_BIND, (self, device, not final))
        pipeline = qml.CompilePipeline([*before, bind, *final])
        if final:  # A gradient transform replays the pipeline that it finds on the QNode.
            twin = copy.copy(self)
            twin._compile_pipeline = pipeline
            pipeline.set_classical_component(twin, args, kwargs)
        step = {"h": _STEP_WITH_SHOTS} if tape.shots and self.diff_method in _DIFFERENCES else {}
        (result,) = qml.execute(
            [tape],
            device,
            self.diff_method,
            self.interface,
            transform_program=pipeline,
            gradient_kwargs=step | self.gradient_kwargs,
            **self.execute_kwargs,
        )
        return _to_qfunc_output_type(result, self._qfunc_output, tape.shots.has_partitioned_shots)


def _bind(
    tape: Any, qnode: ShadowQNode, device: ShadowDevice, wants_answers: bool
) -> tuple[Sequence[Any], Callable[[Any], Any]]:
    """Decide how to measure, and give each set of broadcast parameters its own ticket."""
    # Parameter shift refuses broadcast parameters, so they are split ahead of it.
    tapes, stack = qml.transforms.broadcast_expand(tape)
    job = Job(tapes[0], device.backend, device.session)
    wires = {place: group.wires for group in job.groups for place in group.requests}
    trainable = any(q.trainable for group in job.groups for q in group.quantities.values())
    if trainable and qnode.execute_kwargs["max_diff"] > 1:
        raise ValueError(
            "max_diff is above 1, but a target or an observable that requires grad has only first "
            "derivatives. Detach it, or use max_diff=1."
        )
    tickets, bound = [Ticket(job, wants_answers) for _ in tapes], []
    with qml.QueuingManager.stop_recording():
        for single, ticket in zip(tapes, tickets, strict=True):
            measurements = [
                BoundMeasurement(ticket, place, wires[place]) if place in wires else measurement
                for place, measurement in enumerate(tape.measurements)
            ]
            bound.append(
                single.copy(measurements=measurements, trainable_params=single.trainable_params)
            )

    def finish(results: Any) -> Any:
        if not wants_answers:
            return stack(results)
        qnode.estimates = _rebuild(tape, tickets, stack(results), _estimates_of)
        return _rebuild(tape, tickets, stack(results), partial(_completed, qnode.interface))

    return bound, finish


_BIND = qml.transform(_bind)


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
