"""A target that is given by its few non-zero amplitudes."""

from functools import cached_property
from math import comb

import numpy as np

from pl_espovm._core.errors import check_size
from pl_espovm._core.packing import as_keys, weight
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import sparse
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.dense_target import written_out
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.mps_target import MOST_TABLED_QUBITS, MpsTarget
from pl_espovm._quantities.quantity import corrected_diagonal, digest
from pl_espovm._quantities.target import Amplitudes, Target, check_norm, is_real_up_to_phase
from pl_espovm._states.chain import Chain
from pl_espovm._states.known_chains import dicke_chain, sparse_chain
from pl_espovm._states.recognition import is_level, recognised
from pl_espovm._states.stabilizer_group import Generators, check_vector_size, scatter

_MOST_PAIRED = 4096
"""Mitigation and the control variate go through all pairs of amplitudes."""
_MOST_TRANSFORM_QUBITS = 24
_MOST_CHAINED = 1 << 16
_WIDEST_BOND = 128


class SparseTarget(Target):
    """Distinct bit strings with their amplitudes. A snapshot costs one pass over those."""

    def __init__(
        self, num_qubits: int, support: IntArray, amplitudes: ComplexArray, label: str
    ) -> None:
        super().__init__(num_qubits, label)
        weights = np.abs(amplitudes) ** 2
        check_norm("the target", weights.sum())
        order = np.argsort(as_keys(support))
        order = order[weights[order] > 0]
        self._support = support[order]
        self._amplitudes = amplitudes[order] / np.sqrt(weights.sum())
        self._weights = weights = weights[order] / weights.sum()
        self.moments = float((weights**2).sum()), float((weights**3).sum())
        self.diagonal_range = (weights.min() if len(order) == 2**num_qubits else 0.0), weights.max()
        self.is_real = is_real_up_to_phase(self._amplitudes, self._amplitudes[weights.argmax()])
        steps = (weight(self._support).mean() + 4) * support.shape[1]
        self._pass_nanoseconds = 300 + 10 * num_qubits * support.shape[1] + len(order) * steps

    def support(self) -> tuple[IntArray, ComplexArray]:
        """Return its bit strings and their amplitudes."""
        return self._support, self._amplitudes

    def vector(self) -> ComplexArray:
        check_vector_size(self.num_qubits)
        return scatter(self.num_qubits, self._support, self._amplitudes)

    @cached_property
    def fingerprint(self) -> bytes:
        return digest(np.array([self.num_qubits]), self._support, self._amplitudes)

    def amplitudes(self) -> Amplitudes | None:
        chain = self.chain() if self.num_qubits > MOST_TABLED_QUBITS else None
        return written_out(self) if chain is None else MpsTarget(chain, repr(self))

    def chain(self) -> Chain | None:
        return self._chain

    @cached_property
    def _chain(self) -> Chain | None:
        n, ones = self.num_qubits, weight(self._support)
        even = (ones == ones[0]).all() and (self._amplitudes == self._amplitudes[0]).all()
        if even and len(ones) == comb(n, ones[0]):
            return dicke_chain(n, ones[0])
        few = len(ones) <= _MOST_CHAINED
        return sparse_chain(n, self._support, self._amplitudes, _WIDEST_BOND) if few else None

    @property
    def absolute_sum(self) -> float:
        return float(np.abs(self._amplitudes).sum())

    def stabilizers(self) -> Generators | None:
        level = is_level(*self.moments)
        return recognised(self.num_qubits, self._support, self._amplitudes) if level else None

    @cached_property
    def _pairs(self) -> tuple[IntArray, IntArray]:
        """All pairs of indices, and the offsets of the runs that differ in the same bits."""
        pairs = np.stack(np.triu_indices(len(self._support)), axis=1)
        keys = as_keys(self._support[pairs[:, 0]] ^ self._support[pairs[:, 1]])
        order = np.argsort(keys, kind="stable")
        changes = np.flatnonzero(keys[order][1:] != keys[order][:-1]) + 1
        return pairs[order], np.concatenate([[0], changes, [len(pairs)]])

    @property
    def _transform_beats_pairs(self) -> bool:
        count = len(self._support)
        small = self.num_qubits <= _MOST_TRANSFORM_QUBITS
        return small and (count > _MOST_PAIRED or 4 * count**2 > 2**self.num_qubits)

    @property
    def has_own_scores(self) -> bool:
        return self._transform_beats_pairs or len(self._support) <= _MOST_PAIRED

    def check_inverse(self, inverse: Inverse) -> None:
        super().check_inverse(inverse)
        if inverse.channel is not None and not self.has_own_scores:
            what, remedy = "a mitigated sparse target", "Drop its smallest amplitudes."
            check_size(what, len(self._support), _MOST_PAIRED, "amplitudes", remedy)

    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        count = len(self._support)
        if inverse.uniform and not control:
            return chunk_size(self._pass_nanoseconds + 2 * repeats * count)
        if self._transform_beats_pairs:
            return self._transform_chunk_size()
        faults = 0 if inverse.channel is None else inverse.channel.num_noisy_slots
        return chunk_size(2 * self._pass_nanoseconds + count**2 * (20 + repeats + faults))

    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        state, n = (self._support, self._amplitudes), self.num_qubits

        def overlaps(outcomes: IntArray) -> FloatArray:
            return sparse.overlaps(*state, settings.words, n, settings.offsets, outcomes)

        if inverse.uniform and not control:
            return self._table_of_overlaps(overlaps, inverse)
        if self._transform_beats_pairs:
            return self._table_by_transform(settings, inverse)
        starts, masks, values = sparse.expectations(*state, *self._pairs, settings.words, n)
        if inverse.uniform:
            return self._table_of_overlaps(
                overlaps, inverse, np.add.reduceat(values**2, starts[:-1])
            )
        return inverse.table_of_terms(settings, starts, masks, values * self.trace_mean)

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        if signs is not None:
            return corrected_diagonal(
                self._support, self._weights, outcomes, signs, projectors=True
            )
        known, asked = as_keys(self._support), as_keys(outcomes)
        index = np.searchsorted(known, asked) % len(known)
        return np.where(known[index] == asked, self._weights[index], 0.0)
