"""What the Qiskit and Braket devices need beyond a plain backend."""

import copy
import numbers
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.base import Backend

_SEED = "seed_simulator"


@contextmanager
def _reseeded(holders: Sequence[Any], rng: np.random.Generator) -> Iterator[None]:
    """Move a simulator's seed for one job. Left alone, it gives every job the same random bits."""
    step = int(rng.integers(1 << 30))
    with ExitStack() as restore:
        for options in holders:
            if (seed := options.get(_SEED)) is not None:
                restore.callback(options.__setitem__, _SEED, seed)
                options[_SEED] = 1 + (seed + step) % (1 << 30)
        yield


def _canonical(value: Any) -> Any:
    """Return a plugin's options without random names, memory addresses or the order of sets."""
    value = value.to_dict() if hasattr(value, "to_dict") else value
    if isinstance(value, Mapping):
        return {str(key): _canonical(item) for key, item in value.items() if key != "id"}
    if isinstance(value, list | tuple | set):
        items = list(map(_canonical, value))
        return sorted(items) if all(isinstance(item, str) for item in items) else items
    if isinstance(value, numbers.Number | np.ndarray):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))


class Braket(Backend):
    """``braket.local.qubit`` and ``braket.aws.qubit``."""

    def describe(self, tapes: Sequence[Any]) -> list[Any]:
        device, machine = self.device, self.device._device
        options = [getattr(machine, "arn", machine.name), device._noise_model, device._run_kwargs]
        return [*super().describe(tapes), _canonical(options)]


class _Qiskit(Backend):
    _option_names: tuple[str, ...]

    def describe(self, tapes: Sequence[Any]) -> list[Any]:
        backend = self.device.backend
        options = [getattr(self.device, name) for name in self._option_names]
        noise = backend.options.get("noise_model")
        return [*super().describe(tapes), _canonical([backend.name, noise, *options])]

    def check_exact(self) -> None:
        # Given no shots, these devices would take 1,024 of their own accord.
        if not getattr(self.device, "_is_state_backend", False):
            raise ValueError(
                f"{self.device.name} gives no exact values, and the QNode has no shots. "
                "Give it shots=."
            )


class QiskitSimulator(_Qiskit):
    """``qiskit.aer`` and ``qiskit.basicsim``."""

    _option_names = ("run_args", "transpile_args")

    @qml.QueuingManager.stop_recording()
    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        return [qml.Barrier(list(wires))]

    def run(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Sequence[Any]:
        with _reseeded([self.device.run_args, self.device.backend.options], rng):
            return super().run(tapes, rng, **options)


class QiskitRemote(_Qiskit):
    """``qiskit.remote``, which makes one job of each circuit."""

    batch_size = 1
    _option_names = ("_kwargs", "_transpile_args")

    @qml.QueuingManager.stop_recording()
    def separator(self, wires: Sequence[Hashable]) -> list[Any]:
        # The plugin crashes on a Barrier, so identities stand in until it has converted them.
        return [qml.Identity(wire) for wire in wires]

    def run(self, tapes: Sequence[Any], rng: np.random.Generator, **options: Any) -> Sequence[Any]:
        # The plugin takes labels for qubit indices, so it gets a twin with the labels 0 to n - 1.
        index = {wire: k for k, wire in enumerate(self.device.wires)}
        relabelled = any(wire != k for wire, k in index.items())
        if relabelled and self.noise_transforms():
            raise ValueError(
                f"qiskit.remote misreads the wires {list(index)} under a transform. "
                f"Make the device with wires={len(index)}."
            )
        twin = copy.copy(self.device)
        twin._wires = qml.wires.Wires(range(len(index)))
        twin.compile_circuits = lambda circuits: self.device.compile_circuits(
            [_with_barriers(circuit) for circuit in circuits]
        )
        if relabelled:
            tapes = qml.map_wires(list(tapes), index)[0]
        holders = [twin._kwargs.get("simulator", {}), twin.backend.options]
        results: list[Any] = []
        for tape in tapes:
            with _reseeded(holders, rng):
                results += Backend(twin, self.transforms).execute([tape], **options)
        return results


def _with_barriers(circuit: Any) -> Any:
    fenced = circuit.copy_empty_like()
    for instruction in circuit.data:
        if instruction.name == "id":
            fenced.barrier(instruction.qubits)
        else:
            fenced.append(instruction)
    return fenced


_BACKENDS = {
    "QiskitDeviceLegacy": QiskitSimulator,
    "QiskitDevice": QiskitRemote,
    "BraketQubitDevice": Braket,
}


def backend_for(device: Any, transforms: Sequence[Any] = ()) -> Backend:
    """Return the backend for a device. Classes go by name, so that no plugin is imported."""
    for ancestor in type(getattr(device, "target_device", device)).__mro__:
        if ancestor.__name__ in _BACKENDS:
            return _BACKENDS[ancestor.__name__](device, transforms)
    return Backend(device, transforms)
