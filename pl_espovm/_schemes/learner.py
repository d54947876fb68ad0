"""What a scheme may learn from the shots that it has taken, for those that it will take."""

from collections.abc import Callable, Sequence
from typing import Protocol

from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size


class Learner(Protocol):
    """Tunes a scheme to a state from earlier shots. It is immutable: learning gives a new one.

    It sets shares and weights before their shots are taken, so stale knowledge causes no bias.
    """

    @property
    def blind(self) -> Scheme:
        """The scheme as it was offered, before anything was learnt."""

    def pilot_shots(self, shots: int) -> int:
        """Return how many of a call's shots to spend on learning first, which may be none."""

    def after(self, record: Record, same_call: bool) -> "Learner":
        """Add a record. Unless it is from the ``same_call`` as the last, older ones fade."""

    def scheme(
        self, quantities: Sequence[Quantity], sizes: Callable[[Scheme], Sequence[Size]]
    ) -> Scheme:
        """Return the same strata with the best shares and weights. ``sizes`` rounds shares."""
