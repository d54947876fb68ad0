"""Sampling from a matrix product state, and its exact fidelities and expectation values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pl_espovm._core.bases import has_edges
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import mps, stars
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._states.chain import PAULIS, Chain, ChainBuilder, check_bonds
from pl_espovm._states.dense_state import DenseState, one_pass_chunk
from pl_espovm._states.known_chains import vector_chain
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.state import PureState

_MOST_DENSE_SITES = 24
_MOST_DENSE_SPAN = 14
_MOST_CROSSING = 6
"""A setting's gates double a bond for each wire that they join across it."""
_LEAST_SHOTS = 32
_VANISHED = 1e-12

_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_PROJECTORS = np.array([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])])
_CONTROLLED_Z = PAULIS[[0, 3]].real
_LETTERS = np.array([[0, 3], [1, 2]])
"""The place in ``PAULIS`` of each pair of bits x and z."""


def _is_small(num_sites: int, sites: Sequence[int]) -> bool:
    """Say whether the measured sites' state is cheap to write out."""
    return num_sites <= _MOST_DENSE_SITES or max(sites) - min(sites) < _MOST_DENSE_SPAN


def can_sample(settings: Settings, num_sites: int, sites: Sequence[int]) -> bool:
    """Say whether an :class:`MpsState` on these sites can draw the outcomes of ``settings``."""
    if _is_small(num_sites, sites):
        return True
    order = np.argsort(sites)
    edges = np.triu(settings.matrices()[1][:, order][:, :, order], 1)
    # Entry (i, j) says whether wire i has an edge to j or beyond, or j one to i or before.
    rightwards = np.maximum.accumulate(edges[:, :, ::-1], axis=2)[:, :, ::-1]
    leftwards = np.maximum.accumulate(edges, axis=1)
    left, right = np.triu(rightwards, 1).sum(axis=1), np.triu(leftwards, 1).sum(axis=2)
    return bool(np.minimum(left[:, 1:], right[:, :-1]).max() <= _MOST_CROSSING)


