"""Settings, and snapshots: settings with their outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pl_espovm._core.packing import all_ones, num_words, pack, unpack
from pl_espovm._kernels.bits import ByteArray, IntArray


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
    """

    num_qubits: int
    words: IntArray
    offsets: IntArray

    @classmethod
    def from_matrices(cls, h: ByteArray, matrices: ByteArray, shots: int = 1) -> "Settings":
        """Pack masks of shape ``(settings, n)`` and matrices of shape ``(settings, n, n)``."""
        count, n = h.shape
        diagonal = np.diagonal(matrices, axis1=1, axis2=2)
        edges = matrices[:, *np.triu_indices(n, 1)]
        words = np.hstack([pack(h), pack(diagonal & 1), pack(diagonal >> 1), pack(edges)])
        return cls(n, words, shots * np.arange(count + 1))

    @classmethod
    def computational(
        cls, num_qubits: int, shots: int, shots_each: int | None = None
    ) -> "Settings":
        """Return the computational basis, repeated so that no copy has over ``shots_each``."""
        offsets = even_offsets(shots, shots_each or max(shots, 1))
        words = np.zeros((len(offsets) - 1, setting_words(num_qubits)), np.int64)
        words[:, : num_words(num_qubits)] = all_ones(num_qubits)
        return cls(num_qubits, words, offsets)

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, part: slice) -> "Settings":
        start, stop, _ = part.indices(len(self))
        offsets = self.offsets[start : stop + 1]
        return Settings(self.num_qubits, self.words[start:stop], offsets - offsets[0])

    @property
    def num_shots(self) -> int:
        return int(self.offsets[-1])

    @property
    def shots(self) -> IntArray:
        """The number of shots of each setting."""
        return np.diff(self.offsets)

    @property
    def repeats(self) -> float:
        """The mean number of shots per setting."""
        return self.num_shots / max(len(self), 1)

    @property
    def owners(self) -> IntArray:
        """The index of each shot's setting."""
        return np.repeat(np.arange(len(self)), self.shots)

    def per_shot(self) -> IntArray:
        """Return ``words`` with one row for each shot."""
        return self.words if self.num_shots == len(self) else self.words[self.owners]

    def matrices(self) -> tuple[ByteArray, ByteArray]:
        """Undo :meth:`from_matrices`."""
        n, width = self.num_qubits, num_words(self.num_qubits)
        h, s, z = (unpack(self.words[:, k * width : (k + 1) * width], n) for k in range(3))
        matrices = np.zeros((len(self), n, n), np.uint8)
        first, second = np.triu_indices(n, 1)
        edges = unpack(self.words[:, 3 * width :], len(first))
        matrices[:, first, second] = matrices[:, second, first] = edges
        matrices[:, np.arange(n), np.arange(n)] = s + 2 * z
        return h, matrices

    def slices(self, size: int) -> list[slice]:
        """Cut the settings into runs of at most ``size``, of nearly equal length."""
        edges = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]


def even_offsets(shots: int, shots_each: int) -> IntArray:
    """Return the offsets of settings that have ``shots_each`` shots, the last perhaps fewer."""
    return np.append(np.arange(0, shots, shots_each), shots)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Settings with one outcome for each of their shots, shape ``(shots, words)``."""

    settings: Settings
    outcomes: IntArray

    def __getitem__(self, part: slice) -> "Snapshots":
        start, stop, _ = part.indices(len(self.settings))
        offsets = self.settings.offsets
        return Snapshots(self.settings[part], self.outcomes[offsets[start] : offsets[stop]])

    @classmethod
    def join(cls, parts: Sequence["Snapshots"]) -> "Snapshots":
        """Put snapshots of the same register one after the other."""
        offsets = np.cumsum(np.concatenate([[0], *(part.settings.shots for part in parts)]))
        words = np.concatenate([part.settings.words for part in parts])
        settings = Settings(parts[0].settings.num_qubits, words, offsets)
        return cls(settings, np.concatenate([part.outcomes for part in parts]))
