"""The user's device as PennyLane drives it, with the noise transforms that circuits pass first."""

import threading
from collections.abc import Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml

from pl_espovm._backends.readings import check_number
from pl_espovm._backends.tapes import counts_tape, without_gradients
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import check_size
from pl_espovm._inputs.recording import unrecorded, waiting
from pl_espovm._inputs.wires import read_device_wires, with_device_labels, with_plain_wires

MAX_MIXED_WIRES = 14
_MOST_WIRES = {"default.mixed": MAX_MIXED_WIRES, "default.qubit": 34, "lightning.qubit": 34}
"""A density matrix then takes 4 GiB, and a vector 256 GiB, before any working copy."""
_SIMULATORS = ("pennylane.devices.", "pennylane_lightning.", "pennylane_cirq.", "pennylane_qiskit.")
_BUSY: WeakKeyDictionary[Any, threading.RLock] = WeakKeyDictionary()
"""A lock for each device, since many keep the state of a circuit in themselves."""


class Plugin:
    """Decomposes and executes tapes as the device's own plugin does."""

    def __init__(self, device: Any, transforms: Sequence[Any] = ()) -> None:
        self.device, self.transforms = device, list(transforms)

    @property
    def root(self) -> Any:
        """The device beneath any transforms that were applied to it."""
        device = self.device
        while hasattr(device, "original_device"):
            device = device.original_device
        return device

    @property
    def wires(self) -> Wires | None:
        """The device's wires, if it has any."""
        return read_device_wires(self.device.wires)

    @property
    def is_tensor_network(self) -> bool:
        """Whether it simulates tensor networks. Those take no shots, and few two-qubit gates."""
        return bool(self.device.name.endswith(".tensor"))

    @property
    def takes_channels(self) -> bool:
        """Whether a channel may stand for a measurement, with no noise transform to act on it."""
        return type(self.device) is qml.devices.DefaultMixed and not self.transforms

    def noise_transforms(self) -> list[tuple[Any, Any, Any]]:
        """List the function and the arguments of each transform, those on the device too."""
        found = [(bound.tape_transform, bound.args, bound.kwargs) for bound in self.transforms]
        device = self.device
        while hasattr(device, "original_device"):
            found.append((device.transform.tape_transform, device.targs, device.tkwargs))
            device = device.original_device
        return found

    def config(self, tape: Any, **mcm_options: Any) -> Any:
        """Return the configuration with which the device would execute such a tape."""
        asked = qml.devices.ExecutionConfig(mcm_config=qml.devices.MCMConfig(**mcm_options))
        return self.device.setup_execution_config(asked, tape)

    def _preprocess(self, tapes: Sequence[Any], **mcm_options: Any) -> tuple[Any, Any, Any]:
        """Return the tapes that the device is given, their post-processing, and its config."""
        tapes = [with_device_labels(tape, self.device) for tape in tapes]
        config = self.config(tapes[0], **mcm_options)
        steps = [*self.transforms, *self.device.preprocess_transforms(config)]
        return *qml.CompilePipeline(steps)(tapes), config

    @unrecorded()
    def preprocessed(self, ops: Sequence[Any], wires: Wires) -> Sequence[Any]:
        """Return the tapes that the transforms and the device's decomposition make of ``ops``."""
        return list(map(with_plain_wires, self._preprocess([counts_tape(ops, wires, 1)])[0]))

    def lowered(self, ops: Sequence[Any], wires: Wires) -> list[Any]:
        """Return the operations that the device would run in place of ``ops``."""
        tape, *others = self.preprocessed(ops, wires)
        if others:
            raise ValueError(
                f"a transform on {self.device.name} makes {1 + len(others)} circuits of each one. "
                "Apply it to the QNode instead."
            )
        return tape.operations

    @unrecorded()
    def execute(self, tapes: Sequence[Any], **mcm_options: Any) -> Sequence[Any]:
        """Do as ``qml.execute``, which would hold up other threads and drop surplus results."""
        sent, process, config = self._preprocess(tapes, **mcm_options)
        if self.transforms:  # Their rates may be tensors.
            sent = tuple(map(without_gradients, sent))
        if self._may_wait():
            with waiting(), _BUSY.setdefault(self.device, threading.RLock()):
                results = self.device.execute(sent, config)
        else:
            results = self.device.execute(sent, config)
        check_number(results, len(sent))
        return process(results)

    def _may_wait(self) -> bool:
        """Say whether the device is not a known simulator, which makes operators as it runs."""
        legacy = getattr(self.device, "target_device", None)
        source = type(self.device).execute if legacy is None else type(legacy)
        return not source.__module__.startswith(_SIMULATORS)

    def reseed(self) -> None:
        """Give a new state to the generator of a simulator that shows one, as PennyLane's do."""
        rng = self.device.setup_execution_config().device_options.get("rng")
        if isinstance(rng, np.random.Generator):
            rng.bit_generator.state = type(rng.bit_generator)().state

    def track(self, **counts: Any) -> None:
        """Tell the device's ``qml.Tracker`` of work that did not pass through its plugin."""
        if self.device.tracker.active:
            self.device.tracker.update(**counts)
            self.device.tracker.record()

    def check_width(self, tapes: Sequence[Any]) -> None:
        """Refuse tapes that touch more wires than a simulator holds, however few are measured."""
        if limit := _MOST_WIRES.get(name := self.device.name):
            width = max((len(tape.wires) for tape in tapes), default=0)
            if name == "lightning.qubit":  # It holds its idle wires too.
                width = max(width, len(self.device.wires or ()))
            remedy = "Use fewer wires, or default.clifford for a Clifford circuit with Pauli noise."
            check_size(f"the circuit on {name}", width, limit, "wires", remedy)

    def check_readout_noise(self, wires: Sequence[Hashable]) -> None:
        """Refuse a noise model whose readout error our circuits would not meet."""
        for _, args, kwargs in self.noise_transforms():
            for model in (*args, *kwargs.values()):
                if isinstance(model, qml.NoiseModel) and _misses_counts(model, list(wires)):
                    raise ValueError(
                        "the noise model's readout error is keyed on qml.sample, but shadows are "
                        "taken with qml.counts and would miss it. Key it on "
                        "qml.noise.meas_eq(qml.counts)."
                    )


@unrecorded()
def _misses_counts(model: Any, wires: list[Hashable]) -> bool:
    on_counts, on_samples = (
        any(applies(measurement) for applies in model.meas_map)
        for measurement in (qml.counts(wires=wires), qml.sample(wires=wires))
    )
    return on_samples and not on_counts
