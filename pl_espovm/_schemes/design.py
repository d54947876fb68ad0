"""Choosing the ensemble and sharing out the shots, from the questions alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pl_espovm._core import errors
from pl_espovm._core.ensemble import KINDS, Ensemble
from pl_espovm._core.packing import num_words
from pl_espovm._core.snapshots import even_offsets, setting_words
from pl_espovm._quantities.base import Quantity
from pl_espovm._schemes.record import Draw, Setup

OPEN_Z_FRACTION = 0.1
"""The share of a shadow whose questions are not known. A fidelity's variance is at most 1/4 per
computational-basis copy and about 2 per equatorial one, and this makes the worst cases alike."""

_CIRCUITS = 200
_LEAST_SHOTS = 20
_LARGEST_AUTO_BLOCK = 8
_Z_PROBABILITIES = np.linspace(0, 1, 21).tolist()


@dataclass(frozen=True)
class Scheme:
    """An ensemble, and the share of computational-basis copies if it is stratified."""

    ensemble: Ensemble
    z_fraction: float = 0.0
    fixed_share: bool = False

    def variance(self, quantity: Quantity, least_fidelity: float = 0.0) -> float:
        return quantity.variance(self.ensemble, self.z_fraction, least_fidelity)


@dataclass(frozen=True)
class Preferences:
    """The options that shape the ensemble. What is ``"auto"`` is chosen by predicted variance."""

    ensemble: str = "auto"
    block_size: int | str = "auto"
    z_fraction: float | str = "auto"

    def __post_init__(self) -> None:
        errors.check_choice("ensemble", self.ensemble, ("auto", *KINDS))
        size: Any = self.block_size
        if not (size >= 1 if errors.is_integer(size) else isinstance(size, str) and size == "auto"):
            raise ValueError(f"block_size is {size!r}. Use 'auto' or an integer of at least 1.")
        share: Any = self.z_fraction
        if not (0 <= share < 1 if errors.is_real(share) else str(share) == "auto"):
            raise ValueError(f"z_fraction is {share!r}. Use 'auto' or a share from 0 to below 1.")
        if self.ensemble == "clifford" and share != "auto":
            raise ValueError(
                f"z_fraction is {share!r}, but ensemble='clifford' takes no computational-basis "
                "copies. Leave z_fraction out."
            )

    def choose(self, num_qubits: int, quantities: Sequence[Quantity], open_ended: bool) -> Scheme:
        """Return the best scheme for ``quantities``, and for later questions if ``open_ended``."""
        if self.ensemble == "real" and not all(quantity.is_real for quantity in quantities):
            raise ValueError(
                "ensemble='real' cannot estimate a target or an observable that is complex, or "
                "whose phases are being trained. Use ensemble='complex' or 'auto'."
            )
        # Each question counts by its size, so that a change of units changes nothing.
        sizes = [quantity.traceless_norm or 1.0 for quantity in quantities]

        def cost(scheme: Scheme) -> float:
            return sum(scheme.variance(q) / size for q, size in zip(quantities, sizes, strict=True))

        schemes = [
            self._share(ensemble, quantities, sizes, open_ended)
            for ensemble in self._ensembles(num_qubits, quantities, open_ended)
        ]
        best = schemes[0] if len(schemes) == 1 else min(schemes, key=cost)
        if not all(np.isfinite(quantity.spreads(best.ensemble).random) for quantity in quantities):
            raise ValueError(
                f"with {self}, part of what is asked would never be measured: real blocks miss an "
                "odd number of Y, and z_fraction=0 misses Z. Leave these options at 'auto'."
            )
        return best

    def _ensembles(
        self, n: int, quantities: Sequence[Quantity], open_ended: bool
    ) -> Iterator[Ensemble]:
        if not isinstance(self.block_size, str):
            sizes = [min(int(self.block_size), n)]
        elif open_ended or any(quantity.prefers_one_block for quantity in quantities):
            sizes = [n]
        else:
            sizes = [n, *range(1, min(n, _LARGEST_AUTO_BLOCK + 1))]
        for size in sizes:
            kind = self.ensemble
            if kind == "auto":
                probe = Ensemble("real", n, size, 0.5 * (size < n))
                real = all(q.is_real and np.isfinite(q.spreads(probe).random) for q in quantities)
                kind = "real" if real and not open_ended else "complex"
            if size == n or kind == "clifford":
                probabilities = [0.0]
            elif not isinstance(self.z_fraction, str):
                probabilities = [float(self.z_fraction)]
            elif open_ended:
                probabilities = [1 / (2**size + 1)]
            else:
                probabilities = _Z_PROBABILITIES
            yield from (Ensemble(kind, n, size, probability) for probability in probabilities)

    def _share(
        self,
        ensemble: Ensemble,
        quantities: Sequence[Quantity],
        sizes: Sequence[float],
        open_ended: bool,
    ) -> Scheme:
        """Give each sample a share in proportion to its standard deviation."""
        if not ensemble.stratified:
            return Scheme(ensemble)
        if not isinstance(self.z_fraction, str):
            return Scheme(ensemble, float(self.z_fraction), fixed_share=True)
        spreads = np.array([quantity.spreads(ensemble) for quantity in quantities]).reshape(-1, 2)
        random, basis = np.sqrt((spreads**2 / np.array(sizes)[:, None]).sum(axis=0)).tolist()
        share = basis / (random + basis) if random else float(not open_ended)
        if random and basis:  # Rounding must not starve a sample that is needed.
            share = min(max(share, 1e-9), 1 - 1e-9)
        return Scheme(ensemble, min(max(share, OPEN_Z_FRACTION), 0.5) if open_ended else share)


@dataclass(frozen=True)
class Allocation:
    """How many shots go to random settings, how many to each, and how many to the basis."""

    random_shots: int
    shots_each: int
    basis_shots: int

    @property
    def num_settings(self) -> int:
        return -(-self.random_shots // self.shots_each)

    @classmethod
    def of(cls, scheme: Scheme, shots: int, shots_each: int | None) -> "Allocation":
        """Share out ``shots``. With no ``shots_each``, they make about 200 circuits."""
        share = scheme.z_fraction
        least = 4 if 0 < share < 1 else 2
        if shots < least:
            raise ValueError(f"shots is {shots}, too few for an error bar. Use at least {least}.")
        basis = round(share * shots)
        if 0 < share < 1:
            floor = 2 if scheme.fixed_share else max(2, min(_LEAST_SHOTS, shots // 10))
            basis = min(max(basis, floor), shots - floor)
        random = shots - basis
        # A device takes one batch for each number of shots, so settings get equal shots.
        flexible = basis > 0 and not scheme.fixed_share
        if shots_each is None:
            shots_each = max(1, -(-random // (_CIRCUITS - (basis > 0))))
            if not flexible:
                near = range(shots_each, min(shots_each + shots_each // 4, shots_each + 1000) + 1)
                shots_each = next((each for each in near if random % each == 0), shots_each)
        if flexible and random > shots_each and random % shots_each <= random // 20:
            random -= random % shots_each
        allocation = cls(random, shots_each, shots - random)
        n = scheme.ensemble.num_qubits
        size = 8 * (allocation.num_settings * (setting_words(n) + 1) + shots * num_words(n))
        what, remedy = f"a shadow of {shots:,} shots", "Use fewer shots, or more per setting."
        errors.check_size(what, size, errors.MAX_SNAPSHOT_BYTES, "bytes", remedy)
        return allocation

    def draw(self, setup: Setup, rng: np.random.Generator) -> Draw:
        """Draw the settings. Their name comes first, so one seed always gives one name."""
        name = rng.bytes(16).hex()
        settings = setup.ensemble.draw(rng, even_offsets(self.random_shots, self.shots_each))
        return Draw(setup, settings, self.basis_shots, name)
