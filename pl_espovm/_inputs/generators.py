"""Reading a stabilizer state from its generators."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import stim

from pl_espovm._core import errors
from pl_espovm._core.errors import brief, listed
from pl_espovm._core.labels import plain_label
from pl_espovm._core.packing import unpack
from pl_espovm._inputs.arrays import is_number
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.sentences import pauli_words
from pl_espovm._inputs.wires import Wires, read_register, read_size
from pl_espovm._quantities.stabilizer_target import StabilizerTarget
from pl_espovm._quantities.target import Target
from pl_espovm._states.stabilizer_group import Generators

_MOST_GENERATORS = 1 << 16


def stabilizer_target(
    group: Generators, wires: Wires | None = None, name: str = "stabilizer"
) -> Target:
    """Return the state of n generators, which were written on ``wires`` if those are given."""
    target = StabilizerTarget(group, f"{name}({group.num_qubits})")
    target.wires = wires
    return target


def listed_generators(generators: Any) -> list[Any]:
    """Return the generators as a list, and take them out of the circuit that is being recorded."""
    # A lone word can be iterated, and its factors would pass for the generators.
    lone = str | qml.operation.Operator | qml.pauli.PauliWord | stim.PauliString
    items = []
    iterable = isinstance(generators, Iterable) or hasattr(generators, "__len__")
    if iterable and not isinstance(generators, lone):
        with unrecorded():
            items = list(itertools.islice(generators, _MOST_GENERATORS + 1))
    if not items:
        raise ValueError(
            f"the generators are {brief(generators)}. Pass a list such as ['+XX', '-ZZ']."
        )
    remedy = "Leave out those that are products of others."
    errors.check_size("the list", len(items), _MOST_GENERATORS, "generators or more", remedy)
    for item in items:
        qml.QueuingManager.remove(item)
    return items


def read_generators(items: Sequence[Any], signs: Sequence[Any] | None, wires: Any) -> Target:
    """Return the one state on which each word has the value 1, or that in ``signs``."""
    group, labels = read_group(items, signs, wires)
    if len(group) < (n := group.num_qubits):
        raise ValueError(
            f"the generators {listed(items)} are too few: {len(group)} independent ones leave a "
            f"space of states on {n} qubits. Give {n}, or use targets.subspace."
        )
    return stabilizer_target(group, labels)


def read_group(
    items: Sequence[Any], signs: Sequence[Any] | None, wires: Any
) -> tuple[Generators, Wires | None]:
    """Return independent generators of the signed words' group, and their wires if they have any.

    If no state has those values, say which of the words are at fault.
    """
    used = [wire for item in items for wire in getattr(item, "wires", ())]
    if wires is None and used:
        wires = errors.default_order(used)
    labels = () if wires is None else read_register(wires)
    signed = zip(items, signs or [1] * len(items), strict=True)
    strings = [_string(item, labels) * _sign(item, sign) for item, sign in signed]
    n = read_size(len(strings[0]))
    for item, string in zip(items, strings, strict=True):
        if len(string) != n:
            raise ValueError(
                f"the generator {brief(item)} has {len(string)} qubits, but {brief(items[0])} has "
                f"{n}. Pad the shorter with I."
            )
    kept, relations = _independent(Generators.from_strings(n, strings))
    group = Generators.from_strings(n, [strings[row] for row in kept])
    _check_commuting(group, [items[row] for row in kept])
    for rows in relations:
        product = stim.PauliString(n)
        for row in rows:
            product *= strings[row]
        if product.sign != 1:
            raise ValueError(
                f"the generators {listed(items[row] for row in rows)} contradict each other: "
                "their product is minus the identity. Change a sign, or remove one of them."
            )
    return group, labels if len(labels) == n else None


def _sign(item: Any, value: Any) -> int:
    if not is_number(value) or value not in (1, -1):
        raise ValueError(
            f"the generator {brief(item)} is given the value {brief(value)}. "
            "In a dict, give each word its sign, 1 or -1."
        )
    return 1 if value == 1 else -1


def _string(item: Any, wires: Wires) -> stim.PauliString:
    text, terms = "", list((pauli_words(item) or {}).items())
    if not terms:
        text = str(item).strip().replace("\N{MINUS SIGN}", "-")
    elif len(terms) == 1:
        word, sign = terms[0]
        letters = {plain_label(wire): letter for wire, letter in word.items()}
        if sign in (1, -1) and len(letters) == len(word) and set(letters) <= set(wires):
            text = ("-" if sign == -1 else "+") + "".join(letters.get(wire, "I") for wire in wires)
    if not re.fullmatch(r"[+-]?[IXYZ_]+", text):
        raise ValueError(
            f"the generator {brief(item)} is not a Pauli word on the target's wires with the sign "
            "+ or -. Write it like '-XZI' or -qml.X(0) @ qml.Z(1)."
        )
    return stim.PauliString(text)


def _independent(group: Generators) -> tuple[list[int], list[list[int]]]:
    """Return rows that generate all others, and sets of rows whose product is ± the identity."""
    kept: list[int] = []
    relations: list[list[int]] = []
    pivots: dict[int, tuple[int, int]] = {}
    for row, words in enumerate(np.hstack([group.x, group.z])):
        bits, members = int.from_bytes(words.tobytes()), 0
        while bits.bit_length() in pivots:
            pivot_bits, pivot_members = pivots[bits.bit_length()]
            bits, members = bits ^ pivot_bits, members ^ pivot_members
        if bits:
            pivots[bits.bit_length()] = bits, members | 1 << len(kept)
            kept.append(row)
        else:
            relations.append([*(other for k, other in enumerate(kept) if members >> k & 1), row])
    return kept, relations


def _check_commuting(group: Generators, items: Sequence[Any]) -> None:
    x, z = (unpack(part, group.num_qubits).astype(np.float32) for part in (group.x, group.z))
    crossings = x @ z.T
    for first, second in np.argwhere((crossings + crossings.T) % 2)[:1]:
        raise ValueError(
            f"the generators {brief(items[first])} and {brief(items[second])} anticommute, so no "
            "state has both. Replace one of them."
        )
