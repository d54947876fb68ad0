"""What every way of stepping shares: a point, and rounds whose shots grow."""

from abc import ABC, abstractmethod

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._results.estimate import Estimate
from pl_espovm._workflows.training.rounds import Round


class Steps(ABC):
    """Moves a point towards the lowest loss, one round at a time."""

    point: FloatArray
    least: int
    """The fewest shots of a round."""
    rounds: int
    """How many more rounds it would like."""
    growth: float
    """How many times the shots of the round before each round gets."""
    excess = np.inf
    """How far the loss at the point is expected to lie above the lowest."""

    def next_shots(self, left: int, jobs: int) -> int:
        """Return the next round's part of the shots that are left, or 0 if there is none."""
        counts = range(min(self.rounds, jobs), 0, -1)
        shares = (int(left * (self.growth - 1) / (self.growth**count - 1)) for count in counts)
        return next((shots for shots in shares if shots >= self.least), 0)

    @abstractmethod
    def step(self, shots: int) -> Round:
        """Measure at the point, and move it."""

    def check(self, estimate: Estimate) -> None:  # noqa: B027
        """Warn if the final estimate shows that the steps rested on something untrue."""
