"""Scoring a weighted sum of quantities part by part."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.inverse import Table
from pl_espovm._schemes.score import Score, Shortfall

if TYPE_CHECKING:
    from pl_espovm._schemes.scheme import Stratum


class CombinedScore(Score):
    """The parts share snapshots, so bounds on their spreads add linearly."""

    quantity: Combination

    def __init__(self, stratum: "Stratum", quantity: Combination, channel: Channel | None) -> None:
        super().__init__(stratum, quantity.without_constant, channel)
        self._parts = [stratum.score(part, channel) for part in self.quantity.parts]
        self.slow = any(part.slow for part in self._parts)
        self.probe_settings = min(part.probe_settings for part in self._parts)

    def check(self) -> None:
        for part in self._parts:
            part.check()

    def chunk_size(self, repeats: float, control: bool) -> int:
        return min(part.chunk_size(repeats, False) for part in self._parts)

    def table(self, settings: Settings, control: bool = False) -> Table:
        tables, weights = [part.table(settings) for part in self._parts], self.quantity.weights
        return Table(lambda outcomes: weights @ [table.scores(outcomes) for table in tables])

    @cached_property
    def spread(self) -> float:
        return float(self.quantity.sizes @ [part.spread for part in self._parts])

    @cached_property
    def gain(self) -> float:
        return max(part.gain for part in self._parts)

    @property
    def step(self) -> float:
        steps = float(self.quantity.sizes @ [part.step for part in self._parts])
        return max(super().step, min(steps, 2 * self.quantity.largest_step))

    @property
    def mean_range(self) -> tuple[float, float] | None:
        ranges = [part.mean_range for part in self._parts]
        if None in ranges:
            return None
        ends = self.quantity.weights[:, None] * np.array(ranges)
        return float(ends.min(axis=1).sum()), float(ends.max(axis=1).sum())

    @property
    def least(self) -> float:
        weights = self.quantity.weights
        return float(weights @ [p.least for p in self._parts]) if (weights > 0).all() else -np.inf

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        each = [part.shortfall(num_settings, wires) for part in self._parts]
        added, floor = (self.quantity.sizes @ np.sqrt([(s.added, s.floor) for s in each])) ** 2
        return Shortfall(added, floor, next((part.warning for part in each if part.warning), None))

    def density_chunk_size(self, words: int | None) -> int:
        return self._parts[0].density_chunk_size(words)

    def apply(
        self, vector: ComplexArray, snapshots: Snapshots, weights: FloatArray
    ) -> ComplexArray:
        return self._parts[0].apply(vector, snapshots, weights)
