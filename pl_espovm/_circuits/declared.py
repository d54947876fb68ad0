"""What a Braket chip declares of its couplings and errors, read without importing Braket."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

Instruction = tuple[str, tuple[int, ...]]
"""The name of a gate or a measurement, and its physical qubits."""

_FLIPS = ("READOUT_ERROR_0_TO_1", "READOUT_ERROR_1_TO_0")


def declared_by(device: Any) -> Any:
    """Return the properties of a Braket chip or of the plugin's device on one, or else ``None``."""
    machine = getattr(device, "_device", device)
    properties = getattr(machine, "properties", machine)
    return properties if hasattr(getattr(properties, "paradigm", None), "nativeGateSet") else None


def declared_errors(properties: Any) -> dict[Instruction, float | None]:
    """Return the error of each qubit's reading and pulses, and of each pair's gate.

    Superconducting chips give one for each qubit and pair, and ion traps one for the whole chip.
    """
    paradigm, reports = properties.paradigm, getattr(properties, "standardized", None)
    graph = getattr(paradigm.connectivity, "connectivityGraph", None) or {}
    pairs = {_pair(a, b) for a in graph for b in graph[a]}
    qubits = sorted({qubit for pair in pairs for qubit in pair} or range(paradigm.qubitCount))
    if not pairs:
        pairs = set(combinations(qubits, 2))

    def whole_chip(name: str) -> list[Any]:
        return getattr(reports, name, None) or []

    errors: dict[Instruction, float | None] = {}
    for qubit, own in _by_qubit(properties, qubits).items():
        reading = [entry for entry in own if _kind(entry) == "READOUT"]
        pulses = [entry for entry in own if not _kind(entry).startswith("READOUT")]
        errors["measure", (qubit,)] = _worst(reading or whole_chip("readoutFidelity"))
        errors["pulse", (qubit,)] = _worst(pulses or whole_chip("singleQubitFidelity"))
    native = {name.lower() for name in paradigm.nativeGateSet}
    by_pair = {
        _pair(*key.split("-")): [
            e for e in own.twoQubitGateFidelity if e.gateName.lower() in native
        ]
        for key, own in (getattr(reports, "twoQubitProperties", None) or {}).items()
    }
    for pair in sorted(pairs):
        errors["gate", pair] = _worst(by_pair.get(pair) or whole_chip("twoQubitGateFidelity"))
    return errors


def declared_flips(properties: Any, qubits: Iterable[int]) -> dict[int, tuple[float, float]]:
    """Return the chances that 0 reads 1 and that 1 reads 0, where the chip tells them apart."""
    flips = {}
    for qubit, own in _by_qubit(properties, qubits).items():
        # These two entries hold an error, although their field is named fidelity.
        chances = {_kind(entry): min(entry.fidelity, 0.5) for entry in own}
        if chances.keys() >= set(_FLIPS):
            flips[qubit] = chances[_FLIPS[0]], chances[_FLIPS[1]]
    return flips


def _by_qubit(properties: Any, qubits: Iterable[int]) -> dict[int, list[Any]]:
    reports = getattr(getattr(properties, "standardized", None), "oneQubitProperties", None) or {}
    return {q: getattr(reports.get(str(q)), "oneQubitFidelity", []) for q in qubits}


def _pair(a: str, b: str) -> tuple[int, int]:
    return min(int(a), int(b)), max(int(a), int(b))


def _kind(entry: Any) -> str:
    name = getattr(entry.fidelityType, "name", "")
    return getattr(name, "value", name)


def _worst(entries: Iterable[Any]) -> float | None:
    return max((1 - entry.fidelity for entry in entries), default=None)
