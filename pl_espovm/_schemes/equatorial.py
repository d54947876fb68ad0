"""The paper's scheme: random equatorial settings, and copies in the computational basis."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pl_espovm._core.errors import brief
from pl_espovm._core.saved import require
from pl_espovm._kernels.bits import ByteArray, FloatArray
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.ensemble import Ensemble, EnsembleScheme
from pl_espovm._schemes.scheme import Goal, Scheme

_OPEN_Z_FRACTION = 0.1
"""The share of a shadow whose questions are not known. A fidelity's variance is at most 1/4 per
computational-basis copy and about 2 per equatorial one, and this makes the worst cases alike."""
_Z_PROBABILITIES = np.linspace(0, 1, 21).tolist()


class Equatorial(Ensemble):
    """The paper's settings on all wires at once. They measure every word with an X or a Y."""

    kind = "equatorial settings"
    has_h = False

    def __post_init__(self) -> None:
        require(self.one_block, f"its block size is {brief(self.block_size)}")

    @cached_property
    def chances(self) -> FloatArray:
        return np.array([[(1 + self.real) * 2.0**-self.num_qubits, 0.0]])

    def _draw_h(self, rng: np.random.Generator, count: int) -> ByteArray:
        return np.zeros((count, self.num_qubits), np.uint8)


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


class EquatorialScheme(EnsembleScheme):
    """Equatorial settings, in one block or several. They are real where all that is asked is."""

    real: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.ensemble.real == self.real, "its settings are not of its ensemble")

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        for size in cls.block_sizes(goal):
            yield from cls._variant(goal, size).on_blocks(goal, size)

    @classmethod
    def _variant(cls, goal: Goal, size: int) -> type["EquatorialScheme"]:
        """Return the real or the complex scheme: the user's, or else the real one if it serves."""
        if cls is not EquatorialScheme:
            return cls
        n = goal.layout.num_qubits
        probe = Equatorial(n, n, True) if size == n else Blocks(n, size, True, 0.5)
        real = all(q.is_real and np.isfinite(probe.score(q, None).spread) for q in goal.quantities)
        return RealScheme if real and not (goal.open_ended or goal.tangents) else ComplexScheme

    @classmethod
    def on_blocks(cls, goal: Goal, size: int) -> Iterator[Scheme]:
        """Yield the schemes on blocks of one size, with each share of Z that is worth comparing."""
        n, share = goal.layout.num_qubits, goal.z_fraction
        if size < n:
            open_share = [1 / (2**size + 1)] if goal.open_ended else _Z_PROBABILITIES
            for probability in open_share if share is None else [share]:
                yield cls(goal.layout, (Blocks(n, size, cls.real, probability),))
            return
        scheme = cls(goal.layout, (Equatorial(n, n, cls.real), Computational(n)), (0.5, 0.5))
        if share is not None:
            yield replace(scheme, shares=(1 - share, share), fixed_shares=True)
        elif not goal.open_ended:
            yield scheme.balanced(goal)
        else:
            random, basis = scheme.balanced(goal).shares
            share = min(max(basis if random else 0.0, _OPEN_Z_FRACTION), 0.5)
            yield replace(scheme, shares=(1 - share, share))


class ComplexScheme(EquatorialScheme):
    """``ensemble="complex"``."""

    kind = "complex"
    real = False
    round_variance = 14 + 1  # The paper's bounds, for the equatorial copy and the other.


class RealScheme(EquatorialScheme):
    """``ensemble="real"``."""

    kind = "real"
    real = True
    round_variance = 13 + 1
