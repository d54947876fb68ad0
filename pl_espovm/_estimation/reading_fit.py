"""Fitting starts, readings and single-qubit gates to the controls that have no setting.

All is in *rates*, which add: a parity whose faults have the summed rate r has the mean e^(-2r). So
two wires are wrong together at the rate (r₁ + r₂ - r₁₂)/2, from their parities and their product.

A wrong start looks like a wrong reading until a CNOT copies it. Then both bits err at the rate

    once  = crosstalk + start + a + c/2
    twice = crosstalk     + a + b + c
    bare  = crosstalk             + c

The gate's faults that flip the wire come with a Z on its partner (a), with nothing (b), or with a
flip (c). No experiment tells a from b (Chen and others, arXiv:2206.06362). They are taken to be
equal, and (a + b)/2 is a bound on what that can miss.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from pl_espovm._circuits.excess import pulses_of
from pl_espovm._circuits.noise import chance_of
from pl_espovm._core.packing import pack
from pl_espovm._estimation.resampling import Resampled, stderr_of
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.controls import PROBED, ControlRun

BOUNDS = 3
"""The rows that follow the resamples: for the starts, the pulses and the misfit of the readings."""
_LEAST_MEAN = 1e-3
_PULSE_DOUBT = 0.3
"""How far a count of pulses may misjudge one single-qubit gate's error from another's."""
_SIGMAS = 5.0
_TEST_WEIGHTS, _TEST_MASKS = (0.25, 0.5, 0.75, 1.0), 8
_TOO_NOISY_TO_TEST = 0.3


class ReadingFit(NamedTuple):
    """Rows of each wire's rates, and of the ``crosstalk`` of each pair of ``neighbours``."""

    start: FloatArray
    readout: FloatArray
    """The chances that a 0 and a 1 are misread."""
    pulses: FloatArray
    neighbours: IntArray
    crosstalk: FloatArray
    p_value: float


def fit_readings(runs: Sequence[ControlRun], rng: np.random.Generator) -> ReadingFit:
    """Fit the rates. After the resamples come ``BOUNDS`` rows for what no resampling shows."""
    n = runs[0].controls.layout.num_qubits
    plain, turned, *joined = (Resampled.of(runs, role, rng) for role in range(PROBED))
    if not (plain.num_shots and turned.num_shots):
        raise ValueError("the controls have no shots, so no noise is known. Run all the circuits.")
    copies = _copies(runs)
    neighbours = _neighbours(runs, copies, plain)
    wires = pack(np.eye(n))
    wrong, wrong_turned = (_rate(each.means(wires)) for each in (plain, turned))
    # The twirl of a plain control is half a pulse, and a turned one has its frame twice.
    pulses = (wrong_turned - wrong) / (2 * pulses_of(runs[0].controls.frame) - 0.5)
    crosstalk = np.average(
        [_together(each, neighbours, n) for each in (plain, turned)],
        axis=0,
        weights=[plain.num_shots, turned.num_shots],
    )
    alone = wrong - crosstalk @ _ends(neighbours, n)
    shared = crosstalk[:, _rows_of(np.sort(copies), neighbours)]
    start, hidden = _starts(joined, copies, shared, pulses, alone)
    misfit, p_value = _misfit(plain, alone, neighbours, crosstalk)

    def with_bounds(rows: FloatArray, *moves: FloatArray | float) -> FloatArray:
        return np.vstack([rows, *(rows[0] + move for move in moves)])

    readings = chance_of(with_bounds(alone - start, -hidden, 0, misfit))
    leanings = with_bounds(_leanings(plain, wires), 0, 0, 0)
    return ReadingFit(
        with_bounds(start, hidden, 0, 0),
        np.stack([readings - leanings, readings + leanings], axis=2),
        with_bounds(pulses, 0, _PULSE_DOUBT * pulses[0], 0),
        neighbours,
        with_bounds(crosstalk, 0, 0, 0),
        p_value,
    )


def _rate(means: FloatArray) -> FloatArray:
    return -np.log(np.maximum(means, _LEAST_MEAN)) / 2


def _ends(pairs: IntArray, num_qubits: int) -> FloatArray:
    """Return a row for each pair, which is 1 on its two wires."""
    return np.eye(num_qubits)[pairs].sum(axis=1)


def _rows_of(pairs: IntArray, among: IntArray) -> list[int]:
    index = {tuple(pair): k for k, pair in enumerate(among.tolist())}
    return [index[tuple(pair)] for pair in pairs.tolist()]


