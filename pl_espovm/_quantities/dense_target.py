"""A target that is given by all of its amplitudes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._core.snapshots import Settings
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels import dense
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.base import corrected_vector
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.target import Target, check_norm, is_real_up_to_phase
from pl_espovm._states.base import Density
from pl_espovm._states.dense import by_kind_of_setting, one_pass_chunk, transform_pays


class DenseTarget(Target):
    """2ⁿ amplitudes, first wire most significant. A snapshot costs one pass over them."""

    def __init__(self, vector: ComplexArray, source: Any = None, free_phases: bool = False) -> None:
        """Take over ``vector``. With ``free_phases``, its phases are being trained."""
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
        return self._vector

    def _uses_transform(self, repeats: float, inverse: Inverse, control: bool) -> bool:
        return control or not inverse.uniform or transform_pays(self.num_qubits, repeats)

    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        if self._uses_transform(repeats, inverse, control):
            return self._transform_chunk_size()
        return one_pass_chunk(self.num_qubits, repeats)

    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        if self._uses_transform(settings.repeats, inverse, control):
            return self._table_by_transform(settings, inverse)
        n, words = self.num_qubits, settings.per_shot()

        def overlaps(outcomes: IntArray) -> Any:
            def run(kernel: Callable[..., FloatArray]) -> Callable[[slice | IntArray], FloatArray]:
                return lambda k: kernel(self._planes, dense.SIGNS, words[k], n, outcomes[k, 0])

            return by_kind_of_setting(words, run(dense.overlaps), run(dense.overlaps_restricted))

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
