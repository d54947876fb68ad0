"""A target that is given by all of its amplitudes."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pl_espovm._circuits.channel import Misreadings
from pl_espovm._core.frames import in_frame
from pl_espovm._core.snapshots import Settings
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels import dense, stars
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.flattening import flat_frames
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.quantity import corrected_vector, digest
from pl_espovm._quantities.target import Amplitudes, Target, check_norm, is_real_up_to_phase
from pl_espovm._states.dense_state import one_pass, one_pass_chunk, transform_pays
from pl_espovm._states.recognition import is_level, recognised
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.state import Density

MOST_WRITTEN_QUBITS = 24


class DenseTarget(Amplitudes):
    """2ⁿ amplitudes, first wire most significant. A snapshot costs one pass over them."""

    def __init__(self, vector: ComplexArray, source: Any = None, free_phases: bool = False) -> None:
        """Normalise ``vector`` in place, and keep it.

        ``source`` is the tensor that it was read from, if that is being trained. With
        ``free_phases`` that tensor is complex, so the target never counts as real.
        """
        num_qubits = len(vector).bit_length() - 1
        super().__init__(num_qubits, f"vector({num_qubits})")
        self.source = source
        squared_norm, p2, p3, least, largest = dense.weight_statistics(vector)
        check_norm("the target", squared_norm)
        vector.view(np.float64)[:] *= squared_norm**-0.5
        self._vector, self._norm = vector, squared_norm**0.5
        self.moments = p2 / squared_norm**2, p3 / squared_norm**3
        low, high = least / squared_norm, abs(vector[largest]) ** 2
        flat = high - low < 1e-6 * self.trace_mean and high - low < 1e-7
        self.diagonal_range = (self.trace_mean,) * 2 if flat else (low, high)
        # The real ensemble is blind to the imaginary part of a gradient.
        self.is_real = not free_phases and is_real_up_to_phase(vector, vector[largest])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_planes"}

    @cached_property
    def _planes(self) -> FloatArray:
        return dense.to_planes(self._vector[None])

    def vector(self) -> ComplexArray:
        return self._vector.copy()

    def _amplitudes_to_read(self) -> ComplexArray:
        return self._vector

    @cached_property
    def fingerprint(self) -> bytes | None:
        return None if self.trainable else digest(self._vector)

    @property
    def absolute_sum(self) -> float:
        return float(np.abs(self._vector).sum())

    def stabilizers(self) -> Generators | None:
        if self.trainable or not is_level(*self.moments):
            return None
        support = np.flatnonzero(np.abs(self._vector) ** 2 > self.moments[0] / 2)
        return recognised(self.num_qubits, support[:, None], self._vector[support])

    def in_frame(self, frame: ComplexArray) -> Amplitudes:
        return DenseTarget(in_frame(self._vector, frame), self.source, self.trainable)

    def flat_frames(self, clifford_only: bool) -> list[ComplexArray]:
        return flat_frames(self._vector, self.is_real and not self.trainable, clifford_only)

    def star_nanoseconds(self, repeats: float, mitigated: bool, control: bool) -> float:
        passes = 2 * (control or mitigated) + mitigated * self.num_qubits / 2
        return 50 + 30 * repeats + passes * len(self._vector)

    def star_table(self, settings: Settings, readout: Misreadings | None, control: bool) -> Table:
        words, n, offsets = settings.words, self.num_qubits, settings.offsets
        if readout is None and not control:
            return Table(partial(stars.scores, self._vector, words, n, offsets))
        errors, flips = readout or (np.zeros(0), np.zeros((0, 0, 0), np.int64))
        table, own = stars.tables(self._vector, words, n, flips, errors)
        return Table(partial(stars.looked_up, table, words, n, offsets), own)

    def _uses_transform(self, repeats: float, inverse: Inverse, control: bool) -> bool:
        return control or not inverse.uniform or transform_pays(self.num_qubits, repeats)

    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        if self._uses_transform(repeats, inverse, control):
            return self._transform_chunk_size()
        return one_pass_chunk(self.num_qubits, repeats)

    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        if self._uses_transform(settings.repeats, inverse, control):
            return self._table_by_transform(settings, inverse)
        kernels, words = (dense.overlaps, dense.overlaps_restricted), settings.per_shot()

        def overlaps(outcomes: IntArray) -> FloatArray:
            return one_pass(kernels, self._planes, words, self.num_qubits, outcomes[:, 0])

        return self._table_of_overlaps(overlaps, inverse)

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        if signs is None:
            return np.abs(self._vector[outcomes[:, 0]]) ** 2
        return corrected_vector(np.abs(self._vector) ** 2, signs)[outcomes[:, 0]]

    def cotangents(self, density: Density) -> list[Cotangent]:
        if self.source is None:
            return []
        # The source is normalised first, so a change along it changes nothing.
        image = density.apply(self._vector)
        across = image - np.vdot(self._vector, image).real * self._vector
        return [Cotangent(self.source, 2 * across / self._norm)]


def written_out(target: Target) -> DenseTarget | None:
    """Return a target as all of its amplitudes, unless they are too many."""
    return DenseTarget(target.vector()) if target.num_qubits <= MOST_WRITTEN_QUBITS else None
