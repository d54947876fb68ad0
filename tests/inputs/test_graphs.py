"""Graph states from graphs as each library holds them."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rustworkx as rx
import scipy.sparse
import torch

from pl_espovm import targets
from tests.inputs.lopsided import (
    PATH,
    fidelity,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rustworkx_path(held):
    graph = rx.PyGraph()
    graph.add_nodes_from(held)
    graph.add_edges_from_no_data([(0, 1), (0, 2)])
    return graph


ADJACENCY = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])


STAR = nx.star_graph(2)


@pytest.mark.parametrize(
    ("graph", "wires"),
    [
        (rustworkx_path([None] * 3), None),
        (rustworkx_path("abc"), None),
        (rustworkx_path("abc"), list("abc")),
        (rustworkx_path([7, 9, 8]), 3),
        (rustworkx_path([None] * 3).to_directed(), None),
        (rustworkx_path([None] * 3).edge_list(), None),
        (ADJACENCY, None),
        (torch.tensor(ADJACENCY), None),
        (scipy.sparse.csr_array(ADJACENCY), None),
        ({"q0": ["q1", "q2"]}, None),
        ({(0, 0): [(0, 1), (1, 0)]}, None),
        ({(0, 1): 0.5, (0, 2): 2.0}, None),
        (pd.DataFrame({"q0": [0, 0, 1], "q1": [1, 2, 0]}), None),
        (STAR.adj, None),
        (STAR.edges, None),
    ],
    ids=lambda value: type(value).__name__,
)
def test_graphs_as_libraries_hold_them(graph, wires):
    assert fidelity(PATH, targets.graph(graph, wires)) == pytest.approx(1)


def test_rustworkx_labels_that_disagree_with_the_indices_warn():
    with pytest.warns(UserWarning, match="not by their indices"):
        assert fidelity(PATH, targets.graph(rustworkx_path([2, 1, 0]))) == pytest.approx(0.25)


def test_a_graph_whose_nodes_were_read_as_text():
    graph = nx.parse_edgelist(["1 0", "0 2"])
    with pytest.warns(UserWarning, match=re.escape("wires=['0', '1', '2']")):
        assert fidelity(PATH, graph) == pytest.approx(0.25)
    assert fidelity(PATH, targets.graph(graph, wires=["0", "1", "2"])) == pytest.approx(1)


def test_a_data_frame_names_the_nodes_of_its_adjacency_matrix():
    frame = nx.to_pandas_adjacency(nx.Graph([(1, 0), (0, 2)]))
    for form in (frame, frame.rename(columns=str), frame[[0, 1, 2]]):
        assert fidelity(PATH, targets.graph(form)) == pytest.approx(1)
