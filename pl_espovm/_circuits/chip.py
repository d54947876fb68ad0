"""A chip's couplings and reported errors, and where on it to put some wires."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, overload

from scipy.cluster.hierarchy import DisjointSet

from pl_espovm._circuits.declared import Instruction as Instruction
from pl_espovm._circuits.declared import declared_by, declared_errors, declared_flips
from pl_espovm._circuits.routes import neighbours_of
from pl_espovm._circuits.shallow_tree import Tree, shallow_tree
from pl_espovm._core.errors import brief, check_choice, checked_integer, clipped, is_integer

Pair = tuple[int, int]

REMEDY = "Choose other qubits, such as those of espovm.best_qubits(backend, n)."

_PATHS_PER_END = 40
_BROKEN = 0.5
"""An instruction with this error or more is broken. IBM reports 1 where it could not calibrate."""
_NOTABLE = 0.02
"""A one-qubit gate with less error plays no part in placement: pairs and readings outweigh it."""
_NOT_GATES = ("measure", "reset", "delay", "id")


@dataclass(frozen=True, eq=False)
class Chip:
    """What a back end reports of its qubits. An error that it does not report is ``None``."""

    gates: dict[Pair, float | None]
    """The infidelity of each pair's best gate, keyed lower qubit first. Empty if all couple."""
    readout: list[float | None]
    single: list[float]
    """The infidelity of each qubit's worst one-qubit gate."""
    broken: frozenset[Instruction]
    """What fails half of the time or more, and what a qubit lacks although most others have it."""
    dead: frozenset[int]
    """The qubits that cannot be read: not operational, or numbers that the chip leaves out."""
    flips: dict[int, tuple[float, float]] = field(default_factory=dict)
    """The chances that 0 reads 1 and that 1 reads 0, where the chip tells them apart."""

    @classmethod
    def of(cls, backend: Any) -> "Chip":
        """Read a Qiskit back end or its ``Target``, a Braket chip, or PennyLane's device on one."""
        target = getattr(getattr(backend, "backend", backend), "target", backend)
        if hasattr(target, "operation_names_for_qargs") and target.num_qubits:
            errors, size, flips = _reported_errors(target), target.num_qubits, {}
        elif properties := declared_by(backend):
            errors = declared_errors(properties)
            size = 1 + max(max(qubits) for _, qubits in errors)
            flips = declared_flips(properties, range(size))
        else:
            raise TypeError(
                f"backend is {brief(backend)}. Pass a Qiskit back end, such as the backend= of a "
                "qiskit.remote device, or a Braket device on a chip."
            )
        withdrawn = _withdrawn(errors, size)
        errors |= dict.fromkeys(withdrawn, 1.0)
        by_pair, single = defaultdict(list), [0.0] * size
        for (name, qubits), error in errors.items():
            if len(qubits) == 2:
                by_pair[min(qubits), max(qubits)].append(error)
            elif len(qubits) == 1 and not name.startswith(_NOT_GATES):
                single[qubits[0]] = max(single[qubits[0]], error or 0.0)
        gates = {
            pair: min((error for error in own if error is not None), default=None)
            for pair, own in by_pair.items()
        }
        readout = [errors.get(("measure", (qubit,))) for qubit in range(size)]
        broken = frozenset(key for key, error in errors.items() if _is_broken(error))
        dead = frozenset(qubits[0] for name, qubits in withdrawn if name == "measure")
        return cls(gates, readout, single, broken, dead, flips)

    @cached_property
    def _neighbours(self) -> list[list[int]]:
        return neighbours_of(len(self.readout), self.gates)

    @cached_property
    def qubit_costs(self) -> dict[int, float]:
        """What each qubit that works takes from the logarithm of a circuit's chance of success."""
        errors = zip(_at_worst(self.readout), self.single, strict=True)
        return {
            qubit: _cost(2 * reading) / 2 + _cost(single) * (single >= _NOTABLE)
            for qubit, (reading, single) in enumerate(errors)
            if self.works(qubit)
        }

    @cached_property
    def pair_costs(self) -> dict[Pair, float]:
        """The same for each gate that works between two such qubits."""
        gates = dict(zip(self.gates, _at_worst(self.gates.values()), strict=True))
        return {
            pair: _cost(error)
            for pair, error in (
                gates or dict.fromkeys(itertools.combinations(self.qubit_costs, 2), 0)
            ).items()
            if not _is_broken(error) and all(map(self.works, pair))
        }

    def works(self, qubit: int) -> bool:
        """Say whether a qubit can be turned and read."""
        return not (_is_broken(self.readout[qubit]) or _is_broken(self.single[qubit]))

    def couples(self, a: int, b: int) -> bool:
        """Say whether a two-qubit gate that works joins two qubits."""
        return not self.gates or not _is_broken(self.gates.get((min(a, b), max(a, b)), 1.0))

    def couplings(self, qubits: Collection[int]) -> set[Pair]:
        """Return the pairs of ``qubits`` to use: broken ones only where nothing else connects."""
        groups, found = DisjointSet(qubits), set()
        inside = [pair for pair in self.gates if pair[0] in groups and pair[1] in groups]
        for pair in sorted(inside, key=lambda pair: not self.couples(*pair)):
            if groups.merge(*pair) or self.couples(*pair):
                found.add(pair)
        return found

    def connects(self, qubits: Collection[int]) -> bool:
        """Say whether gates among ``qubits``, broken or not, lead from each to every other."""
        groups = DisjointSet(qubits)
        for pair in self.couplings(qubits):
            groups.merge(*pair)
        return not self.gates or groups.n_subsets == 1

    def broken_among(self, qubits: Collection[int]) -> set[Instruction]:
        """Return the broken instructions that act on ``qubits`` alone."""
        return {(name, own) for name, own in self.broken if all(q in qubits for q in own)}

    def check_alive(self, qubits: Iterable[int]) -> None:
        """Refuse to read a qubit that is not operational."""
        if dead := sorted(self.dead.intersection(qubits)):
            raise ValueError(f"the chip's qubits {brief(dead)} are not operational. {REMEDY}")

    def checked(self, name: str, qubits: Any) -> list[int]:
        """Return the user's list of physical qubits, if they are distinct and on the chip."""
        found, size = _different_qubits(qubits), len(self.readout)
        if not found or max(found) >= size:
            raise ValueError(
                f"{name} is {brief(qubits)}. Pass a list of different qubits from 0 to {size - 1}."
            )
        return found

    def path(self, length: int) -> list[int]:
        """Return the path on which one gate for each pair and one reading of each qubit fail least.

        Paths grow a qubit at a time, and only the best that end on each qubit are grown further.
        The result is shorter than ``length`` if none of these gets there without a fault.
        """
        costs, pairs = self.qubit_costs, self.pair_costs
        if len(pairs) == math.comb(len(costs), 2) and len({*pairs.values()}) <= 1:  # All are alike.
            return sorted(costs, key=costs.__getitem__)[:length]
        paths: list[tuple[float, tuple[int, ...]]] = [(cost, (q,)) for q, cost in costs.items()]
        for _ in range(length - 1):
            by_end = defaultdict(list)
            for cost, path in paths:
                for q in self._neighbours[path[-1]]:
                    gate = pairs.get((min(q, path[-1]), max(q, path[-1])))
                    if gate is not None and q not in path:
                        by_end[q].append((cost + costs[q] + gate, (*path, q)))
            if not by_end:
                break
            paths = [path for ending in by_end.values() for path in sorted(ending)[:_PATHS_PER_END]]
        best = min(paths)[1]
        return list(min(best, best[::-1]))

    def _outwards(self, start: Sequence[int]) -> Iterator[list[int]]:
        """Yield a way from ``start`` to each other qubit: the fewest faults, then the nearest."""
        turn, seen = itertools.count(), set[int]()
        queue = [(0, next(turn), [qubit]) for qubit in start]
        while queue:
            faults, _, way = heapq.heappop(queue)
            if way[-1] in seen:
                continue
            seen.add(way[-1])
            if len(way) > 1:
                yield way
            for qubit in self._neighbours[way[-1]]:
                more = (not self.couples(way[-1], qubit)) + (not self.works(qubit))
                heapq.heappush(queue, (faults + more, next(turn), [*way, qubit]))

    def placement(self, count: int, used: Collection[int]) -> list[int]:
        """Put ``count`` wires on a path, or else only the ``used`` ones, and the rest nearby."""
        if len(path := self.path(count)) == count:
            return path
        return self.around(self.path(len(used)), count, used)

    def around(self, first: Sequence[int], count: int, used: Collection[int]) -> list[int]:
        """Put the ``used`` wires on the qubits ``first``, and the rest on the nearest that work."""
        nearest = [way[-1] for way in self._outwards(first)]
        every = dict.fromkeys([*first, *nearest, *range(len(self.readout))])
        qubits = sorted(every, key=lambda qubit: (qubit in self.dead, not self.works(qubit)))
        order = sorted(range(count), key=lambda wire: wire not in used)
        return [qubit for _, qubit in sorted(zip(order, qubits, strict=False))]

    def joined(self, qubits: Sequence[int]) -> list[int]:
        """Return ``qubits``, and then the few others that it takes to connect them."""
        reached, apart = [qubits[0]], set(qubits[1:])
        while apart and self.gates:
            way = next((way for way in self._outwards(reached) if way[-1] in apart), [min(apart)])
            reached += way
            apart.remove(way[-1])
        return list(dict.fromkeys([*qubits, *reached]))


