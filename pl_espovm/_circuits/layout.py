"""Which wires are measured, and which two-qubit gates may join them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from pl_espovm._circuits.network import Network
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import MAX_WIRES
from pl_espovm._core.saved import Saved, require


@dataclass(frozen=True, eq=False)
class Layout(Saved, ABC):
    """The measured wires on their chip. It gives the network that reads each family of settings."""

    wires: Wires

    def __post_init__(self) -> None:
        n = len(self.wires)
        fits = 0 < len(set(self.wires)) == n <= MAX_WIRES
        require(fits, f"it declares {n:,} wires, or one of them twice")

    @property
    def num_qubits(self) -> int:
        return len(self.wires)

    @abstractmethod
    def phases(self, block_size: int) -> Network:
        """Return the network for any setting on blocks of ``block_size`` wires."""

    def ancillas(self, block_size: int) -> int:
        """Count the spare wires that :meth:`phases` needs, without building it."""
        return 0


@functools.lru_cache(maxsize=32)
def built(network: Callable[..., Network], *arguments: Hashable) -> Network:
    """Return ``network(*arguments)``. A table takes long to build, so recent ones are kept."""
    return network(*arguments)
