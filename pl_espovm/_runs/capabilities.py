"""All that the choice of circuits needs to know of a device."""

from dataclasses import dataclass
from typing import Any

import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.jobs import Limits
from pl_espovm._backends.simulators import is_noiseless_simulator
from pl_espovm._circuits.noise import Wires
from pl_espovm._schemes.options import Options


@dataclass(frozen=True)
class Capabilities:
    """What a device can do. The defaults stand for a device of which nothing is known."""

    wires: Wires | None = None
    fast_path: bool = False
    """Whether outcomes are drawn from its state, so that a new setting costs as much as a shot."""
    limits: Limits | None = None
    """Its limits, if the circuits of one job must have equal shots."""
    clifford_only: bool = False
    two_qubit_gates: bool = True
    """Whether it takes more of them than a star has."""

    @classmethod
    def of(cls, backend: Backend, options: Options, preparation: Any) -> "Capabilities":
        """Return what a device can do with this preparation."""
        plugin, limits = backend.plugin, backend.limits
        wanted = options.sampler == "auto" and not plugin.transforms
        return cls(
            plugin.wires,
            wanted and is_noiseless_simulator(plugin.device, preparation),
            limits if limits.jobs_are_dear else None,
            isinstance(plugin.device, qml.devices.DefaultClifford),
            not plugin.is_tensor_network,
        )

    @property
    def least_shots(self) -> int:
        """The fewest shots that a circuit may have."""
        return 1 if self.limits is None else self.limits.least_shots
