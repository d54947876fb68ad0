"""What one measurement asks, and which wires it means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._circuits.noise import Controlled, MeasurementNoise, Wires
from pl_espovm._core.errors import default_order
from pl_espovm._inputs.asked import Asked
from pl_espovm._inputs.observables import Observable
from pl_espovm._inputs.parameters import is_numpy
from pl_espovm._inputs.sentences import pauli_words
from pl_espovm._inputs.target_forms import LaterTarget
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.target import Target

MOST_KEPT_WIRES = 12
"""On more wires, a request's tables are too large to keep, and its shots take most of the time."""


@dataclass(frozen=True, eq=False)
class Request:
    """A target's fidelity, an observable's value, or else a shadow."""

    wires: Wires | None
    target: Target | LaterTarget | None = None
    observable: Observable | None = None
    noise: MeasurementNoise | None = None
    control_variate: bool | None = None
    collapses: int = 0
    """How many mid-circuit measurements had been recorded when it was made."""
    tailor_to: Asked | None = None
    """What a shadow will be asked."""
    model: bool | tuple[Any, ...] = False
    """The gates that give its gradient in place of shifts, or ``True`` for those of its tape."""

    @property
    def name(self) -> str:
        if self.target is not None:
            return "fidelity"
        return "shadow" if self.observable is None else "expval"

    def measured_wires(self, known: Wires, fixed: bool) -> Wires:
        """Return the wires to measure. ``known`` are the device's if ``fixed``, else the tape's."""
        if self.observable is not None:
            used = set(self.observable.wires)
            own = tuple(wire for wire in known if wire in used) or known[:1] or (0,)
            if isinstance(self.noise, Controlled) and len(own) == 1 and len(known) > 1:
                # Only a CNOT tells a wrong start from a wrong reading, so a neighbour is read too.
                first = max(known.index(own[0]) - 1, 0)
                return known[first : first + 2]
            return own
        if self.wires is not None:
            return self.wires
        items = self.tailor_to.items if self.tailor_to and not fixed else ()
        target = self.target or next((item for item in items if isinstance(item, Target)), None)
        if not fixed and target and set(known) <= set(range(target.num_qubits)):
            return tuple(range(target.num_qubits))
        if named := [wire for item in items if isinstance(item, Observable) for wire in item.wires]:
            known = tuple(default_order([*known, *named]))
        if not known:
            raise ValueError(
                "neither the device nor the circuit has wires. Pass wires= to shadow()."
            )
        return known

    def key(self) -> tuple[Any, ...] | None:
        """Return what equal requests share, or ``None`` if it is trained or too large to keep."""
        asked: Any = ()
        if self.tailor_to is not None:
            return None
        if (target := self.target) is not None:
            plain = isinstance(target, Target) and not target.trainable
            if not plain or target.num_qubits > MOST_KEPT_WIRES:
                return None
            asked = target.vector().tobytes() if isinstance(target, DenseTarget) else target
        elif self.observable is not None and (asked := _terms(self.observable)) is None:
            return None
        # Whatever keeps the key keeps the request too, so no other noise can get this id.
        return self.name, self.wires, asked, id(self.noise), self.control_variate, bool(self.model)


def known_wires(tape: Any, device_wires: Wires | None) -> Wires:
    """Return the device's wires, or those of the tape if the device has none."""
    return tuple(default_order(tape.wires) if device_wires is None else device_wires)


def _terms(observable: Observable) -> tuple[Any, ...] | None:
    """Return the words and coefficients of a Pauli sum that holds only plain numbers."""
    operator = observable.operator
    if not isinstance(operator, qml.operation.Operator) or len(observable.wires) > MOST_KEPT_WIRES:
        return None
    numbers, words = operator.data, pauli_words(operator)
    if words is None or not all(is_numpy(x) and not np.ndim(x) for x in numbers):
        return None
    terms = [(word, complex(weight)) for word, weight in words.items()]
    return type(operator), terms, list(map(complex, numbers)), dict(observable.wire_of)
