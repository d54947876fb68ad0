"""What a diagnosis measures for one target, and what it finds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.target import Target

Axis = tuple[int, int]
"""A qubit, and 0, 1 or 2 for its X, Y or Z."""

_CLEAR = 4
"""A fidelity must lie so many standard errors above 0 for a ratio to it to have an error bar."""
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Measured:
    """Values with their errors to first order. Independent errors run along one more axis."""

    values: FloatArray
    errors: FloatArray
    num_sampled: int = 0
    """The first so many errors are the shots' own. The rest are cautious, and may be too large."""

    def __getitem__(self, index: Any) -> "Measured":
        return self.like(self.values[index], self.errors[index])

    def like(self, values: Any, errors: Any) -> "Measured":
        """Return other values, whose errors have the same causes."""
        return Measured(np.asarray(values), errors, self.num_sampled)

    @property
    def stderr(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.errors, axis=-1))

    @property
    def is_clear_of_zero(self) -> bool:
        return bool(self.values > _CLEAR * self.stderr + _ROUNDING)

    def mapped(self, values: Any, slopes: Any) -> "Measured":
        """Return a function of the values, given what it comes to and its slopes."""
        return self.like(values, np.asarray(slopes) @ self.errors)

    def linear(self, weights: Any) -> "Measured":
        return self.mapped(np.asarray(weights) @ self.values, weights)

    def times_exp(self, other: "Measured") -> "Measured":
        """Return this single value times the exponential of another."""
        factor = np.exp(other.values)
        return self.like(self.values * factor, factor * (self.errors + self.values * other.errors))

    def unbiased(self, origin: "Measured", bias: Callable[[FloatArray], Any]) -> "Measured":
        """Take off what noise adds to a curved function, as it adds to the square of a turn.

        ``bias`` gives that from errors of the function's ``origin``. What its cautious errors would
        add goes into the error bar instead.
        """
        sampled, cautious = np.hsplit(origin.errors, [self.num_sampled])
        errors = self.errors.copy()
        errors[..., -1:] += np.abs(bias(cautious))[..., None]
        return self.like(self.values - bias(sampled), errors)

    def unknown(self, *shape: int) -> "Measured":
        """Return values of which the data says nothing."""
        return self.like(np.full(shape, np.nan), np.zeros((*shape, self.errors.shape[-1])))


class Findings(NamedTuple):
    """The errors that a survey has found."""

    turns: Measured
    """The angle about each axis of each qubit, in a row of 3n."""
    incoherent: Measured
    """The chance of an error at each of the survey's ``places``."""
    recoverable: Measured
    ghz: Measured | None = None
    """A GHZ state's population, coherence and phase."""


class Survey(ABC):
    """The measurements that show the errors on the wires of one target."""

    target: Target
    words: PauliSum | None = None
    """Those whose means it needs. Their coefficients say how many shots they deserve."""
    alike: Sequence[Sequence[Axis]]
    """Sets of axes on several qubits whose errors act alike. The first takes the turn of all."""
    num_faint: int = 0
    """How many other combinations of turns hardly move the target, and are left out."""

    @property
    def places(self) -> list[tuple[int, ...]]:
        """Where an incoherent error may be: on one qubit, or on any of some that act alike."""
        shared = (tuple(dict.fromkeys(qubit for qubit, _ in axes)) for axes in self.alike)
        return [*((qubit,) for qubit in range(self.target.num_qubits)), *dict.fromkeys(shared)]

    @abstractmethod
    def targets(self) -> Iterator[Target]:
        """Yield the states whose fidelities it needs, with the target itself first."""

    @abstractmethod
    def solve(self, data: Measured) -> Findings:
        """Return the errors, from the fidelities to :meth:`targets` and then the words' means."""
