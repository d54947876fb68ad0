"""A target that is a space of states, and stands for the projector on it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pl_espovm._kernels.bits import ComplexArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.target import Target


class Subspace(Combination, Target):
    """The sum of the projectors on some orthonormal states. It is scored state by state."""

    parts: Sequence[Target]

    def __init__(self, parts: Sequence[Target]) -> None:
        n, rank = parts[0].num_qubits, len(parts)
        Target.__init__(self, n, f"subspace({n}, rank={rank})")
        Combination.__init__(self, np.ones(rank), parts)
        low, high = self.diagonal_range
        self.diagonal_range, self.largest_step = (min(low, 1.0), min(high, 1.0)), 1.0
        # These give the diagonal's scores the largest spread that its range allows.
        self.moments = self.diagonal_range[1] / 2, self.diagonal_range[1] ** 2 / 2

    def vector(self) -> ComplexArray:
        raise ValueError(f"{self} is a space of states, not one state. Use fidelity for it.")

    @cached_property
    def fingerprint(self) -> bytes | None:
        own = [part.fingerprint for part in self.parts]
        return None if None in own else b"subspace" + b"".join(filter(None, own))

    @property
    def traceless_norm(self) -> float:
        return len(self.parts) * (1 - self.trace_mean)
