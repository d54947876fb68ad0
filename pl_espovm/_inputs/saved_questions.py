"""Targets and observables as a file holds them: plain numbers, on the measured wires in order.

Kernels check no bounds, so each kind checks what it holds before it builds anything.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

from pl_espovm._core.errors import MAX_SUPPORT, MAX_VECTOR_QUBITS, is_integer, is_real
from pl_espovm._core.packing import all_ones, as_keys, unpack
from pl_espovm._core.saved import Saved, require
from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._inputs.asked import Asked
from pl_espovm._inputs.expansion import Expander
from pl_espovm._inputs.generators import read_generators
from pl_espovm._inputs.observables import Observable, places_of
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.subspaces import MOST_STATES
from pl_espovm._inputs.wires import Wires
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.stabilizer_target import StabilizerTarget
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import Chain, check_bonds

_MATRICES = {"Hermitian": qml.Hermitian, "Projector": qml.Projector}


@dataclass(frozen=True, eq=False)
class SavedTarget(Saved):
    """A target, by the ``parts`` that its ``form`` has."""

    kind = "target"

    form: str
    label: str
    parts: tuple[Any, ...]

    @classmethod
    def of(cls, target: Target) -> "SavedTarget":
        """Share the target's arrays, and drop its gradient."""
        parts: tuple[Any, ...]
        if isinstance(target, Subspace):
            form, parts = "subspace", tuple(map(cls.of, target.parts))
        elif isinstance(target, StabilizerTarget):
            form, parts = "stabilizer", tuple(map(str, target.generators.strings()))
        elif isinstance(target, SparseTarget):
            form, parts = "sparse", target.support()
        elif isinstance(target, MpsTarget):
            peak = float(target._peak) if np.isfinite(target._peak) else None
            form, parts = "mps", (peak, *target.chain().tensors)
        else:
            form, parts = "vector", (target._amplitudes_to_read(),)
        return cls(form, repr(target), parts)

    def check(self, wires: Wires) -> None:
        self.restored(wires)

    def restored(self, wires: Wires) -> Target:
        target = _FORMS[self.form](wires, *self.parts)
        require(target.num_qubits == len(wires), "its target does not fit its wires")
        target._label = str(self.label)
        return target


def _vector(wires: Wires, vector: NDArray[Any]) -> Target:
    fits = len(wires) <= MAX_VECTOR_QUBITS and vector.shape == (2 ** len(wires),)
    require(fits, "its target does not fit its wires")
    return DenseTarget(vector.astype(np.complex128))


def _stabilizer(wires: Wires, *words: str) -> Target:
    fits = len(words) == len(wires) and all(isinstance(word, str) for word in words)
    require(fits, "its target does not fit its wires")
    return read_generators(words, None, None)


def _sparse(wires: Wires, support: NDArray[Any], amplitudes: NDArray[Any]) -> Target:
    mask, count = all_ones(len(wires)), len(support)
    fits = support.dtype == np.int64 and support.shape == (count, *mask.shape)
    fits = fits and amplitudes.shape == (count,) and count <= MAX_SUPPORT
    fits = fits and not (support & ~mask).any() and len(np.unique(as_keys(support))) == count
    require(fits, "its target's bit strings are malformed")
    return SparseTarget(len(wires), support, amplitudes.astype(np.complex128), "")


def _mps(wires: Wires, peak: float | None, *tensors: NDArray[Any]) -> Target:
    bonds = [1, *map(len, tensors[1:]), 1]
    check_bonds("its target", bonds, "")
    require(min(bonds) > 0 and (peak is None or peak >= 1), "its target's tensors are malformed")
    for tensor, left, right in zip(tensors, bonds, bonds[1:], strict=False):
        rows = tensor.reshape(left, -1)
        fits = tensor.shape == (left, 2, right) and tensor.dtype.kind in "fc"
        fits = fits and np.allclose(rows @ rows.conj().T, np.eye(left), atol=1e-6)
        require(fits, "its target's tensors are malformed")
    return MpsTarget(Chain(tensors), peak=peak or np.inf)


def _subspace(wires: Wires, *states: SavedTarget) -> Target:
    fits = len(states) <= MOST_STATES and all(state.form != "subspace" for state in states)
    require(fits, "its subspace is malformed")
    return Subspace([state.restored(wires) for state in states])


_FORMS: dict[str, Any] = {
    "vector": _vector,
    "stabilizer": _stabilizer,
    "sparse": _sparse,
    "mps": _mps,
    "subspace": _subspace,
}


