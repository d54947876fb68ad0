"""Digests of gates and options that are the same in every process, and tell all others apart."""

import dataclasses
import hashlib
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse

from pl_espovm._core.errors import MAX_MATRIX_QUBITS
from pl_espovm._core.saved import Saved
from pl_espovm._inputs.recording import unrecorded

Spelling = Callable[[Any], Any]
"""Gives the values that stand for an operator."""


def operator_parts(op: Any) -> list[Any]:
    """Return an operator's name, and what its class would rebuild it from."""
    data, structure = qml.pytrees.flatten(op, is_leaf=lambda node: node is not op)
    return [op.name, data, structure.metadata]


def is_users_own(op: Any) -> bool:
    """Say whether an operator's class may be edited between two runs of a program."""
    return type(op).__module__.partition(".")[0] != "pennylane"


def holds_function(op: Any) -> bool:
    """Say whether only its gates can tell an operator, such as a template, from another."""
    return " at 0x" in repr(operator_parts(op)[2]) and op.has_decomposition


def _by_action(op: Any) -> Any:
    if holds_function(op):
        return op.decomposition()
    if not is_users_own(op):
        return operator_parts(op)
    # A device may use any of these, and the name says nothing of them.
    return [
        [op.name, op.wires, op.data, plain_options(op.hyperparameters)],
        op.decomposition() if op.has_decomposition else None,
        op.matrix() if op.has_matrix and len(op.wires) <= MAX_MATRIX_QUBITS else None,
        op.kraus_matrices() if isinstance(op, qml.operation.Channel) else None,
    ]


@unrecorded()
def digest(value: Any, spell: Spelling = _by_action) -> str:
    """Return 32 hexadecimal digits that name a nest of operators, arrays and plain values."""
    hashed = hashlib.sha256()
    for part in _serialised(value, spell):
        hashed.update(len(part).to_bytes(8) + part)
    return hashed.hexdigest()[:32]


def _serialised(value: Any, spell: Spelling) -> Iterator[bytes]:
    """Spell out a value in full: a ``repr`` rounds arrays, and ``hash`` differs by process."""
    if isinstance(value, qml.operation.Operator):
        value = spell(value)
    elif isinstance(value, Saved):
        # Fields that are not compared, such as a scheme's shares, may differ in the last digit.
        fields = [field.name for field in dataclasses.fields(value) if field.compare]
        value = [value.kind, *(getattr(value, name) for name in fields)]
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif scipy.sparse.issparse(value):
        value = [value.shape, *scipy.sparse.find(value)]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | qml.wires.Wires):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _serialised(item, spell)
    elif isinstance(value, float | complex) or (hasattr(value, "shape") and not callable(value)):
        array = np.asarray(qml.math.unwrap([value])[0])
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    else:
        yield repr(value).encode()


def plain_options(value: Any) -> Any:
    """Return a plugin's options without random names, memory addresses or the order of sets."""
    value = value.to_dict() if hasattr(value, "to_dict") else value
    if isinstance(value, Mapping):
        return {str(key): plain_options(item) for key, item in value.items() if key != "id"}
    if isinstance(value, list | tuple | set):
        items = list(map(plain_options, value))
        return sorted(items) if all(isinstance(item, str) for item in items) else items
    if isinstance(value, numbers.Number | np.ndarray | qml.operation.Operator):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))
