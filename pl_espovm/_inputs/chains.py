"""Reading a matrix product state, from its tensors or from the circuit that prepares it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs import quimb_objects
from pl_espovm._inputs.arrays import as_array, check_finite_array, to_numpy
from pl_espovm._inputs.clifford_circuits import SILENT
from pl_espovm._inputs.parameters import detached, gate_name
from pl_espovm._quantities.target import NORM_TOLERANCE
from pl_espovm._states.chain import Array, Chain, ChainBuilder, check_bonds, plain
from pl_espovm._states.known_chains import vector_chain, zero_chain

Sites = Mapping[Hashable, int]
"""The site of each wire."""

MAX_CIRCUIT_BOND = 256
"""A deep circuit is refused at this bond, within seconds. It would take hours to reach 1,024."""

_MOST_SPANNED = 1 << 21
_WIDEST_GATE = 3


def read_chain(tensors: Any) -> Chain:
    """Return the state of a list of tensors, a ``qml.MPSPrep`` or a quimb MPS."""
    builder = ChainBuilder.of(_read_tensors(tensors))
    if not abs(builder.log_norm) <= NORM_TOLERANCE:
        power = builder.log_norm / np.log(10)
        norm = f"{10**power:.6g}" if power < 300 else f"about 10^{power:.0f}"
        raise ValueError(
            f"the matrix product state is not normalised: its norm is {norm}. Divide one tensor "
            "by that, or in quimb call normalize()."
        )
    return builder.build()


def _read_tensors(state: Any) -> list[Array]:
    if quimb_objects.is_mps(state):
        state = quimb_objects.tensors_of(state)
    elif isinstance(state, qml.MPSPrep):
        qml.QueuingManager.remove(state)
        state = state.mps
    if not isinstance(state, list | tuple) or not state:
        raise TypeError(
            f"tensors is {brief(state)}. Pass a list with an array of shape (left, 2, right) for "
            "each wire, or a quimb MatrixProductState."
        )
    errors.check_wire_count("the matrix product state", len(state))
    arrays = [as_array(tensor) for tensor in state]
    shapes = _shapes([tuple(array.shape) for array in arrays])
    remedy = "Truncate it, as quimb's compress(max_bond=...) does."
    check_bonds("the matrix product state", [shape[0] for shape in shapes] + [1], remedy)
    tensors = []
    for site, (array, shape) in enumerate(zip(arrays, shapes, strict=True)):
        if is_trainable(array):
            raise ValueError(
                f"tensor {site} requires grad, which a matrix product state does not follow. "
                "Detach it."
            )
        numbers = plain(to_numpy(array))
        check_finite_array(f"tensor {site}", numbers)
        tensors.append(
            numbers.astype(complex if np.iscomplexobj(numbers) else float).reshape(shape)
        )
    return tensors


def _shapes(given: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Return each tensor's shape with the bonds of 1 at the ends, if they fit together."""
    shapes: list[tuple[int, ...]] = []
    last = len(given) - 1
    for site, own in enumerate(given):
        shape = (1, *own) if site == 0 and len(own) < 3 else own
        shape = (*shape, 1) if site == last and len(shape) < 3 else shape
        left = shapes[-1][2] if shapes else 1
        fits = len(shape) == 3 and shape[:2] == (left, 2) and shape[2] > 0
        if not fits or (site == last and shape[2] != 1):
            raise ValueError(
                f"tensor {site} has shape {brief(own)}, but it must have shape ({left}, 2, "
                f"{1 if site == last else 'right'}): its left bond, its qubit, its right bond. "
                "Transpose it, or pass a quimb state itself and not its arrays."
            )
        shapes.append(shape)
    return shapes


def _prepared(op: Any) -> tuple[Chain, Sequence[Hashable]] | None:
    """Return the state that a gate makes of |0…0⟩ and its wires, if it holds one."""
    if isinstance(op, qml.StatePrep):
        return vector_chain(to_numpy(op.state_vector()).ravel()), op.wires
    if not isinstance(op, qml.MPSPrep):
        return None
    options, wires = op.hyperparameters, op.hyperparameters["input_wires"]
    if len(wires) != len(op.mps):
        raise ValueError(f"{gate_name(op)} has {len(op.mps)} tensors. Give it one for each wire.")
    tensors = _read_tensors(op.mps)
    if options["work_wires"] is None:
        return read_chain(tensors), wires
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
