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
from pl_espovm._circuits.twirl import Twirl, hashed
from pl_espovm._core.packing import num_words
from pl_espovm._core.provenance import UNKNOWN, Provenance, joined
from pl_espovm._core.snapshots import Settings, Snapshots, even_offsets
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray
from pl_espovm._schemes.controls import ControlRun, Controls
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
    """The drawn settings of each stratum. A random ``name`` keeps them from being merged twice.

    Circuits come stratum by stratum, and a circuit's repeats follow it. Twirled ones are instead
    interleaved with each other and with the ``controls``. Each row of a twirled fixed setting is
    a pair of circuits.
    """

    scheme: Scheme
    settings: tuple[Settings, ...]
    name: str
    repeat_shots: int | None = None
    """The most shots of a circuit whose setting is fixed. A stratum with more repeats it."""
    controls: Controls | None = None

    @classmethod
    def draw(cls, scheme: Scheme, sizes: Sequence[Size], rng: np.random.Generator) -> "Plan":
        """Draw the settings. Their name comes first, so one seed always gives one name."""
        name, settings, repeat_shots = rng.bytes(16).hex(), [], None
        for stratum, (shots, each) in zip(scheme.strata, sizes, strict=True):
            if not stratum.varies and scheme.layout.twirled:
                each *= 2
            elif not stratum.varies and each < shots:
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
        return [self._shots[k] for k in self._order]

    @cached_property
    def _shots(self) -> list[int]:
        """The same before they are interleaved: the data's, and then the controls'."""
        data = [
            each
            for stratum, settings in zip(self.scheme.strata, self.settings, strict=True)
            for shots in settings.shots.tolist()
            for each in self._runs(stratum, shots)
        ]
        return data + (self.controls.shots.tolist() if self.controls else [])

    @property
    def _num_data(self) -> int:
        return len(self._shots) - (len(self.controls.shots) if self.controls else 0)

    @cached_property
    def _order(self) -> IntArray:
        """Spread each stratum and each kind of control over the job, so that drift meets all."""
        if not self.scheme.layout.twirled:
            return np.arange(len(self._shots))
        kinds = [
            (sum(len(self._runs(stratum, shots)) for shots in own.shots.tolist()), stratum.varies)
            for stratum, own in zip(self.scheme.strata, self.settings, strict=True)
        ]
        if self.controls:
            of_circuits = self.controls.roles.repeat(2)[: len(self.controls.shots)]
            kinds += [(count, False) for count in np.bincount(of_circuits).tolist()]
        times = [_times(f"{self.name} order {k}", *kind) for k, kind in enumerate(kinds)]
        return np.argsort(np.concatenate(times), kind="stable")

    def places(self, preparations: int) -> IntArray:
        """Return where each circuit stands among :meth:`circuits`, for each preparation."""
        turns, size = np.arange(preparations)[:, None], len(self._order)
        if not self.scheme.layout.twirled:
            return turns * size + np.arange(size)
        copies = np.where(self._order < self._num_data, preparations, 1)
        return np.cumsum(copies) - copies + turns % copies

    def circuits(self, preparations: Sequence[Any], wires: Wires) -> list[Circuit]:
        """Return every setting's circuit after each preparation, and the controls once for all."""
        gates, found = list(self._gates()), {}
        if self.scheme.layout.twirled:
            pairs = zip(self._twirls(), gates, strict=True)
            gates = [twirl.around(own, self.width) for twirl, own in pairs]
        nothing = self.controls and preparations[0].copy(operations=[], trainable_params=[])
        for tape, places in zip(preparations, self.places(len(preparations)).tolist(), strict=True):
            for place, k in zip(places, self._order.tolist(), strict=True):
                own = tape if k < self._num_data else nothing
                found[place] = Circuit(own, gates[k], wires, self._shots[k])
        return [found[place] for place in range(len(found))]

    def _gates(self) -> Iterator[Sequence[Gate]]:
        for stratum, settings in zip(self.scheme.strata, self.settings, strict=True):
            yield from self._stratum_gates(stratum, settings)
        yield from self.controls.gates() if self.controls else ()

    def _stratum_gates(self, stratum: Stratum, settings: Settings) -> Iterator[Sequence[Gate]]:
        network = stratum.network(self.scheme.layout)
        frames = [[]] if settings.frames is None else list(map(frame_gates, settings.frames))
        rows = zip(network.rows(settings), settings.shots.tolist(), strict=True)
        for k, (powers, shots) in enumerate(rows):
            gates = frames[k % len(frames)] + network.gates(powers)
            yield from [gates] * len(self._runs(stratum, shots))

    def _runs(self, stratum: Stratum, shots: int) -> list[int]:
        """Return the shots of each circuit of one setting."""
        if stratum.varies:
            return [shots]
        half = self.scheme.layout.twirled and -(-shots // 2)
        return cut(shots, half or self.repeat_shots or shots)

    def _twirls(self) -> Iterator[Twirl]:
        for k, (stratum, settings) in enumerate(
            zip(self.scheme.strata, self.settings, strict=True)
        ):
            for row, shots in enumerate(settings.shots.tolist()):
                runs = range(len(self._runs(stratum, shots)))
                yield from (Twirl(f"{self.name} {k} {row}", bool(run)) for run in runs)
        if self.controls:
            yield from map(self.controls.twirl, range(len(self.controls.shots)))

    def read(self, bits: Iterable[ByteArray], required: Sequence[int] = ()) -> Any:
        """Return the record of what :meth:`circuits` read: an array of bits for each, by shots.

        After a post-selection, a shot of the data counts only if it ends in the ``required`` bits.
        """
        read, width = list(bits), self.width
        read = [read[place] for place in np.argsort(self._order)]
        tried = sum(map(len, read[: self._num_data]))
        for k in range(self._num_data if required else 0):
            read[k] = read[k][(read[k][:, width:] == required).all(axis=1)]
        if self.scheme.layout.twirled:
            pairs = zip(read, self._twirls(), strict=True)
            read = [rows[:, :width] ^ twirl.flips(width) for rows, twirl in pairs]
        remaining = iter(read)
        strata = zip(self.scheme.strata, self.settings, strict=True)
        snapshots = tuple(self._snapshots(*pair, remaining) for pair in strata)
        controls = (self.controls.read(list(remaining)),) if self.controls else ()
        record = Record(self.scheme, snapshots, (self.name,), controls=controls)
        return replace(record, rejected=tried - record.num_shots)

    def _snapshots(
        self, stratum: Stratum, settings: Settings, bits: Iterator[ByteArray]
    ) -> Snapshots:
        network, parts = stratum.network(self.scheme.layout), []
        for powers, planned in zip(network.rows(settings), settings.shots, strict=True):
            rows = np.concatenate([*islice(bits, len(self._runs(stratum, planned)))])
            if not stratum.varies:
                # Counts come sorted by outcome, and a median of means needs groups that are alike.
                rows = rows[np.random.default_rng(len(rows)).permutation(len(rows))]
            parts.append(network.decode(powers, rows[:, : network.width]))
        none = np.empty((0, num_words(len(self.wires))), np.int64)
        shots = np.array([len(part) for part in parts], np.int64)
        return Snapshots(settings.with_shots(shots), np.concatenate([none, *parts]))


def _times(name: str, count: int, single: bool) -> FloatArray:
    """Give circuits a random time each, from 0 to 1 in even steps.

    Unless they are ``single``, the second of a pair is as late as the first is early.
    """
    shifts = (hashed(name, count) + 0.5) / 256
    if single:
        return (np.arange(count) + shifts) / max(count, 1)
    pairs, second = np.divmod(np.arange(count), 2)
    early = (pairs + shifts[pairs]) / max(count + count % 2, 1)
    return np.where(second, 1 - early, early)


@dataclass(frozen=True, eq=False)
class Record:
    """The snapshots of each stratum of a scheme, and the names of the plans that they came from."""

    scheme: Scheme
    snapshots: tuple[Snapshots, ...]
    plans: tuple[str, ...]
    placements: tuple[tuple[int, ...], ...] = ()
    """The physical qubit of each wire, for each choice of them that is known to have been used."""
    controls: tuple[ControlRun, ...] = ()
    """Those of each job that brought some."""
    rejected: int = 0
    """The shots that failed a post-selection."""
    provenance: tuple[Provenance, ...] = UNKNOWN

    @property
    def settings(self) -> tuple[Settings, ...]:
        return tuple(part.settings for part in self.snapshots)

    @property
    def num_shots(self) -> int:
        return sum(len(part.outcomes) for part in self.snapshots)

    @property
    def spent_shots(self) -> int:
        """All that it cost, with its controls and the shots that were rejected."""
        return self.num_shots + self.rejected + sum(len(run.errors) for run in self.controls)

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
        controls = tuple(run for record in records for run in record.controls)
        snapshots, rejected = map(Snapshots.join, strata), sum(r.rejected for r in records)
        scheme, runs = records[0].scheme, joined(record.provenance for record in records)
        return cls(scheme, tuple(snapshots), plans, placements, controls, rejected, runs)

    def with_noise(self, noise: MeasurementNoise, rng: np.random.Generator) -> "Record":
        """Return the record as a noisy measurement circuit might have given its data."""
        layout, rates = self.scheme.layout, noise._rates(self.scheme.wires)
        noisy = tuple(Snapshots(part.settings, part.outcomes.copy()) for part in self.snapshots)
        for stratum, part in zip(self.scheme.strata, noisy, strict=True):
            stratum.corrupt(part, channel := stratum.channel(layout, rates), rng)
            channel.add_crosstalk(part, rng)
        return replace(self, snapshots=noisy)
