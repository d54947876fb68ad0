"""States to compare with. Most need no vector of 2ⁿ amplitudes.

A list, array or tensor of amplitudes is a target as it is. The first qubit is the most significant
bit, and meets the first measured wire.
"""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.labels import plain_label
from pl_espovm._core.packing import is_bit_string, num_words, pack, parse_bits
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs import qiskit_objects
from pl_espovm._inputs.amplitudes import sparse_target
from pl_espovm._inputs.arrays import as_array
from pl_espovm._inputs.chains import read_chain
from pl_espovm._inputs.generators import listed_generators, read_generators, stabilizer_target
from pl_espovm._inputs.graphs import graph_target
from pl_espovm._inputs.local_loss import local_observable
from pl_espovm._inputs.order import warn_of_qiskit_order
from pl_espovm._inputs.preparations import circuit_target
from pl_espovm._inputs.stim_states import STIM_STATES, read_stim_state
from pl_espovm._inputs.subspaces import read_subspace
from pl_espovm._inputs.wires import read_size
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.target import Target
from pl_espovm._states.known_chains import dicke_chain
from pl_espovm._states.stabilizer_group import Generators

__all__ = [
    "dicke",
    "from_circuit",
    "from_qiskit",
    "ghz",
    "graph",
    "local",
    "mps",
    "sparse",
    "stabilizer",
    "subspace",
    "w",
]


def ghz(n: int) -> Target:
    """Return ``(|0…0⟩ + |1…1⟩)/√2`` on ``n`` qubits.

    >>> espovm.targets.ghz(500)
    ghz(500)
    """
    n = read_size(n)
    x, z = np.zeros((n, n), np.uint8), np.eye(n, dtype=np.uint8)
    x[-1], z[:-1, -1], z[-1] = 1, 1, 0
    return stabilizer_target(Generators(n, pack(x), pack(z), np.zeros(n, np.int64)), name="ghz")


def w(n: int) -> Target:
    """Return the even superposition of the ``n`` bit strings that hold a single 1.

    >>> espovm.targets.w(3)
    w(3)
    """
    n = read_size(n)
    return _dicke(n, 1, f"w({n})")


def dicke(n: int, k: int) -> Target:
    """Return the even superposition of the strings of ``n`` bits that hold ``k`` ones.

    A snapshot costs time in proportion to their number, C(n, k). Past 2²² of them it is a matrix
    product state, as from :func:`mps`.

    >>> espovm.targets.dicke(100, 2)
    dicke(100, 2)
    """
    n, k = read_size(n), errors.checked_integer("k", plain_label(k), least=0)
    if k > n:
        raise ValueError(f"k is {k}, but {n} qubits hold at most {n} ones. Lower it.")
    return _dicke(n, k, f"dicke({n}, {k})")


def _dicke(n: int, k: int, label: str) -> Target:
    count, fewer = math.comb(n, k), min(k, n - k)
    if count > errors.MAX_SUPPORT:
        return MpsTarget(dicke_chain(n, k), label)
    choices = itertools.chain.from_iterable(itertools.combinations(range(n), fewer))
    wires = np.fromiter(choices, np.int16, count * fewer).reshape(count, fewer)
    single_bits = pack(np.eye(n, dtype=np.uint8))
    support = np.zeros((count, num_words(n)), np.int64) | pack(np.full(n, fewer < k))
    for column in wires.T:
        support ^= single_bits[column]
    return SparseTarget(n, support, np.full(count, count**-0.5, np.complex128), label)


