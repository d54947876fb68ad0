"""The settings of one run before it is made, and everything that it measured."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._circuits.frame_gates import frame_gates
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import MeasurementNoise, Wires
from pl_espovm._core.packing import num_words
from pl_espovm._core.snapshots import Settings, Snapshots, even_offsets
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size, cut
from pl_espovm._schemes.stratum import Stratum


class Circuit(NamedTuple):
    """A preparation's tape, then ``gates`` on ``wires``, which are read ``shots`` times."""

    preparation: Any
    gates: Sequence[Gate]
    wires: Wires
    shots: int


def circuit_width(scheme: Scheme) -> int:
    """Count the qubits that a scheme's circuits read: the measured wires, then any ancillas."""
    return max(stratum.width(scheme.layout) for stratum in scheme.strata)


@dataclass(frozen=True, eq=False)
class Plan:
    """The drawn settings of each stratum. A random ``name`` keeps them from being merged twice."""

    scheme: Scheme
    settings: tuple[Settings, ...]
    name: str
    repeat_shots: int | None = None
    """The most shots of a circuit whose setting is fixed. A stratum with more repeats it."""

    @classmethod
    def draw(cls, scheme: Scheme, sizes: Sequence[Size], rng: np.random.Generator) -> "Plan":
        """Draw the settings. Their name comes first, so one seed always gives one name."""
        name, settings, repeat_shots = rng.bytes(16).hex(), [], None
        for stratum, (shots, each) in zip(scheme.strata, sizes, strict=True):
            if not stratum.varies and each < shots:
                repeat_shots, each = each, shots
            settings.append(stratum.draw(rng, even_offsets(shots, each)))
        return cls(scheme, tuple(settings), name, repeat_shots)

    @property
    def wires(self) -> Wires:
        return self.scheme.wires

    @property
    def width(self) -> int:
        """The number of bits that each circuit reads."""
        return circuit_width(self.scheme)

    @property
    def shots(self) -> list[int]:
        """The shots of each circuit."""
        return [
            each
            for stratum, settings in zip(self.scheme.strata, self.settings, strict=True)
            for shots in settings.shots.tolist()
            for each in self._runs(stratum, shots)
        ]

    def circuits(self, preparations: Sequence[Any], wires: Wires) -> list[Circuit]:
        """Return every setting's circuit after the first preparation, then the second, and so on.

        They come stratum by stratum, and a circuit's repeats follow it.
        """
        measurements = list(zip(self._gates(), self.shots, strict=True))
        return [
            Circuit(tape, g, wires, shots) for tape in preparations for g, shots in measurements
        ]

    def _gates(self) -> Iterator[Sequence[Gate]]:
        for stratum, settings in zip(self.scheme.strata, self.settings, strict=True):
            yield from self._stratum_gates(stratum, settings)

    def _stratum_gates(self, stratum: Stratum, settings: Settings) -> Iterator[Sequence[Gate]]:
        network = stratum.network(self.scheme.layout)
        frames = [[]] if settings.frames is None else list(map(frame_gates, settings.frames))
        rows = zip(network.rows(settings), settings.shots.tolist(), strict=True)
        for k, (powers, shots) in enumerate(rows):
            gates = frames[k % len(frames)] + network.gates(powers)
            yield from [gates] * len(self._runs(stratum, shots))

    def _runs(self, stratum: Stratum, shots: int) -> list[int]:
        """Return the shots of each circuit of one setting."""
        return [shots] if stratum.varies else cut(shots, self.repeat_shots or shots)

    def read(self, bits: Iterable[ByteArray]) -> "Record":
        """Decode what :meth:`circuits` read: an array of shape ``(any shots, width)`` for each."""
        remaining, snapshots = iter(bits), []
        none = np.empty((0, num_words(len(self.wires))), np.int64)
        for stratum, settings in zip(self.scheme.strata, self.settings, strict=True):
            network, parts = stratum.network(self.scheme.layout), []
            for powers, planned in zip(network.rows(settings), settings.shots, strict=True):
                rows = np.concatenate([*islice(remaining, len(self._runs(stratum, planned)))])
                parts.append(network.decode(powers, rows[:, : network.width]))
            outcomes = np.concatenate([none, *parts])
            if not stratum.varies and len(parts) == 1:
                # Counts come sorted by outcome, and a median of means needs groups that are alike.
                outcomes = outcomes[np.random.default_rng(len(outcomes)).permutation(len(outcomes))]
            shots = np.array([len(part) for part in parts], np.int64)
            snapshots.append(Snapshots(settings.with_shots(shots), outcomes))
        return Record(self.scheme, tuple(snapshots), (self.name,))


@dataclass(frozen=True, eq=False)
class Record:
    """The snapshots of each stratum of a scheme, and the names of the plans that they came from."""

    scheme: Scheme
    snapshots: tuple[Snapshots, ...]
    plans: tuple[str, ...]
    placements: tuple[tuple[int, ...], ...] = ()
    """The physical qubit of each wire, for each choice of them that is known to have been used."""

    @property
    def settings(self) -> tuple[Settings, ...]:
        return tuple(part.settings for part in self.snapshots)

    @property
    def num_shots(self) -> int:
        return sum(len(part.outcomes) for part in self.snapshots)

    @cached_property
    def is_complete_set(self) -> bool:
        """Whether it has every basis of its one stratum, so that no setting is random."""
        return self.scheme.strata[0].complete_set(self.snapshots[0].settings) is not None

    @classmethod
    def join(cls, records: Sequence["Record"]) -> "Record":
        """Pool records of one scheme."""
        strata = zip(*(record.snapshots for record in records), strict=True)
        plans = tuple(name for record in records for name in record.plans)
        placements = tuple(dict.fromkeys(each for record in records for each in record.placements))
        return cls(records[0].scheme, tuple(map(Snapshots.join, strata)), plans, placements)

    def with_noise(self, noise: MeasurementNoise, rng: np.random.Generator) -> "Record":
        """Return the record as a noisy measurement circuit might have given it."""
        layout, rates = self.scheme.layout, noise._rates(self.scheme.wires)
        noisy = tuple(Snapshots(part.settings, part.outcomes.copy()) for part in self.snapshots)
        for stratum, part in zip(self.scheme.strata, noisy, strict=True):
            stratum.corrupt(part, stratum.channel(layout, rates), rng)
        return replace(self, snapshots=noisy)
