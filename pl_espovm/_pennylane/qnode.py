"""The decorator, and the QNode that it returns."""

import inspect
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.plugins import backend_for
from pl_espovm._backends.tapes import without_gradients
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.errors import brief, checked_integer, warn
from pl_espovm._core.runner import Runner
from pl_espovm._core.tensors import is_trainable
from pl_espovm._core.tracers import is_staging, is_symbolic
from pl_espovm._inputs.layouts import read_layout
from pl_espovm._inputs.parameters import is_numpy
from pl_espovm._inputs.recording import OwnQueue, unrecorded
from pl_espovm._inputs.wires import with_plain_wires
from pl_espovm._io.storage import PathLike
from pl_espovm._pennylane.binding import bind
from pl_espovm._pennylane.budget import Budget
from pl_espovm._pennylane.call import Call, is_differentiated, numbers_of, shaped_like
from pl_espovm._pennylane.device import ShadowDevice
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.gradients import (
    check_diff_method,
    check_rules,
    derivative_order,
    gradient_transform,
)
from pl_espovm._pennylane.grouping import with_named_wires
from pl_espovm._pennylane.jacobians import Arguments
from pl_espovm._pennylane.latest import Latest
from pl_espovm._pennylane.measurements import (
    check_collapses_kept,
    shadows_expected,
    warn_of_target_orders,
)
from pl_espovm._pennylane.memory import Memory
from pl_espovm._pennylane.shifts import nested
from pl_espovm._pennylane.staging import is_staged, staged
from pl_espovm._schemes.options import Options, Seed

_NOISE_TRANSFORMS = (qml.noise.insert.tape_transform, qml.noise.add_noise.tape_transform)
_MCM_OPTIONS = ("mcm_method", "postselect_mode")
_DEFER = qml.defer_measurements.tape_transform
_READ_THE_WIRES = (qml.transforms.transpile.tape_transform, _DEFER)
"""Transforms that must know which wires are measured."""


def with_shadows(
    qnode: Any = None,
    *,
    ensemble: str = "auto",
    layout: Any = "all-to-all",
    shots_per_setting: int | None = None,
    z_fraction: float | str = "auto",
    block_size: int | str = "auto",
    sampler: str = "auto",
    simulate_noise: MeasurementNoise | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    gradient_shots: int | None = None,
) -> Any:
    """Let a QNode return :func:`fidelity`, :func:`expval` and :func:`shadow`.

    Use it bare or with options, above ``@qml.qnode``. The QNode's ``shots`` count all copies of the
    state. Measurements that can share snapshots do, and each set that cannot gets ``shots`` copies.
    With no shots, a simulator gives exact values.

    Args:
        qnode: the QNode to decorate.
        ensemble: ``"complex"``, ``"real"`` or ``"clifford"``; ``"tailored"``, for the settings that
            suit what is asked on a noisy chip; or ``"auto"``, which is real where all that is asked
            is real, complex for a plain :func:`shadow`, and tailored for a Pauli sum.
        layout: the measurement's two-qubit gates: ``"all-to-all"``, ``"line"``, ``"gadget"``, or a
            chip's couplings, as pairs of wires or a graph.
        shots_per_setting: by default 1 on a fast path, else what makes about 200 circuits.
        z_fraction: the share of computational-basis copies. 0.5 is the paper's algorithm.
        block_size: how many wires a setting entangles. By default it is all of them. Given,
            it makes a Pauli sum use random blocks in place of commuting groups.
        sampler: ``"circuits"`` runs measurement circuits even where a fast path applies.
        simulate_noise: noise to add to the measurement circuit of a simulator.
        seed: fixes the sequence of calls. Every call draws new settings.
        executor: where fast paths sample, and where snapshots are scored.
        checkpoint: a folder that keeps each job's id and result, to resume from.
        progress: whether to show a bar. By default one appears on long runs.
        gradient_shots: all the copies that one gradient may spend. By default each shift takes
            the QNode's ``shots``.

    Returns:
        A QNode. After each call its attribute ``estimates`` holds the results again, with their
        error bars: an :class:`Estimate` for each fidelity and expval, and ``None`` for the rest.
        It is ``None`` if a transform has combined several evaluations.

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
    options = Options(
        ensemble=ensemble,
        layout=read_layout(layout),
        shots_per_setting=shots_per_setting,
        z_fraction=z_fraction,
        block_size=block_size,
        sampler=sampler,
        simulate_noise=simulate_noise,
        runner=Runner(executor, progress),
    )

    if gradient_shots is not None:
        gradient_shots = checked_integer("gradient_shots", gradient_shots)

    def decorate(qnode: Any) -> ShadowQNode:
        if not isinstance(qnode, qml.QNode):
            raise TypeError(
                f"with_shadows was given {brief(qnode)}, not a QNode. Put it above @qml.qnode, "
                "and pass its options by name."
            )
        return ShadowQNode(qnode, Memory(options, seed, checkpoint, gradient_shots))

    return decorate if qnode is None else decorate(qnode)


class Prepared(NamedTuple):
    """A call that has been recorded and bound, but not run."""

    output: Any
    """What the quantum function returned."""
    tapes: list[Any]
    batch: tuple[int, ...] | None
    """The shape in which the tapes' results are stacked, or ``None`` if a transform mixes them."""


