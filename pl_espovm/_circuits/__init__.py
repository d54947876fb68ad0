"""How a setting becomes gates, and the noise on those gates."""

from pl_espovm._circuits.all_to_all import AllToAll
from pl_espovm._circuits.gadget import Gadget
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.line import Line

LAYOUTS: dict[str, type[Layout]] = {layout.kind: layout for layout in (AllToAll, Line, Gadget)}