def _reported_errors(target: Any) -> dict[Instruction, float | None]:
    errors: dict[Instruction, float | None] = {}
    for name, by_qubits in target.items():
        for qubits, properties in by_qubits.items():
            error = getattr(properties, "error", None)
            if qubits:
                errors[name, qubits] = None if error is None or math.isnan(error) else error
    return errors


def _withdrawn(offered: Collection[Instruction], size: int) -> list[Instruction]:
    """Return the readings that some qubits lack, and the one-qubit gates that only a few lack."""
    counts = Counter(name for name, qubits in offered if len(qubits) == 1)
    usual = [name for name, count in counts.items() if name == "measure" or 2 * count > size]
    return [(name, (q,)) for name in usual for q in range(size) if (name, (q,)) not in offered]


def _is_broken(error: float | None) -> bool:
    return error is not None and error >= _BROKEN


def _at_worst(errors: Collection[float | None]) -> list[float]:
    """Take each error that is not reported to be the worst of those that work."""
    worst = max((error for error in errors if error and not _is_broken(error)), default=0.0)
    return [worst if error is None else error for error in errors]


def _cost(error: float) -> float:
    return -math.log1p(-error)


def read_qubits(qubits: Any) -> tuple[int, ...] | None:
    """Return the option ``qubits=``, if it could name qubits of some chip."""
    if qubits is None:
        return None
    if not (found := _different_qubits(qubits)):
        raise ValueError(
            f"qubits is {brief(qubits)}. Pass a list of different physical qubits, one for each "
            "of the device's wires, such as that of espovm.best_qubits(backend, n)."
        )
    return tuple(found)


