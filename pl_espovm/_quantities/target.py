"""What all targets share. A target σ stands for the projector |σ⟩⟨σ|."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.channel import Misreadings
from pl_espovm._core.errors import check_size
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Inverse, Table, table_of_outcomes
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._states.chain import Chain
from pl_espovm._states.dense_state import outcome_probabilities
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.state import Density

NORM_TOLERANCE = 1e-4
"""Wide enough for single precision and for amplitudes typed to four places."""

_MOST_BLOCK_QUBITS = 20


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
    """A pure state. A new kind gives its vector, its diagonal, and the moments of that."""

    generators: Generators | None = None
    wires: tuple[Hashable, ...] | None = None
    """The labels that it was built on, if it had any."""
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
        """Return all 2ⁿ amplitudes, in a new array that the caller may change."""

    def _amplitudes_to_read(self) -> ComplexArray:
        """Return :meth:`vector`, with no copy if the target holds it."""
        return self.vector()

    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        """Prepare to score settings of one block. A subclass may have a faster way."""
        return self._table_by_transform(settings, inverse)

    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        """Return the chunk size for :meth:`_table`."""
        return self._transform_chunk_size()

    def table(self, settings: Settings, inverse: Inverse, control: bool = False) -> Table:
        """Prepare to score outcomes of ``settings``, with own scores if ``control`` is set."""
        if inverse.flat:
            return self._table(settings, inverse, control)
        return self._table_by_transform(settings, inverse)

    def chunk_size(self, repeats: float, inverse: Inverse, control: bool = False) -> int:
        """Return how many settings of ``repeats`` shots to put in one table."""
        if inverse.flat:
            return self._chunk_size(repeats, inverse, control)
        return self._transform_chunk_size()

    def _transform_chunk_size(self) -> int:
        return chunk_size(300 + 2 * self.num_qubits * 2**self.num_qubits)

    def _table_by_transform(self, settings: Settings, inverse: Inverse) -> Table:
        """Tabulate the score of every outcome, in O(n·2ⁿ) per setting."""
        chances = outcome_probabilities(self._amplitudes_to_read(), settings)
        if not inverse.uniform:
            return inverse.table_of_spectra(settings, walsh.transform(chances) * self.trace_mean)
        scores = inverse.overlap_scale * (chances / self.trace_mean - 1)
        return table_of_outcomes(settings, scores, np.einsum("kp,kp->k", chances, scores))

    @staticmethod
    def _table_of_overlaps(
        overlaps: Callable[[IntArray], FloatArray],
        inverse: Inverse,
        own_overlaps: FloatArray | None = None,
    ) -> Table:
        """Turn a function that gives 2ⁿ|⟨φ|σ⟩|² into a table, for a uniform inverse."""
        scale = inverse.overlap_scale
        own_scores = None if own_overlaps is None else scale * (own_overlaps - 1)
        return Table(lambda outcomes: scale * (overlaps(outcomes) - 1), own_scores)

    def check_inverse(self, inverse: Inverse) -> None:
        """Refuse, before any shot is spent, to be scored in a way that is past a limit."""
        if not inverse.flat:
            what = "a target that is scored on several blocks"
            check_size(what, self.num_qubits, _MOST_BLOCK_QUBITS, "qubits", "Leave block_size out.")

    def expectation(self, density: Density) -> float:
        return density.fidelity(self)

    @property
    def traceless_norm(self) -> float:
        return 1 - self.trace_mean

    @property
    def has_own_scores(self) -> bool:
        """Whether its own mean score in a setting, the control variate, is cheap to compute."""
        return True

    @property
    def absolute_sum(self) -> float:
        """A bound on Σ|σₓ|."""
        return float(self.trace_mean**-0.5)

    def amplitudes(self) -> "Amplitudes | None":
        """Return the target in a form that stars can score, if it has one of a fair size."""
        return None

    def chain(self) -> Chain | None:
        """Return the target as a matrix product state, if it is known as one of a small bond."""
        return None

    def stabilizers(self) -> Generators | None:
        """Return the generators of its group if it is a stabilizer state, however it was given."""
        return self.generators


class Flatness(NamedTuple):
    """How v = 2ⁿ|σₓ|² is spread when x is drawn from the target. All are 1 for a flat one."""

    kappa: float
    """The mean of v."""
    square: float
    """The mean of v²."""
    largest: float
    """A bound on v."""


class Amplitudes(Target):
    """A target whose amplitudes can be looked up in any frame, so that stars can score it."""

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
