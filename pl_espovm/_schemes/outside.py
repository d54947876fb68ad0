"""Data that was taken elsewhere, with each wire read in a uniformly random basis of its own.

A basis is a letter, or a frame before the letter Z. Its axis n has the mean n·nᵀ = I/3 either way,
so a Pauli word scores the product of 3·(n's component along its letter)·(the sign that was read).
Nothing flipped the bits at random before they were read, so both readout errors of a wire count.

A complete set of Pauli bases has the same scores. Nothing was drawn, so only its shots are random.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._circuits.channel import Channel, ModelledChannel, signs_of
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.bases import axes_at, readings_at
from pl_espovm._core.errors import warn
from pl_espovm._core.packing import unpack
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import local, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Inverse, Table, table_of_outcomes
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity, corrected_vector
from pl_espovm._schemes.allowances import ScoredWords, Shortfall
from pl_espovm._schemes.clifford import Clifford, CliffordScheme
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.stratum import GeneralScore, Score
from pl_espovm._states.dense_state import outcome_probabilities, rotated_back, rotations

_LETTER_OF_CODE = np.array([0, 0, 2, 1])
"""The letter of the X bit plus twice the Z bit."""
_MUCH_CROSSTALK = 0.005
_OFF_AXIS = 1e-7
"""Wide enough for the unitaries of Pauli bases that were typed to four places."""


class Outside(Clifford):
    """A random basis for each wire on its own, as other programs take them."""

    kind = "outside settings"

    def __post_init__(self) -> None:
        require(self.block_size == 1 and not self.real, "its settings are not local")

    def could_draw(self, settings: Settings) -> bool:
        return super().could_draw(settings.without_frames()) and not settings.strings()[2].any()

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        h, s, z = super().draw(rng, offsets).strings()
        return Settings.local(h, s, 0 * z, self.num_qubits, offsets)

    def complete_set(self, settings: Settings) -> IntArray | None:
        """All 3ⁿ Pauli bases must come equally often, with two shots or more to show a spread."""
        n = self.num_qubits
        if not len(settings) or len(settings) % 3**n:
            return None
        axes = np.abs(axes_at(settings, np.arange(n)))
        bases = axes.argmax(axis=2) @ 3 ** np.arange(n)
        equal = not np.ptp(np.bincount(bases, minlength=3**n))
        if not equal or axes.max(axis=2).min() < 1 - _OFF_AXIS:
            return None
        return (
            bases.repeat(settings.shots) if np.bincount(bases, settings.shots).min() > 1 else None
        )

    def channel(self, layout: Layout, rates: Rates) -> ModelledChannel:
        if rates.faults is not None and rates.faults.crosstalk.sum() > _MUCH_CROSSTALK:
            warn(
                "mitigate= has wires that are misread together, and on outside data each wire is "
                "mended on its own, so correlations between them are biased.",
                UserWarning,
            )
        return super().channel(layout, rates.without_faults())

    def _score(self, quantity: Quantity, channel: Channel | None) -> Score:
        return OutsideScore(self, quantity, channel, super()._score(quantity, None))

    def apply(
        self,
        channel: Channel | None,
        vector: ComplexArray,
        snapshots: Snapshots,
        weights: FloatArray,
    ) -> ComplexArray:
        settings, counts = snapshots.settings, snapshots.histograms(weights)
        spectra = walsh.transform(_corrected(counts, channel, adjoint=True))
        filtered = walsh.transform(spectra * Inverse(self).all_weights(settings)) / len(vector)
        return rotated_back(rotations(vector, settings) * filtered, settings)


def _corrected(rows: FloatArray, channel: Channel | None, adjoint: bool = False) -> FloatArray:
    """Undo the readout errors in rows of all 2ⁿ scores, or of histograms if ``adjoint``."""
    if channel is None:
        return rows
    columns = corrected_vector(rows.T, channel.unbiased_signs(), adjoint)
    return columns.reshape(-1, len(rows)).T.copy()


class OutsideScheme(CliffordScheme):
    """What ``Shadow.from_bases`` holds. No QNode can ask for it."""

    kind = "outside"
    on_offer = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(isinstance(self.ensemble, Outside), "its settings are not of its ensemble")

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        return iter(())

    @property
    def traits(self) -> dict[str, Any]:
        return {"wires": list(self.wires), "ensemble": self.name}


@dataclass(frozen=True, eq=False)
class LocalWords:
    """Pauli words in the form in which outside data scores them.

    A *plane* holds the score of one letter on one wire in every shot. Word k scores the product of
    the planes ``rows[starts[k]:starts[k + 1]]``. ``places`` are the wires that any word acts on.
    """

    places: IntArray
    starts: IntArray
    rows: IntArray

    @classmethod
    def of(cls, x: IntArray, z: IntArray, num_qubits: int) -> "LocalWords":
        codes = unpack(x, num_qubits) + 2 * unpack(z, num_qubits)
        places = np.flatnonzero(codes.any(axis=0))
        codes = codes[:, places]
        words, columns = np.nonzero(codes)
        starts = np.searchsorted(words, np.arange(len(codes) + 1))
        return cls(places, starts, 3 * columns + _LETTER_OF_CODE[codes[words, columns]])

    def planes(self, snapshots: Snapshots, signs: FloatArray) -> FloatArray:
        """Return the planes of the wires that the words act on, shape ``(3·wires, shots)``."""
        settings, places = snapshots.settings, self.places
        axes = np.repeat(axes_at(settings, places).transpose(1, 2, 0), settings.shots, axis=2)
        axes *= 3 * signs[places[:, None], readings_at(snapshots, places).T][:, None]
        return axes.reshape(3 * len(places), settings.num_shots)


class OutsideScore(GeneralScore):
    """A target or a Pauli sum on outside data. It spreads as the score ``in_paulis`` does."""

    stratum: Outside

    def __init__(
        self, stratum: Outside, quantity: Quantity, channel: Channel | None, in_paulis: Score
    ) -> None:
        super().__init__(stratum, quantity, channel)
        self.inverse, self._signs = Inverse(stratum), signs_of(channel, stratum.num_qubits)
        self._in_paulis, self.own_mean = in_paulis, in_paulis.own_mean

    @cached_property
    def spread(self) -> float:
        return self._in_paulis.spread

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        shortfall = self._in_paulis.shortfall(num_settings, wires)
        if shortfall.warning is None:
            return shortfall
        # The remedies for a shadow of our own are options that outside data does not have.
        cause = shortfall.warning.rpartition(". ")[0].replace("blocks of 1", "local bases")
        return shortfall._replace(warning=f"{cause}. Take more settings.")

    def scored_words(self, num_settings: int) -> ScoredWords | None:
        return self._in_paulis.scored_words(num_settings)

    @cached_property
    def _words(self) -> LocalWords:
        words: Any = self.quantity
        return LocalWords.of(words.x, words.z, words.num_qubits)

    def chunk_size(self, repeats: float, control: bool) -> int:
        if isinstance(self.quantity, PauliSum):
            work = 50 + 30 * len(self._words.places) + len(self._words.rows) / 3
            return chunk_size(repeats * work, least=max(1, int(64 / repeats)))
        return super().chunk_size(repeats, control)

    def table(self, settings: Settings, control: bool = False) -> Table:
        quantity = self.quantity
        if isinstance(quantity, PauliSum):
            return self._table_of_words(settings, quantity.values)
        spectra = walsh.transform(outcome_probabilities(quantity.vector(), settings))
        weighted = spectra * self.inverse.all_weights(settings) * quantity.trace_mean
        own = np.einsum("ka,ka->k", weighted, spectra)
        return table_of_outcomes(settings, _corrected(walsh.transform(weighted), self.channel), own)

    def _table_of_words(self, settings: Settings, values: FloatArray) -> Table:
        words = self._words

        def scores(outcomes: IntArray) -> FloatArray:
            planes = words.planes(Snapshots(settings, outcomes), self._signs)
            return local.shot_sums(planes, words.starts, words.rows, values)

        return Table(scores)

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        words = LocalWords.of(x, z, self.stratum.num_qubits)
        planes = words.planes(snapshots, self._signs)
        sums = local.word_sums(planes, words.starts, words.rows, weights)
        return np.where(np.diff(words.starts) > 0, sums, 0.0)
