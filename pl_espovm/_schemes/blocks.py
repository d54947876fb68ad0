"""Equatorial settings on several blocks of wires, for sums of Pauli words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_espovm._core.errors import brief
from pl_espovm._core.saved import require
from pl_espovm._kernels.bits import ByteArray, FloatArray
from pl_espovm._schemes.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class Blocks(Ensemble):
    """Each block is in the computational basis with chance ``z_probability``, else equatorial."""

    kind = "blocks"

    z_probability: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        fits = 0 <= self.z_probability <= 1 and not self.one_block
        require(fits, f"its z_probability is {brief(self.z_probability)}")

    @cached_property
    def chances(self) -> FloatArray:
        equatorial = (1 - self.z_probability) * (1 + self.real) / self.dimensions
        return np.stack([equatorial, np.full_like(equatorial, self.z_probability)], axis=1)

    def _draw_h(self, rng: np.random.Generator, count: int) -> ByteArray:
        blocks = rng.random((count, len(self.chances))) < self.z_probability
        return blocks[:, self.block_of].astype(np.uint8)

    def _nearest_h(self, h: ByteArray) -> ByteArray:
        return h[:, self.block_of * self.block_size]
