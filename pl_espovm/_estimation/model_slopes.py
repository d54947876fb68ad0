"""All slopes of a fidelity from one shadow: 2·Re⟨tₖ|ρ̂|σ⟩, for the tangents tₖ of a model.

Each is an observable of rank two. The target itself has no slope, so where settings have several
shots, what it would give in those very settings is subtracted, times the fidelity. That takes out
the luck of the settings, as the control variate does for a value.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.channel import ModelledChannel
from pl_espovm._circuits.noise import Rates
from pl_espovm._core.errors import LimitError, brief, check_size
from pl_espovm._core.frames import in_frame
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._core.tensors import Cotangent
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._estimation.moments import group_edges
from pl_espovm._estimation.plateau import warn_of_flat_slopes
from pl_espovm._estimation.slopes import Slopes
from pl_espovm._estimation.string_pairs import OWN_SHOTS, star_pairs, weighted_outcomes
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.star import Stars
from pl_espovm._schemes.stratum import Stratum
from pl_espovm._states.chain import Chain
from pl_espovm._states.chain_tangents import ChainTangents
from pl_espovm._states.model import Model
from pl_espovm._states.state import State
from pl_espovm._states.tangents import DenseTangents, Tangents

MOST_DENSE_QUBITS = 22
_FEW_QUBITS = 16
"""Up to here all amplitudes serve better than a chain does."""
_GROUPS, _LEAST_GROUPS, _AMPLITUDES_AT_ONCE = 64, 16, 1 << 22
_SHOTS_AT_ONCE = 1 << 18
_PROBE_SETTINGS, _PROBE_SHOTS = 500, 20_000


class Gradient(NamedTuple):
    """The slope in each angle of a model."""

    value: FloatArray
    errors: FloatArray
    """Rows of independent errors, whose squares add up to the variance."""


def chain_for(target: Target) -> Chain | None:
    """Return the target as a chain, if it is one and has too many amplitudes to sweep quickly."""
    if isinstance(target, DenseTarget) and target.num_qubits > MOST_DENSE_QUBITS:
        return Chain.of_vector(target.vector())
    return target.chain() if target.num_qubits > _FEW_QUBITS else None


def tangents_of(
    model: Model, target: Quantity, frame: ComplexArray | None, chained: bool
) -> Tangents:
    """Return a target's tangents in a frame. They are chains only where that may be ``chained``."""
    if not isinstance(target, Target):
        raise ValueError(
            f"the target {brief(target)} is no pure state, so model= has no tangents for it. Ask "
            "for the fidelity to each of its states, or use model=False."
        )
    n, turned = model.num_qubits, model if frame is None else model.then(frame)
    if chained and (chain := chain_for(target)):
        try:
            turns = {} if frame is None else dict(enumerate(frame))
            return ChainTangents(turned, chain.rotated(turns))
        except LimitError:
            if n > MOST_DENSE_QUBITS:
                raise
    remedy = "Pass the target as targets.mps with ensemble='tailored', or use model=False."
    check_size("the target of a model", n, MOST_DENSE_QUBITS, "qubits", remedy)
    vector = target.vector()
    return DenseTangents(turned, vector if frame is None else in_frame(vector, frame))


