"""Reading a state, pure or mixed, that a subsystem is compared with."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import MAX_MATRIX_QUBITS, brief, check_size, warn
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs.amplitudes import is_square
from pl_espovm._inputs.arrays import as_array, check_finite_array, to_numpy
from pl_espovm._inputs.chains import is_chain
from pl_espovm._inputs.target_forms import as_target, target_on
from pl_espovm._kernels.bits import ComplexArray
from pl_espovm._quantities.target import NORM_TOLERANCE


def read_density(
    state: Any, wires: Sequence[Hashable], register: Sequence[Hashable]
) -> ComplexArray:
    """Return the matrix on ``wires`` of a state that is given on them or on the whole register.

    A state of the register's size is in the register's order.
    """
    remedy = "Pass fewer wires=, or use fidelity for a pure state."
    check_size("the subsystem", k := len(wires), MAX_MATRIX_QUBITS, "qubits", remedy)
    if is_chain(state):
        state = as_target(state)
    if isinstance(state, list | tuple) and not any(isinstance(row, str) for row in state):
        state = as_array(state)
    if is_trainable(state):
        raise ValueError(
            "the other state requires grad, which an overlap does not follow. Detach it, or use "
            "fidelity or expval."
        )
    mixed = isinstance(shape := getattr(state, "shape", None), tuple) and is_square(tuple(shape))
    target = None if mixed else as_target(state)
    n = state.shape[0].bit_length() - 1 if target is None else target.num_qubits
    if n not in (k, len(register)):
        raise ValueError(
            f"the other state has {n} qubits. Give it on the {k} wires that are compared, or on "
            f"all {len(register)} of the shadow."
        )
    own = list(register if n == len(register) else wires)
    kept = [own.index(wire) for wire in wires]
    order = kept + [place for place in range(n) if place not in kept]
    if target is not None:
        given = target_on(target, own).vector()
        rows = given.reshape([2] * n).transpose(order).reshape(2**k, -1)
        matrix = rows @ rows.conj().T
    else:
        check_size(
            "the density matrix", n, MAX_MATRIX_QUBITS, "qubits", "Trace out the other wires."
        )
        given = _checked(to_numpy(state))
        blocks = given.reshape([2] * 2 * n).transpose(order + [n + place for place in order])
        matrix = np.einsum("aibi->ab", blocks.reshape(2**k, 2 ** (n - k), 2**k, 2 ** (n - k)))
    if k == n and order != sorted(order):
        _warn_of_register_order(matrix, given, wires, register)
    return matrix


def _warn_of_register_order(
    matrix: ComplexArray,
    given: ComplexArray,
    wires: Sequence[Hashable],
    register: Sequence[Hashable],
) -> None:
    """Warn if it matters that the state is read in the register's order, not that of ``wires``."""
    if not np.allclose(matrix, given if given.ndim == 2 else np.outer(given, given.conj())):
        warn(
            "the other state is on all of the shadow's wires, so it is read in their order "
            f"{brief(list(register))}, not as {brief(list(wires))}. Give it in that order, and "
            "leave wires= out.",
            UserWarning,
        )


def _checked(array: Any) -> ComplexArray:
    matrix = np.asarray(array, np.complex128)
    check_finite_array("the density matrix", matrix)
    if np.abs(matrix - matrix.conj().T).max() > NORM_TOLERANCE:
        raise ValueError("the density matrix is not Hermitian. Check how it was computed.")
    if abs((trace := matrix.trace().real) - 1) > 10 * NORM_TOLERANCE:
        raise ValueError(
            f"the density matrix has the trace {trace:.6g}. Divide it by that, or use expval for "
            "an observable."
        )
    return matrix / trace
