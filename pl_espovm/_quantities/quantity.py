"""What every target and observable offers to the estimators."""

import hashlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.packing import as_keys
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._states.state import Density


class Quantity(ABC):
    """A Hermitian operator O = D + R, where D is its diagonal, on an ordered register."""

    num_qubits: int
    is_real: bool
    """Whether the real ensemble can estimate it."""
    trace_mean: float
    """tr(O)/2ⁿ."""
    diagonal_range: tuple[float, float]
    """Bounds on the entries of D."""
    source: Any = None
    """The user's tensor that it was read from, if that requires a gradient."""
    is_sum = False
    """Whether it is a sum of Pauli words, not a state or a matrix on the whole register."""
    amplitudes_only = False
    """Whether its amplitudes can be computed one by one, but no overlap with a stabilizer state."""
    largest_step = np.inf
    """A bound on |⟨R⟩|. It caps what an error bar allows for outcomes that were never seen."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @property
    def trainable(self) -> bool:
        """Whether the user wants a gradient with respect to it."""
        return self.source is not None

    @abstractmethod
    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        """Return ⟨z|D|z⟩ for each outcome z, undoing readout errors if ``signs`` are given.

        ``signs`` are those of :meth:`Channel.unbiased_signs`.
        """

    @abstractmethod
    def expectation(self, density: Density) -> float:
        """Return tr(ρO)."""

    def cotangents(self, density: Density) -> list[Cotangent]:
        """Return the gradient of tr(ρO) with respect to the tensors that O was read from."""
        return []

    @property
    def fingerprint(self) -> bytes | None:
        """A digest of its content, to key caches by, or ``None`` if it must not be cached."""
        return None

    @property
    def diagonal_spread(self) -> float:
        """The standard deviation of ⟨z|D|z⟩. Half its range bounds that for any state."""
        low, high = self.diagonal_range
        # A gradient needs every stratum, whatever the value needs.
        return max((high - low) / 2, 0.1 * self.trainable)

    @property
    @abstractmethod
    def traceless_norm(self) -> float:
        """An upper bound on tr(O₀²), where O₀ is the traceless part of O."""


def corrected_diagonal(
    strings: IntArray, values: FloatArray, outcomes: IntArray, signs: FloatArray, projectors: bool
) -> FloatArray:
    """Undo readout errors in Σ values·(the projector on a string, or the Z word on its bits)."""
    pair = ((1 + signs) / 2, (1 - signs) / 2) if projectors else (np.ones_like(signs), signs)
    factors = np.ascontiguousarray(np.stack(pair, axis=1)[::-1])
    _, first, repeated = np.unique(as_keys(outcomes), return_index=True, return_inverse=True)
    strings = np.ascontiguousarray(strings)
    return pauli.product_sums(strings, values, outcomes[first], factors)[repeated]


def corrected_vector(diagonal: FloatArray, signs: FloatArray, adjoint: bool = False) -> FloatArray:
    """Undo readout errors in all 2ⁿ entries of a diagonal, or of a histogram if ``adjoint``."""
    for wire, sign in enumerate(signs):
        factor = np.stack([1 + sign, 1 - sign], axis=1) / 2
        diagonal = (factor.T if adjoint else factor) @ diagonal.reshape(2**wire, 2, -1)
    return diagonal.ravel()


def digest(*arrays: NDArray[Any]) -> bytes:
    """Return a fingerprint of some arrays."""
    found = hashlib.sha256(repr([array.shape for array in arrays]).encode())
    for array in arrays:
        found.update(np.ascontiguousarray(array).data)
    return found.digest()
