"""Reading Qiskit's states and operators. Qiskit is imported only once the user has done so."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import stim

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._inputs.amplitudes import read_amplitudes
from pl_espovm._inputs.generators import read_generators
from pl_espovm._inputs.order import warn_of_transpiled_order
from pl_espovm._inputs.wires import read_size
from pl_espovm._quantities.target import Target

_IDLE = ("barrier", "delay")


def _is(value: Any, *names: str) -> bool:
    """Say whether ``value`` is of one of these classes of ``qiskit.quantum_info``."""
    module = sys.modules.get("qiskit.quantum_info")
    return module is not None and isinstance(value, tuple(getattr(module, n) for n in names))


def is_array_state(value: Any) -> bool:
    """Say whether ``value`` is a ``Statevector`` or a ``DensityMatrix``."""
    return _is(value, "Statevector", "DensityMatrix")


def is_prepared_state(value: Any) -> bool:
    """Say whether ``value`` is a circuit, a ``Clifford`` or a ``StabilizerState``."""
    return _is_circuit(value) or _is(value, "Clifford", "StabilizerState")


def _is_circuit(value: Any) -> bool:
    return "qiskit" in sys.modules and isinstance(value, sys.modules["qiskit"].QuantumCircuit)


def is_pauli(value: Any) -> bool:
    """Say whether ``value`` is a ``Pauli``."""
    return _is(value, "Pauli")


def is_pauli_list(value: Any) -> bool:
    """Say whether ``value`` is a ``PauliList``, which has a shape but is no array."""
    return _is(value, "PauliList")


def is_operator(value: Any) -> bool:
    """Say whether ``value`` is one of the operators that :func:`read_operator` reads."""
    return _is(value, "Operator", "Pauli", "SparseObservable", "SparsePauliOp")


def is_aer_mps(value: Any) -> bool:
    """Say whether ``value`` is what Aer's ``save_matrix_product_state`` gives.

    That is a list with two matrices Γ for each qubit, and a list of the weights λ on each bond.
    """
    match value:
        case [[*sites], [*weights]] if len(sites) == len(weights) + 1:
            return all(
                isinstance(pair, tuple | list) and [getattr(m, "ndim", 0) for m in pair] == [2, 2]
                for pair in sites
            )
    return False


def aer_tensors(state: Any) -> list[Any]:
    """Return the tensors Γλ of Aer's state, whose k-th site is the qubit k."""
    sites, weights = state
    return [np.stack(pair, axis=1) * own for pair, own in zip(sites, [*weights, 1], strict=True)]


def read_state(state: Any) -> Target:
    """Return a Qiskit state, circuit or list of generators, with qubit k on the k-th wire."""
    if is_array_state(state):
        _check_qubits(state)
        return read_amplitudes(state.reverse_qargs().data)
    if is_prepared_state(state):
        read_size(state.num_qubits)
        if _is_circuit(state):
            target = _circuit_target(state)
            if state.layout is not None:
                warn_of_transpiled_order(target, state.layout.final_index_layout(False))
            return target
        return _stabilized_by(getattr(state, "clifford", state).to_labels(mode="S"))
    if is_pauli_list(state) or (isinstance(state, list) and state and all(map(is_pauli, state))):
        return _stabilized_by([pauli.to_label() for pauli in state])
    raise TypeError(
        f"from_qiskit was given {brief(state)}. Pass a Statevector, a StabilizerState or a "
        "QuantumCircuit, and wrap an array in a Statevector."
    )


def _check_qubits(thing: Any) -> None:
    if thing.num_qubits is None:
        raise ValueError(f"the {type(thing).__name__} is not on qubits. Give it dimensions of 2.")


def _stabilized_by(labels: Sequence[str]) -> Target:
    strings = [stim.PauliString(label) for label in labels]
    return read_generators([string[::-1] * string.sign for string in strings], None, None)


