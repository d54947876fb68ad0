"""The inverse of the measurement channel, and the tables of scores that it gives.

A setting with circuit V measures the 2ⁿ Pauli words Pₐ = V†ZᵃV at once, and outcome p gives Pₐ the
value (-1)^(a·p). Write the observable as O = Σ o(P)·P. Every estimator here scores a snapshot as

    Σ over a ≠ 0 of  o(Pₐ) · (-1)^(a·p) / (Pr[Pₐ is measured] · λ(a))

where λ is the damping by noise, or 1 without mitigation. For one block the sum is the paper's
c·⟨φ|O|φ⟩ less a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import FloatArray, IntArray


@dataclass(frozen=True)
class Table:
    """Scores outcomes of some settings, with the work that needs no outcome done beforehand.

    ``scores`` maps the outcomes to their scores. ``own_scores`` holds the mean score that a target
    itself would get in each setting, if that was asked for.
    """

    scores: Callable[[IntArray], FloatArray]
    own_scores: FloatArray | None = None


class Weights(Protocol):
    """What a quantity needs to know of a stratum: how rarely it measures each Pauli word."""

    @property
    def overlap_scale(self) -> float | None:
        """If every mask has the weight 2ⁿ·c, the factor c, which turns an overlap into a score."""

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        """Return 1/Pr[Pₐ is measured] for each mask."""


@dataclass(frozen=True, eq=False)
class Inverse:
    """The weights 1/(Pr·λ) of a stratum, and of a noisy channel if that is to be undone."""

    stratum: Weights
    channel: Channel | None = None

    @property
    def flat(self) -> bool:
        """Whether all masks have one chance, so that a setting reads few words of any target."""
        return self.stratum.overlap_scale is not None

    @property
    def uniform(self) -> bool:
        """Whether all masks have one weight, so that a score follows from one overlap."""
        return self.flat and self.channel is None

    @property
    def overlap_scale(self) -> float:
        """The factor that turns 2ⁿ|⟨φ|σ⟩|² - 1 into a score, or 0 if none does."""
        return self.stratum.overlap_scale or 0.0

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        """Return each mask's weight. Setting k owns those from ``starts[k]`` to ``starts[k+1]``."""
        weights = self.stratum.weights(settings, starts, masks)
        if self.channel is not None:
            weights *= self.channel.gains(settings, starts, masks)
        return weights

    def _all_rarities(self, settings: Settings) -> FloatArray:
        size = 2**settings.num_qubits
        if self.flat:
            return np.append(0.0, np.full(size - 1, size * self.overlap_scale))
        masks = np.tile(np.arange(size), len(settings))[:, None]
        starts = size * np.arange(len(settings) + 1)
        return self.stratum.weights(settings, starts, masks).reshape(-1, size)

    def all_weights(self, settings: Settings) -> FloatArray:
        """Return the weights of all masks, in a shape that broadcasts to ``(settings, 2ⁿ)``."""
        weights = self._all_rarities(settings)
        return weights if self.channel is None else weights * self.channel.all_gains(settings)

    def table_of_terms(
        self, settings: Settings, starts: IntArray, masks: IntArray, values: FloatArray
    ) -> Table:
        """Return the table for an observable whose only non-zero o(Pₐ) are ``values``."""
        masks = np.ascontiguousarray(masks)
        # A rarity may be near the largest float, so it meets its tiny value before its gain.
        weighted = values * self.stratum.weights(settings, starts, masks)
        own = weighted * (values * 2.0**settings.num_qubits)
        if self.channel is not None:
            weighted *= self.channel.gains(settings, starts, masks)
        owners = np.repeat(np.arange(len(settings)), np.diff(starts))
        return Table(
            lambda outcomes: pauli.parity_sums(starts, masks, weighted, settings.offsets, outcomes),
            np.bincount(owners, own, len(settings)).astype(np.float64),
        )

    def table_of_spectra(self, settings: Settings, values: FloatArray) -> Table:
        """Return the table for an observable with all o(Pₐ) given, shape ``(settings, 2ⁿ)``."""
        scores = walsh.transform(values * self.all_weights(settings))
        own = (values**2 * self._all_rarities(settings)).sum(axis=1) * values.shape[1]
        return table_of_outcomes(settings, scores, own)


def table_of_outcomes(settings: Settings, scores: FloatArray, own_scores: FloatArray) -> Table:
    """Return the table that looks scores up in an array of shape ``(settings, 2ⁿ)``."""
    owners = settings.owners
    return Table(lambda outcomes: scores[owners, outcomes[:, 0]], own_scores)
