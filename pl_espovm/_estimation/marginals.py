"""What one stratum's snapshots say about the Pauli words of a subsystem of k wires.

A setting reads one word for each of the 2ᵏ masks of its outcome, or none where that word would
reach outside the subsystem. Tables of all 4ᵏ words are laid out as :mod:`pl_espovm._kernels.local`
says, and leave out the identity.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._circuits.channel import Channel, signs_of
from pl_espovm._circuits.noise import Faults, Rates
from pl_espovm._core.bases import axes_at, bits_at, edges_at, letters_at, readings_at
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._estimation.matrices import matrix_of, table_of
from pl_espovm._estimation.samples import dealt
from pl_espovm._kernels import local, walsh
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._schemes.ensemble import Ensemble, EnsembleScheme
from pl_espovm._schemes.outside import Outside
from pl_espovm._schemes.plan import Record

_VALUES_AT_ONCE = 1 << 17
_MOST_REPLICATES, _MOST_ENTRIES = 32, 1 << 24
_HAAR_RARITY = 9 / 5
"""The mean of (3·n_z²)² over the sphere. Over the three Pauli axes it is 3."""


@dataclass(frozen=True, eq=False)
class WordEstimates:
    """Some settings' estimates of the words that they read, shape ``(settings, 2ᵏ)``.

    A word is named by its index in ``words``, or is a product of the ``axes``.
    """

    values: FloatArray
    words: IntArray | None = None
    axes: FloatArray | None = None
    signs: FloatArray | float = 1.0
    """What each word is multiplied by, for the words of two masks to give that of their sum."""

    def add_to(self, table: FloatArray, weights: FloatArray) -> None:
        """Add the settings' weighted estimates to a table of all words."""
        weighted = self.values * weights[:, None]
        if self.words is not None:
            np.add.at(table, self.words.ravel(), weighted.ravel())
        elif self.axes is not None:
            local.spread(weighted, self.axes, table)

    def against(self, table: FloatArray) -> FloatArray:
        """Return Σ estimate·table over the words, for each setting."""
        entries = table[self.words] if self.axes is None else local.gather(table, self.axes)
        return np.einsum("sa,sa->s", self.values, entries)


