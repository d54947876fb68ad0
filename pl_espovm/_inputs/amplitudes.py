"""Reading a state from its amplitudes or its density matrix."""

import math
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from pl_espovm._core import errors
from pl_espovm._core.packing import pack
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs.arrays import as_array, check_finite_array, to_complex, to_numpy
from pl_espovm._kernels.bits import ComplexArray, IntArray
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.target import NORM_TOLERANCE, Target

MOST_ROUNDING = 0.02
"""However few digits were typed, a norm that is further than this from 1 is a mistake."""


def is_square(shape: tuple[int, ...]) -> bool:
    """Say whether this is the shape of an operator on one or more qubits."""
    return len(shape) == 2 and shape[0] == shape[1] > 1 and not shape[0] & (shape[0] - 1)


def read_amplitudes(state: Any) -> Target:
    """Return a ket of any shape, or a pure density matrix, as a target."""
    state = as_array(state)
    shape = tuple(state.shape)
    if is_square(shape):
        return _dense_target(_ket_of_matrix(state))
    size = math.prod(shape)
    is_line, is_tensor = len(shape) <= 2 and size in shape, set(shape) == {2}
    if size < 2 or size & (size - 1) or not (is_line or is_tensor):
        raise ValueError(
            f"the target has shape {shape}. Pass a flat vector of 2ⁿ amplitudes, a state from "
            "espovm.targets, or a list where several targets are allowed."
        )
    num_qubits = size.bit_length() - 1
    if sparse.issparse(state) and state.nnz <= errors.MAX_SUPPORT:
        entries = sparse.coo_array(state, copy=True)
        entries.sum_duplicates()
        indices = np.ravel_multi_index(entries.coords, shape).astype(np.int64)
        return sparse_target(num_qubits, indices[:, None], entries.data)
    remedy = "Use targets.sparse or targets.stabilizer, which need no vector."
    errors.check_size("the target", num_qubits, errors.MAX_VECTOR_QUBITS, "qubits", remedy)
    return _dense_target(state)


def sparse_target(num_qubits: int, support: IntArray, amplitudes: Any) -> Target:
    """Return the state with these amplitudes on these distinct packed bit strings."""
    values = to_complex(amplitudes)
    return SparseTarget(num_qubits, support, values / _typed_norm(values), f"sparse({num_qubits})")


def basis_target(bits: Any) -> Target:
    """Return one state of the computational basis."""
    return SparseTarget(len(bits), pack(bits)[None], np.ones(1, np.complex128), "projector")


def _dense_target(ket: Any) -> Target:
    vector = np.array(to_numpy(ket), np.complex128, order="C").ravel()
    norm = _typed_norm(vector)
    if norm != 1:
        vector /= norm
    if not is_trainable(ket):
        return DenseTarget(vector)
    free_phases = "complex" in qml.math.get_dtype_name(ket)
    return DenseTarget(vector, qml.math.reshape(to_complex(ket), (-1,)) / norm, free_phases)


def _typed_norm(amplitudes: ComplexArray) -> float:
    """Return the norm if it misses 1 only because few digits were written, and else 1."""
    parts = amplitudes.view(np.float64)
    with np.errstate(all="ignore"):
        norm = math.sqrt(np.einsum("k,k", parts, parts))
    if not NORM_TOLERANCE / 2 < abs(norm - 1) <= MOST_ROUNDING:
        return 1.0
    typed = parts[parts != 0]
    for digits in range(1, 7):
        # The slack is for a typed number that was then stored in single precision.
        if np.allclose(typed, typed.round(digits), rtol=2e-7, atol=0):
            return norm if abs(norm - 1) <= 10.0**-digits * math.sqrt(len(typed)) else 1.0
    return 1.0


def _ket_of_matrix(matrix: Any) -> Any:
    """Return σ for the matrix |σ⟩⟨σ|, each of whose columns is a multiple of it."""
    num_qubits, remedy = matrix.shape[0].bit_length() - 1, "Pass its amplitudes."
    what = "the target's density matrix"
    errors.check_size(what, num_qubits, errors.MAX_MATRIX_QUBITS, "qubits", remedy)
    numbers = to_numpy(matrix)
    check_finite_array(what, numbers)
    peak = int(numbers.diagonal().real.argmax())
    if numbers[peak, peak].real > 0:
        entries = matrix if is_trainable(matrix) else numbers
        ket = entries[:, peak] / qml.math.real(entries[peak, peak]) ** 0.5
        plain = to_numpy(ket)
        rows = (row - entry * plain.conj() for row, entry in zip(numbers, plain, strict=True))
        if sum(np.vdot(row, row).real for row in rows) <= NORM_TOLERANCE**2:
            return ket
    raise ValueError(
        f"the target has shape {numbers.shape}, like a density matrix, but is not that of a pure "
        "state. Pass amplitudes, or use expval(qml.Hermitian(matrix, wires)) for tr(ρσ)."
    )