@dataclass(frozen=True, eq=False)
class SavedObservable(Saved):
    """Pauli words, and the terms that are matrices or projectors, as those are scored whole."""

    kind = "observable"

    words: str
    """A letter for each wire, with a space between words."""
    weights: tuple[float, ...]
    matrices: tuple[tuple[str, float, tuple[int, ...], NDArray[Any]], ...]
    """PennyLane's name of a term, its weight, the places of its wires, and its array."""

    @classmethod
    @unrecorded()
    def of(cls, observable: Observable, wires: Wires) -> "SavedObservable":
        expander, matrices, others = Expander(places_of(observable, wires), len(wires)), [], []
        for term in expander.summands(observable.operator):
            op, weight = term.operator, complex(to_numpy(term.factor))
            name = next((name for name, kind in _MATRICES.items() if isinstance(op, kind)), None)
            if name is None or weight.imag:
                others.append(term)
                continue
            array = to_numpy(op.data[0])
            array = array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)
            matrices.append((name, weight.real, tuple(expander.index[w] for w in op.wires), array))
        if not others:
            return cls("", (), tuple(matrices))
        total, n = expander.expand(others), len(wires)
        codes = np.pad(
            unpack(total.x, n) + 2 * unpack(total.z, n), ((0, 0), (0, 1)), constant_values=4
        )
        words = np.frombuffer(b"IXZY ", np.uint8)[codes].tobytes().decode().strip()
        return cls(
            words, tuple(to_numpy(total.values).real.astype(float).tolist()), tuple(matrices)
        )

    def check(self, wires: Wires) -> None:
        words, n = self.words.split(), len(wires)
        fits = re.fullmatch("[IXYZ ]*", self.words) and set(map(len, words)) <= {n}
        weights = [*self.weights, *(weight for _, weight, _, _ in self.matrices)]
        fits = fits and len(words) == len(self.weights) and all(map(is_real, weights))
        require(fits and np.isfinite(weights).all(), "its observable is malformed")
        for _, _, places, _ in self.matrices:
            require(all(is_integer(k) and 0 <= k < n for k in places), "its observable has no wire")
        self._matrix_terms(wires)

    @unrecorded()
    def _matrix_terms(self, wires: Wires) -> list[Any]:
        terms = []
        for name, weight, places, array in self.matrices:
            op = _MATRICES[name](array.copy(), wires=[wires[k] for k in places])
            terms.append(op if weight == 1 else qml.s_prod(weight, op))
        return terms

    @unrecorded()
    def restored(self, wires: Wires) -> Any:
        """Return PennyLane's operator."""
        words = (
            qml.pauli.PauliWord({w: p for w, p in zip(wires, word, strict=True) if p != "I"})
            for word in self.words.split()
        )
        sentence = qml.pauli.PauliSentence(dict(zip(words, self.weights, strict=True)))
        terms = self._matrix_terms(wires)
        if sentence or not terms:
            terms.append(sentence.operation(wire_order=qml.wires.Wires(list(wires))))
        return qml.sum(*terms) if len(terms) > 1 else terms[0]


@dataclass(frozen=True, eq=False)
class Questions(Saved):
    """What a shadow was tailored to, in the shape that :class:`Asked` describes."""

    kind = "questions"

    asked: tuple[SavedTarget | SavedObservable, ...]
    names: tuple[Hashable, ...] | None
    single: bool

    @classmethod
    def of(cls, asked: Asked, wires: Wires) -> "Questions":
        items = tuple(
            SavedTarget.of(item) if isinstance(item, Target) else SavedObservable.of(item, wires)
            for item in asked.items
        )
        return cls(items, asked.names and tuple(map(_name, asked.names)), asked.single)

    def check(self, wires: Wires) -> None:
        """Refuse what only a damaged file could hold."""
        count = 1 if self.single else len(self.asked if self.names is None else set(self.names))
        require(0 < len(self.asked) == count, "what it was tailored to is malformed")
        for item in self.asked:
            require(isinstance(item, SavedTarget | SavedObservable), "its question is unknown")
            item.check(wires)

    def restored(self, wires: Wires) -> Any:
        """Return targets and operators: alone, in a list or in a dict."""
        items = [item.restored(wires) for item in self.asked]
        return Asked((), self.names, self.single).shaped(items)


def _name(key: Any) -> Hashable:
    """Return a dict's key as a file can hold it. An object is known by how it prints."""
    if isinstance(key, tuple):
        return tuple(map(_name, key))
    key = key.item() if isinstance(key, np.generic) else key
    return key if isinstance(key, str | int | float | None) else str(key)
