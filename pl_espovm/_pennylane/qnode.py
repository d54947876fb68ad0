"""The decorator, and the QNode that it returns."""

import copy
from concurrent.futures import Executor
from typing import Any

import pennylane as qml
from pennylane.workflow.qnode import _to_qfunc_output_type

from pl_espovm._backends.plugins import backend_for
from pl_espovm._backends.tapes import has_gradients, without_gradients
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.runner import Runner
from pl_espovm._io.storage import PathLike
from pl_espovm._pennylane.binding import Binder
from pl_espovm._pennylane.device import ShadowDevice
from pl_espovm._pennylane.grouping import with_named_wires
from pl_espovm._pennylane.session import Session
from pl_espovm._schemes.options import Options, Seed

_NOISE_TRANSFORMS = (qml.noise.insert.tape_transform, qml.noise.add_noise.tape_transform)
_SHIFT_RULES = ("best", "parameter-shift", qml.gradients.param_shift, None)
_TRANSPILE = qml.transforms.transpile.tape_transform
_SPSA, _CENTRED = {"h": 0.1}, {"h": 0.1, "strategy": "center", "approx_order": 2}
_DIFFERENCES: dict[Any, dict[str, Any]] = {
    "spsa": _SPSA,
    qml.gradients.spsa_grad: _SPSA,
    "finite-diff": _CENTRED,
    qml.gradients.finite_diff: _CENTRED,
}
"""Defaults with shots. PennyLane's steps of 1e-5 and less would divide shot noise by as much."""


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
        layout=layout,
        shots_per_setting=shots_per_setting,
        z_fraction=z_fraction,
        block_size=block_size,
        sampler=sampler,
        simulate_noise=simulate_noise,
        runner=Runner(executor, progress),
    )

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
        if qnode.diff_method not in (*_SHIFT_RULES, *_DIFFERENCES):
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

    def construct(self, args: Any, kwargs: Any) -> Any:
        tape = super().construct(args, kwargs)
        # A transform may reorder the wires of a device that has none, or swap those of any device.
        routed = any(bound.tape_transform is _TRANSPILE for bound in self.compile_pipeline)
        return (
            with_named_wires(tape, self.device.wires) if routed or not self.device.wires else tape
        )

    def _impl_call(self, *args: Any, **kwargs: Any) -> Any:
        tape, self.estimates = self.construct(args, kwargs), None
        before, noise, final = self.split_transforms()
        _check_transforms(tape, noise, final)
        backend, session = backend_for(self.device.backend.device, noise), self.device.session
        binder = Binder(
            backend, session, not final, self.interface, self.execute_kwargs["max_diff"]
        )
        pipeline = qml.CompilePipeline([*before, binder.transform(), *final])
        if final:  # A gradient transform replays the pipeline that it finds on the QNode.
            twin = copy.copy(self)
            twin._compile_pipeline = pipeline
            pipeline.set_classical_component(twin, args, kwargs)
        defaults = _DIFFERENCES.get(self.diff_method, {}) if tape.shots else {}
        (result,) = qml.execute(
            [tape],
            ShadowDevice(backend, session),
            self.diff_method,
            self.interface,
            transform_program=pipeline,
            gradient_kwargs=defaults | self.gradient_kwargs,
            **self.execute_kwargs,
        )
        self.estimates = binder.estimates_behind(result)
        return _to_qfunc_output_type(result, self._qfunc_output, tape.shots.has_partitioned_shots)


def _check_transforms(tape: Any, noise: list[Any], final: list[Any]) -> None:
    """Refuse a gradient that would be lost, or that would be nothing but shot noise."""
    if noise:
        noisy, _ = qml.CompilePipeline(noise)([without_gradients(tape)])
        if any(map(has_gradients, noisy)):
            raise ValueError(
                "a noise transform above with_shadows has a rate that requires grad, and would get "
                "none. Detach the rate, or put the transform below with_shadows."
            )
    differences = (qml.gradients.spsa_grad.tape_transform, qml.gradients.finite_diff.tape_transform)
    for bound in final:
        if tape.shots and bound.tape_transform in differences and "h" not in bound.kwargs:
            raise ValueError(
                f"{bound.tape_transform.__name__} has no step h, and its default would divide shot "
                "noise by 1e-5 or less. Pass h=0.1, or use parameter shift."
            )
