"""Reading a circuit's operations as a model, with a generator for each trained angle."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import dropwhile
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.tensors import complex_copy, is_trainable
from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._inputs.clifford_circuits import SILENT
from pl_espovm._inputs.parameters import (
    BASIC_GATES,
    detached,
    gate_name,
    parameters_of,
    plain,
)
from pl_espovm._kernels.bits import ComplexArray
from pl_espovm._states.model import Generator, Model, ModelGate

_WIDEST_GATE = 4
_SINGULAR = (qml.StatePrep, qml.MottonenStatePreparation, qml.QubitUnitary, qml.BasisRotation)
"""Their decompositions lose gradients at some values."""
_REMEDY = "Write the model with rotations and other unitary gates, or use model=False."
_KNOWN: dict[type, Any] = {}
"""The matrices and generators of PennyLane's gates that are the same wherever they stand."""


def is_trained(op: Any) -> bool:
    """Say whether a gradient is being recorded for a parameter of the gate."""
    return any(map(is_trainable, parameters_of(op)))


def read_model(operations: Sequence[Any], wires: Sequence[Hashable], whole: bool = False) -> Model:
    """Return the gates on the measured ``wires``, without noise.

    Unless it must be ``whole``, it begins at the first trained gate, as no slope needs the others.
    """
    index, steps = {wire: k for k, wire in enumerate(wires)}, []
    angles: list[Any] = []
    kept = operations if whole else list(dropwhile(lambda op: not is_trained(op), operations))
    for op, gate in _elementary(kept):
        places = tuple(index[wire] for wire in op.wires if wire in index)
        if 0 < len(places) < len(op.wires):
            raise ValueError(
                f"in the model, {gate_name(op)} joins a measured wire to another, so one shadow "
                "cannot give the slopes. Measure all of its wires, or use model=False."
            )
        if places:
            steps.append(ModelGate(places, gate))
            angles += op.data if isinstance(gate, Generator) else ()
    if not angles:
        return Model(len(wires), steps, np.empty(0))
    source = qml.math.stack(angles)
    return Model(len(wires), steps, plain(source).astype(float), angles, complex_copy(source))


def _elementary(operations: Sequence[Any]) -> Iterator[tuple[Any, ComplexArray | Generator]]:
    """Decompose operations until each has a small matrix, or one angle and a generator."""
    for op in operations:
        trained = is_trained(op)
        if op.name in SILENT or (isinstance(op, qml.operation.Channel) and not trained):
            continue
        gate = _KNOWN.get(type(op)) if trained or not op.data else None
        if gate is None and len(op.wires) <= _WIDEST_GATE and op.has_matrix:
            gate = _generator(op) if trained else to_numpy(detached(op).matrix())
            if (trained or not op.data) and type(op) in BASIC_GATES:
                _KNOWN[type(op)] = gate
        if gate is not None:
            yield op, gate
        elif op.has_decomposition and not (trained and isinstance(op, _SINGULAR)):
            yield from _elementary(op.decomposition())
        else:
            what = "has no generator" if trained else "is no unitary gate"
            raise ValueError(f"in the model, {gate_name(op)} {what}. {_REMEDY}")


def _generator(op: Any) -> Generator | None:
    """Return G if the gate is exp(-iθG) in its one parameter."""
    if len(op.data) != 1 or qml.math.ndim(op.data[0]) or not op.has_generator:
        return None
    if any(is_trainable(value) and value is not op.data[0] for value in parameters_of(op)):
        return None
    fixed, angle = detached(op), plain(op.data[0])
    generator = Generator.of(-qml.matrix(fixed.generator(), wire_order=op.wires))
    fits = np.isrealobj(angle) and np.allclose(
        generator.gate(float(angle)), fixed.matrix(), 0, 1e-5
    )
    return generator if fits else None
