"""A target that is given by the generators of its stabilizer group."""

from functools import cached_property

import numpy as np

from pl_espovm._core.packing import weight
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import stabilizer
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.dense_target import written_out
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.quantity import corrected_diagonal, digest
from pl_espovm._quantities.target import Amplitudes, Target
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.stabilizer_state import elimination_nanoseconds

_MOST_LISTED_RANK = 16


def _signs(rows: IntArray) -> FloatArray:
    """Return the sign that each constraint's parity, its last entry, stands for."""
    return np.where(rows[:, -1], -1.0, 1.0)


class StabilizerTarget(Target):
    """n independent commuting generators. A setting costs one elimination, O(n³/64)."""

    generators: Generators

    def __init__(self, generators: Generators, label: str) -> None:
        super().__init__(generators.num_qubits, label)
        self.generators = generators.reduced
        self._rank = rank = generators.x_rank
        self.moments = 2.0**-rank, 4.0**-rank
        self.diagonal_range = (2.0**-rank if rank == self.num_qubits else 0.0), 2.0**-rank
        self.is_real = not (weight(generators.x & generators.z) & 1).any()

    def vector(self) -> ComplexArray:
        return self.generators.vector()

    @cached_property
    def fingerprint(self) -> bytes:
        return digest(self.generators.x, self.generators.z, self.generators.powers)

    def amplitudes(self) -> Amplitudes | None:
        return written_out(self)

    @property
    def absolute_sum(self) -> float:
        return float(2.0 ** (self._rank / 2))

    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        slots = 0 if inverse.channel is None else inverse.channel.num_slots
        return chunk_size(elimination_nanoseconds(self.num_qubits) + 5 * repeats + 10 * slots)

    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        starts, found = self.generators.constraints(settings)
        if inverse.uniform:
            return self._table_of_overlaps(
                lambda outcomes: stabilizer.overlaps(starts, found, settings.offsets, outcomes),
                inverse,
                2.0 ** np.diff(starts),
            )
        starts, rows = stabilizer.span(starts, found)
        masks, values = rows[:, : rows.shape[1] // 2], _signs(rows) * self.trace_mean
        return inverse.table_of_terms(settings, starts, masks, values)

    @cached_property
    def _parity_checks(self) -> IntArray:
        """The mask and the sign of each generator that has only Z."""
        z_only = self.generators[self._rank :]
        return np.hstack([z_only.z, z_only.powers[:, None] >> 1])

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        checks = self._parity_checks
        starts = np.array([0, len(checks)])
        # Where both lists are too long, the diagonal is under 2⁻¹⁶ and so is any error in it.
        if signs is None or min(self._rank, len(checks)) > _MOST_LISTED_RANK:
            offsets = np.array([0, len(outcomes)])
            return stabilizer.overlaps(starts, checks, offsets, outcomes) * self.trace_mean
        if self._rank <= len(checks):
            strings, amplitudes = self.generators.support()
            weights = np.abs(amplitudes) ** 2
            return corrected_diagonal(strings, weights, outcomes, signs, projectors=True)
        _, words = stabilizer.span(starts, checks)
        values = _signs(words)
        parities = corrected_diagonal(words[:, :-1], values, outcomes, signs, projectors=False)
        return (1 + parities) * self.trace_mean
