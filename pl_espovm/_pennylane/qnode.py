"""The QNode that :func:`with_shadows` returns, and the steps of its call."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.choose_backend import backend_for
from pl_espovm._backends.tapes import without_gradients
from pl_espovm._core.errors import warn
from pl_espovm._core.tensors import is_trainable
from pl_espovm._core.tracers import is_staging, is_symbolic
from pl_espovm._inputs.dynamic import with_flat_conditions
from pl_espovm._inputs.parameters import is_numpy
from pl_espovm._inputs.recording import recorded, unrecorded
from pl_espovm._inputs.wires import with_plain_wires
from pl_espovm._pennylane.budget import Budget
from pl_espovm._pennylane.device import ShadowDevice
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.evaluation import bind, check_only_numbers, evaluations_of
from pl_espovm._pennylane.gradients import (
    check_diff_method,
    check_rules,
    derivative_order,
    gradient_transform,
)
from pl_espovm._pennylane.jacobians import Arguments
from pl_espovm._pennylane.latest import Deferred, Latest
from pl_espovm._pennylane.measurements import (
    check_collapses_kept,
    shadows_expected,
    warn_of_target_orders,
    with_named_wires,
)
from pl_espovm._pennylane.models import recorded_gates, with_model
from pl_espovm._pennylane.outputs import Output, completed, is_differentiated, nested, numbers_of
from pl_espovm._pennylane.postprocessing import Postprocessing
from pl_espovm._pennylane.staging import is_staged, staged, symbolic_arguments, tied_to
from pl_espovm._runs.memory import Memory

_NOISE_TRANSFORMS = (qml.noise.insert.tape_transform, qml.noise.add_noise.tape_transform)
_MCM_OPTIONS = ("mcm_method", "postselect_mode")
_DEFER = qml.defer_measurements.tape_transform
_READ_THE_WIRES = (qml.transforms.transpile.tape_transform, _DEFER)
"""Transforms that must know which wires are measured."""


class Prepared(NamedTuple):
    """A call that has been recorded and bound, but not run."""

    output: Output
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
        device = qnode.device.backend.device if ours else qnode.device
        backend = backend_for(device, qubits=memory.options.qubits)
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
        self._latest, self._model = Latest(), memory.options.model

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

    def without_model(self, shots: int) -> "ShadowQNode":
        """Return a copy with so many shots, whose gradients are those of parameter shift."""
        new = qml.set_shots(self, shots)
        new._model, new.diff_method = False, "parameter-shift"
        return new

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
    def _record(self, args: Any, kwargs: Any) -> tuple[Any, Output]:
        """Run the quantum function, and return its tape and how it returned the measurements."""
        shots = self.shots
        if "shots" in kwargs and "shots" not in inspect.signature(self.func).parameters:
            kwargs = dict(kwargs)
            shots = self._plain(qml.state).construct((), {"shots": kwargs.pop("shots")}).shots
        with (
            qml.debugging.pldb_device_manager(self.device),
            recorded() as queue,
            shadows_expected(),
        ):
            output = self.func(*args, **kwargs)
        tape = qml.tape.QuantumScript.from_queue(queue, shots)
        if len(tape.measurements) != 1 or output is not tape.measurements[0]:
            self._plain(partial(_replayed, tape.measurements, output)).construct((), {})
        tape = with_plain_wires(with_flat_conditions(tape))
        tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
        check_collapses_kept(tape)
        # A transform may reorder the wires of a device that has none.
        needed = any(bound.tape_transform in _READ_THE_WIRES for bound in self.compile_pipeline)
        if needed or not self.device.wires:
            tape = with_named_wires(tape, self.device.wires)
        warn_of_target_orders(tape, self.device.wires)
        if self.diff_method is not None and (model := self._model):
            tape = with_model(tape, model is True or recorded_gates(model, args, kwargs))
        return tape, Output(output, tape.shots)

    def _plain(self, function: Callable[[], Any]) -> Any:
        """Return a plain QNode, for PennyLane's checks of the shots and of what is returned."""
        return qml.QNode(function, self.device, diff_method=None, shots=_own_shots(self))

    def backend(self, noise: Sequence[Any] = ()) -> Backend:
        """Return the back end of one call, whose circuits pass the ``noise`` transforms."""
        defers = self.execute_kwargs["mcm_method"] == "deferred" or any(
            bound.tape_transform is _DEFER for bound in self.compile_pipeline
        )
        qubits = self.device.memory.options.qubits
        return backend_for(self.device.backend.device, noise, defers, qubits)

    def rewriter(self, tapes: Sequence[Any], transformed: bool) -> Rewriter | None:
        """Return what gives trained gates their shift rules, if a gradient may be asked."""
        if self.diff_method is None or not (transformed or any(map(is_differentiated, tapes))):
            return None
        return Rewriter(is_trainable, self.execute_kwargs["max_diff"])

    @unrecorded()
    def prepare(self, args: Any, kwargs: Any) -> Prepared:
        """Return the tapes that a call would differentiate in their gates' parameters."""
        tape, output = self._record(args, kwargs)
        before, noise, final = self.split_transforms()
        _check_noise_rates(tape, noise)
        backend = self.backend(noise)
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
        self._latest.keep()
        tape, output = self._record(args, kwargs)
        before, noise, final = self.split_transforms()
        _check_noise_rates(tape, noise)
        device = ShadowDevice(self.backend(noise), self.device.memory)
        symbolic = symbolic_arguments(args, kwargs) if tape.shots else []
        if final:
            shifted = tied_to(symbolic, with_model(tape, False))
            result = self._run_final(shifted, device, before, final, args, kwargs)
            return output.shaped(result, axis=int(tape.batch_size is not None))
        with unrecorded():
            tapes, process = qml.CompilePipeline(before)([tape])
        if symbolic or is_staged(tape):
            return output.shaped(process(self._stage(tapes, device, process, output, symbolic))[0])
        rewriter = self.rewriter(tapes, bool(before))
        budget = self.budget(args, kwargs, rewriter.order) if rewriter and tape.shots else None
        results, estimates = self._run(tapes, device, rewriter, budget, self.interface)
        if not before:
            self._latest.keep(cache(partial(output.estimates, estimates[0])))
            return output.shaped(results[0])
        postprocessing = Postprocessing(process, results, estimates)
        with unrecorded():
            (result,) = process(results)
        postprocessing.note(result)
        self._latest.keep(_deferred(output, postprocessing))
        return output.shaped(result)

    def _stage(
        self,
        tapes: Sequence[Any],
        device: ShadowDevice,
        process: Any,
        output: Output,
        symbolic: Sequence[Any],
    ) -> Any:
        """Return the results of tapes that JAX runs later."""

        def run(tapes: Sequence[Any]) -> tuple[Any, Deferred]:
            rewriter = self.rewriter(tapes, transformed=False)
            budget = self.budget((), {}, rewriter.order) if rewriter and tapes[0].shots else None
            results, estimates = self._run(tapes, device, rewriter, budget, "auto")
            return results, _deferred(output, Postprocessing(process, results, estimates))

        max_diff = 0 if self.diff_method is None else self.execute_kwargs["max_diff"]
        return staged(tapes, run, self._latest, self.device.wires, max_diff, symbolic)

    @unrecorded()
    def _run(
        self,
        tapes: Sequence[Any],
        device: ShadowDevice,
        rewriter: Rewriter | None,
        budget: Budget | None,
        interface: str,
    ) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Bind and measure tapes. Return the result and the estimates of each."""
        parts = [self._bind(tape, device, rewriter, keeps_answers=True) for tape in tapes]
        bound, options = [each for own, _ in parts for each in own], self._options(device)
        if rewriter or not all(is_numpy(number) for t in tapes for number in numbers_of(t)):
            method = gradient_transform(self.diff_method, 1, budget) if rewriter else None
            found = qml.execute(bound, device, method, interface, **options)
        else:  # PennyLane has nothing to add, and on a few qubits its part would take long.
            found = device.run(bound, {name: options[name] for name in _MCM_OPTIONS})
        rest, first_order = iter(found), rewriter is not None and rewriter.order == 1
        pairs = [
            completed(tape, own, stack(tuple(islice(rest, len(own)))), interface, first_order)
            for tape, (own, stack) in zip(tapes, parts, strict=True)
        ]
        return tuple(result for result, _ in pairs), tuple(estimates for _, estimates in pairs)

    @unrecorded()
    def _run_final(
        self,
        tape: Any,
        device: ShadowDevice,
        before: list[Any],
        final: list[Any],
        args: Any,
        kwargs: Any,
    ) -> Any:
        """Return the result of a final transform, such as a gradient's. It sees only numbers."""
        rewriter = self.rewriter([tape], bool(before))
        order, max_diff = derivative_order(final[-1], tape), self.execute_kwargs["max_diff"]
        budget = (
            self.budget(args, kwargs, order + max_diff)
            if (rewriter or order) and tape.shots
            else None
        )
        method = gradient_transform(self.diff_method, order + 1, budget) if rewriter else None
        if order:
            rewriter = Rewriter(_may_be_trained, order)
            self._warn_of_moving_questions(final[-1], args, kwargs)

        def bound(tape: Any) -> tuple[Sequence[Any], Callable[[Any], Any]]:
            tapes, stack = self._bind(tape, device, rewriter, keeps_answers=False)
            check_only_numbers(tapes)
            if rewriter and not any(map(is_symbolic, tape.data)):
                check_rules(tapes[0])
            return tapes, stack

        pipeline = qml.CompilePipeline([*before, qml.transform(bound), *final])
        # A gradient transform replays the pipeline that it finds on a QNode.
        twin = qml.QNode(self.func, device, self.interface, shots=tape.shots)
        twin.compile_pipeline.extend(pipeline)
        pipeline.set_classical_component(twin, args, kwargs)
        options = self._options(device) | {"transform_program": pipeline}
        return qml.execute([tape], device, method, self.interface, **options)[0]

    def _bind(
        self, tape: Any, device: ShadowDevice, rewriter: Rewriter | None, keeps_answers: bool
    ) -> tuple[list[Any], Callable[[Any], Any]]:
        tapes, stack = bind(tape, device.backend, device.memory, rewriter, keeps_answers)
        groups = [group for each in evaluations_of(tapes[:1]) for group in each.groups]
        trained = any(q.trainable for group in groups for q in group.quantities.values())
        if trained and self.execute_kwargs["max_diff"] > 1:
            raise ValueError(
                "max_diff is above 1, but a target or an observable that requires grad has only "
                "first derivatives. Detach it, or use max_diff=1."
            )
        if any(group.is_modelled for group in groups) and self.execute_kwargs["max_diff"] > 1:
            raise ValueError(
                "max_diff is above 1, but model= gives only first derivatives. Leave one out."
            )
        return tapes, stack

    def _options(self, device: ShadowDevice) -> dict[str, Any]:
        """Return the keywords of ``qml.execute``."""
        deferred = {"mcm_method": "deferred"} if device.backend.defers else {}
        return {**self.execute_kwargs, **deferred, "gradient_kwargs": self.gradient_kwargs}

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


def _deferred(output: Output, postprocessing: Postprocessing) -> Deferred:
    """Return what gives the estimates of a result that has passed through transforms."""
    return cache(lambda: output.estimates(postprocessing.estimates()))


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
