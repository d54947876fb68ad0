"""Reading a subspace: the span of some states, or the code space of some Pauli words."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import stim
from scipy import linalg

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.packing import as_keys
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs import arrays, qiskit_objects
from pl_espovm._inputs.amplitudes import read_amplitudes
from pl_espovm._inputs.generators import listed_generators, read_group, stabilizer_target
from pl_espovm._inputs.observables import is_operator
from pl_espovm._inputs.order import warn_of_other_order
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._kernels.bits import ComplexArray
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import Chain, ChainBuilder, check_bonds
from pl_espovm._states.stabilizer_group import Generators

MOST_STATES = 256
_MOST_AMPLITUDES = 2 << errors.MAX_VECTOR_QUBITS
_MOST_LISTED_RANK = 16
_DEPENDENT = 1e-6
"""A state with a shorter part than this outside the span of those before it adds nothing."""
_DOUBTFUL = 1e-3


def read_subspace(states: Any, wires: Any) -> Target:
    """Return the span of ``states``, or the code space if they are Pauli words."""
    if isinstance(states, Iterator):
        states = list(itertools.islice(states, 1 << 16))
    items = _items(states)
    if isinstance(items[0], str) or is_operator(items[0]):
        signs = list(states.values()) if isinstance(states, Mapping) else None
        return _code_space(listed_generators(items), signs, wires)
    if wires is not None:
        raise ValueError(
            "wires= orders the wires of Pauli words, and states have none. Leave it out."
        )
    errors.check_size(
        "the subspace", len(items), MOST_STATES, "states", "Use expval of a projector."
    )
    targets = [part for item in items for part in _states(item)]
    labels = next((target.wires for target in targets if target.wires is not None), None)
    for target in targets:
        if target.num_qubits != targets[0].num_qubits:
            raise ValueError(
                f"the states have {targets[0].num_qubits} and {target.num_qubits} qubits. "
                "Give them all on the same wires."
            )
        warn_of_other_order(target, labels or ())
    return _space(_orthonormal(targets), labels)


def _items(states: Any) -> list[Any]:
    if getattr(states, "ndim", None) == 2:
        # An eigensolver gives states as columns, and there are fewer of them than amplitudes.
        by_columns = states.shape[0] > states.shape[1] or _is_hermitian(states)
        states = states.T if by_columns else states
        return [states[k] for k in range(min(states.shape[0], MOST_STATES + 1))]
    single = isinstance(states, str | Target) or is_operator(states)
    items = list(states) if isinstance(states, Iterable) and not single else []
    if not items or arrays.is_number(items[0]):
        raise TypeError(
            f"the states are {brief(states)}. Pass a list of targets, or of Pauli words."
        )
    return items


def _is_hermitian(states: Any) -> bool:
    """Say whether it is a projector or the like, whose rows would span the conjugate space."""
    if not states.shape[0] == states.shape[1] <= MOST_STATES:
        return False
    matrix = arrays.to_numpy(states)
    return np.allclose(matrix, matrix.conj().T, atol=_DEPENDENT * np.abs(matrix).max(initial=0))


def _states(item: Any) -> Sequence[Target]:
    """Return the states of one entry of the list. A vector need not be normalised."""
    plain = isinstance(item, list | tuple) and item and arrays.is_number(item[0])
    if plain or getattr(item, "ndim", None) == 1:
        vector = arrays.to_complex(arrays.as_array(item))
        if not 0 < (length := float(np.linalg.norm(arrays.to_numpy(vector)))) < np.inf:
            raise ValueError(f"one of the states has the norm {length}. Check its amplitudes.")
        item = _unit(vector)
    target = as_target(item)
    return target.parts if isinstance(target, Subspace) else [target]


def _unit(vector: Any) -> Any:
    return vector / qml.math.sqrt(qml.math.real(qml.math.sum(qml.math.conj(vector) * vector)))


def _space(parts: Sequence[Target], wires: Any) -> Target:
    if len(parts) == 1 and parts[0].wires == wires:
        return parts[0]
    space = Subspace(parts)
    space.wires = wires
    return space


def _code_space(items: list[Any], signs: list[Any] | None, wires: Any) -> Target:
    if any(map(qiskit_objects.is_operator, items)):
        raise TypeError(
            "Qiskit writes qubit 0 last. Pass its words as strings with the first wire on the left."
        )
    group, labels = read_group(items, signs, wires)
    n, fixed = group.num_qubits, len(group)
    remedy = "Give more words, or use expval of their product of (1 + word)/2."
    errors.check_size("the code space", 2 ** (n - fixed), MOST_STATES, "states", remedy)
    words = group.strings() or [stim.PauliString(n)]
    tableau = stim.Tableau.from_stabilizers(
        words, allow_redundant=True, allow_underconstrained=True
    )
    whole, parts = Generators.from_tableau(tableau), []
    for flips in itertools.product((0, 2), repeat=n - fixed):
        powers = whole.powers + np.array([0] * fixed + list(flips), np.int64)
        parts.append(stabilizer_target(Generators(n, whole.x, whole.z, powers), labels))
    return _space(parts, labels)


def _orthonormal(targets: Sequence[Target]) -> Sequence[Target]:
    """Return orthonormal states with the same span, in the cheapest form that holds them."""
    n, groups = targets[0].num_qubits, [target.generators for target in targets]
    if len(targets) == 1:
        return targets
    if (distinct := _distinct_if_orthogonal(groups)) is not None:
        return [targets[k] for k in distinct]
    if all(_is_sparse(target) for target in targets):
        return _sparse_basis(targets)
    if any(isinstance(target, MpsTarget) for target in targets):
        chains = [chain for target in targets if (chain := target.chain()) is not None]
        if len(chains) == len(targets):
            return _chain_basis(chains)
    remedy = "Give fewer states, or all as sparse, matrix product or orthogonal stabilizer states."
    what = "an orthonormal basis of the subspace"
    errors.check_size(what, len(targets) << n, _MOST_AMPLITUDES, "amplitudes", remedy)
    vectors = [t.vector() if t.source is None else _unit(t.source.reshape(-1)) for t in targets]
    return list(map(read_amplitudes, _gram_schmidt(vectors)))


def _distinct_if_orthogonal(groups: Sequence[Generators | None]) -> list[int] | None:
    """Return the distinct ones of stabilizer states, if any two are equal or orthogonal."""
    kept: dict[str, tuple[int, list[stim.PauliString]]] = {}
    for k, group in enumerate(groups):
        if group is None:
            return None
        words = group.reduced.strings()
        if str(words) not in kept:
            if not all(_are_orthogonal(words, other) for _, other in kept.values()):
                return None
            kept[str(words)] = k, words
    return [k for k, _ in kept.values()]


def _are_orthogonal(left: list[stim.PauliString], right: list[stim.PauliString]) -> bool:
    simulator = stim.TableauSimulator()
    simulator.set_state_from_stabilizers(left)
    for word in right:
        if simulator.peek_observable_expectation(word) == -1:
            return True
        simulator.postselect_observable(word)
    return False


def _is_sparse(target: Target) -> bool:
    group = target.generators
    return isinstance(target, SparseTarget) if group is None else group.x_rank <= _MOST_LISTED_RANK


def _sparse_basis(targets: Sequence[Any]) -> list[Target]:
    listed = [(target.generators or target).support() for target in targets]
    strings, n = np.concatenate([own for own, _ in listed]), targets[0].num_qubits
    _, firsts, places = np.unique(as_keys(strings), return_index=True, return_inverse=True)
    what, remedy = "an orthonormal basis of the subspace", "Give fewer or sparser states."
    errors.check_size(what, len(targets) * len(firsts), _MOST_AMPLITUDES, "amplitudes", remedy)
    rows = np.zeros((len(targets), len(firsts)), np.complex128)
    owners = np.repeat(np.arange(len(targets)), [len(own) for own, _ in listed])
    rows[owners, places] = np.concatenate([amplitudes for _, amplitudes in listed])
    return [
        SparseTarget(n, strings[firsts], row, f"sparse({n})") for row in _gram_schmidt(list(rows))
    ]


def _chain_basis(chains: Sequence[Chain]) -> list[Target]:
    # The rows of the Gram matrix's root have the same inner products as the chains, so the mixes
    # that make the rows orthonormal do so for the chains.
    values, vectors = np.linalg.eigh([[complex(b.inner(a)[0]) for b in chains] for a in chains])
    kept = values > _DEPENDENT**2
    rows = (vectors[:, kept] * np.sqrt(values[kept])).conj()
    mixes = np.array(_gram_schmidt(list(rows))) @ np.linalg.pinv(rows)
    return [MpsTarget(_superposed(chains, mix)) for mix in mixes]


def _superposed(chains: Sequence[Chain], mix: ComplexArray) -> Chain:
    """Return Σ mix·chain, whose bonds are at most the sums of theirs."""
    kept = np.flatnonzero(np.abs(mix) > 1e-12).tolist()
    sites = list(zip(*(chains[k].tensors for k in kept), strict=True))
    bonds = [sum(map(len, site)) for site in sites]
    check_bonds("a sum of the subspace's states", [1, *bonds[1:], 1], "Give fewer states.")
    tensors = [
        np.stack([linalg.block_diag(*(tensor[:, bit] for tensor in site)) for bit in (0, 1)], 1)
        for site in sites
    ]
    tensors[0] = np.tensordot(mix[kept], tensors[0], 1)[None]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return ChainBuilder.of(tensors).build()


def _gram_schmidt(vectors: Sequence[Any]) -> list[Any]:
    """Return an orthonormal basis of the span of unit vectors, with any gradient that they have."""
    basis: list[Any] = []
    if any(map(is_trainable, vectors)):
        vectors = list(arrays.as_array(list(vectors)))
    for vector in vectors:
        for other in basis + basis:  # A second pass removes the rounding errors of the first.
            vector = vector - qml.math.sum(qml.math.conj(other) * vector) * other
        length = float(np.linalg.norm(arrays.to_numpy(vector)))
        if _DEPENDENT < length < _DOUBTFUL:
            errors.warn(
                f"one state lies within {length:.1g} of the span of those before it, and still "
                "adds a dimension. If that is only rounding, leave the state out.",
                UserWarning,
            )
        if length > _DEPENDENT:
            basis.append(_unit(vector))
    return basis
