"""Reading observables, from any library's operators or from matrices."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
import stim
from scipy import sparse

from pl_espovm._core.errors import (
    MAX_MATRIX_QUBITS,
    MAX_PAULI_TERMS,
    brief,
    check_size,
    check_wire_count,
    clipped,
)
from pl_espovm._core.labels import plain_label
from pl_espovm._core.tensors import is_trainable
from pl_espovm._core.tracers import is_tracer
from pl_espovm._inputs import arrays, qiskit_objects
from pl_espovm._inputs.amplitudes import basis_target, is_square, read_amplitudes
from pl_espovm._inputs.expansion import Expander, Term, is_basis_projector
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import Wires
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target

_ROUNDING = 1e-14
_HERMITIAN_TOLERANCE = 1e-6
_PAULIS = (qml.pauli.PauliWord, qml.pauli.PauliSentence)
_FERMIONS = (qml.FermiWord, qml.FermiSentence)
_BOSONS = (qml.BoseWord, qml.BoseSentence)


@dataclass(frozen=True, eq=False)
class Observable:
    """An operator that has been read, but not yet expanded on the wires that are measured."""

    operator: Any
    """A PennyLane operator or a ``PauliSentence``."""
    wire_of: Mapping[Any, Hashable]
    """The wire that each of the operator's own labels stands for."""
    numbered: bool = False
    """Whether it came with no labels, so that its qubit k was put on the wire k."""

    @property
    def wires(self) -> Wires:
        """The wires that it acts on."""
        return tuple(dict.fromkeys(self.wire_of.values()))

    def label(self) -> str:
        """Return a short name, for a drawing or a message."""
        if isinstance(self.operator, qml.pauli.PauliSentence | qml.ops.Sum):
            return "𝓗"
        return clipped(self.operator.label())

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "Observable":
        """Return the observable on other wires."""
        moved = {own: plain_label(wire_map.get(wire, wire)) for own, wire in self.wire_of.items()}
        return self if moved == self.wire_of else replace(self, wire_of=moved, numbered=False)


def is_operator(value: Any) -> bool:
    """Say whether ``value`` is some library's operator, and so neither a state nor a collection."""
    kinds = (Observable, qml.operation.Operator, *_PAULIS, *_FERMIONS, *_BOSONS, stim.PauliString)
    return isinstance(value, kinds) or qiskit_objects.is_operator(value)


def read_observable(observable: Any) -> Observable:
    """Read any operator or matrix, and take it out of the circuit that is being recorded."""
    if isinstance(observable, Observable):
        return observable
    if isinstance(observable, qml.operation.Operator):
        qml.QueuingManager.remove(observable)
        return Observable(observable, {wire: plain_label(wire) for wire in observable.wires})
    if isinstance(observable, _PAULIS):
        sentence = qml.pauli.PauliSentence(observable.pauli_rep)
        labels = dict.fromkeys(itertools.chain.from_iterable(sentence))
        return Observable(sentence, {wire: plain_label(wire) for wire in labels})
    with unrecorded():
        operator, num_qubits = _numbered(observable)
    check_wire_count("the observable", num_qubits)
    return Observable(operator, {k: k for k in range(num_qubits)}, numbered=True)


def _numbered(observable: Any) -> tuple[Any, int]:
    """Return an operator that has no labels as one on the wires 0 to n - 1, and n."""
    if isinstance(observable, stim.PauliString):
        word = qml.pauli.PauliWord({k: "IXYZ"[observable[k]] for k in observable.pauli_indices()})
        return qml.pauli.PauliSentence({word: observable.sign}), len(observable)
    if qiskit_objects.is_operator(observable):
        return qiskit_objects.read_operator(observable), observable.num_qubits
    matrix = _matrix(observable)
    n = matrix.shape[0].bit_length() - 1
    if sparse.issparse(matrix):
        remedy = "Write it as a sum of Pauli words."
        check_size("the sparse matrix", n, MAX_PAULI_TERMS.bit_length() - 1, "qubits", remedy)
        return qml.SparseHamiltonian(sparse.csr_matrix(matrix), range(n)), n
    remedy = "Pass a sparse matrix, or a sum of Pauli words."
    check_size("the observable's matrix", n, MAX_MATRIX_QUBITS, "qubits", remedy)
    return qml.Hermitian(matrix if is_trainable(matrix) else arrays.to_numpy(matrix), range(n)), n


