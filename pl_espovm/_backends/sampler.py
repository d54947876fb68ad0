"""What is asked of a way to take snapshots."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pl_espovm._backends.jobs import Limits
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size


class Order(NamedTuple):
    """One set of settings to be drawn, and the tapes that are all to be measured in them."""

    scheme: Scheme
    sizes: Sequence[Size]
    preparations: Sequence[Any]
    rng: np.random.Generator
    purpose: Any = None
    """What a checkpoint knows it by, if a restart may lack the lessons behind its scheme and sizes.

    The records then have the scheme that the run began with.
    """


class Sampler(Protocol):
    """Turns preparations into snapshots."""

    @property
    def is_fast_path(self) -> bool:
        """Whether a new setting costs no more than a new shot."""

    @property
    def limits(self) -> Limits | None:
        """The limits of a device whose circuits must have equal shots."""

    def check(self, scheme: Scheme, preparation: Any) -> None:
        """Refuse a job that cannot be run, before any shot is spent."""

    def resumes(self, orders: Sequence[Order]) -> bool:
        """Say whether :meth:`collect` would take up a run that was begun before."""

    def collect(self, orders: Sequence[Order]) -> list[Iterator[Record]]:
        """Return, for each order, the record of each of its preparations."""