def sparse(amplitudes: Mapping[str, complex]) -> Target:
    """Return the state with the given amplitudes, keyed by bit strings of one length.

    >>> espovm.targets.sparse({"010": 0.6, "100": 0.8j})
    sparse(3)
    """
    if not isinstance(amplitudes, Mapping) or not amplitudes:
        raise ValueError(f"the amplitudes are {brief(amplitudes)}. Pass a dict like {{'01': 1.0}}.")
    remedy = "Drop the smallest, or pass a vector."
    errors.check_size("the target", len(amplitudes), errors.MAX_SUPPORT, "amplitudes", remedy)
    width = len(str(next(iter(amplitudes))))
    for key, value in amplitudes.items():
        if not is_bit_string(key, width) or not key:
            raise ValueError(
                f"the key {brief(key)} is not a string of 0 and 1 as long as the others."
            )
        if is_trainable(value):
            raise ValueError(
                f"the amplitude of {brief(key)} requires grad, which a sparse target does not "
                "follow. Pass the whole vector as one tensor."
            )
    n = read_size(width)
    values = as_array(list(amplitudes.values()))
    if values.ndim != 1:
        raise ValueError("the amplitudes are arrays. Give one number for each bit string.")
    return sparse_target(n, pack(parse_bits(amplitudes, n)), values)


def mps(tensors: Any, axes: str | None = None) -> Target:
    """Return a matrix product state, with its k-th site on the k-th measured wire.

    Past 24 qubits it is measured with tailored settings, even under ``ensemble="auto"``. With a
    bond χ, a snapshot then costs O(nχ²), or O(nχ³) where readout errors are undone. Past a
    bond of 8 its predicted variance is sampled, and its settings are chosen for the state cut to
    that bond. Neither biases an estimate.

    Args:
        tensors: arrays of shape ``(left, 2, right)`` in any gauge. The two at the ends may be
            matrices, as ``qml.MPSPrep`` takes them, or share a bond that closes a ring. Or an MPS
            of quimb's or Aer's, or a ``CircuitPermMPS.psi``. A bond may have any size up to 1,024,
            after opening a ring has squared it and permuted qubits are put in order. A norm from
            0.1 to 1.1, as truncation leaves, is divided out with a warning.
        axes: the order of each array's axes, in the letters of left, physical and right. quimb's
            arrays are often ``"lrp"``. By default it is ``"lpr"``, with a warning if another order
            fits as well and gives another state.

    >>> copy = np.einsum("ls,sr->lsr", np.eye(2), np.eye(2))
    >>> espovm.targets.mps([np.eye(2) / np.sqrt(2), *[copy] * 98, np.eye(2)])
    mps(100, bond=2)
    """
    return MpsTarget(read_chain(tensors, axes))


def graph(edges: Any, wires: int | Sequence[Hashable] | None = None) -> Target:
    """Return the graph state: ``|+⟩`` on every node, then CZ on every edge.

    Args:
        edges: pairs of nodes, a NetworkX or rustworkx graph, a dict from node to neighbours, or an
            adjacency matrix as an array. A rustworkx node is known by the label that it holds, or
            by its index if the nodes hold no distinct labels.
        wires: the nodes in the order of the measured wires. By default integer nodes are sorted,
            and others keep the order in which they first appear. A list of edges names no isolated
            node, so a state that has one needs ``wires``.

    >>> espovm.targets.graph([(0, 1), (1, 2), (2, 0)])
    graph(3)
    """
    return graph_target(edges, wires)


def stabilizer(generators: Any, wires: int | Sequence[Hashable] | None = None) -> Target:
    """Return the one state that some commuting Pauli words all leave unchanged.

    Args:
        generators: strings such as ``"-XZI"``, Stim Pauli strings or PennyLane Pauli words, or a
            dict that gives each its sign. Some may be products of others. A Stim tableau or circuit
            stands for the state that it prepares from ``|0…0⟩``.
        wires: for PennyLane words, their wires in the order of the measured ones. By default
            integer wires are sorted, and others keep the order in which they first appear.

    >>> espovm.targets.stabilizer(["+XX", "-ZZ"])
    stabilizer(2)
    """
    if isinstance(generators, STIM_STATES):
        return read_stim_state(generators)
    if qiskit_objects.is_prepared_state(generators):
        return from_qiskit(generators)
    items = listed_generators(generators)
    words = [item.to_label() if qiskit_objects.is_pauli(item) else item for item in items]
    signs = list(generators.values()) if isinstance(generators, Mapping) else None
    target = read_generators(words, signs, wires)
    if any(map(qiskit_objects.is_pauli, items)):
        warn_of_qiskit_order(target, "a Pauli")
    return target


