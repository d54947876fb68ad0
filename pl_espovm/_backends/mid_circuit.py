"""Fitting a dynamic preparation to a device, and keeping the shots that pass its post-selection."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._circuits.noise import Wires
from pl_espovm._inputs.dynamic import as_channels, is_dynamic, lowered, outcomes_of
from pl_espovm._inputs.wires import read_device_wires
from pl_espovm._schemes.plan import Plan

SMALL_REGISTER = 20
"""Up to a vector of this many qubits, 16 MiB, every outcome may as well keep a wire of its own."""


class Fitted(NamedTuple):
    """A preparation's tape, and the bits that some further wires must read for a shot to count."""

    tape: Any
    required: dict[Hashable, int]

    def width(self, wires: Wires) -> int:
        """Count the wires that it uses, together with the measured ones."""
        return len({*wires, *self.tape.op_wires})

    def beyond(self, labels: Wires | None) -> int:
        """Count the wires that it uses, and that a device with these ``labels`` lacks."""
        return 0 if labels is None else len({*self.tape.op_wires} - {*labels})


def fitted(tape: Any, wires: Wires, device_wires: Any, native: bool, mixed: bool = False) -> Fitted:
    """Rewrite the preparation of ``wires``, with copies of outcomes on wires that nothing uses.

    A simulator of ``mixed`` states gets channels where the copies would take too many wires.
    """
    if not is_dynamic(tape.operations):
        return Fitted(tape, {})
    labels = read_device_wires(device_wires)
    fit = rewritten(tape, wires, labels, partial(lowered, read=wires, native=native))
    if mixed and (fit.beyond(labels) or fit.width(wires) > SMALL_REGISTER // 2):
        narrow = rewritten(tape, wires, labels, as_channels)
        fit = narrow if narrow.width(wires) < fit.width(wires) else fit
    if labels is not None and (lacking := fit.beyond(labels)):
        spare = len({*labels} - {*wires, *tape.op_wires})
        raise ValueError(
            f"the circuit's mid-circuit measurements must be copied to {lacking + spare} spare "
            f"wires here, and the device has {spare}. Give it {lacking} more, and name the "
            "measured ones with wires=. Or call the QNode on default.mixed or lightning.qubit with "
            "sampler='auto', and any noise transform below with_shadows."
        )
    return fit


def rewritten(tape: Any, wires: Wires, labels: Wires | None, rewrite: Callable[..., Any]) -> Fitted:
    """Rewrite a dynamic preparation. Its spare wires are the idle ``labels``, and then new ones."""
    busy = {*wires, *tape.op_wires}
    idle, taken = [wire for wire in labels or () if wire not in busy], busy.union(labels or ())
    spare = itertools.chain(idle, (wire for wire in itertools.count() if wire not in taken))
    operations, required = rewrite(_with_ordered_conditions(tape.operations), spare=spare)
    # Every parameter may move in a gradient's shifts, if any does.
    trainable: list[int] | None = None if tape.trainable_params else []
    return Fitted(qml.tape.QuantumScript(operations, [], tape.shots, trainable), required)


def _with_ordered_conditions(operations: Sequence[Any]) -> list[Any]:
    """List the measurements of each condition in the circuit's order.

    PennyLane sorts them by their random names. Each recording would then give other gates, and a
    checkpoint would take it for another run.
    """
    places = {op.meas_uid: k for k, op in enumerate(operations) if hasattr(op, "meas_uid")}

    def ordered(op: Any) -> Any:
        given = op.meas_val.measurements
        order = np.argsort([places.get(measurement.meas_uid, -1) for measurement in given])
        back = np.argsort(order)
        value = qml.ops.MeasurementValue(
            [given[k] for k in order],
            lambda *bits: op.meas_val.processing_fn(*(bits[k] for k in back)),
        )
        return qml.ops.Conditional(value, op.base)

    return [ordered(op) if isinstance(op, qml.ops.Conditional) else op for op in operations]


def without_control_flow(tape: Any) -> tuple[Any, list[Any]]:
    """Split a fitted tape into its gates, and plain data on its measurements and conditions."""
    gates, flow = [], []
    for k, op in enumerate(tape.operations):
        if isinstance(op, qml.ops.MidMeasure):
            flow.append([k, list(op.wires), op.reset])
        elif isinstance(op, qml.ops.Conditional):
            flow.append([k, outcomes_of(op)])
            gates.append(op.base)
        else:
            gates.append(op)
    return (tape.copy(operations=gates), flow) if flow else (tape, flow)


def thinned(plan: Plan, chance: float, rng: np.random.Generator) -> Plan:
    """Return the plan with the shots that a post-selection would let pass."""
    kept = [each.with_shots(rng.binomial(each.shots, min(chance, 1))) for each in plan.settings]
    return replace(plan, settings=tuple(kept))
