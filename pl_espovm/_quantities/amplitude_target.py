"""A target whose amplitudes can be looked up in any frame, as stars need."""

from abc import abstractmethod
from typing import NamedTuple

from pl_espovm._circuits.channel import Misreadings
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels.bits import ComplexArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.target import Target


class Flatness(NamedTuple):
    """How v = 2ⁿ|σₓ|² is spread when x is drawn from the target. All are 1 for a flat one."""

    kappa: float
    """The mean of v."""
    square: float
    """The mean of v²."""
    largest: float
    """A bound on v."""


class Amplitudes(Target):
    """A target that stars can score."""

    def amplitudes(self) -> "Amplitudes":
        return self

    @property
    def flatness(self) -> Flatness:
        size = 1 / self.trace_mean
        return Flatness(
            self.moments[0] * size, self.moments[1] * size**2, self.diagonal_range[1] * size
        )

    @abstractmethod
    def in_frame(self, frame: ComplexArray) -> "Amplitudes":
        """Return the target with one unitary applied to each wire."""

    @abstractmethod
    def flat_frames(self, clifford_only: bool) -> list[ComplexArray]:
        """Return the frames that make it flattest: one that keeps it real, and one of any kind."""

    def check_misreadings(self, settings: Settings, readout: Misreadings) -> None:
        """Refuse readout errors that would take too long to undo in stars like these."""

    @abstractmethod
    def star_table(self, settings: Settings, readout: Misreadings | None, control: bool) -> Table:
        """Prepare to score stars as ±2ⁿ·Re((-i)ˢ·conj(σ(x))·σ(x⊕a)), with ``readout`` undone.

        Own scores average to 1 - ``moments[0]`` over all stars, once those are scaled by their
        number over 2ⁿ. The settings' frames are left aside. See :mod:`pl_espovm._kernels.stars`
        for the rest.
        """

    @abstractmethod
    def star_nanoseconds(self, repeats: float, mitigated: bool, control: bool) -> float:
        """Estimate the time to score one star of ``repeats`` shots."""
