"""Reading a matrix product state, from its tensors or from the circuit that prepares it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core import errors
from pl_espovm._core.errors import brief, warn
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs import mps_axes, qiskit_objects, quimb_objects
from pl_espovm._inputs.arrays import as_array, check_finite_array, to_numpy
from pl_espovm._inputs.clifford_circuits import SILENT
from pl_espovm._inputs.parameters import detached, gate_name
from pl_espovm._quantities.target import NORM_TOLERANCE
from pl_espovm._states.chain import Array, Chain, ChainBuilder, plain
from pl_espovm._states.known_chains import vector_chain, zero_chain

Sites = Mapping[Hashable, int]
"""The site of each wire."""

MAX_CIRCUIT_BOND = 256
"""A deep circuit is refused at this bond, within seconds. It would take hours to reach 1,024."""

_LEAST_NORM, _MOST_NORM = 0.1, 1.1
"""Truncation lowers a norm, or raises it a little where the form is not canonical."""
_MOST_SPANNED = 1 << 21
_WIDEST_GATE = 3


def is_chain(value: Any) -> bool:
    """Say whether ``value`` is a matrix product state of quimb's or of Aer's."""
    return quimb_objects.is_state(value) or qiskit_objects.is_aer_mps(value)


def read_chain(state: Any, axes: str | None = None) -> Chain:
    """Return the state of a list of arrays, a ``qml.MPSPrep``, or an MPS of quimb's or Aer's."""
    if axes is not None:
        errors.check_choice("axes", axes, mps_axes.ORDERS)
    places: list[int] = []
    if is_chain(state) or isinstance(state, qml.MPSPrep):
        if axes not in (None, "lpr"):
            raise ValueError(
                f"axes is {axes!r}, but the state knows the order of its axes. Leave it out."
            )
        (state, places), axes = _unpacked(state), "lpr"
    arrays = _read_arrays(state, axes or "lpr")
    builder = ChainBuilder.of(mps_axes.opened(mps_axes.arranged(arrays, axes or "lpr")))
    doubt = "" if axes else mps_axes.doubt_about_order(arrays, builder)
    _check_norm(builder.log_norm, doubt)
    remedy = "Measure its qubits in the chain's order, and pass get_psi_unordered()."
    return builder.build().with_first(places, remedy)


def _unpacked(state: Any) -> tuple[Sequence[Any], list[int]]:
    """Return the tensors along the chain, and each qubit's place if they may be out of order."""
    if quimb_objects.is_state(state):
        return quimb_objects.tensors_of(state)
    if qiskit_objects.is_aer_mps(state):
        return qiskit_objects.aer_tensors(state), []
    qml.QueuingManager.remove(state)
    return state.mps, []


def _check_norm(log_norm: float, doubt: str) -> None:
    """Refuse a norm that truncation does not explain, and warn of one that it does."""
    power = log_norm / np.log(10)
    norm = f"{10**power:.6g}" if power < 300 else f"about 10^{power:.0f}"
    if not np.log(_LEAST_NORM) <= log_norm <= np.log(_MOST_NORM):
        remedy = doubt or "Divide one tensor by that, or in quimb call normalize()."
        raise ValueError(
            f"the matrix product state is not normalised: its norm is {norm}. {remedy}"
        )
    if doubt:
        warn(f"the order of the axes is in doubt. {doubt}", UserWarning)
    if abs(log_norm) > NORM_TOLERANCE:
        warn(
            f"the matrix product state's norm is {norm}, as after a truncation, so the target is "
            "that state divided by its norm. Normalise it first, as quimb's normalize() does.",
            UserWarning,
        )


def _read_arrays(given: Any, axes: str) -> list[Array]:
    """Return copies of the user's arrays, if their shapes fit the order ``axes``."""
    if not isinstance(given, list | tuple) or not given:
        raise TypeError(
            f"tensors is {brief(given)}. Pass a list with an array of shape (left, 2, right) for "
            "each wire, or a quimb MatrixProductState."
        )
    errors.check_wire_count("the matrix product state", len(given))
    arrays = []
    for site, array in enumerate(map(as_array, given)):
        if is_trainable(array):
            raise ValueError(
                f"tensor {site} requires grad, which a matrix product state does not follow. "
                "Detach it."
            )
        arrays.append(to_numpy(array))
    if problem := mps_axes.misfit(arrays, axes):
        fitting = [f"axes={o!r}" for o in mps_axes.ORDERS if not mps_axes.misfit(arrays, o)]
        remedy = "Transpose it, or pass a quimb state itself and not its arrays."
        hint = f"The shapes fit targets.mps with {' or '.join(fitting)}."
        raise ValueError(f"{problem} {hint if fitting else remedy}")
    mps_axes.check_opened_bonds(mps_axes.arranged(arrays, axes))
    for site, array in enumerate(arrays):
        check_finite_array(f"tensor {site}", array)
    return [a.astype(complex if np.iscomplexobj(a) else float) for a in map(plain, arrays)]


