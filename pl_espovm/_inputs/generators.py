"""Reading and checking the stabilizer generators that a user gives."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import stim

from pl_espovm._core.errors import check_wire_count, checked_labels, default_order
from pl_espovm._core.packing import unpack
from pl_espovm._states.generators import Generators


def read_generators(items: Any, wires: int | Sequence[Hashable] | None) -> Generators:
    """Return the generators if they define one state, else say which of them are at fault."""
    # A lone product can be iterated, and its factors would pass for the generators.
    lone = isinstance(items, str | qml.operation.Operator) or not isinstance(items, Iterable)
    if lone or not (items := list(items)):
        raise ValueError(f"the generators are {items!r}. Pass a list such as ['+XX', '-ZZ'].")
    if wires is None:
        wires = default_order(wire for item in items for wire in getattr(item, "wires", ()))
    labels = checked_labels(wires)
    strings = [_string(item, labels) for item in items]
    n = len(strings[0])
    check_wire_count("the target", n)
    for item, string in zip(items, strings, strict=True):
        if len(string) != n:
            raise ValueError(
                f"the generator {item!r} has {len(string)} qubits, but {items[0]!r} has {n}. "
                "Pad the shorter with I."
            )
    names = [repr(item) for item in items]
    # More than n generators are dependent, and the first n + 1 are enough to show it.
    group = Generators.from_strings(n, strings[: n + 1])
    _check_commuting(group, names)
    _check_independent(group, names)
    if len(group) < n:
        raise ValueError(
            f"the generators {_listed(names)} are too few: {len(group)} of them leave a space of "
            f"states on {n} qubits. Give {n}."
        )
    return group


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _string(item: Any, wires: list[Hashable]) -> stim.PauliString:
    text = str(item).strip().replace("\N{MINUS SIGN}", "-")
    terms = list((getattr(item, "pauli_rep", None) or {}).items())
    if len(terms) == 1:
        word, sign = terms[0]
        if sign in (1, -1) and set(word) <= set(wires):
            text = ("-" if sign == -1 else "+") + "".join(word.get(wire, "I") for wire in wires)
    if not re.fullmatch(r"[+-]?[IXYZ_]+", text):
        raise ValueError(
            f"the generator {item!r} is not a Pauli word on the target's wires with the sign + or "
            "-. Write it like '-XZI' or -qml.X(0) @ qml.Z(1)."
        )
    return stim.PauliString(text)


def _check_commuting(group: Generators, names: Sequence[str]) -> None:
    x, z = (unpack(part, group.num_qubits).astype(np.float32) for part in (group.x, group.z))
    crossings = x @ z.T
    for first, second in np.argwhere((crossings + crossings.T) % 2)[:1]:
        raise ValueError(
            f"the generators {names[first]} and {names[second]} anticommute, so no state has both. "
            "Replace one of them."
        )


def _check_independent(group: Generators, names: Sequence[str]) -> None:
    pivots: dict[int, tuple[int, int]] = {}
    for row, words in enumerate(np.hstack([group.x, group.z])):
        bits, members = int.from_bytes(words.tobytes()), 1 << row
        while bits.bit_length() in pivots:
            pivot_bits, pivot_members = pivots[bits.bit_length()]
            bits, members = bits ^ pivot_bits, members ^ pivot_members
        if not bits:
            involved = [names[k] for k in range(row + 1) if members >> k & 1]
            raise ValueError(
                f"the generators {_listed(involved)} are dependent: their product is ± the "
                "identity. Remove or replace one of them."
            )
        pivots[bits.bit_length()] = bits, members