class ShadowQNode(qml.QNode):
    """A copy of a QNode that hands its shadow measurements to a :class:`ShadowDevice`."""

    device: ShadowDevice
    _earlier_transforms: int

    def __init__(self, qnode: Any, memory: Memory) -> None:
        check_diff_method(qnode.diff_method)
        ours = isinstance(qnode.device, ShadowDevice)
        backend = qnode.device.backend if ours else backend_for(qnode.device)
        super().__init__(
            qnode.func,
            ShadowDevice(backend, memory),
            qnode.interface,
            qnode.diff_method,
            shots=_own_shots(qnode),
            gradient_kwargs=dict(qnode.gradient_kwargs),
            **qnode.execute_kwargs,
        )
        self.compile_pipeline.extend(qnode.compile_pipeline)
        decorated = isinstance(qnode, ShadowQNode)
        self._earlier_transforms = (
            qnode._earlier_transforms if decorated else len(qnode.compile_pipeline)
        )
        self._latest = Latest()

    @property
    def estimates(self) -> Any:
        """The estimates of this thread's latest call, or else of any thread's."""
        return self._latest.get()

    def __copy__(self) -> "ShadowQNode":
        return ShadowQNode(self, self.device.memory)

    def update(self, **kwargs: Any) -> "ShadowQNode":
        updated = ShadowQNode(super().update(**kwargs), self.device.memory)
        updated._earlier_transforms = self._earlier_transforms
        return updated

    def split_transforms(self) -> tuple[list[Any], list[Any], list[Any]]:
        """Return the transforms of the preparation, those of whole circuits, and the final ones.

        A noise transform that was applied after the decorator must see the measurement circuit.
        A final transform, such as a gradient's, comes after the step that decomposes for it.
        """
        before: list[Any] = []
        noise, final = [], []
        for index, bound in enumerate(self.compile_pipeline):
            if bound.is_final_transform:
                final += [before.pop(), bound] if bound.expand_transform else [bound]
            elif index >= self._earlier_transforms and bound.tape_transform in _NOISE_TRANSFORMS:
                noise.append(bound)
            else:
                before.append(bound)
        if before and before[-1].tape_transform is _DEFER:
            before.pop()  # The back end defers instead, with copies off the measured wires.
        return before, noise, final

    def construct(self, args: Any, kwargs: Any) -> Any:
        return self._record(args, kwargs)[0]

    @unrecorded()
    def _record(self, args: Any, kwargs: Any) -> tuple[Any, Any]:
        """Run the quantum function, and return its tape and what it returned."""
        shots = self.shots
        if "shots" in kwargs and "shots" not in inspect.signature(self.func).parameters:
            kwargs = dict(kwargs)
            shots = self._plain(qml.state).construct((), {"shots": kwargs.pop("shots")}).shots
        with (
            qml.debugging.pldb_device_manager(self.device),
            OwnQueue() as queue,
            shadows_expected(),
        ):
            output = self.func(*args, **kwargs)
        tape = qml.tape.QuantumScript.from_queue(queue, shots)
        if len(tape.measurements) != 1 or output is not tape.measurements[0]:
            self._plain(partial(_replayed, tape.measurements, output)).construct((), {})
        tape = with_plain_wires(tape)
        tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
        check_collapses_kept(tape)
        # A transform may reorder the wires of a device that has none.
        needed = any(bound.tape_transform in _READ_THE_WIRES for bound in self.compile_pipeline)
        if needed or not self.device.wires:
            tape = with_named_wires(tape, self.device.wires)
        warn_of_target_orders(tape, self.device.wires)
        return tape, output

    def _plain(self, function: Callable[[], Any]) -> Any:
        """Return a plain QNode, for PennyLane's checks of the shots and of what is returned."""
        return qml.QNode(function, self.device, diff_method=None, shots=_own_shots(self))

    def _backend(self, noise: list[Any]) -> Backend:
        backend = backend_for(self.device.backend.device, noise)
        backend.defers = self.execute_kwargs["mcm_method"] == "deferred" or any(
            bound.tape_transform is _DEFER for bound in self.compile_pipeline
        )
        return backend

    @unrecorded()
    def prepare(self, args: Any, kwargs: Any) -> Prepared:
        """Return the tapes that a call would differentiate in their gates' parameters."""
        tape, output = self._record(args, kwargs)
        before, noise, final = self.split_transforms()
        _check_noise_rates(tape, noise)
        backend = self._backend(noise)
        transformed, process = qml.CompilePipeline(before)([tape])
        tapes = []
        for each in transformed:
            for bound in bind(each, backend, self.device.memory, Rewriter(is_trainable))[0]:
                count = sum(len(op.data) for op in bound.operations)
                bound.trainable_params = [k for k in bound.trainable_params if k < count]
                check_rules(bound)
                tapes.append(bound)
        if final or not _is_one_run(transformed, process):
            return Prepared(output, tapes, None)
        size = transformed[0].batch_size
        return Prepared(output, tapes, () if size is None else (size,))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # JAX may call back from another thread, so nothing waits for it inside unrecorded().
        self._latest.wait()
        self._latest.keep(None)
        tape, output = self._record(args, kwargs)
        before, noise, final = self.split_transforms()
        _check_noise_rates(tape, noise)
        if not final and is_staged(tape):
            return shaped_like(output, self._stage(tape, before, noise), tape.shots)
        (result,), estimates = self._run([tape], before, noise, final, args, kwargs, self.interface)
        self._latest.keep(estimates)
        return shaped_like(output, result, tape.shots)

    def _stage(self, tape: Any, before: list[Any], noise: list[Any]) -> Any:
        """Return the result of a call that JAX runs later."""
        with unrecorded():
            tapes, process = qml.CompilePipeline(before)([tape])
            one_run = _is_one_run(tapes, process)

        def run(tapes: Sequence[Any]) -> tuple[Any, Any]:
            results, estimates = self._run(tapes, [], noise, [], (), {}, "auto")
            return results, estimates if one_run else None

        max_diff = 0 if self.diff_method is None else self.execute_kwargs["max_diff"]
        return process(staged(tapes, run, self._latest, self.device.wires, max_diff))[0]

    @unrecorded()
    def _run(
        self,
        tapes: Sequence[Any],
        before: list[Any],
        noise: list[Any],
        final: list[Any],
        args: Any,
        kwargs: Any,
        interface: str,
    ) -> tuple[Any, Any]:
        """Return the results of the tapes, and the estimates behind the first."""
        tape, numbers = tapes[0], [number for each in tapes for number in numbers_of(each)]
        numbers_only = bool(final) or any(map(is_symbolic, numbers))
        device = ShadowDevice(self._backend(noise), self.device.memory, not numbers_only)
        max_diff = self.execute_kwargs["max_diff"]
        # A transform may bring a trained parameter of its own, as a noise rate is.
        differentiated = self.diff_method is not None and (
            bool(before) or any(map(is_trainable, numbers))
        )
        rewriter = Rewriter(is_trainable, max_diff) if differentiated else None
        order = derivative_order(final[-1], tape) if final else 0
        if order:
            rewriter = Rewriter(_may_be_trained, order)
            self._warn_of_moving_questions(final[-1], args, kwargs)
        budget = self.budget(args, kwargs, order + max_diff) if rewriter and tape.shots else None
        call = Call(device, rewriter, interface, max_diff)
        options = self.execute_kwargs | (
            {"mcm_method": "deferred"} if device.backend.defers else {}
        )
        if before or final or len(tapes) > 1 or not all(map(is_numpy, numbers)):
            pipeline = qml.CompilePipeline([*before, call.transform(), *final])
            if final:  # A gradient transform replays the pipeline that it finds on a QNode.
                twin = qml.QNode(self.func, device, interface, shots=tape.shots)
                twin.compile_pipeline.extend(pipeline)
                pipeline.set_classical_component(twin, args, kwargs)
            results = qml.execute(
                tapes,
                device,
                gradient_transform(self.diff_method, order + 1, budget) if differentiated else None,
                interface,
                transform_program=pipeline,
                gradient_kwargs=self.gradient_kwargs,
                **options,
            )
        else:  # PennyLane has nothing to add, and on a few qubits its part would take long.
            bound, finish = call.bind(tape)
            results = [finish(device.run(bound, {name: options[name] for name in _MCM_OPTIONS}))]
        return results, call.estimates_behind(results[0])

    def _warn_of_moving_questions(self, transform: Any, args: Any, kwargs: Any) -> None:
        """Warn if a gradient transform, which shifts only gates, misses part of the gradient."""
        chosen = list(range(len(args)))
        if qml.math.get_interface(*args) == "jax":
            argnums = transform.kwargs.get("argnums")
            chosen = np.ravel(0 if argnums is None else argnums).tolist()
        arguments = Arguments([args[k] for k in chosen], {})
        if not arguments.trained or is_staging() or any(map(is_symbolic, args)):
            return

        def tapes(values: Any, _: Any) -> list[Any]:
            new = dict(zip(chosen, values, strict=True))
            return self.prepare([new.get(k, arg) for k, arg in enumerate(args)], kwargs).tapes

        if arguments.jacobians(tapes).move_a_question():
            warn(
                f"{transform.tape_transform.__name__} differentiates only the gates, but a target "
                "or an observable depends on a trained argument too. Use espovm.gradient, qml.grad "
                "or backward for the whole gradient.",
                UserWarning,
            )

    def budget(self, args: Any, kwargs: Any, order: int = 1) -> Budget | None:
        """Return what keeps the gradient of a call within ``gradient_shots``, if that is set."""
        if self.device.memory.gradient_shots is None:
            return None
        if order > 1:
            raise ValueError(
                "gradient_shots does not apply to a gradient transform or to max_diff above 1. Use "
                "espovm.gradient, qml.grad or backward, or leave gradient_shots out."
            )
        arguments = Arguments(args, kwargs)
        return Budget(self.device.memory, arguments, lambda *call: self.prepare(*call).tapes)


def _is_one_run(tapes: Sequence[Any], process: Any) -> bool:
    """Say whether transforms have made one tape of a call, and leave its result as it is."""
    result = nested(tapes[0], lambda *_: np.zeros(()))
    return len(tapes) == 1 and process([result])[0] is result


def _own_shots(qnode: Any) -> Any:
    """Return the ``shots`` with which to make a QNode like this one."""
    return "unset" if qnode.shots == qnode.device.shots else qnode.shots


def _replayed(measurements: list[Any], output: Any) -> Any:
    for measurement in measurements:
        qml.QueuingManager.append(measurement)
    return output


def _may_be_trained(value: Any) -> bool:
    """Say whether a gradient transform may shift ``value``. Under JAX, it decides that later."""
    return qml.math.get_interface(value) == "jax" or bool(qml.math.requires_grad(value))


def _check_noise_rates(tape: Any, noise: list[Any]) -> None:
    if noise:
        with unrecorded():
            noisy, _ = qml.CompilePipeline(noise)([without_gradients(tape)])
        if any(map(is_differentiated, noisy)):
            raise ValueError(
                "a noise transform above with_shadows has a rate that requires grad, and would get "
                "none. Detach the rate, or put the transform below with_shadows."
            )
