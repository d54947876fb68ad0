"""The computational basis after a frame: the one setting beside stars or random stabilizers."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from threading import Lock

import numpy as np
from cachetools import LRUCache, cached

from pl_espovm._circuits.channel import Channel
from pl_espovm._core.frames import clifford_index, in_frame, inverted, is_frame
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.stabilizer_target import StabilizerTarget
from pl_espovm._quantities.target import Amplitudes, Target
from pl_espovm._schemes.computational import Computational, DiagonalScore, FixedSetting
from pl_espovm._schemes.stratum import NoScore, Score

_MOST_KEPT_QUBITS = 24


def _key(target: Target, frame: ComplexArray | None) -> Hashable:
    return target.fingerprint, None if frame is None else frame.tobytes()


@cached(LRUCache(4), _key, Lock())
def _rotated(target: Target, frame: ComplexArray) -> Amplitudes | None:
    amplitudes = target.amplitudes()
    return None if amplitudes is None else amplitudes.in_frame(frame)


def amplitudes_in_frame(quantity: Quantity, frame: ComplexArray) -> Amplitudes | None:
    """Return a target in a frame, or ``None`` if stars cannot score the quantity."""
    if not isinstance(quantity, Target):
        return None
    large = isinstance(quantity, DenseTarget) and quantity.num_qubits > _MOST_KEPT_QUBITS
    return (_rotated if not large and quantity.fingerprint else _rotated.__wrapped__)(
        quantity, frame
    )


@cached(LRUCache(16), _key, Lock())
def _recognised(target: Target, frame: ComplexArray | None) -> StabilizerTarget | None:
    if frame is None:
        generators = target.stabilizers()
        return None if generators is None else StabilizerTarget(generators, "")
    plain = as_stabilizer(target)
    return None if plain is None else StabilizerTarget(plain.generators.in_frame(frame), "")


def as_stabilizer(quantity: Quantity, frame: ComplexArray | None = None) -> StabilizerTarget | None:
    """Return a quantity as a stabilizer target if it is one, after a Clifford frame if given."""
    if not isinstance(quantity, Target):
        return None
    return (_recognised if quantity.fingerprint else _recognised.__wrapped__)(quantity, frame)


@dataclass(frozen=True, eq=False)
class FramedBasis(FixedSetting):
    """It measures the diagonal of a target in ``frame``."""

    kind = "framed basis"

    frame: ComplexArray

    def __post_init__(self) -> None:
        require(
            self.frame.ndim == 3 and is_frame(self.frame, self.num_qubits), "its frame is invalid"
        )

    @cached_property
    def _is_clifford(self) -> bool:
        return all(clifford_index(unitary) is not None for unitary in self.frame)

    @property
    def frames(self) -> ComplexArray:
        return self.frame[None]

    def _score(self, quantity: Quantity, channel: Channel | None) -> Score:
        rotated = as_stabilizer(quantity, self.frame) if self._is_clifford else None
        target = rotated or amplitudes_in_frame(quantity, self.frame)
        if target is None:
            return NoScore(self, quantity, np.inf)
        return DiagonalScore(self, target, channel)

    def apply(
        self,
        channel: Channel | None,
        vector: ComplexArray,
        snapshots: Snapshots,
        weights: FloatArray,
    ) -> ComplexArray:
        basis, rotated = Computational(self.num_qubits), in_frame(vector, self.frame)
        return in_frame(basis.apply(channel, rotated, snapshots, weights), inverted(self.frame))
