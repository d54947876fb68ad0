"""Sampling from a state that is held as its 2ⁿ amplitudes, or as a mixture of such vectors.

A setting with few shots costs one pass over the amplitudes for each. One with many costs a single
Walsh-Hadamard transform, which gives the chances of all its outcomes.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._core.frames import in_frame, inverted
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import dense, pauli, stars, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._kernels.lanes import LANES
from pl_espovm._states.state import PureState

_SHOTS_PER_TILE = 48


def one_pass_chunk(num_qubits: int, repeats: float) -> int:
    """Return how many settings to give :func:`one_pass` at once, so that shots share the cache."""
    least = max(1, int(_SHOTS_PER_TILE / repeats)) if num_qubits > dense.TILE_BITS else 1
    return chunk_size(repeats * (200 + 2**num_qubits / 8), least)


def transform_pays(num_qubits: int, repeats: float) -> bool:
    """Say whether one Walsh-Hadamard transform per setting beats one pass per shot."""
    return repeats * (200 + 2**num_qubits / 8) > 200 + num_qubits * 2**num_qubits


def rotations(vector: ComplexArray, settings: Settings) -> ComplexArray:
    """Return V·vector for the circuit V of every setting, shape ``(settings, 2ⁿ)``."""
    n, frames = settings.num_qubits, settings.frames
    if frames is None or len(frames) == 1:
        return walsh.rotate(
            vector if frames is None else in_frame(vector, frames[0]), settings.words, n
        )
    return np.vstack([rotations(vector, settings[part]) for part in settings.slices(1)])


def rotated_back(vectors: ComplexArray, settings: Settings) -> ComplexArray:
    """Return Σ V†·vector over the settings and the rows of ``vectors``, which it overwrites."""
    frames = settings.frames
    if frames is None or len(frames) == 1:
        total = walsh.rotate_back(vectors, settings.words, settings.num_qubits)
        return total if frames is None else in_frame(total, inverted(frames[0]))
    return np.sum([rotated_back(vectors[p], settings[p]) for p in settings.slices(1)], axis=0)


def outcome_probabilities(vector: ComplexArray, settings: Settings) -> FloatArray:
    """Return |⟨p|V|vector⟩|² for every setting and outcome, shape ``(settings, 2ⁿ)``."""
    parts = rotations(vector, settings).view(np.float64)
    parts *= parts
    return parts[:, ::2] + parts[:, 1::2]


def one_pass(
    kernels: Sequence[Callable[..., Any]], planes: FloatArray, words: IntArray, n: int, *shots: Any
) -> Any:
    """Run a kernel of :mod:`pl_espovm._kernels.dense` on each shot's setting in ``words``.

    The first of the two ``kernels`` takes the settings with an empty ``h``, and the second the
    rest. Each array in ``shots`` has one row for each shot.
    """

    def run(kernel: Callable[..., Any], rows: slice | IntArray) -> Any:
        return kernel(planes, dense.SIGNS, words[rows], n, *(array[rows] for array in shots))

    has_h = words[:, 0] != 0
    if not has_h.any():
        return run(kernels[0], slice(None))
    plain, others = np.flatnonzero(~has_h), np.flatnonzero(has_h)
    values = run(kernels[1], others)
    results = np.empty_like(values, shape=len(words))
    results[plain], results[others] = run(kernels[0], plain), values
    return results


class DenseState:
    """The state ρ = Σᵥ |v⟩⟨v|, over the rows of ``vectors``, which need not have unit length.

    A shot begins with one draw from all the squared amplitudes, which picks a row and a string.
    """

    def __init__(self, vectors: ComplexArray) -> None:
        count, size = vectors.shape
        if count > size and size < LANES:
            # Padding so many short rows would take far more memory than the state.
            vectors = np.asarray(np.linalg.qr(vectors, mode="r"))
        self.vectors = np.ascontiguousarray(vectors, np.complex128)
        self.num_qubits = size.bit_length() - 1

    @classmethod
    def from_density_matrix(cls, matrix: ComplexArray) -> "DenseState":
        weights, columns = np.linalg.eigh(matrix)
        kept = weights > 1e-15
        return cls((columns[:, kept] * np.sqrt(weights[kept])).T)

    def __reduce__(self) -> tuple[type, tuple[ComplexArray]]:
        return DenseState, (self.vectors,)

    @cached_property
    def _planes(self) -> FloatArray:
        return dense.to_planes(self.vectors)

    @cached_property
    def _cumulative(self) -> FloatArray:
        return dense.cumulative_weights(self.vectors.ravel())

    def in_frame(self, frame: ComplexArray) -> "DenseState":
        return DenseState(in_frame(self.vectors, frame))

    def given(self, bits: Sequence[int]) -> tuple["DenseState", float]:
        """Post-select the first wires on ``bits``. Return the others' state, and the chance."""
        index = int("".join(map(str, bits)), 2)
        vectors = self.vectors.reshape(len(self.vectors), 2 ** len(bits), -1)[:, index]
        chance = float(np.linalg.norm(vectors) ** 2)
        return DenseState(vectors / np.sqrt(chance or 1.0)), chance

    def _uses_transform(self, repeats: float) -> bool:
        return transform_pays(self.num_qubits, repeats / len(self.vectors))

    def chunk_size(self, repeats: float) -> int:
        if self._uses_transform(repeats):
            return chunk_size(self.num_qubits * self.vectors.size + 30 * repeats)
        return one_pass_chunk(self.num_qubits, repeats)

    def sample(self, settings: Settings, seed: int) -> IntArray:
        n, shots, rng = self.num_qubits, settings.num_shots, np.random.default_rng(seed)
        if (settings.words[:, 0] == 2**n - 1).all():
            starts = self._draw_strings(rng, shots)
            return ((starts & (2**n - 1)) ^ settings.words[settings.owners, 2])[:, None]
        if self._uses_transform(settings.repeats):
            settings = settings.without_frames()
            table = outcome_probabilities(self.vectors[0], settings)
            for vector in self.vectors[1:]:
                table += outcome_probabilities(vector, settings)
            return walsh.draw_outcomes(table, settings.offsets, rng.random(shots))[:, None]

        starts = self._draw_strings(rng, shots)
        if 2**n < LANES:  # The planes pad each vector to a whole row.
            starts += (starts >> n) * (LANES - 2**n)
        order = np.argsort(starts, kind="stable") if n > dense.TILE_BITS else slice(None)
        words, starts, uniforms = settings.per_shot()[order], starts[order], rng.random((shots, n))
        outcomes, kernels = np.empty((shots, 1), np.int64), (dense.sample, dense.sample_restricted)
        outcomes[order, 0] = one_pass(kernels, self._planes, words, n, starts, uniforms)
        return outcomes

    def _draw_strings(self, rng: np.random.Generator, shots: int) -> IntArray:
        """Draw indices into all the amplitudes by |ψ|²: 2ⁿ times the row, plus the bit string."""
        return dense.draw_indices(self._cumulative, rng.random(shots))

    def star_chunk_size(self, repeats: float) -> int:
        return chunk_size(50 + 10 * self.num_qubits * repeats)

    def sample_stars(self, settings: Settings, seed: int) -> IntArray:
        rng, shots = np.random.default_rng(seed), settings.num_shots
        draws = self._draw_strings(rng, shots), rng.random(shots)
        setting = settings.words, self.num_qubits, settings.offsets
        return stars.sample(self.vectors.ravel(), *setting, *draws)[:, None]

    def apply(self, vector: ComplexArray) -> ComplexArray:
        return (self.vectors @ vector.conj()).conj() @ self.vectors

    def fidelity(self, target: PureState) -> float:
        return float(np.linalg.norm(self.vectors @ target.vector().conj()) ** 2)

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        return pauli.expectations(self.vectors, x, z)