def _circuit_target(circuit: Any) -> Target:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Clifford, Statevector

    if circuit.parameters:
        names = brief([parameter.name for parameter in circuit.parameters])
        raise ValueError(f"the circuit has the free parameters {names}. Use assign_parameters.")
    gates = _unitary_part(circuit)
    # Qiskit rounds a gate to a nearby Clifford, which would turn a small rotation into nothing.
    turns = [angle / (np.pi / 2) for step in gates.data for angle in _angles(step.operation)]
    if np.allclose(turns, np.round(turns), rtol=0, atol=1e-6):
        with contextlib.suppress(QiskitError):
            return read_state(Clifford(gates))
    what, remedy = "the target's circuit", "Only a Clifford circuit can be larger."
    errors.check_size(what, gates.num_qubits, errors.MAX_VECTOR_QUBITS, "qubits", remedy)
    return read_state(Statevector(gates))


def _angles(operation: Any) -> list[complex]:
    return [
        complex(p) for p in getattr(operation, "params", ()) if isinstance(p, int | float | complex)
    ]


def _steps(circuit: Any, qubits: Sequence[int]) -> Iterator[tuple[Any, list[int]]]:
    """Yield each operation with its qubits, and open those that may hide a reset or measurement."""
    from qiskit.circuit import Gate

    for step in circuit.data:
        own, operation = [qubits[circuit.find_bit(q).index] for q in step.qubits], step.operation
        if not isinstance(operation, Gate) and getattr(operation, "definition", None) is not None:
            yield from _steps(operation.definition, own)
        elif operation.name not in _IDLE:
            yield operation, own


def _unitary_part(circuit: Any) -> Any:
    """Leave out resets at the start and measurements at the end, and refuse all else but gates."""
    from qiskit import QuantumCircuit
    from qiskit.circuit import Gate, Instruction

    gates, used, measured = QuantumCircuit(circuit.num_qubits), set[int](), set[int]()
    for operation, qubits in _steps(circuit, range(circuit.num_qubits)):
        name, where = operation.name, f"on the qubits {brief(qubits)}"
        is_gate = isinstance(operation, Gate) or not isinstance(operation, Instruction)
        if name == "measure":
            measured.update(qubits)
        elif is_gate and measured.isdisjoint(qubits):
            if not np.isfinite(_angles(operation)).all():
                raise ValueError(
                    f"the gate {name} {where} of the target's circuit holds NaN or infinity. "
                    "Check how its parameters were computed."
                )
            gates.append(operation, qubits, copy=False)
            used.update(qubits)
        elif name != "reset" or not used.isdisjoint(qubits):
            raise ValueError(
                f"the target's circuit holds {name} {where}, which is no gate or follows a "
                "measurement, but a target is pure. Drop it."
            )
    return gates


def read_operator(operator: Any) -> Any:
    """Return a Qiskit operator as PennyLane's, with qubit k on the wire k."""
    from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

    _check_qubits(operator)
    if isinstance(operator, Operator):
        return qml.Hermitian(operator.data, range(operator.num_qubits)[::-1])
    if isinstance(operator, SparseObservable):
        return _sum_of_products(operator.to_sparse_list())
    operator = SparsePauliOp(operator) if isinstance(operator, Pauli) else operator
    if operator.parameters:
        raise ValueError("the observable has free parameters. Use assign_parameters.")
    sentence = qml.pauli.PauliSentence()
    for letters, qubits, coefficient in operator.to_sparse_list():
        word = qml.pauli.PauliWord(dict(zip(qubits, letters, strict=True)))
        sentence[word] += complex(coefficient)
    return sentence


def _sum_of_products(terms: Sequence[Any]) -> Any:
    """Write the terms of a ``SparseObservable`` with nothing multiplied out."""
    from qiskit.quantum_info import DensityMatrix

    def factor(letter: str, qubit: int) -> Any:
        if letter in "XYZ":
            return getattr(qml, letter)(qubit)
        return qml.Hermitian(DensityMatrix.from_label(letter).data, qubit)

    products = [
        qml.prod(*map(factor, letters, qubits)) if letters else qml.Identity()
        for letters, qubits, _ in terms
    ]
    return qml.Hamiltonian(np.array([coefficient for *_, coefficient in terms]), products)
