"""Any PennyLane device that takes shots, sent tapes of ``qml.counts``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.backend import Backend, Receipt
from pl_espovm._backends.jobs import Limits
from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.readings import bits_of_counts
from pl_espovm._backends.tapes import counts_tape
from pl_espovm._inputs.clifford_circuits import with_start_as_gates
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._schemes.plan import Circuit

_BATCH = 1000
_CHECKPOINTED_BATCH = 25
_USUAL_OPTIONS = ("backend", "target", "machine", "noise_model", "c_dtype")


class GenericBackend(Backend):
    """A device that gives its results at once, and has no job to fetch later."""

    @property
    def places_wires(self) -> bool:
        return False

    @property
    def limits(self) -> Limits:
        return Limits(job_circuits=_BATCH)

    def job_limits(self, programs: Sequence[Any], checkpointed: bool) -> Limits:
        # A batch that is cut off is lost, so a checkpoint asks for small ones.
        return replace(self.limits, job_circuits=_CHECKPOINTED_BATCH if checkpointed else _BATCH)

    def configuration(self) -> Any:
        # PennyLane has no way to ask a device for its options. Plugins mostly use these names.
        options = {name: getattr(self.device, name, None) for name in _USUAL_OPTIONS}
        return {name: value for name, value in options.items() if isinstance(value, str | type)}

    def has_control_flow(self) -> bool:
        declared = getattr(self.device.capabilities, "supported_mcm_methods", ())
        return "one-shot" in declared or isinstance(self.device, qml.devices.DefaultQubit)

    def compile(self, circuits: Sequence[Circuit]) -> Sequence[Circuit]:
        if self.plugin.is_tensor_network:
            raise ValueError(
                f"{self.device.name} takes no shots in circuits. Use default.tensor in "
                "with_shadows, with sampler='auto' and no noise transform, or another device."
            )
        return circuits

    def submit(self, programs: Sequence[Any], shots: int, rng: np.random.Generator) -> Receipt:
        tapes = [counts_tape(self._gates(program), program.wires, shots) for program in programs]
        self.plugin.check_width(tapes)
        results = self._sampling_anew(tapes[0], rng).execute(tapes)
        bits = [bits_of_counts(r, len(p.wires)) for r, p in zip(results, programs, strict=True)]
        return Receipt(None, lambda: bits)

    @unrecorded()
    def _gates(self, circuit: Circuit) -> list[Any]:
        """Return a circuit's gates. default.clifford skips a ``BasisState`` that is not first."""
        ops = self.all_operations(circuit)
        if not isinstance(self.device, qml.devices.DefaultClifford):
            return ops
        ops = with_start_as_gates(ops)
        later = (op.decomposition() if isinstance(op, qml.BasisState) else [op] for op in ops[1:])
        return [*ops[:1], *chain.from_iterable(later)]

    def _sampling_anew(self, tape: Any, rng: np.random.Generator) -> Plugin:
        """Return the device, or its like if a key of JAX would give each batch the same samples."""
        device = self.device
        if self.plugin.config(tape).device_options.get("prng_key") is None:
            return self.plugin
        for kind in (qml.devices.DefaultQubit, qml.devices.DefaultMixed):
            if type(device).execute is kind.execute:
                like = kind(wires=device.wires, seed=int(rng.integers(1 << 62)))
                like.tracker = device.tracker
                return Plugin(like, self.plugin.transforms)
        raise ValueError(
            f"{device.name} is seeded with a key of JAX, so it would repeat its samples and the "
            "error bars would be too small. Give it an integer for seed=."
        )

    def check_shots(self, wires: Sequence[Hashable]) -> None:
        if rate := getattr(self.device, "readout_err", None):
            raise ValueError(
                f"default.mixed cannot sample with readout_prob={rate}. Leave that out, and pass "
                f"simulate_noise=espovm.MeasurementNoise(readout={rate}) to with_shadows."
            )
        super().check_shots(wires)
