"""Matrix product states, and the linear algebra on them."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from pl_espovm._core.errors import check_size
from pl_espovm._kernels import mps
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray
from pl_espovm._kernels.lanes import LANES
from pl_espovm._states.stabilizer_group import check_vector_size

Array = NDArray[Any]
"""Real or complex numbers. A real state is held in real ones, at a quarter of the work."""

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
"""I, X, Y and Z."""

MAX_BOND = 1024
MAX_ENTRIES = 1 << 27

_ROUNDING = 1e-26
"""The share of the squared norm that a bond may lose as rounding noise."""
_UNIFORMS_AT_ONCE = 1 << 20
_KEEP_ORDER = "Measure the wires in the order of the device's."
_SWAP = np.eye(4)[[0, 2, 1, 3]]


def check_bonds(what: str, bonds: Sequence[int], remedy: str) -> None:
    """Refuse a matrix product state that is too large. ``bonds`` includes the 1 at each end."""
    check_size(f"the widest bond of {what}", max(bonds), MAX_BOND, "dimensions", remedy)
    check_size(what, int(2 * np.dot(bonds[:-1], bonds[1:])), MAX_ENTRIES, "entries", remedy)


def plain(array: Array) -> Array:
    """Return an array as real numbers if it has no imaginary part."""
    return array if np.iscomplexobj(array) and array.imag.any() else array.real


def split(matrix: Array, most: int | None = None, cutoff: float = _ROUNDING) -> tuple[Array, Array]:
    """Factor a matrix by a truncated SVD, as U·S and V†.

    At most ``most`` values are kept, and a share ``cutoff`` of the squared norm may be lost.
    """
    try:
        u, values, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # The fast driver fails to converge on a few matrices with many equal singular values.
        u, values, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    tails = np.cumsum(values[::-1] ** 2)
    kept = slice(max(1, np.count_nonzero(tails[-(most or 0) :] > cutoff * tails[-1])))
    return u[:, kept] * values[kept], vh[kept]


class ChainBuilder:
    """A matrix product state that gates are applied to, kept normalised and in canonical form.

    The tensors to the left of one site, the centre, are isometries, and so are those to its right.
    """

    def __init__(self, tensors: Sequence[Array]) -> None:
        """Start from the tensors of a :class:`Chain`."""
        self.tensors, self._centre = list(tensors), 0
        self.log_norm = 0.0
        """The logarithm of the norm that the state would have if it were never normalised."""

    @classmethod
    def of(
        cls, tensors: Sequence[Array], most: int | None = None, cutoff: float = _ROUNDING
    ) -> "ChainBuilder":
        """Start from any tensors of shape ``(left, 2, right)``, cut as :func:`split` says."""
        builder = cls(tensors)
        builder.move(len(tensors) - 1)
        builder.move(0, most, cutoff)
        return builder

    def _normalise(self) -> None:
        centre = self.tensors[self._centre]
        peak = np.abs(centre).max()
        length = peak * np.linalg.norm(centre / peak) if peak else 0.0
        self.log_norm += np.log(length) if length else -np.inf
        self.tensors[self._centre] = centre / (length or 1.0)

    def move(self, site: int, most: int | None = None, cutoff: float = _ROUNDING) -> None:
        """Move the centre. On its way to the left it trims the bonds."""
        tensors = self.tensors
        self._normalise()
        while (k := self._centre) != site:
            left, _, right = tensors[k].shape
            if k < site:
                isometry, rest = np.linalg.qr(tensors[k].reshape(-1, right))
                tensors[k] = isometry.reshape(left, 2, -1)
                tensors[k + 1] = (rest @ tensors[k + 1].reshape(right, -1)).reshape(
                    len(rest), 2, -1
                )
            else:
                rest, isometry = split(tensors[k].reshape(left, -1), most, cutoff)
                tensors[k], tensors[k - 1] = isometry.reshape(-1, 2, right), tensors[k - 1] @ rest
            self._centre += 1 if k < site else -1
            self._normalise()

    def multiply(self, factors: Mapping[int, Array]) -> None:
        """Apply an operator that has a factor of shape ``(left, 2, 2, right)`` on some sites."""
        first, last, carried = min(factors), max(factors), 1
        self.move(first)
        for site in range(first, last + 1):
            factor = factors.get(site)
            if factor is None:
                factor = np.einsum("ab,st->astb", np.eye(carried), np.eye(2))
            product = np.tensordot(factor, self.tensors[site], (2, 1)).transpose(0, 3, 1, 2, 4)
            self.tensors[site] = product.reshape(carried * product.shape[1], 2, -1)
            carried = factor.shape[3]
        self.move(last)
        self.move(first)

    def apply(self, unitary: Array, sites: Sequence[int]) -> None:
        """Apply a gate. Its first site is the most significant bit of its matrix."""
        if len(sites) == 1:
            self.tensors[sites[0]] = unitary @ self.tensors[sites[0]]
            return
        order, count = np.argsort(sites), len(sites)
        axes = np.stack([order, count + order], axis=1).ravel()
        rest, factors = unitary.reshape([2] * 2 * count).transpose(axes).reshape(-1, 1), {}
        for k in order[:0:-1]:
            right = rest.shape[1]
            rest, factor = split(rest.reshape(-1, 4 * right))
            factors[sites[k]] = factor.reshape(-1, 2, 2, right)
        self.multiply({min(sites): rest.reshape(1, 2, 2, -1), **factors})

    def superpose(self, terms: Mapping[int, Array]) -> None:
        """Apply a sum of products. Each site that they act on has one 2×2 matrix for each term."""
        factors = {k: np.einsum("ab,ast->astb", np.eye(len(t)), t) for k, t in terms.items()}
        factors[min(terms)] = factors[min(terms)].sum(axis=0, keepdims=True)
        factors[max(terms)] = factors[max(terms)].sum(axis=3, keepdims=True)
        self.multiply(factors)

    @property
    def bonds(self) -> list[int]:
        return [*map(len, self.tensors), 1]

    def build(self) -> "Chain":
        """Return the state as it is now."""
        self.move(0)
        return Chain(self.tensors)


class Chain:
    """A matrix product state of unit length, with one qubit on each site.

    Its tensors have shape ``(left, 2, right)`` and are right-canonical, so the chance of a site's
    bit follows from the bits before it. :class:`ChainBuilder` brings any tensors into that form.
    """

    def __init__(self, tensors: Sequence[Array]) -> None:
        self.tensors = tuple(map(plain, tensors))
        self.bond = max(map(len, self.tensors))
        self.parts = 1 + any(map(np.iscomplexobj, self.tensors))

    @classmethod
    def of_vector(cls, vector: Array) -> "Chain":
        """Return the chain that has these 2ⁿ amplitudes."""
        rest, tensors = vector.reshape(-1, 1), []
        while len(rest) > 1:
            rest, isometry = split(rest.reshape(-1, 2 * rest.shape[1]), cutoff=_ROUNDING**0.75)
            check_bonds("the state", [len(isometry)], "Use a state with less entanglement.")
            tensors.append(isometry.reshape(len(isometry), 2, -1))
        return cls([rest * tensors.pop(), *tensors[::-1]])

    def __len__(self) -> int:
        return len(self.tensors)

    def __reduce__(self) -> tuple[type, tuple[Sequence[Array]]]:
        return Chain, (self.tensors,)

    @cached_property
    def matrices(self) -> mps.Matrices:
        return mps.Matrices.of(self.tensors, self.parts)

    @cached_property
    def _complex_matrices(self) -> mps.Matrices:
        return self.matrices if self.parts == 2 else mps.Matrices.of(self.tensors, 2)

    @cached_property
    def sweep_nanoseconds(self) -> float:
        """About how long one amplitude takes."""
        floats = self.parts * np.array([*map(len, self.tensors), 1])
        return float(np.sum(8 + 1.5 * floats[:-1] * -(-floats[1:] // LANES)))

    def amplitudes(self, bits: ByteArray) -> ComplexArray:
        """Return √2ⁿ·ψ(x) for each row x of ``bits``."""
        return mps.amplitudes(*self.matrices, np.ascontiguousarray(bits))

    def draw(self, letters: ByteArray, rng: np.random.Generator) -> tuple[ByteArray, ComplexArray]:
        """Measure once in each row of Pauli ``letters``. Return the bits and their amplitudes."""
        matrices = self._complex_matrices if (letters == mps.Y).any() else self.matrices
        parts = np.array_split(letters, 1 + letters.size // _UNIFORMS_AT_ONCE)
        drawn = [mps.draw(*matrices, part, rng.random(part.shape)) for part in parts]
        return np.vstack([bits for bits, _ in drawn]), np.hstack([values for _, values in drawn])

    def draw_strings(self, count: int, rng: np.random.Generator) -> tuple[ByteArray, ComplexArray]:
        """Measure ``count`` times in the computational basis, as :meth:`draw` does."""
        return self.draw(np.full((count, len(self)), mps.Z, np.uint8), rng)

    def vectors(self, sites: Sequence[int]) -> ComplexArray:
        """Return rows v of amplitudes, so that Σ|v⟩⟨v| is the state of ``sites`` in that order."""
        first, stop, builder = min(sites), max(sites) + 1, ChainBuilder(self.tensors)
        builder.move(first)
        window, middle = builder.tensors[first:stop], (stop - first) // 2
        left, right = len(window[0]), window[-1].shape[2]
        check_vector_size(len(window) + (left * right - 1).bit_length())
        head, tail = np.eye(left, dtype=np.complex128), np.eye(right)
        for tensor in window[:middle]:
            head = np.tensordot(head, tensor, 1).reshape(-1, tensor.shape[2])
        for tensor in window[middle:][::-1]:
            tail = (tensor @ tail).reshape(len(tensor), -1)
        whole = (head @ tail).reshape(left, *[2] * len(window), right)
        axes = [1 + site - first for site in sites]
        return np.moveaxis(whole, axes, range(-len(axes), 0)).reshape(-1, 2 ** len(axes))

    def conjugate(self) -> "Chain":
        return Chain([tensor.conj() for tensor in self.tensors])

    def rotated(self, unitaries: Mapping[int, Array]) -> "Chain":
        """Return the state with a 2×2 unitary applied to each of some sites."""
        return Chain(
            [unitaries[k] @ t if k in unitaries else t for k, t in enumerate(self.tensors)]
        )

    def with_first(self, sites: Sequence[int], remedy: str = _KEEP_ORDER) -> "Chain":
        """Return the state with ``sites`` moved to its front, in that order.

        If that makes a bond too wide, the refusal ends with ``remedy``.
        """
        if list(sites) == list(range(len(sites))):
            return self
        places, tensors = list(range(len(self))), self.tensors
        ahead = sum(abs(site - k) for k, site in enumerate(sites))
        if sum(abs(places[~site] - k) for k, site in enumerate(sites)) < ahead:
            places, tensors = places[::-1], tuple(tensor.T for tensor in tensors[::-1])
        builder = ChainBuilder.of(tensors)
        for goal, site in enumerate(sites):
            start = places.index(site)
            places.insert(goal, places.pop(start))
            for k in range(start, goal, -1):
                builder.apply(_SWAP, (k - 1, k))
                check_bonds("the state in the measured order", builder.bonds, remedy)
        return builder.build()

    def inner(self, other: "Chain") -> Array:
        """Return ⟨other|self⟩ over the sites of ``other``, which are this state's first ones.

        It has one entry if both are as long, and else one for each index of the bond that is cut.
        """
        edge = np.ones((1, 1))
        for bra, ket in zip(other.tensors, self.tensors, strict=False):
            edge = carried_past(edge, bra, ket)
        return edge[0]

    def overlap(self, other: "Chain") -> float:
        """Return ⟨other|ρ|other⟩, where ρ is the state of as many first sites as ``other`` has."""
        return float(np.linalg.norm(self.inner(other)) ** 2)

    def expectations(self, words: Sequence[Mapping[int, Array]]) -> FloatArray:
        """Return the mean of each product of Hermitian matrices, keyed by their sites."""
        edges = [np.ones((1, 1))]
        for tensor in self.tensors[:-1]:
            edges.append(carried_past(edges[-1], tensor, tensor))
        values = np.ones(len(words))
        for k, word in enumerate(words):
            if word:
                edge = edges[min(word)]
                for site in range(min(word), max(word) + 1):
                    tensor = self.tensors[site]
                    edge = carried_past(
                        edge, tensor, word[site] @ tensor if site in word else tensor
                    )
                values[k] = np.trace(edge).real
        return values


def block_of(tensors: Sequence[Array], sites: range) -> Array:
    """Return the tensors of neighbouring sites as one, of shape ``(left, 2ᵏ, right)``."""
    own = tensors[sites.start : sites.stop]
    return reduce(lambda a, b: np.tensordot(a, b, 1).reshape(len(a), -1, b.shape[2]), own)


def carried_past(edge: Array, bra: Array, ket: Array) -> Array:
    """Carry the contraction of two states past one site."""
    half = (edge @ ket.reshape(len(ket), -1)).reshape(-1, ket.shape[2])
    return bra.reshape(len(half), -1).conj().T @ half