def _prepared(op: Any) -> tuple[Chain, Sequence[Hashable]] | None:
    """Return the state that a gate makes of |0…0⟩ and its wires, if it holds one."""
    if isinstance(op, qml.StatePrep):
        return vector_chain(to_numpy(op.state_vector()).ravel()), op.wires
    if not isinstance(op, qml.MPSPrep):
        return None
    options, wires = op.hyperparameters, op.hyperparameters["input_wires"]
    if len(wires) != len(op.mps):
        raise ValueError(f"{gate_name(op)} has {len(op.mps)} tensors. Give it one for each wire.")
    if options["work_wires"] is None:
        return read_chain(op.mps, "lpr"), wires
    tensors = mps_axes.opened(mps_axes.arranged(_read_arrays(op.mps, "lpr"), "lpr"))
    rows = (tensor.reshape(len(tensor), -1) for tensor in tensors)
    if options["right_canonicalize"] or all(
        np.allclose(row @ row.conj().T, np.eye(len(row))) for row in rows
    ):
        return ChainBuilder.of(tensors).build(), wires
    return None  # Its gates prepare some other state, and a device would run those.


def start_and_gates(
    operations: Sequence[Any], sites: Sites
) -> tuple[Chain, Iterator[tuple[Array, list[int]]]]:
    """Return the state that a circuit's preparations load, and its other gates with their sites."""
    builder, rest, touched = ChainBuilder(zero_chain(len(sites)).tensors), [], set[Hashable]()
    for op in (detached(op) for op in operations if op.name not in SILENT):
        found = _prepared(op) if touched.isdisjoint(op.wires) else None
        touched.update(op.wires)
        if found is None:
            rest.append(op)
            continue
        own = [sites[wire] for wire in found[1]]
        tensors = found[0].with_first(np.argsort(own).tolist()).tensors
        loaders = (np.stack([tensor, 0 * tensor], axis=2) for tensor in tensors)
        builder.multiply(dict(zip(sorted(own), loaders, strict=True)))
    return builder.build(), _fused(_narrow(rest), sites)


def _narrow(operations: Sequence[Any]) -> Iterator[Any]:
    """Decompose operations into gates that have a small matrix."""
    for op in operations:
        if op.name in SILENT:
            continue
        if op.has_matrix and (len(op.wires) <= _WIDEST_GATE or isinstance(op, qml.QubitUnitary)):
            yield op
        elif op.has_decomposition:
            yield from _narrow(op.decomposition())
        elif op.has_matrix and len(op.wires) <= errors.MAX_MATRIX_QUBITS:
            yield op
        else:
            raise ValueError(
                f"{gate_name(op)} is no unitary gate that a matrix product state can take. Write "
                "it in gates on a few wires, or use a simulator such as default.mixed for noise."
            )


def _fused(gates: Iterator[Any], sites: Sites) -> Iterator[tuple[Array, list[int]]]:
    """Yield matrices, with the gates on one wire taken into the next gate that meets it."""
    waiting: dict[int, Array] = {}
    for gate in gates:
        own, matrix = [sites[wire] for wire in gate.wires], to_numpy(gate.matrix())
        before: Array = np.ones((1, 1))
        for site in own:
            before = np.kron(before, waiting.pop(site, np.eye(2)))
        if len(own) > 1:
            yield matrix @ before, own
        elif own:
            waiting[own[0]] = matrix @ before
    yield from ((matrix, [site]) for site, matrix in waiting.items())


def _sites_spanned(op: Any, sites: Sites) -> int:
    """Count the sites that a gate spans. A Fourier transform has a gate on every pair of them."""
    own = [sites[wire] for wire in op.wires] or [0]
    span = max(own) - min(own) + 1
    return span * len(own) ** 2 // 6 if isinstance(op, qml.QFT) else span


def circuit_chain(operations: Sequence[Any], sites: Sites) -> Chain:
    """Return the exact state of a circuit that entangles little along the order of its sites."""
    steps = sum(_sites_spanned(op, sites) for op in operations)
    remedy = "Use a shallower circuit, or pass its state to targets.mps."
    errors.check_size("the target's circuit", steps, _MOST_SPANNED, "steps along its wires", remedy)
    start, gates = start_and_gates(operations, sites)
    builder, most = ChainBuilder(start.tensors), max(MAX_CIRCUIT_BOND, start.bond)
    what = f"the widest bond of the target's circuit on {len(sites)} qubits"
    remedy = (
        f"Past {errors.MAX_VECTOR_QUBITS} qubits a circuit must be Clifford, or shallow along the "
        "order of its wires. Or pass a truncated state to targets.mps."
    )
    for matrix, own in gates:
        builder.apply(plain(matrix), own)
        errors.check_size(what, max(builder.bonds), most, "dimensions", remedy)
    return builder.build()
