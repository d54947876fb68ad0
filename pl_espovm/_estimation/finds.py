"""Finding the shots of a record that read the words of a Pauli sum, and what they read.

After a frame U, a word P is read as U·P·U†. For a Clifford frame that is one word, so all such
strata pool their shots. For any other it is a sum of words, and each of them must have been read.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pl_espovm._circuits.channel import Channel
from pl_espovm._core.packing import as_keys, pack, unpack, weight
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.stratum import Stratum
from pl_espovm._schemes.sums.group_bases import Basis, LocalBasis, Reader

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
"""By their code, the X bit plus twice the Z bit."""
_ROUNDING = 1e-9
_MOST_FRAMED_WORDS = 1 << 16
"""How many more words a frame may make of a sum. Those that would split most are left out."""
_VALUES_AT_ONCE = 1 << 20


class _Framed(NamedTuple):
    """The words of a sum in a frame. Term ``terms[k]`` holds word k, times ``factors[k]``."""

    x: IntArray
    z: IntArray
    terms: IntArray
    factors: FloatArray
    is_clifford: bool = True

    @classmethod
    def of(cls, words: PauliSum, frame: ComplexArray | None) -> "_Framed":
        n, count = words.num_qubits, len(words.values)
        if frame is None:
            return cls(words.x, words.z, np.arange(count), np.ones(count))
        images = np.einsum("wij,ajk,wlk,bli->wab", frame, _PAULIS, frame.conj(), _PAULIS).real / 2
        kept = np.abs(images) > _ROUNDING
        codes, splits = unpack(words.x, n) + 2 * unpack(words.z, n), kept.sum(axis=2)
        extra = splits[np.arange(n), codes].prod(axis=1, dtype=float) - 1
        order = np.argsort(extra, kind="stable")
        terms = np.sort(order[np.cumsum(extra[order]) <= _MOST_FRAMED_WORDS])
        codes, factors = codes[terms], np.ones(len(terms))
        for wire in np.flatnonzero(codes.any(axis=0)):
            rows, images_of = np.nonzero(kept[wire, codes[:, wire]])
            factors = factors[rows] * images[wire, codes[rows, wire], images_of]
            if len(rows) > len(codes):
                codes, terms = codes[rows], terms[rows]
            codes[:, wire] = images_of
        return cls(pack(codes & 1), pack(codes >> 1), terms, factors, bool(splits.max() == 1))


class Values(NamedTuple):
    """What some shots of a stratum read, with one entry for each word of each shot."""

    shots: IntArray
    words: IntArray
    values: FloatArray
    gains: FloatArray
    """The root mean square of each value, which is 1 without mitigation."""
    tilts: FloatArray
    """How far a setting's mean may be off, as one twirl does not average two readout errors."""


