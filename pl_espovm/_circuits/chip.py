"""A chip's couplings and reported errors, and where on it to put some wires."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pl_espovm._circuits.routes import neighbours_of
from pl_espovm._core.errors import brief, checked_integer, is_integer

_PATHS_PER_END = 40


@dataclass(frozen=True, eq=False)
class Chip:
    """The infidelity of each pair's best gate, keyed lower qubit first, and of each reading.

    A chip without ``gates`` couples all of its qubits. An error that is not reported counts as 0.
    """

    gates: dict[tuple[int, int], float]
    readout: list[float]

    @classmethod
    def of(cls, backend: Any) -> "Chip":
        """Read a Qiskit back end, or its ``Target``."""
        target = getattr(backend, "target", backend)
        if not hasattr(target, "operation_names_for_qargs") or not target.num_qubits:
            raise TypeError(
                f"backend is {brief(backend)}. Pass a Qiskit back end, such as the backend= of a "
                "qiskit.remote device."
            )
        gates: dict[tuple[int, int], float] = {}
        readout = [0.0] * target.num_qubits
        for name, by_qubits in target.items():
            for qubits, properties in by_qubits.items():
                error = getattr(properties, "error", None) or 0.0
                if qubits and len(qubits) == 2:
                    pair = min(qubits), max(qubits)
                    gates[pair] = min(error, gates.get(pair, math.inf))
                elif qubits and name == "measure":
                    readout[qubits[0]] = error
        return cls(gates, readout)

    @cached_property
    def _neighbours(self) -> list[list[int]]:
        return neighbours_of(len(self.readout), self.gates)

    def couples(self, a: int, b: int) -> bool:
        return not self.gates or (min(a, b), max(a, b)) in self.gates

    def checked(self, name: str, qubits: Any) -> list[int]:
        """Return the user's list of physical qubits, if they are distinct and on the chip."""
        found = list(qubits) if isinstance(qubits, Sequence) or hasattr(qubits, "ndim") else []
        size = len(self.readout)
        if not all(is_integer(q) and 0 <= q < size for q in found) or not (
            0 < len(set(found)) == len(found)
        ):
            raise ValueError(
                f"{name} is {brief(qubits)}. Pass a list of different qubits from 0 to {size - 1}."
            )
        return [int(qubit) for qubit in found]

    def path(self, length: int) -> list[int]:
        """Return the path on which one gate for each pair and one reading of each qubit fail least.

        Paths grow a qubit at a time, and only the best that end on each qubit are grown further.
        The result is shorter than ``length`` if none of these gets there.
        """
        costs = [_cost(2 * error) / 2 for error in self.readout]
        if not self.gates:
            return sorted(range(len(costs)), key=costs.__getitem__)[:length]
        paths: list[tuple[float, tuple[int, ...]]] = [(cost, (q,)) for q, cost in enumerate(costs)]
        for _ in range(length - 1):
            by_end = defaultdict(list)
            for cost, path in paths:
                for q in self._neighbours[path[-1]]:
                    gate = self.gates[min(q, path[-1]), max(q, path[-1])]
                    if q not in path and (total := cost + costs[q] + _cost(gate)) < math.inf:
                        by_end[q].append((total, (*path, q)))
            if not by_end:
                break
            paths = [path for ending in by_end.values() for path in sorted(ending)[:_PATHS_PER_END]]
        best = min(paths)[1]
        return list(min(best, best[::-1]))

    def _outwards(self, start: Sequence[int]) -> Iterator[list[int]]:
        """Yield a shortest way from ``start`` to each other qubit, the nearest first."""
        ways, seen = [[qubit] for qubit in start], set(start)
        for way in ways:
            for qubit in self._neighbours[way[-1]]:
                if qubit not in seen:
                    seen.add(qubit)
                    ways.append([*way, qubit])
                    yield ways[-1]

    def placement(self, count: int, used: Collection[int]) -> list[int]:
        """Put ``count`` wires on a path, or else only the ``used`` ones, and the rest nearby."""
        if len(path := self.path(count)) == count:
            return path
        path = self.path(len(used))
        nearest = [way[-1] for way in self._outwards(path)]
        qubits = dict.fromkeys([*path, *nearest, *range(len(self.readout))])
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


def _cost(error: float) -> float:
    return -math.log1p(-error) if error < 1 else math.inf


def best_qubits(backend: Any, n: int) -> list[int]:
    """Return a path of ``n`` physical qubits with low reported errors, for ``initial_layout=``.

    The path is the one found on which a two-qubit gate on each pair and a reading of each qubit
    are least likely to fail. Gates and qubits that are reported broken are avoided.

    Args:
        backend: a Qiskit back end.
        n: the number of wires.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> espovm.best_qubits(FakeManilaV2(), 5)
    [0, 1, 2, 3, 4]
    """
    chip, n = Chip.of(backend), checked_integer("n", n)
    path = chip.path(n)
    if len(path) < n:
        raise ValueError(
            f"n is {n}, but the longest working path found on the chip has {len(path)} qubits. "
            "Use fewer wires, or pass a layout= of the chip's couplings."
        )
    return path
