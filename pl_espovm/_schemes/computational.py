"""The computational basis, which measures the diagonal of a quantity."""

from functools import cached_property

import numpy as np

from pl_espovm._circuits.channel import Channel, ModelledChannel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.inverse import Table
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity, corrected_vector
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.scheme import Stratum
from pl_espovm._schemes.score import Score


class Computational(Stratum):
    """One setting with no gate. Nothing twirls it, so each wire's two readout errors count."""

    kind = "computational"
    varies = False

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        return Settings.in_z(self.num_qubits, offsets)

    def could_draw(self, settings: Settings) -> bool:
        drawn = self.draw(np.random.default_rng(0), settings.offsets)
        return np.array_equal(drawn.words, settings.words) and settings.frames is None

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        return masks.any(axis=1).astype(float)

    def network(self, layout: Layout) -> Network:
        return layout.local()

    def corrupt(
        self, snapshots: Snapshots, channel: ModelledChannel, rng: np.random.Generator
    ) -> None:
        channel.misread(snapshots.outcomes, rng)

    def score(self, quantity: Quantity, channel: Channel | None) -> Score:
        return DiagonalScore(self, quantity, channel)


def _spread(quantity: Quantity) -> float:
    """Return half the diagonal's range, which holds for any state, or else √Σc² of a Pauli sum."""
    if isinstance(quantity, Combination):
        return float(quantity.sizes @ [_spread(part) for part in quantity.parts])
    low, high = quantity.diagonal_range
    if not isinstance(quantity, PauliSum):
        # A gradient needs every stratum, whatever the value needs.
        return max((high - low) / 2, 0.1 * quantity.trainable)
    spread = float(np.linalg.norm(quantity.sizes[quantity.is_diagonal]))
    # Σc² is the variance on the mixed state, and far too little for a low-rank matrix.
    return max(spread, (high - low) / 2) if spread and not quantity.is_sum else spread


class DiagonalScore(Score):
    """The outcome z scores ⟨z|O|z⟩ - tr(O)/2ⁿ."""

    @cached_property
    def signs(self) -> FloatArray | None:
        """What undoes the readout errors, if there are any."""
        if self.channel is None or not self.channel.readout.any():
            return None
        return self.channel.unbiased_signs()

    def check(self) -> None:
        return

    def chunk_size(self, repeats: float, control: bool) -> int:
        return 1 << 30

    def table(self, settings: Settings, control: bool = False) -> Table:
        quantity = self.quantity
        return Table(lambda outcomes: quantity.diagonal(outcomes, self.signs) - quantity.trace_mean)

    @cached_property
    def spread(self) -> float:
        return _spread(self.quantity)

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

    @property
    def step(self) -> float:
        return float(np.ptp(self.quantity.diagonal_range))

    @property
    def mean_range(self) -> tuple[float, float]:
        low, high = self.quantity.diagonal_range
        return low - self.quantity.trace_mean, high - self.quantity.trace_mean

    def missing(self, shots: int) -> str:
        return (
            f"there are {shots} computational-basis shots, so the diagonal of what is asked is "
            "unknown and its whole range is in the error bar. Raise z_fraction."
        )

    @property
    def least(self) -> float:
        if self.signs is None:
            return self.mean_range[0]
        # Undoing the errors weighs the diagonal's entries, some of them negatively.
        reach = np.abs(self.signs).max(axis=1).prod()
        return self.mean_range[0] - self.step * float(reach - 1) / 2

    def density_chunk_size(self, words: int | None) -> int:
        return 1 << 30

    def probabilities(self, outcomes: IntArray, weights: FloatArray) -> FloatArray:
        """Return the diagonal of ρ̂, all 2ⁿ entries."""
        counts = np.bincount(outcomes[:, 0], weights, 2**self.stratum.num_qubits).astype(float)
        return counts if self.signs is None else corrected_vector(counts, self.signs, adjoint=True)

    def apply(
        self, vector: ComplexArray, snapshots: Snapshots, weights: FloatArray
    ) -> ComplexArray:
        diagonal = self.probabilities(snapshots.outcomes, weights)
        return vector * (diagonal - weights.sum() / len(vector))

    def pauli_expectations(
        self, x: IntArray, z: IntArray, snapshots: Snapshots, weights: FloatArray
    ) -> FloatArray:
        signs = np.tile([1.0, -1.0], (self.stratum.num_qubits, 1))
        signs = signs if self.signs is None else self.signs
        factors = np.stack([np.ones_like(signs), signs], axis=2)[::-1].copy()
        values, diagonal = np.zeros(len(x)), ~x.any(axis=1) & z.any(axis=1)
        values[diagonal] = pauli.product_sums(snapshots.outcomes, weights, z[diagonal], factors)
        return values
