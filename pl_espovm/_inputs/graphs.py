"""Reading a graph, and its graph state."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.labels import plain_label
from pl_espovm._core.packing import pack
from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._inputs.generators import stabilizer_target
from pl_espovm._inputs.wires import read_register
from pl_espovm._quantities.target import Target
from pl_espovm._states.stabilizer_group import Generators


class NodesAndEdges(NamedTuple):
    """A user's graph, with its nodes in the order in which they came."""

    nodes: list[Hashable]
    edges: list[tuple[Hashable, Hashable]]


def is_graph(value: Any) -> bool:
    """Say whether ``value`` is a graph of NetworkX or rustworkx."""
    return hasattr(value, "nodes") and hasattr(value, "edges")


def _is_rustworkx(value: Any) -> bool:
    return is_graph(value) and hasattr(value, "node_indices")


def read_graph(graph: Any, wires: Sequence[Hashable] | None = None) -> NodesAndEdges:
    """Read pairs of nodes, a library's graph, a dict of neighbours or an adjacency matrix.

    ``wires`` settles whether a rustworkx node is known by its index or by the label that it holds.
    """
    nodes: Iterable[Any] = ()
    pairs: Iterable[Any]
    if _is_rustworkx(graph):
        names = _rustworkx_names(graph, wires)
        nodes, pairs = names.values(), [(names[a], names[b]) for a, b in graph.edge_list()]
    elif is_graph(graph):
        nodes, pairs = graph.nodes, graph.edges()
    elif isinstance(graph, Mapping) and _lists_neighbours(graph):
        nodes, pairs = graph, [(node, other) for node in graph for other in graph[node]]
    elif _is_adjacency_matrix(graph):
        nodes, pairs = _read_adjacency(graph)
    elif hasattr(graph, "columns"):  # A data frame would iterate over the names of its columns.
        pairs = graph.to_numpy()
    elif isinstance(graph, Iterable):
        pairs = graph
    else:
        raise TypeError(
            f"the edges are {brief(graph)}. Pass pairs of nodes, or a NetworkX or rustworkx graph."
        )
    edges = [_edge(pair) for pair in pairs]
    distinct = dict.fromkeys(itertools.chain(map(plain_label, nodes), *edges))
    return NodesAndEdges(list(distinct), edges)


def _edge(pair: Any) -> tuple[Hashable, Hashable]:
    ends = tuple(map(plain_label, pair)) if isinstance(plain_label(pair), Iterable) else ()
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(f"the edge {brief(pair)} does not join two different nodes. Remove it.")
    return ends[0], ends[1]


def _rustworkx_names(graph: Any, wires: Sequence[Hashable] | None) -> dict[int, Hashable]:
    """Name the nodes by what they hold if those are labels, as PennyLane does, else by index."""
    indices, held = list(graph.node_indices()), [plain_label(node) for node in graph.nodes()]
    are_labels = all(isinstance(label, int | str | tuple) for label in held)
    distinct = are_labels and len(set(held)) == len(held)
    if not distinct or (wires is not None and not set(held) <= set(wires)):
        return dict(zip(indices, indices, strict=True))
    if wires is None and errors.default_order(held) != held:
        errors.warn(
            f"the graph's nodes hold the labels {brief(held)}, and are sorted by those, not by "
            "their indices. Pass the labels as wires= to choose the order.",
            UserWarning,
        )
    return dict(zip(indices, held, strict=True))


def _lists_neighbours(mapping: Mapping[Any, Any]) -> bool:
    """Tell a dict from node to neighbours from one that gives edges their weights or attributes."""
    return all(
        all(other in mapping for other in value) and (bool(value) or not isinstance(key, tuple))
        if isinstance(value, Mapping)
        else isinstance(value, Iterable) and not isinstance(value, str)
        for key, value in mapping.items()
    )


def _is_adjacency_matrix(graph: Any) -> bool:
    shape = tuple(getattr(graph, "shape", ()))
    # Two rows of two are two edges. The matrix of two joined nodes says the same when read so.
    return len(shape) == 2 and shape[0] == shape[1] and (shape[0] != 2 or sparse.issparse(graph))


def _read_adjacency(matrix: Any) -> tuple[list[Any], list[Any]]:
    """Read an adjacency matrix. A data frame names the nodes, if its rows and columns agree."""
    errors.check_wire_count("the graph", matrix.shape[0])
    rows = columns = list(range(matrix.shape[0]))
    if hasattr(matrix, "columns"):
        # Read from a file, the headings are text even where the index is not.
        by_text = {str(label): label for label in matrix.index}
        if len(by_text) == len(rows) and set(map(str, matrix.columns)) == set(by_text):
            rows, columns = list(matrix.index), [by_text[str(label)] for label in matrix.columns]
    entries = to_numpy(matrix)
    if not np.isin(entries, (0, 1)).all():
        raise ValueError("the adjacency matrix has entries other than 0 and 1. Drop its weights.")
    return rows, [(rows[a], columns[b]) for a, b in np.argwhere(entries).tolist()]


def graph_target(edges: Any, wires: Any = None) -> Target:
    """Return the state of a graph, with its nodes in the order of ``wires``."""
    labels = None if wires is None else read_register(wires)
    if labels is None and is_graph(edges):
        errors.check_wire_count("the target", len(edges))
    graph = read_graph(edges, labels)
    if labels is None and not graph.nodes:
        raise ValueError("the graph has no nodes. Give it an edge, or name its nodes in wires.")
    labels = labels or read_register(errors.default_order(graph.nodes))
    n, index = len(labels), {node: k for k, node in enumerate(labels)}
    if missing := [node for node in graph.nodes if node not in index]:
        raise ValueError(f"the nodes {brief(missing)} are not in wires. List every node there.")
    adjacency = np.zeros((n, n), np.uint8)
    for a, b in graph.edges:
        adjacency[index[a], index[b]] = adjacency[index[b], index[a]] = 1
    group = Generators(n, pack(np.eye(n, dtype=np.uint8)), pack(adjacency), np.zeros(n, np.int64))
    return stabilizer_target(group, labels, "graph")
