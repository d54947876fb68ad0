"""Refusing a circuit whose state a simulator could not hold."""

from collections.abc import Sequence
from typing import Any

from pl_espovm._core.errors import check_size

_MOST_WIRES = {"default.mixed": 14, "default.qubit": 34, "lightning.qubit": 34}
"""A density matrix then takes 4 GiB, and a vector 256 GiB, before any working copy."""


def check_capacity(device: Any, tapes: Sequence[Any]) -> None:
    """Refuse tapes that touch more wires than a simulator holds, however few are measured."""
    if limit := _MOST_WIRES.get(device.name):
        width = max((len(tape.wires) for tape in tapes), default=0)
        remedy = "Use fewer wires, or default.clifford for a Clifford circuit with Pauli noise."
        check_size(f"the circuit on {device.name}", width, limit, "wires", remedy)
