"""Reading the ``layout`` option."""

from collections.abc import Iterable
from typing import Any

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.graph import WirePairs
from pl_espovm._core.errors import brief, check_choice
from pl_espovm._inputs.graphs import is_graph, read_graph


def read_layout(layout: Any) -> str | WirePairs:
    """Return the name of a layout, or the pairs of wires that a chip couples."""
    if isinstance(layout, str):
        check_choice("layout", layout, LAYOUTS)
        return layout
    if not is_graph(layout) and not isinstance(layout, Iterable):
        raise TypeError(
            f"layout is {brief(layout)}. Use one of {', '.join(map(repr, LAYOUTS))}, a list of "
            "pairs of wires, or a NetworkX graph."
        )
    if not (edges := read_graph(layout).edges):
        raise ValueError(f"layout is {brief(layout)}, which couples no wires. List their pairs.")
    return tuple(edges)
