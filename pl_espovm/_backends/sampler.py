"""What is asked of a way to take snapshots."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from pl_espovm._schemes.design import Allocation
from pl_espovm._schemes.record import Record, Setup


class Sampler(Protocol):
    """Turns preparations into snapshots."""

    @property
    def shots_per_setting(self) -> int | None:
        """The default that suits its costs. ``None`` asks for about 200 circuits."""

    def check(self, setup: Setup, preparation: Any) -> None:
        """Refuse a job that cannot be run, before any shot is spent."""

    def collect(
        self,
        setup: Setup,
        allocation: Allocation,
        preparations: Sequence[Any],
        rng: np.random.Generator,
    ) -> Iterator[Record]:
        """Draw settings once, and yield each preparation's record of them."""
