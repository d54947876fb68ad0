"""The user's device, behind the few things that are asked of it."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml


class Backend:
    """A device, and the noise transforms that every circuit passes on its way there."""

    batch_size = 1000
    """The most circuits that are sent at once."""

    def __init__(self, device: Any, transforms: Sequence[Any] = ()) -> None:
        self.device, self.transforms = device, list(transforms)

    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        """Return what keeps a compiler from merging the preparation into the measurement."""
        return []

    def run(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Sequence[Any]:
        """Execute one batch, with samples that are independent of every other batch's."""
        return self.execute(tapes, **options)

    def execute(self, tapes: Sequence[Any], **options: Any) -> Sequence[Any]:
        """Pass tapes through the transforms to the device."""
        # A cache would merge equal circuits, whose samples must be independent.
        options["transform_program"] = qml.CompilePipeline(list(self.transforms))
        return qml.execute(tapes, self.device, None, interface=None, cache=False, **options)

    def noise_transforms(self) -> list[tuple[Any, Any, Any]]:
        """List the function and the arguments of each transform, those on the device too."""
        found = [(bound.tape_transform, bound.args, bound.kwargs) for bound in self.transforms]
        device = self.device
        while hasattr(device, "original_device"):
            found.append((device.transform.tape_transform, device.targs, device.tkwargs))
            device = device.original_device
        return found

    def describe(self, tapes: Sequence[Any]) -> list[Any]:
        """Return what tells this device from others, the same in every process.

        A transform may hide its rates in a function, so it is known by what it does to ``tapes``.
        """
        for function, args, kwargs in self.noise_transforms():
            tapes = [new for tape in tapes for new in function(tape, *args, **kwargs)[0]]
        return [self.device.name, self.device.wires, [tape.operations for tape in tapes]]

    def check_exact(self) -> None:
        """Refuse a device that is known to give no state."""

    def check_shots(self, wires: Sequence[Hashable]) -> None:
        """Refuse a device that would fail to sample ``wires``, or would drop its own noise."""
        if self.device.name.endswith(".tensor"):
            raise ValueError(
                f"{self.device.name} takes no shots. Use a device that does, or leave shots out "
                "for the exact value."
            )
        if rate := getattr(self.device, "readout_err", None):
            raise ValueError(
                f"default.mixed cannot sample with readout_prob={rate}. Leave that out, and pass "
                f"simulate_noise=espovm.MeasurementNoise(readout={rate}) to with_shadows."
            )
        for _, args, kwargs in self.noise_transforms():
            for model in (*args, *kwargs.values()):
                if isinstance(model, qml.NoiseModel):
                    _check_readout_model(model, list(wires))


@qml.QueuingManager.stop_recording()
def _check_readout_model(model: Any, wires: list[Hashable]) -> None:
    counts, sample = qml.counts(wires=wires), qml.sample(wires=wires)
    if any(applies(sample) for applies in model.meas_map) and not any(
        applies(counts) for applies in model.meas_map
    ):
        raise ValueError(
            "the noise model's readout error is keyed on qml.sample, but shadows are taken with "
            "qml.counts and would miss it. Key it on qml.noise.meas_eq(qml.counts)."
        )
