"""Preparations with mid-circuit measurements, resets, feed-forward and post-selection."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._core.errors import check_size
from pl_espovm._inputs.parameters import gate_name
from pl_espovm._inputs.recording import unrecorded

MAX_CONDITION_BITS = 12
"""The most outcomes in a condition other than a parity. Each case that meets it costs a gate."""

_TRIED_BITS = 16
_INVOLUTIONS = (qml.X, qml.Y, qml.Z, qml.Hadamard, qml.CNOT, qml.CZ, qml.SWAP)
_DYNAMIC = (qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.ops.Conditional, qml.Projector)
_COLLAPSE = [np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]
_RESET = [np.diag([1.0, 0.0]), np.diag([1.0], 1)]
"""The Kraus operators of a measurement whose outcome is forgotten, and of one with a reset."""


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


def with_flat_conditions(tape: Any) -> Any:
    """Return the tape with at most one condition on each gate, outside all else that wraps it."""
    if not is_dynamic(tape.operations):
        return tape
    with unrecorded():
        operations = [gate for op in tape.operations for gate in _flattened(op) or [op]]
    return tape.copy(operations=operations, trainable_params=tape.trainable_params)


def _flattened(op: Any) -> list[Any]:
    """Return an operation as gates whose conditions are outermost, or none if it holds none.

    The matrix of a conditional gate is that of the plain one, so a condition that stayed inside an
    adjoint, a control, a power or a product would be ignored.
    """
    if isinstance(op, qml.ops.Prod | qml.ops.ChangeOpBasis):
        factors = [(factor, _flattened(factor)) for factor in reversed(op.operands)]
        if not any(gates for _, gates in factors):
            return []
        return [gate for factor, gates in factors for gate in gates or [factor]]
    if isinstance(op, qml.ops.Conditional):
        return [_under(op.meas_val, gate) for gate in _flattened(op.base)] or [op]
    if isinstance(op, qml.ops.Adjoint):
        return [_wrapped(qml.adjoint, gate) for gate in reversed(_flattened(op.base))]
    if isinstance(op, qml.ops.Controlled):
        control = partial(qml.ctrl, control=op.control_wires, control_values=op.control_values)
        return [_wrapped(control, gate) for gate in _flattened(op.base)]
    if isinstance(op, qml.ops.Pow):
        if len(gates := _flattened(op.base)) > 1:
            raise ValueError(f"{gate_name(op)} is a power of conditional gates. Write it out.")
        return [_wrapped(partial(qml.pow, z=op.z), gate) for gate in gates]
    return []


def _under(condition: Any, op: Any) -> Any:
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(condition & op.meas_val, op.base)
    return qml.ops.Conditional(condition, op)


def _wrapped(wrap: Callable[[Any], Any], op: Any) -> Any:
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, wrap(op.base))
    return wrap(op)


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
        if not isinstance(op, qml.ops.MidMeasure):
            gates += _gates(op, holders, native)
        elif native and op.postselect is None:
            holders[op.meas_uid] = qml.ops.MidMeasure(op.wires, op.reset, meas_uid=f"{k:09}")
            gates.append(holders[op.meas_uid])
        else:
            holder = op.wires[0]
            if last_use[holder] > k:
                holder = next(spare)
                gates += _copying(op, holder)
            holders[op.meas_uid] = holder
            if op.postselect is not None:
                required[holder] = int(op.postselect)
    return Lowered(gates, required)


def as_channels(operations: Sequence[Any], spare: Iterator[Hashable]) -> Lowered:
    """Rewrite mid-circuit measurements as channels, for a simulator of density matrices.

    An outcome controls gates from its own wire, or from a copy if that wire is needed sooner. After
    its last condition it is forgotten, and the copy's wire serves again. So the register does not
    grow with the number of measurements. One more wire turns to 1 when any post-selection fails.
    """
    operations = [part for op in operations for part in _as_measurements(op)]
    last_condition = {
        measurement.meas_uid: k
        for k, op in enumerate(operations)
        if isinstance(op, qml.ops.Conditional)
        for measurement in op.meas_val.measurements
        if measurement.postselect is None
    }
    required = {next(spare): 0} if postselects(operations) else {}
    gates: list[Any] = []
    holders: dict[str, Any] = {}
    free: list[Hashable] = []
    forgotten_at = defaultdict(list)
    for k, op in enumerate(operations):
        if not isinstance(op, qml.ops.MidMeasure):
            gates += _gates(op, holders, native=False)
        else:
            holder, end = op.wires[0], last_condition.get(op.meas_uid, k)
            if op.postselect is not None:
                gates.append(_flagging(int(op.postselect), [holder, *required]))
            if any(holder in later.wires for later in operations[k + 1 : end + 1]):
                holder = free.pop() if free else next(spare)
                gates += _copying(op, holder)
            holders[op.meas_uid] = holder
            forgotten_at[end].append((op, holder))
        for measurement, holder in forgotten_at.pop(k, ()):
            is_copy = holder not in measurement.wires
            kraus = _RESET if is_copy or measurement.reset else _COLLAPSE
            gates.append(qml.QubitChannel(kraus, holder))
            free += [holder] if is_copy else []
    return Lowered(gates, required)


def _copying(measurement: Any, holder: Hashable) -> list[Any]:
    """Return the gates that copy a measurement's outcome to a wire in 0, and make its reset."""
    wire = measurement.wires[0]
    return [qml.CNOT([wire, holder]), *([qml.CNOT([holder, wire])] if measurement.reset else [])]


def _flagging(bit: int, wires: Sequence[Hashable]) -> Any:
    """Return the channel that sets the second wire to 1, unless the first reads ``bit``."""
    failures = [np.kron(_COLLAPSE[1 - bit], to_zero[::-1]) for to_zero in _RESET]
    return qml.QubitChannel([np.kron(_COLLAPSE[bit], np.eye(2)), *failures], wires)


def _gates(op: Any, holders: dict[str, Any], native: bool) -> list[Any]:
    if not isinstance(op, qml.ops.Conditional):
        return [op]
    return [_conditioned(op.base, outcomes, holders, native) for outcomes in _cases(op)]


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
