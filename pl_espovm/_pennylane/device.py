"""The device that a decorated QNode runs on.

PennyLane cannot differentiate counts. So to PennyLane each shadow measurement stays one scalar that
is linear in the state, which every shift rule handles, and it becomes circuits only in here.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.tapes import without_gradients
from pl_espovm._inputs.parameters import check_finite, detached
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import with_plain_wires
from pl_espovm._pennylane.differentiable import real_gates
from pl_espovm._pennylane.evaluation import (
    Answers,
    BoundMeasurement,
    bind,
    check_only_numbers,
    evaluate,
    evaluations_of,
)
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._results.shadow import Shadow
from pl_espovm._runs.memory import Memory


class ShadowDevice(qml.devices.Device):
    """Runs shadow measurements on a backend, and passes PennyLane's own on to it."""

    def __init__(self, backend: Backend, memory: Memory) -> None:
        self.backend, self.memory = backend, memory
        labels = backend.plugin.wires
        self._labels = labels and qml.wires.Wires(labels)

    @property
    def name(self) -> str:
        return self.backend.device.name

    @property
    def wires(self) -> Any:
        return self._labels

    @property
    def shots(self) -> Any:
        return self.backend.device.shots

    @property
    def tracker(self) -> Any:
        return self.backend.device.tracker

    @tracker.setter
    def tracker(self, tracker: Any) -> None:
        self.backend.device.tracker = tracker

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        config = config or qml.devices.ExecutionConfig()
        # PennyLane's conversion makes gates, so it is left to execute, where threads take turns.
        # Under jax.jit, the option is what makes PennyLane call back with numbers.
        return replace(config, convert_to_numpy=config.interface is qml.math.Interface.JAX_JIT)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        # Under jax.vmap, PennyLane asks with no configuration whether to pass one entry at a time.
        return qml.CompilePipeline([] if execution_config else [qml.transforms.broadcast_expand])

    @unrecorded()
    def execute(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        config = execution_config or qml.devices.ExecutionConfig()
        parts = list(map(self._split, circuits))
        tapes = all_runnable([tape for batch, _ in parts for tape in batch])
        if config.interface is qml.math.Interface.JAX_JIT:  # Only now are the numbers known.
            for tape in tapes:
                check_finite(tape.operations)
        results = iter(self.run(tapes, vars(config.mcm_config)))
        return tuple(stack([next(results) for _ in batch]) for batch, stack in parts)

    def run(self, tapes: Sequence[Any], mcm_options: dict[str, Any]) -> list[Any]:
        """Return the results of bound tapes that hold plain numbers and real gates."""
        first = next(iter(evaluations_of(tapes)), None)
        attempt = first.attempt if first else self.memory.new_attempt()
        with attempt():
            others = self._run_others(tapes, mcm_options)
            ours = evaluate(tapes, self.backend, self.memory)
        return [_merge(tape, ours[tape], own) for tape, own in zip(tapes, others, strict=True)]

    def _split(self, tape: Any) -> Any:
        # Some optimisers, such as QNSPSA, build the QNode's tapes and run them themselves.
        if any(isinstance(m, ShadowMeasurement) for m in tape.measurements):
            tapes, stack = bind(with_plain_wires(tape), self.backend, self.memory)
            check_only_numbers(tapes)
            return tapes, stack
        return qml.transforms.broadcast_expand(tape)

    def _run_others(
        self, tapes: Sequence[Any], options: dict[str, Any]
    ) -> list[list[Sequence[Any]]]:
        """Run PennyLane's measurements. Some devices take no shot vector, so it is expanded."""
        parts = []
        for tape in tapes:
            others = [m for m in tape.measurements if not isinstance(m, BoundMeasurement)]
            entries = (list(tape.shots) or [None]) if others else []
            parts.append([tape.copy(measurements=others, shots=shots) for shots in entries])
        if not any(parts):
            return parts
        batch = [tape for part in parts for tape in part]
        if self.backend.plugin.is_tensor_network and batch[0].shots:
            raise ValueError(
                f"{self.name} takes no shots for PennyLane's own measurements. Use espovm.expval, "
                "or move them to a QNode without shots."
            )
        rng = self.memory.rng
        self.memory.reseed_if_copied(self.backend.plugin)
        results = iter(self.backend.execute(batch, rng, **options))
        return [
            [next(results) if len(tape.measurements) > 1 else [next(results)] for tape in part]
            for part in parts
        ]


def runnable(tape: Any) -> Any:
    """Return the tape with plain numbers and real gates."""
    return all_runnable([tape])[0]


def all_runnable(tapes: Sequence[Any]) -> list[Any]:
    """Do the same to several tapes. A gate that they share, as shifts do, is converted once."""
    distinct = {id(op): op for tape in tapes for op in tape.operations}
    plain = {key: real_gates(detached(op)) for key, op in distinct.items()}
    return [_with_gates(tape, [plain[id(op)] for op in tape.operations]) for tape in tapes]


def _with_gates(tape: Any, parts: Sequence[Sequence[Any]]) -> Any:
    """Return the tape with one of ``parts`` in place of each operation."""
    trained = {tape.par_info[index]["op_idx"] for index in tape.trainable_params}
    # A stand-in's parameters are not those of its gates, so they are numbered anew.
    sources = [k for k, gates in enumerate(parts) for gate in gates for _ in gate.data]
    measurements = tape.measurements
    if any(m.obs is not None for m in measurements):
        measurements = without_gradients(qml.tape.QuantumScript([], measurements)).measurements
    return qml.tape.QuantumScript(
        [gate for gates in parts for gate in gates],
        measurements,
        tape.shots,
        [index for index, source in enumerate(sources) if source in trained],
    )


def _merge(tape: Any, ours: Sequence[Answers], others: Sequence[Sequence[Any]]) -> Any:
    """Put the results in the order and the nesting that PennyLane expects."""
    entries = []
    for copy in range(len(ours)):
        rest = iter(others[copy] if others else ())
        entry = tuple(
            _number(ours[copy].get(m.place)) if isinstance(m, BoundMeasurement) else next(rest)
            for m in tape.measurements
        )
        entries.append(entry if len(entry) > 1 else entry[0])
    return tuple(entries) if tape.shots.has_partitioned_shots else entries[0]


def _number(answer: Any) -> np.float64:
    """Return what PennyLane sees of an answer. To it, a shadow is the constant 0."""
    return np.float64(0.0 if answer is None or isinstance(answer, Shadow) else float(answer))
