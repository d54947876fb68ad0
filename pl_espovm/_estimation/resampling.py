"""Means over a job's controls, with the ways in which chance might have moved them.

Whatever is fitted to controls is an array of *rows*. The first row is the fit. In each of the next
``RESAMPLES`` the controls have been weighted at random, so little that the squares of the rows'
distances from the first add up to the fit's variance. Any function of the rows inherits that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_espovm._core.packing import unpack
from pl_espovm._estimation.moments import Moments
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.controls import ControlRun

RESAMPLES = 32


def normal_rows(rng: np.random.Generator, *shape: int) -> FloatArray:
    """Return the rows of independent numbers that are 0, with a standard error of 1."""
    rows = rng.normal(scale=RESAMPLES**-0.5, size=(1 + RESAMPLES, *shape))
    rows[0] = 0
    return rows


def stderr_of(rows: FloatArray) -> FloatArray:
    """Return the standard error of the first row."""
    return np.sqrt(np.square(rows[1:] - rows[0]).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Resampled:
    """The shots of all controls of one role, in *blocks* of half a circuit."""

    errors: IntArray
    offsets: IntArray
    circuits: list[tuple[ControlRun, int]]
    """The run and the circuit of each block."""
    weights: FloatArray
    """The rows of each block's weight."""
    rng: np.random.Generator

    @classmethod
    def of(cls, runs: Sequence[ControlRun], role: int, rng: np.random.Generator) -> "Resampled":
        blocks = [
            (run, circuit, half)
            for run in runs
            for circuit, errors in enumerate(run.of_each_circuit())
            if run.controls.roles[circuit // 2] == role
            for half in np.array_split(errors, 2)
            if len(half)
        ]
        names = [f"{run.controls.name} {circuit // 2}" for run, circuit, _ in blocks]
        controls, which = np.unique(names, return_inverse=True)
        # Whole controls show what twirls and drift add to the shots' noise. They may be few, so
        # half of that noise is counted once more, from the blocks.
        whole = _signs(rng, len(controls))[:, which.astype(int)]
        whole *= np.sqrt(len(controls) / max(len(controls) - 1, 1))
        weights = 1 + whole + _signs(rng, len(blocks)) * 0.5**0.5
        errors = np.concatenate([runs[0].errors[:0], *(half for _, _, half in blocks)])
        offsets = np.cumsum([0, *(len(half) for _, _, half in blocks)])
        return cls(errors, offsets, [block[:2] for block in blocks], weights, rng)

    @property
    def num_shots(self) -> int:
        return len(self.errors)

    def means(self, masks: IntArray, counted: FloatArray | float = 1.0) -> FloatArray:
        """Return the rows of each mask's mean parity, over the blocks in which it is ``counted``.

        ``counted`` has the shape ``(blocks, masks)``. A mask that is never counted gets NaN.
        """
        count = len(self.circuits)
        starts, every = len(masks) * np.arange(count + 1), np.tile(masks, (count, 1))
        sums = pauli.parity_sums(self.offsets, self.errors, np.ones(self.num_shots), starts, every)
        shots = np.diff(self.offsets)[:, None] * np.broadcast_to(counted, (count, len(masks)))
        with np.errstate(divide="ignore", invalid="ignore"):
            means = self.weights @ (sums.reshape(shots.shape) * counted) / (self.weights @ shots)
            unseen = Moments.of_unseen(2.0, 1).variance ** 0.5 / shots.sum(axis=0)
            return means + unseen * normal_rows(self.rng, len(masks))

    def correlated_pairs(self, num_qubits: int, sigmas: float) -> IntArray:
        """Return the pairs of wires that are wrong together more than chance explains, by size."""
        bits = unpack(self.errors, num_qubits).astype(np.float32)
        together = bits.T @ bits
        expected = np.outer(together.diagonal(), together.diagonal()) / len(bits)
        excess = np.triu(together - expected, 1)
        pairs = np.argwhere(excess > sigmas * np.sqrt(expected + 1))
        return pairs[np.argsort(-excess[*pairs.T], kind="stable")]


def _signs(rng: np.random.Generator, count: int) -> FloatArray:
    return np.sign(normal_rows(rng, count)) * RESAMPLES**-0.5
