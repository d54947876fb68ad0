"""The settings of one run before it is made, and everything that it measured."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pl_espovm._circuits import build_layout
from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import MeasurementNoise, Wires
from pl_espovm._core.ensemble import Ensemble
from pl_espovm._core.packing import num_words
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import ByteArray, IntArray
from pl_espovm._quantities.inverse import Inverse


@dataclass(frozen=True)
class Setup:
    """Which wires are measured, in which ensemble, and with which gates."""

    wires: Wires
    ensemble: Ensemble
    layout_name: str

    @property
    def layout(self) -> Layout:
        return build_layout(self.layout_name, len(self.wires), self.ensemble.block_size)

    def channel(self, noise: MeasurementNoise) -> Channel:
        return Channel.of(self.layout, noise._rates(self.wires), self.wires)

    def inverse(self, noise: MeasurementNoise | None) -> Inverse:
        return Inverse(self.ensemble, None if noise is None else self.channel(noise))

    def deviations(self, noise: MeasurementNoise | None) -> list[Inverse]:
        """Return the inverses of a fitted model moved by one standard error in each direction."""
        moved = [] if noise is None else noise._deviations(self.wires)
        return [Inverse(self.ensemble, Channel.of(self.layout, r, self.wires)) for r in moved]


@dataclass(frozen=True, eq=False)
class Record:
    """Snapshots of random settings, and the outcomes of the computational-basis copies.

    ``draws`` names the draws that the settings came from, so that none is merged in twice.
    """

    setup: Setup
    random: Snapshots
    basis: IntArray
    draws: tuple[str, ...]

    def with_noise(self, noise: MeasurementNoise, rng: np.random.Generator) -> "Record":
        """Return the record as a noisy measurement circuit might have given it."""
        channel = self.setup.channel(noise)
        random = Snapshots(self.random.settings, self.random.outcomes.copy())
        basis = self.basis.copy()
        channel.strike(random, rng)
        channel.misread(basis, rng)
        return replace(self, random=random, basis=basis)


@dataclass(frozen=True, eq=False)
class Draw:
    """Random settings and a number of computational-basis copies, not yet measured."""

    setup: Setup
    settings: Settings
    basis_shots: int
    name: str

    @cached_property
    def circuits(self) -> list[tuple[ByteArray, int]]:
        """The powers and the shots of each circuit. The computational basis is last."""
        basis = Settings.computational(len(self.setup.wires), self.basis_shots)
        return [
            circuit
            for settings in (self.settings, basis)
            for part, powers in self.setup.layout.runs(settings)
            for circuit in zip(powers, settings[part].shots.tolist(), strict=True)
        ]

    def record(self, bits: Iterable[ByteArray]) -> Record:
        """Decode the bits that :attr:`circuits` read, each in any number of shots."""
        decode, circuits = self.setup.layout.decode, zip(self.circuits, bits, strict=True)
        outcomes = [decode(powers, rows) for (powers, _), rows in circuits]
        settings, none = self.settings, np.empty((0, num_words(len(self.setup.wires))), np.int64)
        shots = np.array([len(part) for part in outcomes[: len(settings)]], np.int64)
        if not np.array_equal(shots, settings.shots):
            offsets = np.cumsum(np.append(0, shots[shots > 0]))
            settings = Settings(settings.num_qubits, settings.words[shots > 0], offsets)
        random = Snapshots(settings, np.concatenate([none, *outcomes[: len(shots)]]))
        # Counts come sorted by outcome, and a median of means needs groups that are alike.
        basis = np.concatenate([none, *outcomes[len(shots) :]])
        basis = basis[np.random.default_rng(len(basis)).permutation(len(basis))]
        return Record(self.setup, random, basis, (self.name,))
