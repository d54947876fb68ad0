"""Settings, and snapshots: settings with their outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pl_espovm._core.packing import all_ones, num_words, pack, unpack
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray


def setting_words(num_qubits: int) -> int:
    """Return how many words one setting takes."""
    return 3 * num_words(num_qubits) + num_words(num_qubits * (num_qubits - 1) // 2)


@dataclass(frozen=True, eq=False)
class Settings:
    """Measurement bases, each a mask ``h`` and a symmetric matrix A, with the shots that each gets.

    The circuit of a setting is: H on the wires in ``h``, CZ on the edges of A, S† to the power
    ``A[i, i]``, H on all wires. A wire in ``h`` has an even power and no edge to a later wire.

    ``words`` has one row per setting, laid out as :mod:`pl_espovm._kernels.bits` says. Setting k
    owns the shots from ``offsets[k]`` to ``offsets[k + 1]``, at least one.

    ``frames`` holds a 2×2 unitary for each wire, applied before all that. Its shape is
    ``(settings, n, 2, 2)``, or ``(1, n, 2, 2)`` if the settings share one. ``marks`` holds one more
    bit string for each setting, for a random choice that scoring needs, such as a star's twirl.
    """

    num_qubits: int
    words: IntArray
    offsets: IntArray
    frames: ComplexArray | None = None
    marks: IntArray | None = None

    @classmethod
    def from_matrices(cls, h: ByteArray, matrices: ByteArray, shots: int = 1) -> "Settings":
        """Pack masks of shape ``(settings, n)`` and matrices of shape ``(settings, n, n)``."""
        count, n = h.shape
        diagonal = np.diagonal(matrices, axis1=1, axis2=2)
        edges = matrices[:, *np.triu_indices(n, 1)]
        words = np.hstack([pack(h), pack(diagonal & 1), pack(diagonal >> 1), pack(edges)])
        return cls(n, words, shots * np.arange(count + 1))

    @classmethod
    def local(cls, h: IntArray, s: IntArray, z: IntArray, n: int, offsets: IntArray) -> "Settings":
        """Return settings with no edge. A wire is read in Z if in ``h``, Y if in ``s``, else X."""
        edges = np.zeros((len(h), setting_words(n) - 3 * num_words(n)), np.int64)
        return cls(n, np.hstack([h, s, z, edges]), offsets)

    @classmethod
    def join(cls, parts: Sequence["Settings"]) -> "Settings":
        """Put settings of the same register one after the other."""
        first = parts[0]
        offsets = np.cumsum(np.concatenate([[0], *(part.shots for part in parts)]))
        frames = next((part.frames for part in parts if part.frames is not None), None)
        marks = first.marks
        if frames is not None and not all(p.shares_frame(frames) for p in parts):
            frames = np.concatenate([part.all_frames() for part in parts])
        if marks is not None:
            marks = np.concatenate([part.marks for part in parts if part.marks is not None])
        words = np.concatenate([part.words for part in parts])
        return cls(first.num_qubits, words, offsets, frames, marks)

    @classmethod
    def computational(
        cls, num_qubits: int, shots: int, shots_each: int | None = None
    ) -> "Settings":
        """Return the computational basis, repeated so that no copy has over ``shots_each``."""
        return cls.in_z(num_qubits, even_offsets(shots, shots_each or max(shots, 1)))

    @classmethod
    def in_z(cls, num_qubits: int, offsets: IntArray) -> "Settings":
        """Return settings that all read every wire in Z."""
        words = np.zeros((len(offsets) - 1, setting_words(num_qubits)), np.int64)
        words[:, : num_words(num_qubits)] = all_ones(num_qubits)
        return cls(num_qubits, words, offsets)

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, part: slice) -> "Settings":
        start, stop, _ = part.indices(len(self))
        if stop - start == len(self):
            return self
        offsets = self.offsets[start : stop + 1]
        return self.take(slice(start, stop), offsets - offsets[0])

    def take(self, rows: slice | IntArray, offsets: IntArray) -> "Settings":
        """Return some of the settings, with other numbers of shots."""
        frames = self.frames if self.frames is None or len(self.frames) == 1 else self.frames[rows]
        marks = None if self.marks is None else self.marks[rows]
        return Settings(self.num_qubits, self.words[rows], offsets, frames, marks)

    def with_shots(self, shots: IntArray) -> "Settings":
        """Return the settings with these numbers of shots, leaving out those that get none."""
        if np.array_equal(shots, self.shots):
            return self
        return self.take(np.flatnonzero(shots), np.cumsum(np.append(0, shots[shots > 0])))

    def repeated(self, most_shots: int) -> "Settings":
        """Return the same shots in the same order, with no setting owning over ``most_shots``."""
        if len(self) == 1 and 0 < self.num_shots <= most_shots:
            return self
        copies = -(-self.shots // most_shots)
        rows = np.repeat(np.arange(len(self)), copies)
        turns = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
        return self.take(rows, np.append(self.offsets[rows] + most_shots * turns, self.num_shots))

    def shares_frame(self, frames: ComplexArray) -> bool:
        """Say whether all settings have the one frame in ``frames``."""
        return len(frames) == 1 and self.frames is not None and np.array_equal(self.frames, frames)

    def all_frames(self) -> ComplexArray:
        """Return the frame of each setting, shape ``(settings, n, 2, 2)``."""
        frames = np.eye(2, dtype=np.complex128) if self.frames is None else self.frames
        return np.broadcast_to(frames, (len(self), self.num_qubits, 2, 2))

    def without_frames(self) -> "Settings":
        """Return the settings as they act on a state that is already in their frame."""
        return replace(self, frames=None)

    def strings(self) -> tuple[IntArray, IntArray, IntArray]:
        """Return the packed ``h``, ``s`` and ``z`` of each setting."""
        width = num_words(self.num_qubits)
        h, s, z = (self.words[:, k * width : (k + 1) * width] for k in range(3))
        return h, s, z

    @property
    def num_settings(self) -> int:
        return len(self.words)

    @property
    def num_shots(self) -> int:
        return int(self.offsets[-1])

    @property
    def shots(self) -> IntArray:
        """The number of shots of each setting."""
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def repeats(self) -> float:
        """The mean number of shots per setting."""
        return self.num_shots / max(len(self), 1)

    @property
    def owners(self) -> IntArray:
        """The index of each shot's setting."""
        return np.arange(len(self)).repeat(self.shots)

    def per_shot(self) -> IntArray:
        """Return ``words`` with one row for each shot."""
        return self.words if self.num_shots == len(self) else self.words[self.owners]

    def matrices(self) -> tuple[ByteArray, ByteArray]:
        """Undo :meth:`from_matrices`."""
        n, width = self.num_qubits, num_words(self.num_qubits)
        h, s, z = (unpack(string, n) for string in self.strings())
        matrices = np.zeros((len(self), n, n), np.uint8)
        first, second = np.triu_indices(n, 1)
        edges = unpack(self.words[:, 3 * width :], len(first))
        matrices[:, first, second] = matrices[:, second, first] = edges
        matrices[:, np.arange(n), np.arange(n)] = s + 2 * z
        return h, matrices

    def slices(self, size: int) -> list[slice]:
        """Cut the settings into runs of at most ``size``, of nearly equal length."""
        if 0 < len(self) <= size:
            return [slice(0, len(self))]
        edges = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]


def even_offsets(shots: int, shots_each: int) -> IntArray:
    """Return the offsets of settings that have ``shots_each`` shots, the last perhaps fewer."""
    return np.minimum(np.arange(0, shots + shots_each, shots_each), shots)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Settings with one outcome for each of their shots, shape ``(shots, words)``."""

    settings: Settings
    outcomes: IntArray

    def __getitem__(self, part: slice) -> "Snapshots":
        start, stop, _ = part.indices(len(self.settings))
        offsets = self.settings.offsets
        return Snapshots(self.settings[part], self.outcomes[offsets[start] : offsets[stop]])

    def histograms(self, weights: FloatArray) -> FloatArray:
        """Sum the shots' weights by setting and outcome, shape ``(settings, 2ⁿ)``."""
        size = 2**self.settings.num_qubits
        cells = self.settings.owners * size + self.outcomes[:, 0]
        return (
            np.bincount(cells, weights, len(self.settings) * size).reshape(-1, size).astype(float)
        )

    @classmethod
    def join(cls, parts: Sequence["Snapshots"]) -> "Snapshots":
        """Put snapshots of the same register one after the other."""
        settings = Settings.join([part.settings for part in parts])
        return cls(settings, np.concatenate([part.outcomes for part in parts]))