class ModelSlopes:
    """Takes the gradient of one fidelity from any record of one scheme."""

    def __init__(self, model: Model, target: Quantity, scheme: Scheme) -> None:
        if not len(model.angles):
            raise ValueError(
                f"no trained gate of the model acts on the wires of {brief(target)}, so the "
                "gradient would be 0. Check the model's wires, or use model=False."
            )
        self.model, first = model, scheme.strata[0]
        frame = None if first.frames is None else first.frames[0]
        self.tangents = tangents_of(model, target, frame, isinstance(first, Stars))

    def gradient(
        self, estimator: Estimator, record: Record, fidelity: float, errors: bool
    ) -> Gradient:
        """Return the slopes at a state of about this ``fidelity``, with ``errors`` or with none."""
        fitting = _AMPLITUDES_AT_ONCE >> self.model.num_qubits
        groups = _GROUPS if isinstance(self.tangents, ChainTangents) else fitting
        groups = int(np.clip(groups, _LEAST_GROUPS, _GROUPS)) if errors else 1
        controlled = record.settings[0].repeats > 1.5 and estimator.control_variate is not False
        value, rows = np.zeros(len(self.model.angles)), []
        for stratum, snapshots in zip(record.scheme.strata, record.snapshots, strict=True):
            parts = _in_groups(stratum, snapshots, groups)
            sums = self._sums(record.scheme, stratum, parts, estimator.rates)
            if controlled:
                own = self._sums(record.scheme, stratum, self._of_the_target(stratum, parts), None)
                sums -= np.clip(fidelity, 0, 1) * own / OWN_SHOTS
            shots = np.array([len(part.outcomes) for part in parts])[:, None]
            value += (mean := sums.sum(axis=0) / max(shots.sum(), 1))
            with np.errstate(divide="ignore", invalid="ignore"):
                rows.append((sums - shots * mean) / np.sqrt(shots.sum() * (shots.sum() - shots)))
        return Gradient(value, np.vstack(rows))

    def slopes(self, estimator: Estimator, record: Record) -> Slopes:
        """Return the gradient with all that its error bar needs."""
        fidelity = estimator.value(record)
        value, errors = self.gradient(estimator, record, fidelity, errors=True)
        warn_of_flat_slopes(estimator.quantity, fidelity, value, errors)

        def cotangents(changes: FloatArray) -> list[Sequence[Cotangent]]:
            return [[Cotangent(self.model.source, value + change)] for change in changes]

        resampled = cotangents(np.sqrt(len(errors)) * errors)
        moved = cotangents(self._moves(estimator, record))
        return Slopes([Cotangent(self.model.source, value)], resampled, moved)

    def _moves(self, estimator: Estimator, record: Record) -> FloatArray:
        """Return how far each uncertainty of a fitted noise model moves the slopes."""
        scheme, noise = record.scheme, estimator.noise
        models = [estimator.rates, *(noise._deviations(scheme.wires) if noise else ())]
        found = np.zeros((len(models), len(self.model.angles)))
        for stratum, snapshots in zip(scheme.strata, record.snapshots, strict=True):
            size = len(snapshots.outcomes) / _PROBE_SHOTS
            count = int(max(1, size, stratum.varies * len(snapshots.settings) / _PROBE_SETTINGS))
            for part in _in_groups(stratum, snapshots, count)[: len(models) > 1]:
                sums = [self._sums(scheme, stratum, [part], rates)[0] for rates in models]
                found += np.array(sums) / len(part.outcomes)
        return found[1:] - found[0]

    def _of_the_target(self, stratum: Stratum, parts: Sequence[Snapshots]) -> list[Snapshots]:
        """Return what the target itself reads in the same settings, with more shots."""
        found = []
        for seed, part in enumerate(parts):
            settings = part.settings.with_shots(OWN_SHOTS * part.settings.shots).without_frames()
            sample, _ = stratum.sampler(self._state, settings.repeats)
            found.append(Snapshots(settings, sample(settings, seed)))
        return found

    @cached_property
    def _state(self) -> State:
        return self.tangents.state

    def _sums(
        self, scheme: Scheme, stratum: Stratum, parts: Sequence[Snapshots], rates: Rates | None
    ) -> FloatArray:
        """Return the sum of the shots' scores in each part, for each angle."""
        tangents = self.tangents
        channel = None if rates is None else stratum.channel(scheme.layout, rates)
        if not parts:
            return np.zeros((0, len(self.model.angles)))
        if isinstance(tangents, DenseTangents) and not isinstance(stratum, Stars):
            plain = stratum if stratum.varies else Computational(stratum.num_qubits)
            images = [_image(plain, channel, tangents.vector, part) for part in parts]
            return 2 * tangents.overlaps(np.array(images)).real
        whole = Snapshots.join(parts)
        groups = np.arange(len(parts)).repeat([len(part.outcomes) for part in parts])
        sums = np.zeros((len(parts), len(self.model.angles)))
        whole = replace(whole, settings=whole.settings.repeated(_SHOTS_AT_ONCE))
        size = min(
            int(_SHOTS_AT_ONCE / whole.settings.repeats),
            _AMPLITUDES_AT_ONCE // stratum.num_qubits**2,
        )
        for run in whole.settings.slices(max(size, 1)):
            shots = slice(*whole.settings.offsets[[run.start, run.stop]])
            strings, weights = _strings(tangents, stratum, channel, whole[run])
            own = np.tile(groups[shots], len(weights) // len(groups[shots]))
            sums += 2 * tangents.on_strings(strings, weights, own, len(parts)).real
        return sums


def _in_groups(stratum: Stratum, snapshots: Snapshots, count: int) -> list[Snapshots]:
    """Cut snapshots into at most so many independent parts."""
    settings, outcomes = snapshots.settings, snapshots.outcomes
    if stratum.varies or len(settings) >= _LEAST_GROUPS:
        edges = group_edges(len(settings), max(1, min(count, len(settings))))
        return [snapshots[start:stop] for start, stop in pairwise(edges) if stop > start]
    parts = np.array_split(outcomes, count)
    return [Snapshots(settings.take(slice(1), np.array([0, len(p)])), p) for p in parts if len(p)]


def _image(
    stratum: Stratum, channel: ModelledChannel | None, vector: ComplexArray, snapshots: Snapshots
) -> ComplexArray:
    """Return the sum of ρ̂·vector over the shots."""
    runs = snapshots.settings.slices(max(1, (_AMPLITUDES_AT_ONCE >> 4) // len(vector)))
    parts = (snapshots[run] for run in runs)
    return sum(
        (stratum.apply(channel, vector, p, np.ones(len(p.outcomes))) for p in parts), 0 * vector
    )


def _strings(
    tangents: Tangents, stratum: Stratum, channel: ModelledChannel | None, snapshots: Snapshots
) -> tuple[ByteArray, ComplexArray]:
    """Write ρ̂·σ as weighted bit strings, a few for each shot of stars or of their frame's basis."""
    n, bits, weights = stratum.num_qubits, [], []
    if isinstance(stratum, Stars):
        for x, other, w in star_pairs(stratum, channel, snapshots):
            bits += [x, other]
            weights += [w / 2 * tangents.amplitudes(other), w.conj() / 2 * tangents.amplitudes(x)]
    else:
        for weight, outcomes in weighted_outcomes(channel, snapshots, readings=True):
            bits.append(unpack(outcomes, n))
            weights.append(weight * 2.0**-n * tangents.amplitudes(bits[-1]))
    return np.vstack(bits), np.concatenate(weights)