def subspace(states: Any, wires: int | Sequence[Hashable] | None = None) -> Target:
    """Return the projector on a space of states. A fidelity to it is the weight in that space.

    Its variance, and the time for a snapshot, grow with its rank, which may be up to 256.

    Args:
        states: targets that span it, which need be neither orthogonal nor independent; or an array
            with one in each column, as an eigensolver gives them. A square array is read by rows,
            but a Hermitian one, such as a projector, by columns. Or commuting Pauli words as
            :func:`stabilizer` takes them, for their code space.
        wires: for Pauli words, as in :func:`stabilizer`.

    >>> espovm.targets.subspace([espovm.targets.ghz(3), [1, 0, 0, 0, 0, 0, 0, 0]])
    subspace(3, rank=2)
    >>> espovm.targets.subspace(["XXXX", "ZZZZ"])
    subspace(4, rank=4)
    """
    return read_subspace(states, wires)


def from_circuit(qfunc: Any, wires: int | Sequence[Hashable]) -> Target:
    """Return the state that ``qfunc()`` prepares on ``wires``, or on that many wires.

    A QNode with its transforms, a tape or a list of gates serves as well as a function. A Clifford
    circuit gives a stabilizer target, at any size. Any other is simulated once, and keeps the
    gradient of its torch parameters. Past 28 qubits it must be shallow, and gives an :func:`mps`
    with no gradient. Measurements at the end are ignored.

    >>> def bell():
    ...     qml.Hadamard(0)
    ...     qml.CNOT([0, 1])
    >>> espovm.targets.from_circuit(bell, wires=2)
    stabilizer(2)
    """
    return circuit_target(qfunc, wires)


def from_qiskit(thing: Any) -> Target:
    """Return a Qiskit state, with Qiskit's qubit k on the k-th wire, as ``qml.from_qiskit`` has it.

    Args:
        thing: a ``Statevector``, a pure ``DensityMatrix``, a ``StabilizerState``, a ``Clifford``,
            a ``PauliList`` of generators, or a circuit, whose final measurements are ignored. A
            Clifford circuit gives a stabilizer target, at any size. What Aer's
            ``save_matrix_product_state`` saved gives an :func:`mps`.

    >>> from qiskit.quantum_info import Statevector
    >>> espovm.targets.from_qiskit(Statevector.from_label("01")).vector().real
    array([0., 0., 1., 0.])
    """
    return mps(thing) if qiskit_objects.is_aer_mps(thing) else qiskit_objects.read_state(thing)


def local(target: Any, size: int = 2, wires: int | Sequence[Hashable] | None = None) -> Any:
    """Return the mean of a target's reduced states on runs of neighbouring wires, as an observable.

    From a random start a fidelity and its slopes are about 2⁻ⁿ, and this is not. Raise it first, in
    :func:`~pl_espovm.expval` or ``qml.expval``, and then turn to the fidelity: unless the target is
    a product state, other states may score as high or higher. It is a sum of Pauli words, which
    3^size settings read at any n.

    Args:
        target: any state that :func:`~pl_espovm.fidelity` takes.
        size: the wires in a run. It must span what sets the target apart: 3 for a cluster state.
        wires: the wire of each of the target's qubits. By default they are the labels that it was
            built on, or else 0 to n - 1.

    >>> espovm.targets.local(espovm.targets.ghz(2), wires=["a", "b"]).terms()[1]
    [I(), X('a') @ X('b'), Y('a') @ Y('b'), Z('a') @ Z('b')]
    """
    return local_observable(target, size, wires)
