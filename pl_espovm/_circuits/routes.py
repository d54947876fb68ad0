"""Trees and paths in a coupling graph. Saved shadows replay them, so they must never change."""

import functools
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

Pairs = tuple[tuple[int, int], ...]

_MOST_STEPS = 200_000


def neighbours_of(num_qubits: int, couplings: Iterable[tuple[int, int]]) -> list[list[int]]:
    """List the qubits that each qubit is coupled to."""
    found: list[list[int]] = [[] for _ in range(num_qubits)]
    for a, b in sorted(couplings):
        found[a].append(b)
        found[b].append(a)
    return found


@functools.lru_cache(maxsize=32)
def spanning_tree(num_qubits: int, couplings: Pairs) -> Pairs | None:
    """Return pairs (wire, parent), deepest first, of the shallowest tree, if there is a tree."""
    ends = np.array(couplings, np.int32).reshape(-1, 2).T
    matrix = sparse.csr_array((np.ones(len(couplings)), tuple(ends)), shape=(num_qubits,) * 2)
    distances = csgraph.shortest_path(matrix, directed=False, unweighted=True)
    if not np.isfinite(distances).all():
        return None
    depths = distances[distances.max(axis=1).argmin()]
    neighbours = neighbours_of(num_qubits, couplings)
    wires = np.argsort(-depths, kind="stable")[:-1].tolist()
    return tuple((w, min(k for k in neighbours[w] if depths[k] < depths[w])) for w in wires)


@functools.lru_cache(maxsize=1024)
def path_through(wires: range, couplings: Pairs) -> tuple[int, ...] | None:
    """Return an order of ``wires`` in which each is coupled to the next, if a search finds one."""
    inside = tuple(pair for pair in couplings if pair[0] in wires and pair[1] in wires)
    neighbours, unvisited, path = neighbours_of(wires.stop, inside), set(wires), []

    def by_urgency(choices: list[int] | range) -> list[int]:
        """Put last the wire with the fewest ways on, which is the one to try first."""
        ways = {w: len(unvisited.intersection(neighbours[w])) for w in choices if w in unvisited}
        return sorted(ways, key=lambda wire: (ways[wire], wire), reverse=True)

    choices = [by_urgency(wires)]
    for _ in range(_MOST_STEPS):
        if choices[-1]:
            path.append(choices[-1].pop())
            unvisited.remove(path[-1])
            if not unvisited:
                return tuple(path)
            choices.append(by_urgency(neighbours[path[-1]]))
        elif path:
            choices.pop()
            unvisited.add(path.pop())
        else:
            break
    return None
