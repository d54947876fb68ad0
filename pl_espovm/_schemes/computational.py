"""Strata of one setting, and first of all the computational basis, which reads a diagonal."""

from functools import cached_property

import numpy as np

from pl_espovm._circuits.channel import Channel, ModelledChannel, signs_of
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity, corrected_vector
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.allowances import Extremes, ScoredWords
from pl_espovm._schemes.stratum import Score, Stratum


class FixedSetting(Stratum):
    """A stratum of one setting, which by default reads every wire in Z.

    Nothing flips its bits at random, so each wire's two readout errors count apart.
    """

    varies = False

    @cached_property
    def words(self) -> IntArray:
        """The setting, as the one row of :attr:`Settings.words`."""
        return Settings.in_z(self.num_qubits, np.arange(2)).words

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        words = self.words.repeat(len(offsets) - 1, axis=0)
        return Settings(self.num_qubits, words, offsets, self.frames)

    def could_draw(self, settings: Settings) -> bool:
        frames = self.frames
        framed = settings.frames is None if frames is None else settings.shares_frame(frames)
        return framed and bool((settings.words == self.words).all())

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        return masks.any(axis=1).astype(float)

    def network(self, layout: Layout) -> Network:
        return layout.local()

    def width(self, layout: Layout) -> int:
        return self.num_qubits

    def corrupt(
        self, snapshots: Snapshots, channel: ModelledChannel, rng: np.random.Generator
    ) -> None:
        channel.misread(snapshots.outcomes, rng)


class Computational(FixedSetting):
    """The computational basis, which needs no gate."""

    kind = "computational"

    def missing_shots(self, shots: int) -> str:
        return (
            f"there are {shots} computational-basis shots, so the diagonal of what is asked is "
            "unknown and its whole range is in the error bar. Raise z_fraction."
        )

    def score(self, quantity: Quantity, channel: Channel | None) -> Score:
        # A weighted sum has a diagonal of its own, so it need not be taken apart.
        return DiagonalScore(self, quantity, channel)

    def apply(
        self,
        channel: Channel | None,
        vector: ComplexArray,
        snapshots: Snapshots,
        weights: FloatArray,
    ) -> ComplexArray:
        counts = np.bincount(snapshots.outcomes[:, 0], weights, len(vector)).astype(float)
        if channel is not None and channel.readout.any():
            counts = corrected_vector(counts, channel.unbiased_signs(), adjoint=True)
        if channel is not None and channel.excess_size:
            gains = channel.gates_only().all_gains(snapshots.settings[:1])
            counts = walsh.transform(walsh.transform(counts[None]) * gains)[0] / len(vector)
        return vector * (counts - weights.sum() / len(vector))


class DiagonalScore(Score):
    """The outcome z scores ⟨z|O|z⟩ - tr(O)/2ⁿ."""

    @cached_property
    def signs(self) -> FloatArray | None:
        """What undoes the readout errors, if there are any."""
        if self.channel is None or not self.channel.readout.any():
            return None
        return self.channel.unbiased_signs()

    def table(self, settings: Settings, control: bool = False) -> Table:
        def scores(outcomes: IntArray) -> FloatArray:
            return self.quantity.diagonal(outcomes, self.signs) - self.quantity.trace_mean

        return Table(self.channel.undoing_excess(scores, settings) if self.channel else scores)

    @cached_property
    def spread(self) -> float:
        return self.quantity.diagonal_spread

    @cached_property
    def gain(self) -> float:
        if self.channel is None or self.signs is None:
            return 1.0
        if isinstance(self.quantity, PauliSum):
            return super().gain
        # The projector on a bit string is a product, and so is its mean square on that string.
        agree, errors = self.signs * [1, -1], self.channel.readout
        squares = (1 - errors) * (1 + agree) ** 2 + errors * (1 - agree[:, ::-1]) ** 2
        return float(np.sqrt(squares.mean(axis=1) / 4).prod())

    def moments(self, fidelities: FloatArray) -> tuple[FloatArray, FloatArray]:
        if not isinstance(self.quantity, Target):
            return super().moments(fidelities)
        (p2, p3), mixed = self.quantity.moments, self.quantity.trace_mean
        mean = fidelities * p2 + (1 - fidelities) * mixed
        square = fidelities * p3 + (1 - fidelities) * p2 * mixed
        return mean - mixed, np.maximum(square - mean**2, 0)

    @cached_property
    def extremes(self) -> Extremes:
        (low, high), mean = self.quantity.diagonal_range, self.quantity.trace_mean
        # Undoing readout errors weighs the diagonal's entries, some of them negatively.
        reach = 1.0 if self.signs is None else float(np.abs(self.signs).max(axis=1).prod())
        step = float(high - low)
        least = low - mean - step * (reach - 1) / 2
        if self.channel is not None:
            least -= np.expm1(2 * self.channel.excess_size) * step * reach
        return Extremes(step, least, (low - mean, high - mean))

    @property
    def largest(self) -> float:
        # Mitigation widens the range of the diagonal equally at both ends.
        (low, high), mean = self.quantity.diagonal_range, self.quantity.trace_mean
        return low + high - 2 * mean - self.extremes.least

    def scored_words(self, num_settings: int) -> ScoredWords | None:
        if not isinstance(words := self.quantity, PauliSum):
            return None
        own = words.is_diagonal
        return ScoredWords(np.hstack([words.x[own], words.z[own]]), words.values[own])

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        signs = signs_of(self.channel, self.stratum.num_qubits)
        factors = np.stack([np.ones_like(signs), signs], axis=2)[::-1].copy()
        values, diagonal = np.zeros(len(x)), ~x.any(axis=1) & z.any(axis=1)
        values[diagonal] = pauli.product_sums(snapshots.outcomes, weights, z[diagonal], factors)
        if self.channel is not None and self.channel.excess_size:
            masks = np.array([0, diagonal.sum()]), z[diagonal]
            values[diagonal] *= self.channel.gates_only().gains(snapshots.settings[:1], *masks)
        return values