def _copies(runs: Sequence[ControlRun]) -> IntArray:
    """Return each pair (wire, partner) that some control has a CNOT on."""
    layers = np.vstack([run.controls.partners for run in runs])
    rows, wires = np.nonzero(layers >= 0)
    return np.unique(np.c_[wires, layers[rows, wires]], axis=0)


def _neighbours(runs: Sequence[ControlRun], copies: IntArray, plain: Resampled) -> IntArray:
    """Return the pairs that may be misread together: those that are near, or plainly are."""
    layout = runs[0].controls.layout
    n = layout.num_qubits
    near = [*(layout.couplings or pairwise(range(n)))][: 2 * n]
    pairs = [*near, *copies, *plain.correlated_pairs(n, _SIGMAS)[: 2 * n]]
    return np.unique(np.sort(np.array(pairs, np.int64).reshape(-1, 2)), axis=0)


def _together(
    controls: Resampled, pairs: IntArray, num_qubits: int, counted: FloatArray | float = 1.0
) -> FloatArray:
    """Return the rate at which both wires of each pair are wrong."""
    first, second = pack(np.eye(num_qubits))[pairs.T]
    one, other, both = (_rate(controls.means(m, counted)) for m in (first, second, first ^ second))
    return (one + other - both) / 2


def _leanings(plain: Resampled, wires: IntArray) -> FloatArray:
    """Return half of how much more often a 1 is misread than a 0."""
    held = np.array([run.controls.twirl(k).flips(len(wires)) for run, k in plain.circuits], float)
    return np.nan_to_num(plain.means(wires, 1 - held) - plain.means(wires, held)) / 4


def _starts(
    joined: Sequence[Resampled],
    copies: IntArray,
    crosstalk: FloatArray,
    pulses: FloatArray,
    alone: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return the rows of each wire's rate of wrong starts, and a bound on what they may miss."""
    n, (wires, partners) = alone.shape[1], copies.T

    def together(controls: Resampled) -> FloatArray:
        layers = [run.controls.partners[run.controls.ranks[k // 2]] for run, k in controls.circuits]
        counted = np.array(layers, np.int64).reshape(-1, n)[:, wires] == partners
        return _together(controls, copies, n, 1.0 * counted) - crosstalk

    once, twice, bare = map(together, joined)
    # The twirl before a gate flips the wire as a wrong start would.
    once, twice = once - pulses[:, wires] / 2, twice - pulses[:, wires] / 2
    seen = np.isfinite(once[0] + twice[0])
    means = np.eye(n)[wires[seen]]
    copied = means.any(axis=0)
    means /= np.maximum(means.sum(axis=0), 1)
    start = (once - twice / 2)[:, seen] @ means
    bound = (twice[0] - np.nan_to_num(bare[0]))[seen] / 2 @ means
    # Starts cannot be better than perfect. If they seem so, the gates have shown their asymmetry.
    shares = np.maximum(bound, 1e-12) * copied
    shares /= shares.sum() or 1.0
    shown = np.clip(-start[0].sum(), 0, max(bound.sum(), 0.0))
    start, bound = start + shown * shares, max(bound.sum() - shown, 0.0) * shares
    # With no CNOT, all or none of a wire's errors may be its start's.
    return np.where(copied, start, alone / 2), np.where(copied, bound, np.abs(alone[0]) / 2)


def _misfit(
    plain: Resampled, alone: FloatArray, neighbours: IntArray, crosstalk: FloatArray
) -> tuple[float, float]:
    """Test the rates of single wires and pairs on long parities.

    Return how far each wire's rate would have to move to explain them, and the test's p-value.
    """
    n, misfit, p_values = alone.shape[1], 0.0, [1.0]
    for size in {round(share * n) for share in _TEST_WEIGHTS} - {0, 1}:
        masks = plain.rng.permuted(np.tile(np.arange(n) < size, (_TEST_MASKS, 1)), axis=1)
        split = masks[:, neighbours[:, 0]] ^ masks[:, neighbours[:, 1]]
        predicted = np.exp(-2 * (alone @ masks.T + crosstalk @ split.T))
        ratios = plain.means(pack(masks)).mean(axis=1) / predicted.mean(axis=1)
        if (stderr := float(stderr_of(ratios))) < _TOO_NOISY_TO_TEST * max(ratios[0], 1):
            distance = abs(ratios[0] - 1)
            p_values.append(2 * special.ndtr(-distance / stderr))
            beyond = np.sqrt(max(distance**2 - stderr**2, 0))
            moved = 1 + np.copysign(beyond, ratios[0] - 1)
            misfit = max(misfit, abs(float(_rate(moved))) / size)
    return misfit, min(1.0, min(p_values) * len(_TEST_WEIGHTS))