def _different_qubits(qubits: Any) -> list[int]:
    """Return a list of different integers from 0 as plain ones, and anything else as empty."""
    is_list = isinstance(qubits, Sequence) or getattr(qubits, "ndim", 0) > 0
    found = list(qubits) if is_list else []
    fits = all(is_integer(q) and q >= 0 for q in found) and len(set(found)) == len(found)
    return list(map(int, found)) if fits else []


def described(instructions: Iterable[Instruction]) -> str:
    """Name some instructions for a message."""
    names = (f"{name} on {brief(list(qubits))}" for name, qubits in sorted(instructions))
    return clipped(", ".join(names), 160)


@overload
def best_qubits(backend: Any, n: int, shape: Literal["path"] = "path") -> list[int]: ...
@overload
def best_qubits(backend: Any, n: int, shape: Literal["tree"]) -> Tree: ...
def best_qubits(backend: Any, n: int, shape: str = "path") -> list[int] | Tree:
    """Return ``n`` physical qubits with low reported errors, for ``qubits=``.

    The path is the one found on which a two-qubit gate on each pair and a reading of each qubit
    are least likely to fail. It holds no qubit that is not operational, and no gate or reading
    with an error of 0.5 or more. An error that is not reported counts as the worst that works.
    A single-qubit gate counts only from an error of 0.02.
    A tree weighs those errors against the layers of gates that it takes to reach each qubit.

    Args:
        backend: a Qiskit back end, a Braket chip, or PennyLane's device on either.
        n: the number of wires.
        shape: ``"path"``, or ``"tree"`` for a shallow tree, as a large GHZ state needs.

    Returns:
        For a path, its qubits in order. For a tree, the pair ``(qubits, edges)``. An edge holds two
        wires, which are places in ``qubits``. A Hadamard on wire 0 and a CNOT on each edge in turn
        prepare a GHZ state, and the edges serve as ``layout=``.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> espovm.best_qubits(FakeManilaV2(), 5)
    [0, 1, 2, 3, 4]
    >>> qubits, edges = espovm.best_qubits(FakeManilaV2(), 5, shape="tree")
    >>> len(qubits), len(edges), edges[0]
    (5, 4, (0, 1))
    """
    check_choice("shape", shape, ("path", "tree"))
    chip, n = Chip.of(backend), checked_integer("n", n)
    if shape == "tree":
        tree = shallow_tree(chip.qubit_costs, chip.pair_costs, n)
        if len(tree.qubits) < n:
            raise ValueError(
                f"n is {n}, but the chip's working gates connect at most {len(tree.qubits)} "
                "working qubits. Use fewer wires."
            )
        return tree
    path = chip.path(n)
    if len(path) < n:
        raise ValueError(
            f"n is {n}, but the longest working path found on the chip has {len(path)} qubits. "
            "Use fewer wires, or shape='tree' and its edges as layout=."
        )
    return path
