"""Which wires are measured, and which two-qubit gates may join them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pl_espovm._circuits.channel import ModelledChannel
from pl_espovm._circuits.fold import TreeFold
from pl_espovm._circuits.network import LocalNetwork, Network
from pl_espovm._circuits.noise import Rates, Wires
from pl_espovm._circuits.routes import Pairs, spanning_tree
from pl_espovm._core.errors import MAX_WIRES, LimitError, brief
from pl_espovm._core.saved import Saved, require
from pl_espovm._kernels.bits import ComplexArray


@dataclass(frozen=True, eq=False)
class Layout(Saved, ABC):
    """The measured wires on their chip. It gives the network that reads each family of settings."""

    wires: Wires
    twirled: bool = field(default=False, compare=False, kw_only=True)
    """Whether each circuit has random Paulis around its two-qubit gates and before its readings."""

    def __post_init__(self) -> None:
        n = len(self.wires)
        fits = 0 < len(set(self.wires)) == n <= MAX_WIRES
        require(fits, f"it declares {n:,} wires, or one of them twice")

    def items(self) -> Iterator[tuple[str, Any]]:
        return (item for item in super().items() if self.twirled or item[0] != "twirled")

    def channel(
        self, network: Network, rates: Rates, frame: ComplexArray | None = None
    ) -> ModelledChannel:
        """Return what noise at these rates does to one of its networks, after ``frame``."""
        if self.twirled:
            rates = replace(rates, readout=rates.readout.mean(axis=1, keepdims=True).repeat(2, 1))
        return ModelledChannel.of(network, rates, self.wires, frame)

    @property
    def num_qubits(self) -> int:
        return len(self.wires)

    @property
    def couplings(self) -> Pairs | None:
        """The pairs of wires, by index, that a gate may join directly, or ``None`` for all."""
        return tuple((wire, wire + 1) for wire in range(self.num_qubits - 1))

    def local(self) -> Network:
        """Return the network for settings with no edge."""
        return built(LocalNetwork, self.num_qubits)

    def fold(self) -> Network:
        """Return the network for stars."""
        tree = spanning_tree(self.num_qubits, self.couplings or ())
        if tree is None:
            raise LimitError(
                f"the layout does not connect the wires {brief(list(self.wires))} with each other. "
                "Measure the wires between them too."
            )
        return built(TreeFold, self.num_qubits, tree)

    def check_blocks(self, block_size: int) -> None:
        """Refuse blocks that :meth:`phases` has no gates for, without building it."""
        return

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
