"""Finding the kind of back end that a device needs."""

import sys
from collections.abc import Sequence
from typing import Any

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.generic import GenericBackend
from pl_espovm._backends.plugin import Plugin
from pl_espovm._core.errors import brief, warn


def backend_for(
    device: Any,
    transforms: Sequence[Any] = (),
    defers: bool = False,
    qubits: Sequence[int] | None = None,
) -> Backend:
    """Return the back end for a device. A vendor's file is imported only if its plugin has been."""
    kinds: dict[type, type[Backend]] = {}
    if "pennylane_qiskit" in sys.modules:
        from pl_espovm._backends import ibm

        kinds |= ibm.BACKENDS
    if "braket.pennylane_plugin" in sys.modules:
        from pl_espovm._backends import braket

        kinds |= braket.BACKENDS
    inner = getattr(device, "target_device", device)
    kind = next((kinds[base] for base in kinds if isinstance(inner, base)), GenericBackend)
    backend = kind(Plugin(device, transforms), defers)
    if qubits is not None:
        if device.wires and len(qubits) != len(device.wires):
            raise ValueError(
                f"qubits is {brief(list(qubits))}, and the device has {len(device.wires)} wires. "
                "Give one qubit for each wire."
            )
        if backend.places_wires:
            backend.asked_qubits = list(qubits)
        else:
            name = getattr(backend.machine, "name", device.name)
            warn(f"{name} offers no choice of qubits, so qubits= is ignored.", UserWarning)
    return backend