class Marginal(ABC):
    """Independent settings with their outcomes on the subsystem."""

    chances: FloatArray
    """For each block that the subsystem meets, Pr[it measures a word] with X or Y, and without."""
    widths: IntArray
    """How many of the subsystem's wires lie in each of those blocks."""
    cuts_blocks = False
    """Whether those blocks hold other wires too, which makes every word rarer."""
    varies = True
    """Whether its settings are random, or are the shots of the computational basis."""

    def __init__(self, offsets: IntArray, readings: ByteArray) -> None:
        self.offsets, self.shots, self.readings = offsets, np.diff(offsets), readings
        self.outcomes, self.size = pack(readings)[:, 0], 2 ** readings.shape[1]
        self.weights = self.shots / offsets[-1]
        self.num_shots, self.draws = int(offsets[-1]), len(self.shots)
        """``draws`` are the independent chances that a rare score had to show itself."""

    def __len__(self) -> int:
        return len(self.shots)

    @abstractmethod
    def read(self, rows: IntArray) -> WordEstimates:
        """Return the estimates of these settings, each divided by its chance and its damping."""

    @abstractmethod
    def read_chances(self, rows: IntArray) -> FloatArray:
        """Return the chance that each word which these settings read is read."""

    @abstractmethod
    def coincident(self, rows: IntArray, other: Any, twins: IntArray) -> FloatArray:
        """Sum chance × this estimate × the other's, over the words and the shots of one number.

        The settings ``twins`` of ``other``, a marginal of the same ensemble, equal ``rows``.
        """

    @property
    @abstractmethod
    def bases(self) -> NDArray[Any]:
        """One row for each setting, which is the same wherever the setting is."""

    def squared(self, estimates: WordEstimates) -> WordEstimates:
        """Return the square of each operator Σ estimate·P/2ᵏ, from its 2ᵏ eigenvalues."""
        eigenvalues = walsh.transform(estimates.signs * estimates.values) / self.size
        return replace(estimates, values=estimates.signs * walsh.transform(eigenvalues**2))

    @property
    def rarity(self) -> float:
        """One over the chance of the rarest word."""
        return float(np.prod(1 / np.where(self.chances > 0, self.chances, 1).min(axis=1)))

    def power(self, exponent: int) -> float:
        """Return Σ chance^-exponent over the words that it measures, divided by 4ᵏ."""
        sizes = 2.0**self.widths
        inverses = np.divide(1, self.chances, out=0 * self.chances, where=self.chances > 0)
        with np.errstate(over="ignore"):
            flipping, diagonal = inverses.T**exponent
            total = np.prod(1 + (sizes - 1) * (sizes * flipping + diagonal))
        return float((total - 1) / self.size**2)

    def runs(self, count: int | None = None) -> Iterator[slice]:
        """Cut ``count`` settings, or all, into runs that are small enough to read at once."""
        count, step = len(self) if count is None else count, max(1, _VALUES_AT_ONCE // self.size)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def estimates_by_run(self) -> Iterator[tuple[slice, WordEstimates]]:
        """Yield the estimates of all settings, a run of them at a time."""
        return ((run, self.read(np.arange(run.start, run.stop))) for run in self.runs())

    @cached_property
    def means(self) -> FloatArray:
        """The table of its estimates of ⟨P⟩."""
        table = np.zeros(self.size**2)
        for run, estimates in self.estimates_by_run():
            estimates.add_to(table, self.weights[run])
        return table

    def shots_of(self, rows: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
        """Return the first ``counts`` shots of these settings, and the row that each is of."""
        owners = np.repeat(np.arange(len(rows)), counts)
        shifts = self.offsets[rows] - (np.cumsum(counts) - counts)
        return np.arange(len(owners)) + shifts[owners], owners

    def _frequencies(self, rows: IntArray) -> FloatArray:
        shots, owners = self.shots_of(rows, self.shots[rows])
        cells, shares = owners * self.size + self.outcomes[shots], 1 / self.shots[rows][owners]
        return (
            np.bincount(cells, shares, len(rows) * self.size).reshape(-1, self.size).astype(float)
        )

    def _side_by_side(
        self, rows: IntArray, other: "Marginal", twins: IntArray
    ) -> tuple[IntArray, IntArray, IntArray]:
        counts = np.minimum(self.shots[rows], other.shots[twins])
        return *self.shots_of(rows, counts), other.shots_of(twins, counts)[0]


def _products(factors: NDArray[Any], combine: np.ufunc) -> NDArray[Any]:
    """Combine the wires' factors on each mask: shape ``(rows, k, …)`` to ``(rows, 2ᵏ, …)``."""
    count, k, *rest = factors.shape
    table = np.full((count, 2**k, *rest), combine.identity, factors.dtype)
    for position in range(k):
        done = 2**position
        combine(table[:, :done], factors[:, k - 1 - position, None], out=table[:, done : 2 * done])
    return table


class Local(Marginal):
    """Settings that read each wire on its own: along a letter, or along an axis.

    ``signs`` undo the errors of single readings, and ``faults`` are the rest, on the subsystem.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        places: IntArray,
        chances: FloatArray,
        signs: FloatArray,
        faults: Faults | None = None,
    ) -> None:
        settings, self._faults = snapshots.settings, faults
        super().__init__(settings.offsets, readings_at(snapshots, places))
        self.chances, self.widths, self._signs = chances, np.ones(len(places), np.int64), signs
        self._letters = letters_at(settings, places)
        self._axes = None if settings.frames is None else axes_at(settings, places)

    @property
    def bases(self) -> NDArray[Any]:
        return self._letters if self._axes is None else np.rint(2**16 * self._axes).astype(np.int32)

    @cached_property
    def rarity(self) -> float:
        if self._axes is None:
            return super().rarity
        # Axes that never repeat leave no word unseen, and their largest scores are milder.
        probe = self._axes[:200].transpose(1, 0, 2)
        repeats = (np.abs(probe @ probe.transpose(0, 2, 1)) > 1 - 1e-9).mean(axis=(1, 2))
        return float(np.where(repeats > 0.05, 3.0, _HAAR_RARITY).prod())

    def _chances(self, rows: IntArray) -> FloatArray:
        return np.where(self._letters[rows] == 2, self.chances[:, 1], self.chances[:, 0])

    def _gains(self, rows: IntArray) -> FloatArray | float:
        """Return what undoes the faults on each mask. A reading of X or Y has half a pulse more."""
        if self._faults is None:
            return 1.0
        decays = _products((self._letters[rows] != 2) * self._faults.pulses, np.add)
        return np.exp(decays + self._crosstalk)

    @cached_property
    def _crosstalk(self) -> FloatArray:
        bits, decays = unpack(np.arange(self.size)[:, None], len(self.widths)), np.zeros(self.size)
        for (a, b), rate in zip(*self._faults[:2], strict=True) if self._faults else ():
            decays += 2 * rate * (bits[:, a] ^ bits[:, b])
        return decays

    def read(self, rows: IntArray) -> WordEstimates:
        signs = self._signs / self._chances(rows)[:, :, None]
        values = local.parities(self._frequencies(rows), signs)
        values *= self._gains(rows)
        values[:, 0] = 0
        if self._axes is not None:
            return WordEstimates(values, axes=self._axes[rows])
        digits = (self._letters[rows] + 1) * 4 ** np.arange(len(self.widths))[::-1]
        return WordEstimates(values, _products(digits, np.add))

    def read_chances(self, rows: IntArray) -> FloatArray:
        return _products(self._chances(rows), np.multiply)

    def coincident(self, rows: IntArray, other: "Local", twins: IntArray) -> FloatArray:
        mine, owners, theirs = self._side_by_side(rows, other, twins)
        if self._faults or other._faults:  # The bits were flipped at random, so signs are even.
            cells = owners * self.size + (self.outcomes[mine] ^ other.outcomes[theirs])
            counts = np.bincount(cells, minlength=len(rows) * self.size).reshape(len(rows), -1)
            signs = self._signs * other._signs[:, :1] / self._chances(rows)[:, :, None]
            words = (
                local.parities(counts.astype(float), signs)
                * self._gains(rows)
                * other._gains(twins)
            )
            return words[:, 1:].sum(axis=1)
        wires = np.arange(len(self.widths))
        both = self._signs[wires, self.readings[mine]] * other._signs[wires, other.readings[theirs]]
        sums = (1 + both / self._chances(rows)[owners]).prod(axis=1) - 1
        return np.bincount(owners, sums, len(rows)).astype(float)


class Diagonal(Local):
    """The shots of the computational basis, each as a setting of its own."""

    varies = False

    def __init__(
        self, snapshots: Snapshots, places: IntArray, signs: FloatArray, faults: Faults | None
    ) -> None:
        k, n = len(places), snapshots.settings.num_qubits
        outcomes = pack(bits_at(snapshots.outcomes, places, n))
        each = Snapshots(Settings.computational(k, len(outcomes), 1), outcomes)
        super().__init__(each, np.arange(k), np.tile([0.0, 1.0], (k, 1)), signs, faults)


class Entangled(Marginal):
    """Settings on blocks of wires. A mask counts if its edges to the other wires cancel."""

    def __init__(
        self, snapshots: Snapshots, places: IntArray, ensemble: Ensemble, channel: Channel | None
    ) -> None:
        self._settings = settings = snapshots.settings
        super().__init__(settings.offsets, readings_at(snapshots, places))
        n, k, block_of = settings.num_qubits, len(places), ensemble.block_of
        blocks, self.widths = np.unique(block_of[places], return_counts=True)
        self.chances, self._ensemble, self._channel = ensemble.chances[blocks], ensemble, channel
        self._whole = np.array_equal(places, np.arange(n))
        self._wire_masks = pack(places[:, None] == np.arange(n))
        others = np.setdiff1d(np.flatnonzero(np.isin(block_of, blocks)), places)
        self.cuts_blocks = bool(len(others))
        words, leaks = [], []
        for run in settings.slices(max(1, 16 * _VALUES_AT_ONCE // (k * (k + len(others))))):
            part = settings[run]
            h, s, _ = (bits_at(string, places, n) for string in part.strings())
            matrices = edges_at(part, places, places)
            matrices[:, np.arange(k), np.arange(k)] = s
            words.append(Settings.from_matrices(h, matrices).words)
            leaks.append(pack(edges_at(part, places, others)))
        self._words, self._leaks = np.concatenate(words), np.concatenate(leaks)

    @property
    def bases(self) -> NDArray[Any]:
        return np.hstack([self._words, self._leaks.reshape(len(self), -1)])

    @cached_property
    def _digits(self) -> tuple[IntArray, IntArray]:
        """What a word's X part and its Z part give its index, which is their exclusive or."""
        k = self.readings.shape[1]
        ones = unpack(np.arange(self.size)[:, None], k) @ 4 ** np.arange(k)[::-1]
        return ones, 3 * ones

    def _weights(self, rows: IntArray, channel: Channel | None) -> FloatArray:
        inverse = Inverse(self._ensemble, channel)
        settings = self._settings.take(rows, np.arange(len(rows) + 1))
        if self._whole:
            return np.broadcast_to(inverse.all_weights(settings), (len(rows), self.size))
        inside = np.count_nonzero(_products(self._leaks[rows], np.bitwise_xor), axis=2) == 0
        inside[:, 0] = False
        owners, masks = np.nonzero(inside)
        starts = np.searchsorted(owners, np.arange(len(rows) + 1))
        weights, wide = np.zeros(inside.shape), _products(self._wire_masks[None], np.bitwise_xor)[0]
        weights[inside] = inverse.weights(settings, starts, wide[masks])
        return weights

    def read(self, rows: IntArray) -> WordEstimates:
        words, signs = walsh.measured_paulis(self._words[rows], k := self.readings.shape[1])
        values = signs * walsh.transform(self._frequencies(rows))
        x, z = self._digits
        indices = x[words >> k] ^ z[words & (self.size - 1)]
        return WordEstimates(values * self._weights(rows, self._channel), indices, signs=signs)

    def read_chances(self, rows: IntArray) -> FloatArray:
        weights = self._weights(rows, None)
        return np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)

    def coincident(self, rows: IntArray, other: "Entangled", twins: IntArray) -> FloatArray:
        mine, owners, theirs = self._side_by_side(rows, other, twins)
        cells = owners * self.size + (self.outcomes[mine] ^ other.outcomes[theirs])
        counts = np.bincount(cells, minlength=len(rows) * self.size).reshape(-1, self.size)
        weights = self._weights(rows, self._channel) * self.read_chances(rows)
        weights *= other._weights(twins, other._channel)
        return np.einsum("sa,sa->s", weights, walsh.transform(counts.astype(float)))


class Replicates(Marginal):
    """A complete set of bases, with each basis's shots dealt to a few complete sets.

    Its settings were not drawn, so these sets stand in for them: each gives an independent estimate
    of every word, as a row of ``tables``.
    """

    def __init__(self, tables: FloatArray, num_wires: int, num_shots: int) -> None:
        super().__init__(np.arange(len(tables) + 1), np.zeros((len(tables), num_wires), np.uint8))
        self.chances, self.widths = np.full((num_wires, 2), 1 / 3), np.ones(num_wires, np.int64)
        self._tables, self.num_shots, self.draws = tables, num_shots, num_shots

    @classmethod
    def of(
        cls, snapshots: Snapshots, bases: IntArray, places: IntArray, signs: FloatArray
    ) -> "Replicates":
        """``bases`` has the index of each shot's basis."""
        settings, k, tables = snapshots.settings, len(places), []
        count = min(np.bincount(bases).min(), _MOST_REPLICATES, max(3, _MOST_ENTRIES // 4**k))
        # Equal data must be dealt alike, so that no shot is paired with itself. Other data must
        # not be: if both are sorted by outcome, sets with the same number would go together.
        seed = zlib.crc32(snapshots.outcomes.tobytes())
        turns, owners = dealt(bases, count, seed), settings.owners
        for shots in (np.flatnonzero(turns == turn) for turn in range(count)):
            own = settings.with_shots(np.bincount(owners[shots], minlength=len(settings)))
            part = Local(
                Snapshots(own, snapshots.outcomes[shots]), places, np.full((k, 2), 1 / 3), signs
            )
            in_basis = np.bincount(bases[shots])
            part.weights = own.shots / in_basis[bases[shots][own.offsets[:-1]]] / len(in_basis)
            tables.append(part.means)
        return cls(np.array(tables), k, len(bases))

    def groups(self, count: int) -> list["Replicates"]:
        """Cut it into ``count`` parts."""
        k, shots = len(self.widths), self.num_shots // count
        return [Replicates(tables, k, shots) for tables in np.array_split(self._tables, count)]

    @property
    def bases(self) -> NDArray[Any]:
        return self.readings

    def read(self, rows: IntArray) -> WordEstimates:
        tables = self._tables[rows]
        return WordEstimates(tables, np.broadcast_to(np.arange(tables.shape[1]), tables.shape))

    def squared(self, estimates: WordEstimates) -> WordEstimates:
        squares = [table_of(matrix @ matrix) for matrix in map(matrix_of, estimates.values)]
        return replace(estimates, values=np.array(squares))

    def read_chances(self, rows: IntArray) -> FloatArray:
        return np.ones((len(rows), self.size**2))

    def coincident(self, rows: IntArray, other: "Replicates", twins: IntArray) -> FloatArray:
        return np.einsum("sa,sa->s", self._tables[rows], other._tables[twins])


def marginals(
    record: Record, places: IntArray, rates: Rates | None, complete: bool
) -> list[Marginal]:
    """Return the strata of an ensemble's record on ``places``, with noise at ``rates`` undone.

    Unless it is taken as ``complete``, a complete set of bases counts as random settings.
    """
    scheme, (random, *rest) = record.scheme, record.snapshots
    assert isinstance(scheme, EnsembleScheme)
    ensemble = scheme.ensemble
    channel = None if rates is None else ensemble.channel(scheme.layout, rates)
    signs = signs_of(channel, ensemble.num_qubits)[places]
    faults = None
    if rates is not None and rates.faults is not None and not isinstance(ensemble, Outside):
        # To these wires, a flip that they share with another wire is a misreading of their own.
        faults, whole = rates.faults.on(places.tolist()), rates.faults
        signs = signs * np.exp(2 * (whole.shared[places] - faults.shared))[:, None]
    diagonal = [Diagonal(part, places, signs, faults) for part in rest]
    if ensemble.block_size > 1 or rest:
        return [Entangled(random, places, ensemble, channel), *diagonal]
    if complete and (bases := ensemble.complete_set(random.settings)) is not None:
        return [Replicates.of(random, bases, places, signs)]
    if not isinstance(ensemble, Outside):  # Random flips average a wire's two readout errors.
        signs = (signs - signs[:, ::-1]) / 2
    return [Local(random, places, ensemble.chances[places], signs, faults)]
