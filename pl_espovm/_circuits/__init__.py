"""How a setting becomes gates, and the noise on those gates."""

from pl_espovm._circuits.all_to_all import AllToAll
from pl_espovm._circuits.gadget import Gadget
from pl_espovm._circuits.graph import GraphLayout, WirePairs
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.line import Line
from pl_espovm._circuits.noise import Wires

LAYOUTS: dict[str, type[Layout]] = {layout.kind: layout for layout in (AllToAll, Line, Gadget)}


def layout_on(wires: Wires, layout: str | WirePairs) -> Layout:
    """Return the layout with this name, or with these couplings, on the measured ``wires``."""
    return LAYOUTS[layout](wires) if isinstance(layout, str) else GraphLayout.on(wires, layout)
