"""A target that is given by all of its amplitudes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from pl_espovm._data.errors import MAX_VECTOR_QUBITS, check_size
from pl_espovm._data.snapshots import Settings
from pl_espovm._kernels import dense
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.base import corrected_vector
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.target import Target, check_norm, is_real_up_to_phase
from pl_espovm._quantities.tensors import is_trainable, quadratic_form, to_numpy
from pl_espovm._states.base import Density
from pl_espovm._states.dense import by_kind_of_setting, one_pass_chunk, transform_pays


def _check_shape(shape: tuple[int, ...]) -> int:
    """Return the number of qubits of a vector of this shape."""
    if len(shape) == 2 and shape[0] == shape[1] > 1:
        raise ValueError(
            f"the target has shape {shape}, like a density matrix, but a target is a pure state. "
            "Pass its amplitudes, or use expval(qml.Hermitian(matrix, wires)) for tr(ρσ)."
        )
    if len(shape) != 1 or shape[0] < 2 or shape[0] & (shape[0] - 1):
        raise ValueError(
            f"the target has shape {shape}. Pass a flat vector of 2ⁿ amplitudes, "
            "or a state from espovm.targets."
        )
    num_qubits = shape[0].bit_length() - 1
    remedy = "Use targets.sparse or targets.stabilizer, which need no vector."
    check_size("the target", num_qubits, MAX_VECTOR_QUBITS, "qubits", remedy)
    return num_qubits


class DenseTarget(Target):
    """2ⁿ amplitudes, first wire most significant. A snapshot costs one pass over them."""

    def __init__(self, amplitudes: Any) -> None:
        self.trainable = is_trainable(amplitudes)
        self._tensor = amplitudes.clone() if self.trainable else None
        shape = amplitudes.shape if hasattr(amplitudes, "shape") else to_numpy(amplitudes).shape
        num_qubits = _check_shape(tuple(shape))
        super().__init__(num_qubits, f"vector({num_qubits})")

        vector = np.array(to_numpy(amplitudes), np.complex128)
        squared_norm, p2, p3, least, largest = dense.weight_statistics(vector)
        check_norm("the target", squared_norm)
        vector.view(np.float64)[:] *= squared_norm**-0.5
        self._vector = vector
        self.moments = p2 / squared_norm**2, p3 / squared_norm**3
        low, high = least / squared_norm, abs(vector[largest]) ** 2
        flat = high - low < 1e-6 * self.trace_mean and high - low < 1e-7
        self.diagonal_range = (self.trace_mean,) * 2 if flat else (low, high)
        # The real ensemble is blind to the imaginary part of a gradient.
        free_phases = self.trainable and amplitudes.is_complex()
        self.is_real = not free_phases and is_real_up_to_phase(vector, vector[largest])

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "_planes"}
        return kept | {"_tensor": None}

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

    def expectation(self, density: Density) -> torch.Tensor:
        if self._tensor is None:
            return super().expectation(density)
        vector = self._tensor.to("cpu", torch.complex128)
        return quadratic_form(vector / torch.linalg.vector_norm(vector), density.apply)
