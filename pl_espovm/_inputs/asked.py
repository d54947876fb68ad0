"""Reading what a user wants estimated: one target or observable, or a list or dict of them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pl_espovm._core.errors import brief, default_order, is_integer, warn
from pl_espovm._core.tracers import is_symbolic
from pl_espovm._inputs.amplitudes import MOST_ROUNDING, is_square
from pl_espovm._inputs.arrays import as_array, is_number, to_numpy
from pl_espovm._inputs.chains import is_chain
from pl_espovm._inputs.observables import Observable, as_observable, is_operator, read_observable
from pl_espovm._inputs.qiskit_objects import is_pauli_list
from pl_espovm._inputs.target_forms import as_target, target_on
from pl_espovm._inputs.wires import Wires
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import NORM_TOLERANCE, Target

Kind = type[Target] | type[Observable] | None


@dataclass(frozen=True, eq=False)
class Asked:
    """Targets and observables, and the shape in which they were given."""

    items: tuple[Target | Observable, ...]
    names: tuple[Hashable, ...] | None = None
    """The keys, if they came in a dict."""
    single: bool = False

    def on(self, wires: Sequence[Hashable]) -> list[Quantity]:
        """Return each as a quantity on the measured ``wires``."""
        return [
            target_on(item, wires) if isinstance(item, Target) else as_observable(item, wires)
            for item in self.items
        ]

    def default_wires(self) -> Wires:
        """Return the wires to measure if no device names any: a target's, or the observables'."""
        observables = [item for item in self.items if isinstance(item, Observable)]
        used = default_order(wire for item in observables for wire in item.wires)
        target = next((item for item in self.items if isinstance(item, Target)), None)
        if target is None:
            return tuple(used) or (0,)
        n = target.num_qubits
        if target.wires is not None and set(used) <= set(target.wires):
            return target.wires
        numbers = all(is_integer(wire) and wire in range(n) for wire in used)
        return tuple(used) if len(used) == n and not numbers else tuple(range(n))

    def map_wires(self, wire_map: dict[Hashable, Hashable]) -> "Asked":
        """Return the same with the observables on other wires."""
        items = [i.map_wires(wire_map) if isinstance(i, Observable) else i for i in self.items]
        return replace(self, items=tuple(items))

    def shaped(self, answers: Sequence[Any]) -> Any:
        """Arrange the answers as the items were given: alone, in a list or in a dict."""
        if self.names is not None:
            return dict(zip(self.names, answers, strict=True))
        return answers[0] if self.single else list(answers)


def read_asked(asked: Any, kind: Kind = None) -> Asked:
    """Read one item or a collection. Each must be of ``kind``, if that is given.

    Without a kind, a matrix of trace 1 is taken for a state and any other for an observable.
    """
    if isinstance(asked, Asked):
        return asked
    if isinstance(asked, Iterator | ValuesView) or is_pauli_list(asked):
        asked = list(asked)
    if isinstance(asked, Mapping) and not _is_one_mapping(asked):
        return Asked(tuple(_read(item, kind) for item in asked.values()), tuple(asked))
    if is_list_of(asked, kind):
        if kind is None:
            _warn_if_ambiguous(asked, "the targets")
        return Asked(tuple(_read(item, kind) for item in asked))
    return Asked((_read(asked, kind),), single=True)


def is_list_of(asked: Any, kind: Kind) -> bool:
    """Say whether ``asked`` lists several things, and is no vector or matrix written as a list."""
    return isinstance(asked, list | tuple) and bool(asked) and not _is_one_array(asked, kind)


def is_list_of_targets(asked: Any) -> bool:
    """Say whether a QNode is asked for several fidelities.

    One row in a list is a row vector there, and the tensors of an MPS are left to their own error.
    """
    if not is_list_of(asked, Target) or (len(asked) == 1 and _is_row(asked[0])):
        return False
    return all(getattr(item, "ndim", 0) <= 2 for item in asked)


def _read(item: Any, kind: Kind) -> Target | Observable:
    if kind is None:
        _warn_if_ambiguous(item, "the observable")
        kind = Observable if is_operator(item) or _is_observable_matrix(item) else Target
    return as_target(item) if kind is Target else read_observable(item)


def _warn_if_ambiguous(item: Any, reading: str) -> None:
    """Warn of nested lists whose rows are states, and which together are a Hermitian matrix."""
    if not isinstance(item, list | tuple) or not all(
        isinstance(row, list | tuple) and _is_row(row) and len(row) == len(item) for row in item
    ):
        return
    if is_square((len(item), len(item))) and not is_symbolic(rows := as_array(item)):
        matrix = to_numpy(rows)
        if _has_unit_rows(matrix) and _is_hermitian(matrix):
            warn(
                f"{brief(item)} may be {len(item)} targets, one in each row, or the matrix of one "
                f"observable. It is read as {reading}. Pass one NumPy array for the observable, "
                "or an array for each target.",
                UserWarning,
            )


def _has_unit_rows(matrix: NDArray[Any]) -> bool:
    return np.allclose(np.linalg.norm(matrix, axis=1), 1, atol=MOST_ROUNDING)


def _is_hermitian(matrix: NDArray[Any]) -> bool:
    return np.allclose(matrix, matrix.conj().T, atol=NORM_TOLERANCE)


def _is_observable_matrix(item: Any) -> bool:
    if is_chain(item):
        return False
    if isinstance(item, list | tuple) and item and _is_row(item[0]):
        item = as_array(item)
    shape = getattr(item, "shape", None)
    if not isinstance(shape, tuple) or not is_square(shape):
        return False
    if sparse.issparse(item):
        entries = item.tocoo()
        trace = entries.data[entries.row == entries.col].sum()
    else:
        trace = to_numpy(item).trace()
    return not np.isclose(trace, 1, atol=MOST_ROUNDING)


def _is_one_mapping(mapping: Mapping[Any, Any]) -> bool:
    """Tell a sum of words or a dict of amplitudes from a dict of things to ask."""
    return is_operator(mapping) or (bool(mapping) and all(map(is_number, mapping.values())))


def _is_row(item: Any) -> bool:
    """Say whether ``item`` is a list or an array of numbers."""
    if isinstance(item, list | tuple):
        return bool(item) and is_number(item[0])
    return getattr(item, "ndim", None) == 1 and not (is_operator(item) or sparse.issparse(item))


def _is_one_array(items: Sequence[Any], kind: Kind) -> bool:
    """Tell a vector or a matrix that is written as a list from a list of things to ask."""
    if is_chain(items):
        return True
    if is_number(items[0]) or (isinstance(items[0], str) and kind is not Observable):
        return True
    if not all(map(_is_row, items)):
        return False
    lengths = set(map(len, items))
    if kind is Observable or lengths == {1}:
        return True
    if lengths != {len(items)}:
        return False
    if is_symbolic(matrix := as_array(items)):
        return True
    numbers = to_numpy(matrix)
    if kind is None and _is_hermitian(numbers) and not _has_unit_rows(numbers):
        return True
    # In a list of states every row has norm 1. In a density matrix all rows together do.
    return bool(np.linalg.norm(numbers) < 1.1)
