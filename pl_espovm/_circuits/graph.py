"""The layout of a chip with any couplings."""

from dataclasses import dataclass

from pl_espovm._circuits.layout import Layout, built
from pl_espovm._circuits.line import LineNetwork
from pl_espovm._circuits.network import Network
from pl_espovm._circuits.noise import Wires
from pl_espovm._circuits.routes import Pairs, path_through
from pl_espovm._core.errors import LimitError, brief, is_integer
from pl_espovm._core.saved import require

WirePairs = tuple[Wires, ...]
"""Couplings by the labels of their wires."""


@dataclass(frozen=True, eq=False)
class GraphLayout(Layout):
    """Gates join only the pairs in ``edges``. Stars take a tree, and other settings a path."""

    kind = "graph"

    edges: Pairs

    def __post_init__(self) -> None:
        super().__post_init__()
        fits = all(is_integer(a + b) and 0 <= a < b < self.num_qubits for a, b in self.edges)
        require(fits, "its couplings are not between its wires")

    @classmethod
    def on(cls, wires: Wires, pairs: WirePairs) -> "GraphLayout":
        """Keep the couplings of a chip that join two of the measured ``wires``."""
        known = {wire for pair in pairs for wire in pair}
        if missing := [wire for wire in wires if wire not in known]:
            raise ValueError(
                f"the wires {brief(missing)} are measured, but are not in the layout. "
                "Write the layout with the labels of the device's wires."
            )
        index = {wire: k for k, wire in enumerate(wires)}
        ends = [(index[a], index[b]) for a, b in pairs if a in index and b in index]
        return cls(wires, tuple(sorted({(min(pair), max(pair)) for pair in ends})))

    @property
    def couplings(self) -> Pairs:
        return self.edges

    def _paths(self, block_size: int) -> tuple[tuple[int, ...], ...]:
        wires, paths = range(self.num_qubits), []
        for block in (wires[start : start + block_size] for start in wires[::block_size]):
            if (path := path_through(block, self.edges)) is None:
                labels = brief([self.wires[k] for k in block])
                raise LimitError(
                    f"a search finds no path through the wires {labels} in the layout, and "
                    "equatorial settings need one. Measure a path. For ensemble='tailored' it is "
                    "enough that the measured wires are connected."
                )
            paths.append(path)
        return tuple(paths)

    def check_blocks(self, block_size: int) -> None:
        self._paths(block_size)

    def phases(self, block_size: int) -> Network:
        return built(LineNetwork, self.num_qubits, block_size, self._paths(block_size))
