"""States to compare with. All but a non-Clifford circuit work without a vector of 2ⁿ amplitudes.

A list, array or tensor of amplitudes is a target as it is. The first qubit is the most significant
bit, and meets the first measured wire.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import stim

from pl_espovm._core import errors
from pl_espovm._core.packing import num_words, pack
from pl_espovm._inputs.arrays import is_trainable, to_numpy
from pl_espovm._inputs.clifford import to_stim
from pl_espovm._inputs.generators import read_generators
from pl_espovm._inputs.observables import dense_target
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.stabilizer_target import StabilizerTarget
from pl_espovm._quantities.target import Target
from pl_espovm._states.generators import Generators
from pl_espovm._states.stabilizer import noiseless_generators

__all__ = ["dicke", "from_circuit", "ghz", "graph", "sparse", "stabilizer", "w"]


def _checked_size(n: Any) -> int:
    errors.check_wire_count("the target", errors.checked_integer("the number of qubits", n))
    return int(n)


def _from_bits(x: Any, z: Any, label: str) -> Target:
    """Return the state whose generators have these X and Z parts, no Y, and the sign +."""
    return StabilizerTarget(Generators(len(x), pack(x), pack(z), np.zeros(len(x), np.int64)), label)


def ghz(n: int) -> Target:
    """Return ``(|0…0⟩ + |1…1⟩)/√2`` on ``n`` qubits.

    >>> espovm.targets.ghz(500)
    ghz(500)
    """
    n = _checked_size(n)
    x, z = np.zeros((n, n), np.uint8), np.eye(n, dtype=np.uint8)
    x[-1], z[:-1, -1], z[-1] = 1, 1, 0
    return _from_bits(x, z, f"ghz({n})")


def w(n: int) -> Target:
    """Return the even superposition of the ``n`` bit strings that hold a single 1.

    >>> espovm.targets.w(3)
    w(3)
    """
    return _dicke(_checked_size(n), 1, f"w({n})")


def dicke(n: int, k: int) -> Target:
    """Return the even superposition of the strings of ``n`` bits that hold ``k`` ones.

    A snapshot costs time in proportion to their number, C(n, k), which may be up to 2²².

    >>> espovm.targets.dicke(100, 2)
    dicke(100, 2)
    """
    n = _checked_size(n)
    if errors.checked_integer("k", k, least=0) > n:
        raise ValueError(f"k is {k}, but {n} qubits hold at most {n} ones. Lower it.")
    return _dicke(n, int(k), f"dicke({n}, {k})")


def _dicke(n: int, k: int, label: str) -> Target:
    count, fewer = math.comb(n, k), min(k, n - k)
    remedy = "Choose k nearer to 0 or to n."
    errors.check_size(label, count, errors.MAX_SUPPORT, "amplitudes", remedy)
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
        raise ValueError(f"the amplitudes are {amplitudes!r:.80}. Pass a dict like {{'01': 1.0}}.")
    remedy = "Drop the smallest, or pass a vector."
    errors.check_size("the target", len(amplitudes), errors.MAX_SUPPORT, "amplitudes", remedy)
    first = next(iter(amplitudes))
    for key, value in amplitudes.items():
        if not isinstance(key, str) or not key or key.strip("01") or len(key) != len(first):
            raise ValueError(f"the key {key!r} is not a string of 0 and 1 as long as the others.")
        if is_trainable(value):
            raise ValueError(
                f"the amplitude of {key!r} requires grad, which a sparse target does not follow. "
                "Pass the whole vector as one tensor."
            )
    n = _checked_size(len(first))
    bits = np.frombuffer("".join(amplitudes).encode(), np.uint8).reshape(-1, n) & 1
    values = to_numpy(list(amplitudes.values())).astype(np.complex128)
    if values.ndim != 1:
        raise ValueError("the amplitudes are arrays. Give one number for each bit string.")
    return SparseTarget(n, pack(bits), values, f"sparse({n})")


def graph(edges: Any, wires: int | Sequence[Hashable] | None = None) -> Target:
    """Return the graph state: ``|+⟩`` on every node, then CZ on every edge.

    Args:
        edges: pairs of nodes, or a NetworkX graph.
        wires: the nodes in the order of the measured wires. By default integer nodes are sorted,
            and others keep the order in which they first appear. A list of edges names no isolated
            node, so a state that has one needs ``wires``.

    >>> espovm.targets.graph([(0, 1), (1, 2), (2, 0)])
    graph(3)
    """
    is_networkx = hasattr(edges, "nodes") and hasattr(edges, "edges")
    if not is_networkx and not isinstance(edges, Iterable):
        raise TypeError(f"the edges are {edges!r}. Pass pairs of nodes, or a NetworkX graph.")
    pairs = list(edges.edges() if is_networkx else edges)
    for pair in pairs:
        if not hasattr(pair, "__len__") or len(pair) != 2 or len(set(pair)) != 2:
            raise ValueError(f"the edge {pair!r} does not join two different nodes. Remove it.")
    nodes = list(dict.fromkeys(edges.nodes if is_networkx else itertools.chain(*pairs)))
    if wires is None:
        wires = errors.default_order(nodes)
    index = {node: k for k, node in enumerate(errors.checked_labels(wires))}
    if not index:
        raise ValueError("the graph has no nodes. Give it an edge, or name its nodes in wires.")
    if missing := [node for node in nodes if node not in index]:
        raise ValueError(f"the nodes {missing} are not in wires. List every node there.")
    n = _checked_size(len(index))
    adjacency = np.zeros((n, n), np.uint8)
    for a, b in pairs:
        adjacency[index[a], index[b]] = adjacency[index[b], index[a]] = 1
    return _from_bits(np.eye(n, dtype=np.uint8), adjacency, f"graph({n})")


def stabilizer(generators: Any, wires: int | Sequence[Hashable] | None = None) -> Target:
    """Return the state on n qubits that n independent, commuting Pauli words leave unchanged.

    Args:
        generators: strings such as ``"-XZI"``, Stim Pauli strings or PennyLane Pauli words. A Stim
            tableau stands for the state that it prepares from ``|0…0⟩``.
        wires: for PennyLane words, their wires in the order of the measured ones. By default
            integer wires are sorted, and others keep the order in which they first appear.

    >>> espovm.targets.stabilizer(["+XX", "-ZZ"])
    stabilizer(2)
    """
    if isinstance(generators, stim.Tableau):
        _checked_size(len(generators))
        group = Generators.from_tableau(generators)
    else:
        group = read_generators(generators, wires)
    return StabilizerTarget(group, f"stabilizer({group.num_qubits})")


def from_circuit(qfunc: Callable[[], Any], wires: int | Sequence[Hashable]) -> Target:
    """Return the state that ``qfunc()`` prepares on ``wires``, or on that many wires.

    A Clifford circuit gives a stabilizer target, at any size. Any other is simulated once, and
    keeps the gradient of its torch parameters. Measurements at the end are ignored.

    >>> def bell():
    ...     qml.Hadamard(0)
    ...     qml.CNOT([0, 1])
    >>> espovm.targets.from_circuit(bell, wires=2)
    stabilizer(2)
    """
    labels = qml.wires.Wires(errors.checked_labels(wires))
    n = _checked_size(len(labels))
    function = qfunc.func if isinstance(qfunc, qml.QNode) else qfunc
    if not callable(function):
        raise TypeError(f"qfunc is {qfunc!r:.80}. Pass a function that applies the gates.")
    with qml.QueuingManager.stop_recording():
        tape = qml.tape.make_qscript(function)().copy(measurements=[qml.state()])
        _check_preparation(tape, labels)
        trainable = any(map(is_trainable, tape.get_parameters(trainable_only=False)))
        index = {wire: k for k, wire in enumerate(labels)}
        circuit = None if trainable else to_stim(tape.operations, index)
        if circuit is not None:
            return StabilizerTarget(noiseless_generators(circuit, n), f"stabilizer({n})")
        remedy = "Only a Clifford circuit can be larger."
        errors.check_size("the target's circuit", n, errors.MAX_VECTOR_QUBITS, "qubits", remedy)
        device = qml.device("default.qubit", wires=labels, seed=0)
        return dense_target(qml.execute([tape], device, diff_method="backprop")[0])


def _check_preparation(tape: Any, wires: Any) -> None:
    if outside := [wire for wire in tape.wires if wire not in wires]:
        raise ValueError(f"the target's circuit acts on the wires {outside}. Add them to wires.")
    if tape.batch_size is not None:
        raise ValueError(
            f"the target's circuit has a batch of {tape.batch_size} parameters, but a target is "
            "one state. Make a target for each."
        )
    for op in tape.operations:
        if isinstance(op, qml.operation.Channel | qml.ops.MidMeasure | qml.Projector):
            raise ValueError(
                f"the target's circuit holds {op.name}, but a target is pure. Drop it."
            )
