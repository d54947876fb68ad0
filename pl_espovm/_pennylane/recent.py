"""The groups of a QNode's latest call, which its next call mostly asks for again.

On a few wires, choosing a scheme and preparing its scores take longer than the shots do.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._inputs.observables import Observable
from pl_espovm._inputs.parameters import is_numpy
from pl_espovm._inputs.sentences import pauli_words
from pl_espovm._pennylane.grouping import Group
from pl_espovm._pennylane.measurements import Request, ShadowMeasurement
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.target import Target

_MOST_WIRES = 12
"""Past this, a group's tables are too large to keep and its shots take most of the time."""


class RecentGroups:
    """Hands out the same groups as long as the same things are asked in the same way."""

    def __init__(self) -> None:
        self._key: Any = None
        self._groups: list[Group] = []

    def get(self, tape: Any, occasion: Hashable, make: Callable[[], list[Group]]) -> list[Group]:
        """Return the groups of ``tape``. Beside its requests, they depend on ``occasion`` alone."""
        key = [
            _key(m.request) if isinstance(m, ShadowMeasurement) else () for m in tape.measurements
        ]
        if None in key:
            return make()
        if (key, occasion) != self._key:
            groups = make()
            if any(len(group.wires) > _MOST_WIRES for group in groups):
                return groups
            self._key, self._groups = (key, occasion), groups
        return self._groups


def _key(request: Request) -> tuple[Any, ...] | None:
    """Return what equal requests share, or ``None`` for one that is not to be kept."""
    asked: Any = ()
    if request.tailor_to is not None:
        return None
    if (target := request.target) is not None:
        if not isinstance(target, Target) or target.trainable or target.num_qubits > _MOST_WIRES:
            return None
        asked = target.vector().tobytes() if isinstance(target, DenseTarget) else target
    elif request.observable is not None and (asked := _terms(request.observable)) is None:
        return None
    # The groups that are kept hold the noise, so no other object can get its id.
    return request.name, request.wires, asked, id(request.noise), request.control_variate


def _terms(observable: Observable) -> tuple[Any, ...] | None:
    """Return the words and coefficients of a Pauli sum that holds only plain numbers."""
    operator = observable.operator
    if not isinstance(operator, qml.operation.Operator) or len(observable.wires) > _MOST_WIRES:
        return None
    numbers, words = operator.data, pauli_words(operator)
    if words is None or not all(is_numpy(x) and not np.ndim(x) for x in numbers):
        return None
    terms = [(word, complex(weight)) for word, weight in words.items()]
    return type(operator), terms, list(map(complex, numbers)), dict(observable.wire_of)
