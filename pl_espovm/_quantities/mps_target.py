"""A target that is given as a matrix product state."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pl_espovm._circuits.channel import Misreadings
from pl_espovm._core.errors import LimitError, check_size
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import mps, stars, trellis
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._quantities import mps_flattening
from pl_espovm._quantities.dense_target import MOST_WRITTEN_QUBITS, DenseTarget
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.quantity import digest
from pl_espovm._quantities.target import Amplitudes, Flatness
from pl_espovm._states.chain import Chain

MOST_TABLED_QUBITS = 12
"""Up to here stars look their scores up in all the amplitudes, which is faster than a sweep."""

_NOTHING = 1e-12
_MOST_OPEN_CHECKS = 10
_MOST_HELD_NUMBERS = 1 << 24
_WEIGHTS_AT_ONCE = 1 << 20
_STRINGS_PER_SHOT, _FEWEST_STRINGS, _MOST_STRINGS = 8, 64, 1 << 14
"""A star's own score is a mean over drawn strings. So many add an eighth to its shots' noise."""


class MpsTarget(Amplitudes):
    """A chain with a site for each wire. A star's score is two sweeps along it, in O(nχ²).

    Any other setting needs all of its amplitudes, so a large one is scored by stars alone.
    """

    def __init__(self, chain: Chain, label: str = "", peak: float = np.inf) -> None:
        """``peak`` is a known bound on 2ⁿ|σₓ|²."""
        super().__init__(len(chain), label or f"mps({len(chain)}, bond={chain.bond})")
        self._chain, self._peak = chain, peak
        self.amplitudes_only = len(chain) > MOST_WRITTEN_QUBITS

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_dense"}

    def chain(self) -> Chain:
        return self._chain

    def vector(self) -> ComplexArray:
        return self._chain.vectors(range(self.num_qubits))[0]

    @cached_property
    def fingerprint(self) -> bytes:
        return digest(*self._chain.tensors)

    @cached_property
    def is_real(self) -> bool:  # type: ignore[override]
        chain = self._chain
        return chain.parts == 1 or chain.overlap(chain.conjugate()) > 1 - 4e-12

    @cached_property
    def flatness(self) -> Flatness:
        if self.num_qubits <= MOST_TABLED_QUBITS:
            return self._dense.flatness
        return mps_flattening.flatness(self._chain, self._peak)

    @property
    def moments(self) -> tuple[float, float]:  # type: ignore[override]
        kappa, square, _ = self.flatness
        return kappa * self.trace_mean, square * self.trace_mean * self.trace_mean

    @property
    def diagonal_range(self) -> tuple[float, float]:  # type: ignore[override]
        return 0.0, min(1.0, self.flatness.largest * self.trace_mean)

    @property
    def has_own_scores(self) -> bool:
        # The paper's ensembles need the exact Σ|σₓ|⁴ for them. Stars do not.
        small = self._chain.bond <= mps_flattening.SKETCH_BOND
        return small or self.num_qubits <= MOST_TABLED_QUBITS

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        n, bits = self.num_qubits, np.ascontiguousarray(unpack(outcomes, self.num_qubits))
        if signs is None:
            return np.abs(self._chain.amplitudes(bits)) ** 2 * self.trace_mean
        agree, values = signs * [1, -1], []
        factors = np.stack([1 + agree, 1 - agree], axis=2)[..., None] / 2
        for part in np.array_split(bits, 1 + bits.size // _WEIGHTS_AT_ONCE):
            # Each shot has a trellis of its own, with one state.
            weights, offsets = factors[np.arange(n), part], np.arange(len(part) + 1)
            paths = np.zeros(weights.shape, np.int64), weights
            values.append(mps.path_sums(*self._chain.matrices, part, 0 * part, *paths, offsets))
        return np.concatenate(values).real * self.trace_mean

    # The paper's ensembles

    def check_inverse(self, inverse: Inverse) -> None:
        self._check_is_small()
        super().check_inverse(inverse)

    def _check_is_small(self) -> None:
        what = "a matrix product state that is scored without stars"
        remedy = "Use ensemble='tailored', or collect with shadow(tailor_to=target)."
        check_size(what, self.num_qubits, MOST_WRITTEN_QUBITS, "qubits", remedy)

    @cached_property
    def _dense(self) -> DenseTarget:
        self._check_is_small()
        return DenseTarget(self.vector())

    def _table(self, settings: Settings, inverse: Inverse, control: bool) -> Table:
        return self._dense.table(settings, inverse, control)

    def _chunk_size(self, repeats: float, inverse: Inverse, control: bool) -> int:
        return self._dense.chunk_size(repeats, inverse, control)

    # Stars

    def amplitudes(self) -> Amplitudes:
        return self._dense if self.num_qubits <= MOST_TABLED_QUBITS else self

    def in_frame(self, frame: ComplexArray) -> "MpsTarget":
        peak = mps_flattening.peak_bound(self._chain, frame)
        return MpsTarget(self._chain.rotated(dict(enumerate(frame))), repr(self), peak)

    def flat_frames(self, clifford_only: bool) -> list[ComplexArray]:
        return mps_flattening.flat_frames(self._chain, self.is_real, clifford_only)

    def star_nanoseconds(self, repeats: float, mitigated: bool, control: bool) -> float:
        sweep = self._chain.sweep_nanoseconds
        own = control * _num_strings(repeats) * sweep
        if not mitigated:
            return own + 2 * repeats * sweep
        return own + 6 * self.num_qubits**2 + 6 * repeats * (1 + self._chain.bond) * sweep

    def check_misreadings(self, settings: Settings, readout: Misreadings) -> None:
        pivots = self.num_qubits - 1 - stars.read(settings.words, self.num_qubits)[1]
        widest = trellis.spans(trellis.checks(readout.flips), pivots)[2]
        most = min(_MOST_OPEN_CHECKS, int(np.log2(_MOST_HELD_NUMBERS / self._chain.bond**2)))
        if widest > most:
            raise LimitError(
                f"in this layout {widest} readings join wires on both sides of one bond of "
                f"{self}, and each doubles the work of undoing readout errors. The limit is "
                f"{most}. Measure the wires along a path of the chip, with layout='line'."
            )

    def star_table(self, settings: Settings, readout: Misreadings | None, control: bool) -> Table:
        n, chain, owners = self.num_qubits, self._chain, settings.owners
        packed, positions, y = stars.read(settings.words, n)
        a, pivots = np.ascontiguousarray(unpack(packed, n)), n - 1 - positions
        paths = readout and trellis.paths(trellis.checks(readout.flips), pivots, readout.errors)

        def scores(outcomes: IntArray) -> FloatArray:
            x = unpack(outcomes ^ settings.strings()[2][owners], n).copy()
            sign = np.arange(len(x)), pivots[owners]
            signs, x[sign] = 1.0 - 2 * x[sign], 0
            if paths is None:
                products = chain.amplitudes(x).conj() * chain.amplitudes(x ^ a[owners])
            else:
                products = mps.path_sums(*chain.matrices, x, a, *paths, settings.offsets)
            return signs * np.where(y[owners], products.imag, products.real)

        own = self._own_scores(a, y, _num_strings(settings.repeats)) if control else None
        return Table(scores, own)

    def _own_scores(self, apart: ByteArray, y: ByteArray, count: int) -> FloatArray:
        """Estimate the target's mean score in each star, from ``count`` of its strings x.

        That score is the mean of 2ⁿ·Re(w)²/|σₓ|², or Im(w)² for Y. Over all stars the term of any
        one x averages to 1 - |σₓ|², so the strings' luck leaves the control variate unbiased.
        """
        strings, values = _drawn_strings(self._chain, count)
        phases, means = values.conj() / np.abs(values), np.empty(len(apart))
        for k, a in enumerate(apart):
            products = phases * self._chain.amplitudes(strings ^ a)
            means[k] = np.square(products.imag if y[k] else products.real).mean()
        rest = 1 - np.mean(np.abs(values) ** 2) * self.trace_mean
        return means * ((1 - self.moments[0]) / rest if rest > _NOTHING else 0.0)


@lru_cache(maxsize=8)
def _drawn_strings(chain: Chain, count: int) -> tuple[ByteArray, ComplexArray]:
    """Return bit strings drawn from the state, always the same, and their amplitudes."""
    return chain.draw_strings(count, np.random.default_rng(1))


def _num_strings(repeats: float) -> int:
    """Return a power of 2, so that runs of settings mostly share their strings."""
    wanted = np.clip(_STRINGS_PER_SHOT * repeats, _FEWEST_STRINGS, _MOST_STRINGS)
    return 1 << int(np.ceil(np.log2(wanted)))