class MpsState:
    """A matrix product state, of which ``sites`` are the measured wires, in their order."""

    def __init__(self, chain: Chain, sites: Sequence[int]) -> None:
        self.chain, self.sites = chain, list(sites)
        self.num_qubits = len(self.sites)

    def __reduce__(self) -> tuple[type, tuple[Chain, list[int]]]:
        return MpsState, (self.chain, self.sites)

    @cached_property
    def _dense(self) -> DenseState:
        return DenseState(self.chain.vectors(self.sites))

    def in_frame(self, frame: ComplexArray) -> "MpsState":
        return MpsState(self.chain.rotated(dict(zip(self.sites, frame, strict=True))), self.sites)

    def given(self, bits: Sequence[int]) -> tuple["MpsState", float]:
        """Post-select the first wires on ``bits``. Return the others' state, and the chance."""
        builder = ChainBuilder(self.chain.tensors)
        pairs = zip(self.sites, bits, strict=False)
        builder.superpose({site: _PROJECTORS[bit, None] for site, bit in pairs})
        return MpsState(builder.build(), self.sites[len(bits) :]), np.exp(2 * builder.log_norm)

    def star_chunk_size(self, repeats: float) -> int:
        least = max(1, int(_LEAST_SHOTS / repeats))
        return chunk_size(4 * repeats * self.chain.sweep_nanoseconds, least)

    def chunk_size(self, repeats: float) -> int:
        size = self.star_chunk_size(repeats)
        if _is_small(len(self.chain), self.sites):
            return min(size, one_pass_chunk(self.num_qubits, repeats))
        return size

    def _on_sites(self, values: ByteArray) -> ByteArray:
        """Turn a column for each measured wire into one for each site, with 0 on the others."""
        spread = np.zeros((len(values), len(self.chain)), np.uint8)
        spread[:, self.sites] = values
        return spread

    def sample_stars(self, settings: Settings, seed: int) -> IntArray:
        """Draw x from |ψ|², and then the sign from the interference of ψ(x) with ψ(x⊕a)."""
        n, rng, owners = self.num_qubits, np.random.default_rng(seed), settings.owners
        packed, positions, y = stars.read(settings.words, n)
        a, pivots, shots = unpack(packed, n)[owners], n - 1 - positions[owners], len(owners)
        drawn, own = self.chain.draw_strings(shots, rng)
        other = self.chain.amplitudes(drawn ^ self._on_sites(a))
        bits, length = drawn[:, self.sites], np.hypot(np.abs(own), np.abs(other))
        swapped = bits[np.arange(shots), pivots]
        product = (own / length).conj() * (other / length)
        bias = np.where(y[owners], product.imag * (1.0 - 2 * swapped), product.real)
        bits ^= a * swapped[:, None]
        bits[np.arange(shots), pivots] = rng.random(shots) - 0.5 >= bias
        return pack(bits) ^ settings.strings()[2][owners]

    def sample(self, settings: Settings, seed: int) -> IntArray:
        rng = np.random.default_rng(seed)
        if not has_edges(settings):
            return self._sample_locally(self.chain, settings, settings.strings()[0], rng)
        if _is_small(len(self.chain), self.sites):
            return self._dense.sample(settings, seed)
        singles = (settings[part] for part in settings.slices(1))
        return np.vstack([self._sample_after_gates(single, rng) for single in singles])

    def _sample_locally(
        self, chain: Chain, settings: Settings, h: IntArray, rng: np.random.Generator
    ) -> IntArray:
        """Read the wires of ``h`` in Z, and the others as the settings' diagonals say."""
        n, (_, s, z), owners = self.num_qubits, settings.strings(), settings.owners
        letters = np.where(unpack(h, n), mps.Z, np.where(unpack(s, n), mps.Y, mps.X))
        bits, _ = chain.draw(self._on_sites(letters)[owners], rng)
        return pack(bits[:, self.sites]) ^ z[owners]

    def _sample_after_gates(self, setting: Settings, rng: np.random.Generator) -> IntArray:
        (h,), (matrix,) = setting.matrices()
        edges, builder = np.triu(matrix, 1), ChainBuilder(self.chain.tensors)
        for wire in np.flatnonzero(h):
            builder.apply(_HADAMARD, [self.sites[wire]])
        for wire in np.flatnonzero(edges.any(axis=1)):
            others = {self.sites[other]: _CONTROLLED_Z for other in np.flatnonzero(edges[wire])}
            builder.superpose({self.sites[wire]: _PROJECTORS, **others})
            check_bonds("the state after a setting's gates", builder.bonds, "Use block_size=1.")
        return self._sample_locally(builder.build(), setting, 0 * setting.strings()[0], rng)

    def apply(self, vector: ComplexArray) -> ComplexArray:
        return self._dense.apply(vector)

    def fidelity(self, target: PureState) -> float:
        if target.generators is not None:
            return self._stabilizer_fidelity(target.generators)
        chain = target.chain() or vector_chain(target.vector())
        return self.chain.with_first(self.sites).overlap(chain)

    def _stabilizer_fidelity(self, generators: Generators) -> float:
        """Return the fidelity to a stabilizer state, by applying each projector (1 + S)/2."""
        builder = ChainBuilder(self.chain.tensors)
        for word in generators.strings():
            terms = {self.sites[k]: PAULIS[[0, word[k]]] for k in word.pauli_indices()}
            terms[min(terms)] = terms[min(terms)] * np.array([0.5, word.sign / 2])[:, None, None]
            before = builder.log_norm
            builder.superpose(terms)
            if builder.log_norm < before + np.log(_VANISHED):
                return 0.0
            check_bonds("the state's part along the target", builder.bonds, "Give the QNode shots.")
        return float(np.exp(2 * builder.log_norm))

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        letters = _LETTERS[unpack(x, self.num_qubits), unpack(z, self.num_qubits)]
        words = [{self.sites[k]: PAULIS[row[k]] for k in np.flatnonzero(row)} for row in letters]
        return self.chain.expectations(words)