@dataclass(frozen=True, eq=False)
class Finds:
    """The words that a stratum read. Setting ``owners[k]`` reads ``words[k]`` on ``masks[k]``."""

    stratum: Stratum
    snapshots: Snapshots
    owners: IntArray
    masks: IntArray
    words: IntArray
    signs: FloatArray

    @classmethod
    def of(cls, stratum: Stratum, snapshots: Snapshots, words: _Framed, first: int) -> "Finds":
        """Look for ``words``, which get their numbers from their terms, plus ``first``."""
        settings = snapshots.settings
        starts, found = pauli.measured(words.x, words.z, settings.words, settings.num_qubits)
        owners, rows = np.repeat(np.arange(len(settings)), np.diff(starts)), found[:, -2]
        signs = np.sign(words.factors[rows]) * found[:, -1].astype(float)
        return cls(stratum, snapshots, owners, found[:, :-2], first + words.terms[rows], signs)

    def only(self, wanted: IntArray) -> "Finds":
        """Keep the finds of the words for which ``wanted`` is not 0."""
        kept = wanted[self.words] != 0
        arrays = self.owners[kept], self.masks[kept], self.words[kept], self.signs[kept]
        return Finds(self.stratum, self.snapshots, *arrays)

    def values(self, channel: Channel | None) -> Iterator[Values]:
        """Yield all that was read, a run of shots at a time, with ``channel`` undone."""
        return self._of_random(channel) if self.stratum.varies else self._of_fixed(channel)

    def _of_fixed(self, channel: Channel | None) -> Iterator[Values]:
        basis, outcomes, count = self.stratum, self.snapshots.outcomes, len(self.words)
        plain = LocalBasis(basis.num_qubits, "Z" * basis.num_qubits)
        reader = Reader(basis if isinstance(basis, Basis) else plain, self.masks, channel)
        runs, gains = 1 + len(outcomes) * count // _VALUES_AT_ONCE, np.sqrt(reader.squares)
        for shots in np.array_split(np.arange(len(outcomes)), runs):
            values = (reader.values(outcomes[shots]) * self.signs).ravel()
            words, own = np.tile(self.words, len(shots)), np.tile(gains, len(shots))
            yield Values(shots.repeat(count), words, values, own, 0 * own)

    def _of_random(self, channel: Channel | None) -> Iterator[Values]:
        settings, outcomes = self.snapshots.settings, self.snapshots.outcomes
        starts, n = np.searchsorted(self.owners, np.arange(len(settings) + 1)), settings.num_qubits
        gains, leanings = np.ones(len(self.words)), np.zeros(n)
        if channel is not None:
            gains = channel.gains(settings, starts, self.masks)
            leanings = channel.readout[:, 1] - channel.readout[:, 0]
        owners, untwirled = settings.owners, self.stratum.untwirled(settings)
        counts = np.diff(starts)[owners]
        runs = 1 + counts.sum() * (n if leanings.any() else outcomes.shape[1]) // _VALUES_AT_ONCE
        for run in np.array_split(np.flatnonzero(counts), runs):
            own = counts[run]
            finds = np.arange(own.sum()) + (starts[owners[run]] - np.cumsum(own) + own).repeat(own)
            shots, masks, tilts = run.repeat(own), self.masks[finds], np.zeros(len(finds))
            parities = 1.0 - 2 * (weight(outcomes[shots] & masks) & 1)
            if leanings.any():
                bare = unpack(masks & untwirled[owners[shots]], n)
                parities *= (1 - bare * leanings * (1.0 - 2 * unpack(outcomes[shots], n))).prod(1)
                tilts = gains[finds] * np.sqrt((unpack(masks, n) - bare) @ leanings**2)
            values = self.signs[finds] * gains[finds] * parities
            yield Values(shots, self.words[finds], values, gains[finds], tilts)


def find_words(quantity: PauliSum, record: Record) -> tuple[dict[int, Finds], Any, IntArray]:
    """Return the finds by stratum, the terms as sparse rows over the words, and their shots.

    The first words are the sum's own, and those of each frame that is not Clifford follow. A term
    is taken from wherever its variance is least. Its row is empty if it was not read.
    """
    count = len(quantity.values)
    ways, found = [sparse.eye_array(count, format="csr")], {}
    frames: dict[bytes, tuple[_Framed, int]] = {}
    for k, (stratum, part) in enumerate(zip(record.scheme.strata, record.snapshots, strict=True)):
        if not len(part.outcomes):
            continue
        frame = None if part.settings.frames is None else part.settings.frames[0]
        if (key := b"" if frame is None else frame.tobytes()) not in frames:
            words, first = _Framed.of(quantity, frame), 0
            if not words.is_clifford:
                first = sum(way.shape[1] for way in ways)
                words, way = _distinct(words, count)
                ways.append(way)
            frames[key] = words, first
        found[k] = Finds.of(stratum, part, *frames[key])
    edges = np.cumsum([way.shape[1] for way in ways])
    shots = np.zeros(edges[-1], np.int64)
    for finds in found.values():
        np.add.at(shots, finds.words, finds.snapshots.settings.shots[finds.owners])
    inverses = np.split(np.where(shots > 0, 1 / np.maximum(shots, 1), np.inf), edges[:-1])
    pairs = zip(ways, inverses, strict=True)
    variances = np.array([way.power(2) @ inverse for way, inverse in pairs])
    variances[variances == 0] = np.inf
    best = np.where(np.isfinite(variances.min(axis=0)), variances.argmin(axis=0), -1)
    chosen = [sparse.diags_array(1.0 * (best == k)) @ way for k, way in enumerate(ways)]
    expansion = sparse.hstack(chosen, format="csr")
    expansion.eliminate_zeros()
    wanted = np.bincount(expansion.indices, minlength=len(shots))
    kept = {k: finds.only(wanted) for k, finds in found.items()}
    return {k: finds for k, finds in kept.items() if len(finds.words)}, expansion, shots


def _distinct(words: _Framed, count: int) -> tuple[_Framed, Any]:
    """Return each of the words once, and the sparse matrix that makes ``count`` terms of them."""
    _, first, which = np.unique(as_keys(np.hstack([words.x, words.z])), True, True)
    matrix = sparse.csr_array((words.factors, (words.terms, which)), shape=(count, len(first)))
    own = np.arange(len(first))
    return _Framed(words.x[first], words.z[first], own, np.ones(len(first)), False), matrix
