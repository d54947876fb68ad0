"""Stand-in chips whose noise is not the library's model, and whose true states are known.

They share no code with the library's noise. :class:`.Chip` says how circuits reach them.
"""

from tests.chips.density_chip import DensityChip
from tests.chips.stim_chip import StimChip

__all__ = ["DensityChip", "StimChip"]
