"""What all targets share. A target σ stands for the projector |σ⟩⟨σ|."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from pl_espovm._core.ensemble import Ensemble
from pl_espovm._core.errors import check_size
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.base import Quantity, Shortfall, Spreads, split_variance
from pl_espovm._quantities.inverse import Inverse, Table, table_of_outcomes
from pl_espovm._states.base import Density
from pl_espovm._states.dense import outcome_probabilities
from pl_espovm._states.generators import Generators

NORM_TOLERANCE = 1e-4
"""Wide enough for single precision and for amplitudes typed to four places."""

_MOST_BLOCK_QUBITS = 20
_FIDELITIES = np.linspace(0, 1, 21)


def check_norm(what: str, squared_norm: float) -> None:
    """Refuse amplitudes that are not finite, or not of unit length."""
    if not np.isfinite(squared_norm):
        raise ValueError(f"{what} holds NaN or infinity. Check how its amplitudes were computed.")
    if abs(np.sqrt(squared_norm) - 1) > NORM_TOLERANCE:
        raise ValueError(
            f"{what} is not normalised: its norm is {np.sqrt(squared_norm):.6g}. Divide it by that."
        )


def is_real_up_to_phase(amplitudes: ComplexArray, largest: complex) -> bool:
    """Say whether a global phase makes the amplitudes real, to single precision."""
    # A few amplitudes settle it for most complex states, and save a pass over the rest.
    return all(
        np.square((part * (abs(largest) / largest)).imag).sum() < 1e-12
        for part in (amplitudes[:64], amplitudes)
    )


class Target(Quantity):
    """A pure state. A new kind gives its overlaps, its diagonal, and the moments of that."""

    generators: Generators | None = None
    moments: tuple[float, float]
    """Σ|σₓ|⁴ and Σ|σₓ|⁶."""

    def __init__(self, num_qubits: int, label: str) -> None:
        self.num_qubits = num_qubits
        self.trace_mean = 2.0**-num_qubits
        self._label = label

    def __repr__(self) -> str:
        return self._label

    @abstractmethod
    def vector(self) -> ComplexArray:
        """Return all 2ⁿ amplitudes."""

    @abstractmethod
    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        """Prepare to score settings of one block."""

    @abstractmethod
    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        """Return the chunk size for :meth:`_table`."""

    def table(self, settings: Settings, inverse: Inverse, control: bool = False) -> Table:
        if inverse.ensemble.one_block:
            return self._table(settings, inverse, control)
        return self._table_by_transform(settings, inverse)

    def chunk_size(self, repeats: float, inverse: Inverse, control: bool = False) -> int:
        if inverse.ensemble.one_block:
            return self._chunk_size(repeats, inverse, control)
        return self._transform_chunk_size()

    def _transform_chunk_size(self) -> int:
        return chunk_size(300 + 2 * self.num_qubits * 2**self.num_qubits)

    def _table_by_transform(self, settings: Settings, inverse: Inverse) -> Table:
        """Tabulate the score of every outcome, in O(n·2ⁿ) per setting."""
        chances = outcome_probabilities(self.vector(), settings)
        if not inverse.uniform:
            return inverse.table_of_spectra(settings, walsh.transform(chances) * self.trace_mean)
        scores = inverse.ensemble.overlap_scale * (chances / self.trace_mean - 1)
        return table_of_outcomes(settings, scores, np.einsum("kp,kp->k", chances, scores))

    @staticmethod
    def _table_of_overlaps(
        overlaps: Callable[[IntArray], FloatArray],
        inverse: Inverse,
        own_overlaps: FloatArray | None = None,
    ) -> Table:
        """Turn a function that gives 2ⁿ|⟨φ|σ⟩|² into a table, for a uniform inverse."""
        scale = inverse.ensemble.overlap_scale
        own_scores = None if own_overlaps is None else scale * (own_overlaps - 1)
        return Table(lambda outcomes: scale * (overlaps(outcomes) - 1), own_scores)

    def check_inverse(self, inverse: Inverse) -> None:
        if not inverse.ensemble.one_block:
            what = "a target that is scored on several blocks"
            check_size(what, self.num_qubits, _MOST_BLOCK_QUBITS, "qubits", "Leave block_size out.")

    def expectation(self, density: Density) -> float:
        return density.fidelity(self)

    @property
    def traceless_norm(self) -> float:
        return 1 - self.trace_mean

    def own_mean(self, ensemble: Ensemble) -> float | None:
        return 1 - (self.moments[0] if ensemble.stratified else self.trace_mean)

    def _variances(self, ensemble: Ensemble, fidelity: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return both samples' exact variances for the state F·|σ⟩⟨σ| + (1 - F)·I/2ⁿ.

        They follow from the second and third moments of s = 2ⁿ|⟨φ|σ⟩|² over uniform φ, which the
        paper's Lemmas 1 and 2 give.
        """
        p2, p3 = self.moments
        inverse_size = self.trace_mean
        second, third = {
            "complex": (2 - p2, 6 - 9 * p2 + 4 * p3),
            "real": (3 - 2 * p2, 15 - 30 * p2 + 16 * p3),
            "clifford": (2 / (1 + inverse_size), 6 / (1 + inverse_size) / (1 + 2 * inverse_size)),
        }[ensemble.kind]
        mean = fidelity * second + (1 - fidelity)
        square = fidelity * third + (1 - fidelity) * second
        random = ensemble.overlap_scale**2 * (square - mean**2)
        mean = fidelity * p2 + (1 - fidelity) * inverse_size
        basis = fidelity * p3 + (1 - fidelity) * p2 * inverse_size - mean**2
        return np.maximum(random, 0), np.maximum(basis, 0) * ensemble.stratified

    def _block_variance(self, ensemble: Ensemble) -> float:
        """Bound the variance on several blocks for the mixed state, by the rarest Pauli word."""
        with np.errstate(divide="ignore"):
            return float(np.prod(1 / ensemble.chances.min(axis=1)) * self.trace_mean)

    def spreads(self, ensemble: Ensemble) -> Spreads:
        if ensemble.kind == "real" and not (self.is_real and ensemble.one_block):
            return Spreads(np.inf, 0.0)
        if not ensemble.one_block:
            return Spreads(np.sqrt(3 * self._block_variance(ensemble)), 0.0)
        random = np.sqrt(self._variances(ensemble, _FIDELITIES)[0].max())
        if not ensemble.stratified:
            return Spreads(random, 0.0)
        low, high = self.diagonal_range
        if self.trainable:  # The gradient needs both samples, whatever the value needs.
            return Spreads(max(random, 1.0), max((high - low) / 2, 0.1))
        return Spreads(random if high < 1 else 0.0, (high - low) / 2)

    def variance(self, ensemble: Ensemble, z_fraction: float, least_fidelity: float = 0.0) -> float:
        if not ensemble.one_block:
            return super().variance(ensemble, z_fraction)
        fidelities = least_fidelity + (1 - least_fidelity) * _FIDELITIES
        needed = [spread > 0 for spread in self.spreads(ensemble)]
        return max(
            split_variance(random * needed[0], basis * needed[1], z_fraction)
            for random, basis in zip(*self._variances(ensemble, fidelities), strict=True)
        )

    def shortfall(
        self, ensemble: Ensemble, num_settings: int, wires: Sequence[Hashable]
    ) -> Shortfall:
        if ensemble.one_block:
            return Shortfall()
        variance = self._block_variance(ensemble) / num_settings
        if variance < 0.01:
            return Shortfall(floor=variance)
        warning = (
            f"{num_settings:,} settings in blocks of {ensemble.block_size} are too few for a "
            f"fidelity on {self.num_qubits} wires. Leave block_size out, to measure one block."
        )
        return Shortfall(added=min(3 * variance, 1.0), warning=warning)
