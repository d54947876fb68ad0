"""Stars in a frame: settings of O(n) gates that measure the fidelity to any target.

    F = Σₐ Σₓ conj(σ(x)) ρ(x, x⊕a) σ(x⊕a)

The part a = 0 is the computational basis. For any other a, a star names a pair {x, x⊕a} and a sign,
and scores ±Re(w)/q for X or ±Im(w)/q for Y, where w = conj(σ(x))·σ(x⊕a) and q is its chance. At the
target the variance is κ - 1, or 2κ - 1 with Y, for κ = 2ⁿ·Σ|σₓ|⁴. The frame makes κ small.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock

import numpy as np
from cachetools import LRUCache, cached

from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.frames import is_frame
from pl_espovm._core.packing import all_ones, nonzero_strings, random_strings
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import stars
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Amplitudes, Target
from pl_espovm._schemes.allowances import Extremes, Shortfall
from pl_espovm._schemes.framed_basis import FramedBasis, amplitudes_in_frame
from pl_espovm._schemes.prediction import FIDELITIES
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.stratum import NoScore, Score, Stratum
from pl_espovm._states.state import State

_MOST_FRAME_SOURCES = 4
"""With several targets, the flat frames of the first so many are tried for all of them."""
_SLOW_NANOSECONDS = 50_000
_PROBE_NANOSECONDS = 5e7
_GAIN_SETTINGS = 64
_CHECK_SETTINGS = 16
_FLAT_ENOUGH = 4.0
_ENOUGH_HITS = 3


@dataclass(frozen=True, eq=False)
class Stars(Stratum):
    """Uniformly random stars a ≠ 0. They are read in X if ``real``, and else as often in Y."""

    kind = "star settings"

    frame: ComplexArray
    real: bool

    def __post_init__(self) -> None:
        require(
            self.frame.ndim == 3 and is_frame(self.frame, self.num_qubits), "its frame is invalid"
        )

    @property
    def scale(self) -> float:
        """The number of stars over 2ⁿ."""
        return (1 - 2.0**-self.num_qubits) * (2 - self.real)

    @property
    def frames(self) -> ComplexArray:
        return self.frame[None]

    def _words(self, a: IntArray, y: ByteArray, z: IntArray) -> IntArray:
        words = Settings.local(0 * z, 0 * z, z, self.num_qubits, np.arange(len(z) + 1)).words
        stars.write(a, y, self.num_qubits, words)
        return words

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        count, ones = len(offsets) - 1, all_ones(self.num_qubits)
        a = nonzero_strings(rng, count, ones)
        y = rng.integers(2 - self.real, size=count, dtype=np.uint8)
        z, twirls = random_strings(rng, count, ones), random_strings(rng, count, ones)
        return Settings(self.num_qubits, self._words(a, y, z), offsets, self.frames, twirls)

    def could_draw(self, settings: Settings) -> bool:
        a, _, y = stars.read(settings.words, self.num_qubits)
        z = settings.strings()[2] & all_ones(self.num_qubits)
        alike = np.array_equal(self._words(a, y & (not self.real), z), settings.words)
        return alike and settings.shares_frame(self.frames) and settings.marks is not None

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        pivots = ~settings.strings()[0].repeat(np.diff(starts), axis=0)
        return np.where((masks & pivots).any(axis=1), self.scale * 2.0**self.num_qubits, 0.0)

    def network(self, layout: Layout) -> Network:
        return layout.fold()

    def width(self, layout: Layout) -> int:
        return self.num_qubits

    def check(self, layout: Layout) -> None:
        if layout.couplings is not None:
            layout.fold()

    def sampler(
        self, state: State, repeats: float
    ) -> tuple[Callable[[Settings, int], IntArray], int]:
        return state.sample_stars, state.star_chunk_size(repeats)

    def _score(self, quantity: Quantity, channel: Channel | None) -> Score:
        target = amplitudes_in_frame(quantity, self.frame)
        if target is None or (self.real and not target.is_real):
            return NoScore(self, quantity, np.inf)
        return _StarScore(self, target, channel)


class _StarScore(Score):
    """A star scores a product of two of the target's amplitudes, taken in the stars' frame."""

    stratum: Stars
    quantity: Amplitudes

    def __init__(self, stratum: Stars, target: Amplitudes, channel: Channel | None) -> None:
        super().__init__(stratum, target, channel)
        self._misread = channel is not None and bool(channel.readout.any())
        nanoseconds = target.star_nanoseconds(1, self._misread, False)
        shot = target.star_nanoseconds(2, self._misread, False) - nanoseconds
        self.slow = nanoseconds > max(_SLOW_NANOSECONDS, 10 * shot) and self._misread
        affordable = int(_PROBE_NANOSECONDS / nanoseconds)
        self.probe_settings = min(max(affordable, 4), Score.probe_settings)
        self.own_mean = 1 - target.moments[0]

    def check(self) -> None:
        if self.channel is not None and self._misread:
            settings = self.stratum.draw(np.random.default_rng(0), np.arange(_CHECK_SETTINGS + 1))
            self.quantity.check_misreadings(settings, self.channel.misreadings(settings))

    def chunk_size(self, repeats: float, control: bool) -> int:
        slots = 0 if self.channel is None else self.channel.num_slots
        return chunk_size(
            self.quantity.star_nanoseconds(repeats, self._misread, control) + 10 * slots
        )

    def table(self, settings: Settings, control: bool = False) -> Table:
        channel, scale = self.channel, self.stratum.scale
        readout = channel.misreadings(settings) if channel and self._misread else None
        plain = self.quantity.star_table(settings, readout, control)
        # Each gate of a fold touches the word that is read, so a fault in it erases the sign.
        factors = scale * channel.gate_gains(settings)[settings.owners] if channel else scale
        own = None if plain.own_scores is None else scale * plain.own_scores
        scores = channel.undoing_excess(plain.scores, settings) if channel else plain.scores
        return Table(lambda outcomes: factors * scores(outcomes), own)

    def moments(self, fidelities: FloatArray) -> tuple[FloatArray, FloatArray]:
        target, flatness = self.quantity, self.quantity.flatness
        rest = 1 - target.moments[0]
        at_target = flatness.kappa - flatness.square * target.trace_mean
        square = self.stratum.scale * (fidelities * at_target + (1 - fidelities) * rest)
        return fidelities * rest, np.maximum(square - (fidelities * rest) ** 2, 0)

    @cached_property
    def spread(self) -> float:
        spread = float(np.sqrt(self.moments(FIDELITIES)[1].max()))
        return max(spread, 1.0) if self.quantity.trainable else spread

    @cached_property
    def _factors(self) -> tuple[float, float]:
        """The factors on a mean square score from undoing the noise of gates, and of readout."""
        if self.channel is None:
            return 1.0, 1.0
        settings = self.stratum.draw(np.random.default_rng(0), np.arange(_GAIN_SETTINGS + 1))
        # A misread bit leads to unrelated amplitudes, and a misread sign to the opposite score.
        squares = (1 + np.square(self.channel.twirled_gains)) / 2
        readings = squares.prod() * np.mean(np.square(self.channel.twirled_gains) / squares)
        return float(np.square(self.channel.gate_gains(settings)).mean()), float(readings)

    @cached_property
    def gain(self) -> float:
        return float(np.sqrt(np.prod(self._factors)))

    @property
    def excess_factor(self) -> float:
        gates, readings = self._factors
        return gates * readings**0.5

    @cached_property
    def extremes(self) -> Extremes:
        scale, flatness = self.stratum.scale, self.quantity.flatness
        step = max(2 * self.spread, scale * flatness.kappa)
        least = -scale * flatness.largest * self._largest_gain
        return Extremes(step, least=least, has_rare_settings=True)

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        kappa = self.quantity.flatness.kappa
        if kappa <= _FLAT_ENOUGH or num_settings >= _ENOUGH_HITS * kappa:
            return Shortfall()
        warning = (
            f"the target is so peaked in these settings' frame that its variance is about "
            f"{self.stratum.scale * kappa:.3g}, and {num_settings:,} settings are too few. Take "
            "more, or collect with tailor_to= this target."
        )
        return Shortfall(added=min(kappa / num_settings, 1.0), warning=warning)


@cached(LRUCache(64), lambda target, clifford_only: (target.fingerprint, clifford_only), Lock())
def _flat_frames(target: Target, clifford_only: bool) -> list[ComplexArray]:
    amplitudes = target.amplitudes()
    return [] if amplitudes is None else amplitudes.flat_frames(clifford_only)


class StarScheme(Scheme):
    """Stars and the computational basis, in a frame that makes the targets flat."""

    kind = "stars"
    tailored = True

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        n, parts = goal.layout.num_qubits, goal.parts
        targets = [part for part in parts if isinstance(part, Target)]
        lone_stabilizer = len(targets) == 1 and targets[0].generators is not None
        if len(targets) < len(parts) or (lone_stabilizer and not goal.tangents):
            return
        for source in targets[:_MOST_FRAME_SOURCES]:
            search = _flat_frames if source.fingerprint else _flat_frames.__wrapped__
            for frame in search(source, goal.clifford_only):
                rotated = (amplitudes_in_frame(target, frame) for target in targets)
                real = all(target is not None and target.is_real for target in rotated)
                strata = Stars(n, frame, real and not goal.tangents), FramedBasis(n, frame)
                yield cls(goal.layout, strata, (0.5, 0.5)).balanced(goal)

    @property
    def description(self) -> str:
        return "stars in a flat frame"

    def blind_spot(self) -> str:
        return (
            "Stars measure fidelities and a few Pauli words, and real stars only real targets. "
            "Name it in shadow(tailor_to=[...]), or collect with a plain shadow()."
        )
