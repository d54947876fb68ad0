"""Preparations with mid-circuit measurements, resets, feed-forward and post-selection."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._core.errors import check_size
from pl_espovm._inputs.parameters import gate_name

MAX_CONDITION_BITS = 12
"""The most outcomes in a condition other than a parity. Each case that meets it costs a gate."""

_TRIED_BITS = 16
_INVOLUTIONS = (qml.X, qml.Y, qml.Z, qml.Hadamard, qml.CNOT, qml.CZ, qml.SWAP)
_DYNAMIC = (qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.ops.Conditional, qml.Projector)


class Lowered(NamedTuple):
    """A preparation as a device can run it."""

    operations: list[Any]
    required: dict[Hashable, int]
    """The bit that each of some further wires must read at the end, for a shot to be kept."""


def is_dynamic(operations: Iterable[Any]) -> bool:
    """Say whether the operations measure, or depend on a measurement."""
    return any(isinstance(op, _DYNAMIC) for op in operations)


def postselects(operations: Iterable[Any]) -> bool:
    """Say whether the operations throw some shots away."""
    return any(
        isinstance(op, qml.Projector)
        or (isinstance(op, _DYNAMIC[:2]) and op.postselect is not None)
        for op in operations
    )


def check_dynamic(operations: Iterable[Any]) -> None:
    """Refuse a measurement that is not of one wire in Z, and a condition on what is no gate."""
    for op in operations:
        if isinstance(op, qml.ops.PauliMeasure) or (
            isinstance(op, qml.Projector) and len(op.data[0]) != len(op.wires)
        ):
            raise ValueError(
                f"{gate_name(op)} is a mid-circuit measurement in another basis than Z. Rotate the "
                "wires, and use qml.measure."
            )
        if isinstance(op, qml.ops.Conditional) and isinstance(
            op.base, (*_DYNAMIC, qml.operation.Channel, qml.operation.StatePrepBase)
        ):
            raise ValueError(f"{gate_name(op)} is no unitary gate. Put only gates in qml.cond.")


def lowered(
    operations: Sequence[Any], read: Sequence[Hashable], spare: Iterator[Hashable], native: bool
) -> Lowered:
    """Rewrite mid-circuit measurements and conditions in a form that a device can run.

    ``read`` are the wires that are measured at the end. On a ``native`` device the measurements
    stay, and each condition is split into tests for fixed outcomes. On any other, and for every
    post-selection, they are deferred: the outcome stays in a wire that controls the later gates.
    That is the measured wire if nothing uses it again, and else a copy on a ``spare`` one.
    """
    operations = [part for op in operations for part in _as_measurements(op)]
    last_use = {wire: k for k, op in enumerate(operations) for wire in op.wires}
    last_use |= dict.fromkeys(read, len(operations))
    gates: list[Any] = []
    holders: dict[str, Any] = {}
    required = {}
    for k, op in enumerate(operations):
        if isinstance(op, qml.ops.Conditional):
            for outcomes in _cases(op):
                gates.append(_conditioned(op.base, outcomes, holders, native))
        elif not isinstance(op, qml.ops.MidMeasure):
            gates.append(op)
        elif native and op.postselect is None:
            holders[op.meas_uid] = qml.ops.MidMeasure(op.wires, op.reset, meas_uid=f"{k:09}")
            gates.append(holders[op.meas_uid])
        else:
            holder = wire = op.wires[0]
            if last_use[wire] > k:
                holder = next(spare)
                gates.append(qml.CNOT([wire, holder]))
                gates += [qml.CNOT([holder, wire])] if op.reset else []
            holders[op.meas_uid] = holder
            if op.postselect is not None:
                required[holder] = int(op.postselect)
    return Lowered(gates, required)


def outcomes_of(op: Any) -> tuple[tuple[str, int], ...]:
    """Return each measurement and its bit, for a conditional gate that :func:`lowered` made."""
    bits = next(bits for bits, holds in op.meas_val.items() if holds)
    return tuple(zip((m.meas_uid for m in op.meas_val.measurements), bits, strict=True))


def _as_measurements(op: Any) -> list[Any]:
    if not isinstance(op, qml.Projector):
        return [op]
    pairs = zip(op.wires, op.data[0], strict=True)
    return [qml.ops.MidMeasure([wire], postselect=int(bit)) for wire, bit in pairs]


def _cases(op: Any) -> list[dict[str, int]]:
    """Split a condition into cases of fixed outcomes. The gate runs once for each that is met."""
    measurements = op.meas_val.measurements
    names = [m.meas_uid for m in measurements if m.postselect is None]
    count = len(names)

    def holds(rows: Any) -> Any:
        columns = iter(rows.T)
        bits = [next(columns) if m.postselect is None else m.postselect for m in measurements]
        return np.broadcast_to(np.asarray(op.meas_val.processing_fn(*bits), bool), len(rows))

    if count <= _TRIED_BITS:
        rows = np.arange(2**count)[:, None] >> np.arange(count) & 1
    else:
        rows = np.random.default_rng(0).integers(2, size=(1 << 12, count))
    met = holds(rows)
    # A correction by the parity of k outcomes is then k gates, not 2ᵏ⁻¹.
    if count > 1 and isinstance(op.base, _INVOLUTIONS):
        odd = met ^ (rows.sum(axis=1) % 2 == 1)
        if odd.all() or not odd.any():
            return [{}] * int(odd[0]) + [{name: 1} for name in names]
    remedy = "Use fewer, or correct by a Pauli gate on their parity."
    check_size(f"the condition of {op.base.name}", count, MAX_CONDITION_BITS, "outcomes", remedy)
    return [dict(zip(names, row, strict=True)) for row in rows[met].tolist()]


def _conditioned(gate: Any, outcomes: dict[str, int], holders: dict[str, Any], native: bool) -> Any:
    if not outcomes:
        return gate
    controls, bits = [holders[name] for name in outcomes], tuple(outcomes.values())
    if not native:
        return qml.ctrl(gate, controls, bits)
    return qml.ops.Conditional(qml.ops.MeasurementValue(controls, partial(_bits_equal, bits)), gate)


def _bits_equal(wanted: tuple[int, ...], *bits: int) -> bool:
    return bits == wanted
