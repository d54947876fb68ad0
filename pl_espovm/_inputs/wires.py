"""Reading wire labels, which may come as entries of NumPy, torch or autograd arrays."""

import itertools
from collections.abc import Hashable, Iterable, Sized
from typing import Any, overload

import pennylane as qml

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.labels import plain_label
from pl_espovm._inputs.recording import unrecorded

Wires = tuple[Hashable, ...]

_CONTROLLED = frozenset([qml.CNOT, qml.CY, qml.CZ, qml.CRX, qml.CRY, qml.CRZ])
_MOST_LABELS = 100_000
"""A device may have more wires than can be measured, but not this many."""


@overload
def read_wires(wires: None) -> None: ...
@overload
def read_wires(wires: Iterable[Any] | int) -> Wires: ...
def read_wires(wires: Any) -> Wires | None:
    """Return one label, or any collection of distinct labels, as a tuple of plain labels."""
    if wires is None:
        return None
    wires = plain_label(wires)
    if isinstance(wires, str) or not isinstance(wires, Iterable):
        return (wires,)
    if not isinstance(wires, Sized):
        wires = list(itertools.islice(wires, _MOST_LABELS + 1))
    errors.check_size("wires", len(wires), _MOST_LABELS, "labels", "Use a smaller register.")
    labels = tuple(map(plain_label, wires.tolist() if hasattr(wires, "tolist") else wires))
    try:
        distinct = set(labels)
    except TypeError:
        raise TypeError(f"wires is {brief(wires)}. Pass a flat list of labels.") from None
    if not labels or len(distinct) < len(labels):
        raise ValueError(f"wires is {brief(list(labels))}. Name at least one wire, and none twice.")
    if isinstance(wires, set | frozenset) and len(labels) > 1 and not _ascending(labels):
        errors.warn(
            f"wires is a set, which has no order, and was read as {brief(list(labels))}. "
            "Pass a list, with the most significant bit first.",
            UserWarning,
        )
    return labels


def read_device_wires(wires: Any) -> Wires | None:
    """Return a device's ``wires`` as plain labels, or ``None`` if it names none."""
    return None if wires is None else tuple(map(plain_label, wires))


def _ascending(labels: tuple[Any, ...]) -> bool:
    return all(map(errors.is_integer, labels)) and list(labels) == sorted(labels)


def read_register(wires: Any) -> Wires:
    """Return the wires that a target is built on. Here a number counts them, as on a device."""
    if wires is None:
        raise TypeError("wires is None. Pass a list of labels, or how many there are.")
    wires = plain_label(wires)
    if isinstance(wires, int | float):
        return tuple(range(read_size(wires)))
    labels = read_wires(wires)
    errors.check_wire_count("the target", len(labels))
    return labels


def read_size(num_qubits: Any) -> int:
    """Return a target's number of qubits."""
    count = errors.checked_integer("the number of qubits", plain_label(num_qubits))
    errors.check_wire_count("the target", count)
    return count


def _array_labels(labels: Iterable[Any]) -> dict[Any, Hashable]:
    """Map each label that hashes unlike its plain value, as a tensor does, to that value."""
    plain = {label: plain_label(label) for label in labels}
    return {label: value for label, value in plain.items() if hash(label) != hash(value)}


@unrecorded()
def _relabelled(tape: Any, wire_map: dict[Any, Any]) -> Any:
    return tape.copy(
        operations=[op.map_wires(wire_map) for op in tape.operations],
        measurements=[measurement.map_wires(wire_map) for measurement in tape.measurements],
        trainable_params=tape.trainable_params,
    )


def wires_of(item: Any) -> Wires:
    """Return ``item.wires`` as a tuple, faster than PennyLane does for a controlled gate."""
    if type(item) in _CONTROLLED:
        return item.control_wires.labels + item.target_wires.labels
    return item.wires.labels


def used_wires(tape: Any) -> set[Any]:
    """Return the wires of a tape. It is several times quicker than ``tape.wires``."""
    return {wire for item in tape.circuit for wire in wires_of(item)}


def with_plain_wires(tape: Any) -> Any:
    """Return the tape with plain labels on its gates and measurements."""
    return _relabelled(tape, wire_map) if (wire_map := _array_labels(used_wires(tape))) else tape


def with_device_labels(tape: Any, device: Any) -> Any:
    """Undo :func:`with_plain_wires` for a device whose own labels are entries of an array."""
    wire_map = {plain: label for label, plain in _array_labels(device.wires or ()).items()}
    return _relabelled(tape, wire_map) if wire_map else tape
