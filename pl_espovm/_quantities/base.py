"""What every target and observable offers to the estimators."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._core.ensemble import Ensemble
from pl_espovm._core.packing import as_keys
from pl_espovm._core.snapshots import Settings
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._states.base import Density


class Spreads(NamedTuple):
    """Predicted standard deviations of one score. A sample with 0 is not needed at all."""

    random: float
    basis: float


@dataclass(frozen=True)
class Shortfall:
    """What the spread of the scores cannot show, because it comes from too rare an event.

    ``added`` is added to the estimate's variance, and ``floor`` is the least that it may be.
    """

    added: float = 0.0
    floor: float = 0.0
    warning: str | None = None


class Quantity(ABC):
    """A Hermitian operator O = D + R, where D is its diagonal, on an ordered register."""

    num_qubits: int
    is_real: bool
    """Whether the real ensemble can estimate it."""
    trace_mean: float
    """tr(O)/2ⁿ."""
    diagonal_range: tuple[float, float]
    """Bounds on the entries of D."""
    source: Any = None
    """The user's tensor that it was read from, if that requires grad. Only the bridge looks in."""
    prefers_one_block = True
    largest_step = np.inf
    """A bound on |⟨R⟩|, where a predicted spread may be far larger than that."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @property
    def trainable(self) -> bool:
        """Whether the user wants a gradient with respect to it."""
        return self.source is not None

    @abstractmethod
    def table(self, settings: Settings, inverse: Inverse, control: bool = False) -> Table:
        """Prepare to score outcomes of ``settings``, with own scores if ``control`` is set."""

    @abstractmethod
    def chunk_size(self, repeats: float, inverse: Inverse, control: bool = False) -> int:
        """Return how many settings of ``repeats`` shots to put in one table."""

    @abstractmethod
    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        """Return ⟨z|D|z⟩ for each outcome z, undoing readout errors if ``signs`` are given.

        ``signs`` are those of :meth:`Channel.unbiased_signs`.
        """

    @abstractmethod
    def expectation(self, density: Density) -> float:
        """Return tr(ρO)."""

    def cotangents(self, density: Density) -> list[Cotangent]:
        """Return the gradient of tr(ρO) with respect to the tensors that O was read from."""
        return []

    @abstractmethod
    def spreads(self, ensemble: Ensemble) -> Spreads:
        """Predict the spreads from O alone. They are infinite if the ensemble cannot see O."""

    def variance(self, ensemble: Ensemble, z_fraction: float, least_fidelity: float = 0.0) -> float:
        """Predict the variance of an estimate, times its number of shots."""
        random, basis = self.spreads(ensemble)
        return split_variance(random**2, basis**2, z_fraction)

    def shortfall(
        self, ensemble: Ensemble, num_settings: int, wires: Sequence[Hashable]
    ) -> Shortfall:
        """Say what ``num_settings`` random settings are too few to show."""
        return Shortfall()

    def own_mean(self, ensemble: Ensemble) -> float | None:
        """Return the mean of the own scores over all settings, if they are worth computing."""
        return None

    def check_inverse(self, inverse: Inverse) -> None:
        """Refuse, before any shot is spent, to be scored in a way that is past a limit."""
        return

    @property
    @abstractmethod
    def traceless_norm(self) -> float:
        """An upper bound on tr(O₀²), where O₀ is the traceless part of O."""


def split_variance(random: float, basis: float, z_fraction: float) -> float:
    """Combine the variances of the two samples, given the second's share of the shots."""
    shares = ((random, 1 - z_fraction), (basis, z_fraction))
    return sum(variance / share if share else np.inf for variance, share in shares if variance)


def corrected_diagonal(
    strings: IntArray, values: FloatArray, outcomes: IntArray, signs: FloatArray, projectors: bool
) -> FloatArray:
    """Undo readout errors in Σ values·(the projector on a string, or the Z word on its bits)."""
    pair = ((1 + signs) / 2, (1 - signs) / 2) if projectors else (np.ones_like(signs), signs)
    factors = np.ascontiguousarray(np.stack(pair, axis=1)[::-1])
    _, first, repeated = np.unique(as_keys(outcomes), return_index=True, return_inverse=True)
    strings = np.ascontiguousarray(strings)
    return pauli.product_sums(strings, values, outcomes[first], factors)[repeated]


def corrected_vector(diagonal: FloatArray, signs: FloatArray, adjoint: bool = False) -> FloatArray:
    """Undo readout errors in all 2ⁿ entries of a diagonal, or of a histogram if ``adjoint``."""
    for wire, sign in enumerate(signs):
        factor = np.stack([1 + sign, 1 - sign], axis=1) / 2
        diagonal = (factor.T if adjoint else factor) @ diagonal.reshape(2**wire, 2, -1)
    return diagonal.ravel()
