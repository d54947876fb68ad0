"""Probes: a stratum's own circuits, run on product states for which one parity is certain.

A setting turns some Pauli word into the parity on a mask. On a product eigenstate of that word, the
parity's mean is its damping (Flammia's averaged circuit eigenvalue sampling, arXiv:2108.05803).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.layout import Layout
from pl_espovm._core.packing import all_ones, pack, unpack, weight
from pl_espovm._core.saved import Saved, require
from pl_espovm._core.snapshots import Settings, setting_words
from pl_espovm._kernels import faults, pauli
from pl_espovm._kernels.bits import ByteArray, IntArray
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.equatorial import ComplexScheme, Equatorial
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.star import Stars, StarScheme
from pl_espovm._schemes.stratum import Stratum

MOST_PROBED_WIRES = 200


def has_gates(stratum: Stratum, layout: Layout) -> bool:
    """Say whether a stratum's circuits have two-qubit gates, and so need probes."""
    return bool(np.isin(stratum.network(layout).slots[:, 0], (faults.CZ, faults.CNOT)).any())


def probed_scheme(layout: Layout, stars: bool) -> Scheme:
    """Return the scheme whose circuits a calibration probes: stars, or the paper's settings."""
    n = layout.num_qubits
    if not stars:
        return ComplexScheme(layout, (Equatorial(n, n), Computational(n)), (0.9, 0.1))
    frame = np.tile(np.eye(2, dtype=np.complex128), (n, 1, 1))
    return StarScheme(layout, (Stars(n, frame, False), Computational(n)), (0.5, 0.5))


@dataclass(frozen=True, eq=False)
class Probes(Saved):
    """Settings of ``stratum`` without their frame, as rows of ``words``, and a mask for each."""

    kind = "probes"

    stratum: Stratum
    words: IntArray
    masks: IntArray

    def __post_init__(self) -> None:
        n, count = self.stratum.num_qubits, len(self.words)
        ones = all_ones(n)
        shapes = self.words.shape, self.masks.shape
        fits = shapes == ((count, setting_words(n)), (count, len(ones))) and n <= MOST_PROBED_WIRES
        fits = fits and count > 0 and self.words.dtype == self.masks.dtype == np.int64
        require(fits and not (self.masks & ~ones).any(), "its probes are malformed")
        like = self.stratum.draw(np.random.default_rng(0), self.settings.offsets)
        drawable = self.stratum.could_draw(replace(like, words=self.words))
        require(drawable, "its probes are not of its ensemble")

    @classmethod
    def draw(cls, stratum: Stratum, count: int, rng: np.random.Generator) -> "Probes":
        """Draw settings, and masks of all weights alike, since questions have light and heavy."""
        n, settings = stratum.num_qubits, stratum.draw(rng, np.arange(count + 1))
        ranks = rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1)
        masks = pack(ranks <= rng.permutation(count)[:, None] * n // count)
        if isinstance(stratum, Stars):  # A star's score is a sum of parities that hold its pivot.
            masks |= all_ones(n) & ~settings.strings()[0]
        return cls(stratum, settings.words, masks)

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def settings(self) -> Settings:
        return Settings(self.stratum.num_qubits, self.words, np.arange(len(self) + 1))

    @cached_property
    def prepared(self) -> tuple[ByteArray, ByteArray]:
        """The X and the Z part of each probe's word, shape ``(probes, n)``."""
        h, matrices = self.settings.matrices()
        masks = unpack(self.masks, self.stratum.num_qubits)
        field = np.einsum("kij,kj->ki", matrices, masks) & 1
        return np.where(h, field, masks), np.where(h, masks, field)

    def gates(self, index: int, layout: Layout) -> list[Gate]:
        """Return one probe's product state, a barrier, and its setting's gates."""
        network, (x, z) = self.stratum.network(layout), self.prepared
        turns = {"h": x[index], "s": x[index] & z[index]}
        state = [
            Gate(name, (int(k),)) for name, used in turns.items() for k in np.flatnonzero(used)
        ]
        barrier = Gate("barrier", tuple(range(layout.num_qubits)))
        return [
            *state,
            barrier,
            *network.gates(network.powers(self.settings[index : index + 1])[0]),
        ]

    def wrong(self, index: int, layout: Layout, bits: ByteArray) -> IntArray:
        """Return 1 for each shot of a probe whose parity is not the one that is certain, else 0."""
        network, setting = self.stratum.network(layout), self.settings[index : index + 1]
        outcomes = network.decode(network.powers(setting)[0], bits[:, : network.width])
        x, z = (pack(part[index : index + 1]) for part in self.prepared)
        sign = pauli.measured(x, z, setting.words, layout.num_qubits)[1][0, -1]
        return (weight(outcomes & self.masks[index]) + (sign < 0)) & 1
