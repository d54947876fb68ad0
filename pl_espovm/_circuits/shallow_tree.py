"""Finding a tree of good qubits along which an entangled state spreads in few layers of gates.

    price of a qubit = its cost + its gate's cost + (its layer) × the typical cost of both

In each layer a qubit of the tree may bring in one neighbour. From every root, the cheapest qubit is
added until there are enough, and the cheapest of those trees wins.
"""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from statistics import median
from typing import NamedTuple

_LEAST_LAYER_COST = 1e-3
"""Layers count on a chip that reports no errors, too."""


class Tree(NamedTuple):
    """Physical ``qubits``, the root first, and ``edges`` between their places in that list."""

    qubits: list[int]
    edges: list[tuple[int, int]]
    """Each leads from a parent to a child, in an order in which their gates can run."""


def shallow_tree(
    costs: Mapping[int, float], pairs: Mapping[tuple[int, int], float], size: int
) -> Tree:
    """Return a tree of ``size`` qubits, or the largest that ``pairs`` connect."""
    offers: dict[int, list[tuple[float, int]]] = defaultdict(list)
    for (a, b), gate in pairs.items():
        offers[a].append((gate + costs[b], b))
        offers[b].append((gate + costs[a], a))
    offers = {qubit: sorted(offers[qubit]) for qubit in costs}
    every = [cost for own in offers.values() for cost, _ in own]
    per_layer = max(median(every or [0.0]), _LEAST_LAYER_COST)

    def grown(root: int) -> tuple[int, float, Tree]:
        place, edges, total = {root: 0}, [], costs[root]
        queue: list[tuple[float, int, int, int]] = []

        def offer(parent: int, layer: int) -> None:
            if free := next((each for each in offers[parent] if each[1] not in place), None):
                heapq.heappush(queue, (free[0] + layer * per_layer, layer, parent, free[1]))

        offer(root, 1)
        while queue and len(place) < size:
            price, layer, parent, child = heapq.heappop(queue)
            if child not in place:
                place[child], total, layer = len(place), total + price, layer + 1
                edges.append((place[parent], place[child]))
                offer(child, layer)
            offer(parent, layer)
        return -len(place), total, Tree(list(place), edges)

    return min(map(grown, costs))[-1] if costs else Tree([], [])
