"""How a setting becomes gates, and the noise on those gates."""

import functools

from pl_espovm._circuits.all_to_all import AllToAll
from pl_espovm._circuits.gadget import Gadget
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.line import Line

LAYOUTS: dict[str, type[Layout]] = {"all-to-all": AllToAll, "line": Line, "gadget": Gadget}


@functools.lru_cache(maxsize=16)
def build_layout(name: str, num_qubits: int, block_size: int) -> Layout:
    """Return the named layout for a register that is cut into blocks."""
    return LAYOUTS[name](num_qubits, block_size)
