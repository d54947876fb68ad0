"""Finding a short circuit that diagonalises commuting Pauli words, on at most 64 coupled wires.

Any word Q that commutes with all of them can be folded by CNOTs into Z on one wire, which is then
done (compare Murairi and Cervia, arXiv:2306.00170). Each step takes the Q whose tree of couplings
is cheapest, and a wire that the remaining ones can do without.

The words are held by columns: bit k of ``columns[j]`` is the X part, and then the Z part, of word k
at position j. ``neighbours[j]`` is the mask of the positions that are coupled to j.
"""

import numpy as np

from pl_espovm._kernels.bits import IntArray, inlined, kernel, lowest_bit, popcount
from pl_espovm._kernels.faults import CNOT, PHASE, H

_NEVER = 1 << 30


@inlined
def _search(neighbours: IntArray, alive: int, root: int, tree: IntArray) -> int:
    """List the (position, parent) of a breadth-first tree, and return how many it reaches."""
    tree[0, 0], tree[0, 1] = root, root
    unseen, size, done = alive & ~(1 << root), 1, 0
    while unseen and done < size:
        new = neighbours[tree[done, 0]] & unseen
        unseen ^= new
        while new:
            tree[size, 0], tree[size, 1] = lowest_bit(new), tree[done, 0]
            new &= new - 1
            size += 1
        done += 1
    return size


@inlined
def _cost(tree: IntArray, size: int, support: int) -> int:
    """Count the CNOTs that fold ``support`` onto the root. An edge to a wire outside takes two."""
    cost = 0
    for k in range(size - 1, 0, -1):
        if (support >> tree[k, 0]) & 1:
            cost += 2 - ((support >> tree[k, 1]) & 1)
            support |= 1 << tree[k, 1]
    return cost


@inlined
def _cheapest(
    columns: IntArray, tree: IntArray, size: int, basis: IntArray
) -> tuple[int, int, int]:
    """Return the cost, X part and Z part of the best Q found by elimination along the tree."""
    best, best_x, best_z, rank = _NEVER, 0, 0, 0
    for k in range(size):
        j, last_x, last_z = tree[k, 0], 0, 0
        for letter in range(2):
            # Z at j anticommutes with the words that have an X part there, and X with the others.
            clash, x, z = columns[j, letter], letter << j, (1 - letter) << j
            for row in range(rank):
                if clash & basis[row, 0] & -basis[row, 0]:
                    clash, x, z = clash ^ basis[row, 0], x ^ basis[row, 1], z ^ basis[row, 2]
            if clash:
                basis[rank, 0], basis[rank, 1], basis[rank, 2] = clash, x, z
                rank += 1
                continue
            for both in range(2):
                qx, qz = x ^ (both * last_x), z ^ (both * last_z)
                if popcount(qx | qz) <= best:
                    cost = _cost(tree, k + 1, qx | qz)
                    if cost < best:
                        best, best_x, best_z = cost, qx, qz
            last_x, last_z = x, z
    return best, best_x, best_z


@inlined
def _apply(kind: int, a: int, b: int, columns: IntArray, gates: IntArray, count: int) -> int:
    """Put a gate in the circuit and through the words, and return the number of gates."""
    if kind == H:
        columns[a, 0], columns[a, 1] = columns[a, 1], columns[a, 0]
    elif kind == PHASE:
        columns[a, 1] ^= columns[a, 0]
    else:
        columns[b, 0] ^= columns[a, 0]
        columns[a, 1] ^= columns[b, 1]
    gates[count, 0], gates[count, 1], gates[count, 2] = kind, a, b
    return count + 1


@inlined
def _to_z(j: int, x: int, z: int, columns: IntArray, gates: IntArray, count: int) -> int:
    """Turn the letter with these X and Z parts at position j into Z."""
    if x and z:
        count = _apply(PHASE, j, j, columns, gates, count)
    return _apply(H, j, j, columns, gates, count) if x else count


@kernel
def fold(columns: IntArray, neighbours: IntArray) -> IntArray:
    """Return the circuit's gates as rows ``(kind, first, second)``, overwriting ``columns``."""
    n = len(columns)
    gates, count = np.empty((2 * n * (n + 2), 3), np.int64), 0
    tree, basis = np.empty((n, 2), np.int64), np.empty((n, 3), np.int64)
    alive = -1 if n == 64 else (1 << n) - 1
    while True:
        mixed = False
        for j in range(n):
            mixed |= columns[j, 0] != 0 and columns[j, 1] != 0 and columns[j, 0] != columns[j, 1]
        if not mixed:
            break
        size, best, root, x, z = popcount(alive), _NEVER, 0, 0, 0
        for j in range(n):
            rest = alive & ~(1 << j)
            if (
                best
                and rest != alive
                and _search(neighbours, rest, lowest_bit(rest), tree) + 1 == size
            ):
                _search(neighbours, alive, j, tree)
                cost, qx, qz = _cheapest(columns, tree, size, basis)
                if cost < best:
                    best, root, x, z = cost, j, qx, qz
        _search(neighbours, alive, root, tree)
        for j in range(n):
            count = _to_z(j, (x >> j) & 1, (z >> j) & 1, columns, gates, count)
        support = x | z
        for k in range(size - 1, 0, -1):
            child, parent = tree[k, 0], tree[k, 1]
            if (support >> child) & 1:
                if not (support >> parent) & 1:
                    count = _apply(CNOT, parent, child, columns, gates, count)
                count = _apply(CNOT, child, parent, columns, gates, count)
                support |= 1 << parent
        alive &= ~(1 << root)
    for j in range(n):
        count = _to_z(j, columns[j, 0], columns[j, 1], columns, gates, count)
    return gates[:count]