def _matrix(observable: Any) -> Any:
    """Return ``observable`` if it is a matrix on qubits, and else say what to do with it."""
    remedy = "Pass an operator such as qml.X(0) @ qml.Z(1), or a matrix of 2ⁿ by 2ⁿ."
    rows = observable if isinstance(observable, list | tuple) else ()
    if isinstance(observable, _FERMIONS):
        remedy = "Map it to qubits first, as with qml.jordan_wigner."
    elif isinstance(observable, _BOSONS):
        remedy = "Map it to qubits first, as with qml.binary_mapping."
    elif isinstance(observable, qml.measurements.MeasurementProcess):
        remedy = "Pass the operator itself, without qml.expval."
    elif isinstance(observable, Target):
        remedy = "Use fidelity for a target."
    elif isinstance(observable, str):
        remedy = "Use qml.pauli.string_to_pauli_word, which reads the first wire on the left."
    elif is_tracer(observable) and not observable.shape:
        remedy = "Autograd makes that of c * op, so write op * c or qml.s_prod(c, op)."
    elif hasattr(observable, "shape") or (rows and isinstance(rows[0], list | tuple)):
        matrix = arrays.as_array(observable)
        if is_square(tuple(matrix.shape)):
            return matrix
    kind = type(observable).__name__
    raise TypeError(f"the observable is a {kind}, not an operator on qubits. {remedy}")


def as_observable(observable: Any, wires: Sequence[Hashable]) -> Quantity:
    """Return any Hermitian operator or matrix as a quantity on the measured ``wires``."""
    observable = read_observable(observable)
    check_wire_count("the measured register", len(wires))
    expander = Expander(places_of(observable, wires), len(wires))
    projectors: list[Term] = []
    others: list[Term] = []

    def spans(op: Any, kind: Any) -> bool:
        return isinstance(op, kind) and len({expander.index[w] for w in op.wires}) == len(wires)

    # Numbers that are not finite are refused once the coefficients are known.
    with unrecorded(), np.errstate(invalid="ignore", over="ignore"):
        for term in expander.summands(observable.operator):
            (projectors if spans(term.operator, qml.Projector) else others).append(term)
        weights = [term.factor for term in projectors]
        parts: list[Quantity] = [_projector_target(t.operator, expander) for t in projectors]
        if others or not parts:
            one_block = any(spans(term.operator, qml.Hermitian) for term in others)
            weights.append(1.0)
            parts.append(_pauli_sum(others, expander, one_block, observable))
    if not projectors or isinstance(observable.operator, qml.Projector):
        return parts[0]
    factors = _real(arrays.stacked(weights), observable)
    return Combination(arrays.to_numpy(factors), parts, arrays.source_of(factors))


def places_of(observable: Observable, wires: Sequence[Hashable]) -> dict[Any, int]:
    """Return the place among the measured wires of each of the operator's labels."""
    index = {wire: k for k, wire in enumerate(wires)}
    missing = [wire for wire in observable.wires if wire not in index]
    if missing and observable.numbered and len(observable.wires) == len(wires):
        return {own: own for own in observable.wire_of}
    remedy = "Name its wires, as with qml.Hermitian(matrix, wires) or qml.from_qiskit_op."
    if missing:
        raise ValueError(
            f"the observable acts on the wires {brief(missing)}, which are not among the measured "
            f"wires {brief(list(wires))}. {remedy if observable.numbered else 'Measure them too.'}"
        )
    places = {own: index[wire] for own, wire in observable.wire_of.items()}
    if observable.numbered and list(places.values()) != sorted(places.values()):
        raise ValueError(
            "the observable has no wire labels, and its qubit k could be the wire k or the k-th of "
            f"the measured wires {brief(list(wires))}. {remedy}"
        )
    return places


def _pauli_sum(
    terms: Sequence[Term], expander: Expander, one_block: bool, observable: Observable
) -> PauliSum:
    total = expander.expand(terms)
    x, z, values = total.x, total.z, _real(total.values, observable)
    if not is_trainable(values):
        kept = np.abs(values) > _ROUNDING * np.abs(values).sum() / max(len(values), 1)
        x, z, values = x[kept], z[kept], values[kept]
    numbers = np.ascontiguousarray(arrays.to_numpy(values))
    return PauliSum(expander.num_wires, x, z, numbers, one_block, arrays.source_of(values))


def _real(values: Any, observable: Observable) -> Any:
    numbers = arrays.to_numpy(values)
    name = getattr(observable.operator, "name", "PauliSentence")
    arrays.check_finite_array(f"the observable {name}", numbers)
    imaginary = np.abs(numbers.imag).max(initial=0.0)
    if imaginary > _HERMITIAN_TOLERANCE * np.abs(numbers).max(initial=0.0):
        raise ValueError(
            f"the observable {name} is not Hermitian: a coefficient has the imaginary "
            f"part {imaginary:.3g}. Measure its Hermitian part, (O + O†)/2."
        )
    return qml.math.real(values)


def _projector_target(projector: Any, expander: Expander) -> Target:
    state = arrays.as_array(projector.data[0])
    order = np.argsort([expander.index[wire] for wire in projector.wires]).tolist()
    if is_basis_projector(projector):
        return basis_target(arrays.to_numpy(state)[order])
    tensor = qml.math.reshape(state, [2] * len(order))
    return read_amplitudes(qml.math.reshape(qml.math.transpose(tensor, order), (-1,)))
