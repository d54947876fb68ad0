"""Shift rules for gates and channels that come without one.

A rule is a few rows (c, m, s), such that df/dθ = Σ c·f(m·θ + s) for every result f of a circuit.
A result is linear in the gate's action on a state. So a rule that is right for a few dozen random
results is right for all, and a linear program finds the one with the least Σ|c|, which is the one
that enlarges shot noise least. No small step is ever taken on a device.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from scipy import optimize

from pl_espovm._kernels.bits import FloatArray

Rule = list[tuple[float, float, float]]

_RESULTS = 48
_TOLERANCE = 1e-7
_REACHES = np.concatenate([2.0 ** np.arange(-8, -1), np.arange(1, 25) / 2])
"""The shifts that a rule may use, in units of the distance over which the results change."""
_NO_SLOPE: Rule = [(1e-9, 1.0, 0.0)]
"""PennyLane cannot apply an empty rule."""


def is_regular(frequencies: Sequence[float]) -> bool:
    """Say whether these are ω, 2ω, 3ω and so on. PennyLane's rule for others is ill-conditioned."""
    if len(frequencies) == 1:
        return True
    ordered = np.sort(frequencies)
    return len(ordered) > 0 and np.allclose(ordered, ordered[0] * np.arange(1, len(ordered) + 1))


def rule_for_frequencies(frequencies: Sequence[float]) -> Rule:
    """Return the rule for a parameter in which every result is a sum of these frequencies."""
    if is_regular(frequencies):
        return [(c, 1.0, s) for c, s in qml.gradients.generate_shift_rule(tuple(frequencies))]
    band = np.unique(np.round(frequencies, 12))
    if len(band) > _RESULTS:
        band = np.linspace(0, band[-1], _RESULTS)
    if not band.any():
        return _NO_SLOPE
    shifts = _REACHES * np.pi / band[-1]
    weights = _lightest(2 * np.sin(np.outer(band, shifts)), band)
    pairs = [(c, shift) for c, shift in zip(weights, shifts, strict=True) if c]
    return [(sign * c, 1.0, sign * shift) for c, shift in pairs for sign in (1, -1)]


def rule_for_action(gate: Callable[[float], Any], value: float) -> Rule:
    """Return the rule at ``value`` for a gate with a matrix, or a channel with Kraus matrices.

    It uses only parameters that ``gate`` takes, so it is one-sided at the end of a rate's range.

    Raises:
        ArithmeticError: if the gate has no finite derivative there.
    """
    size = 2 ** len(gate(value).wires)
    rng = np.random.default_rng(0)
    bras, kets = rng.normal(size=(2, _RESULTS, size, 2)) @ [1, 1j] / np.sqrt(2 * size**0.5)

    def results(at: float) -> FloatArray | None:
        try:
            op = gate(at)
            is_channel = isinstance(op, qml.operation.Channel)
            kraus = np.asarray(op.kraus_matrices() if is_channel else [qml.matrix(op)])
        except ValueError:
            return None
        images = kets @ kraus.transpose(0, 2, 1)
        if not np.allclose(np.linalg.norm(images, axis=(0, 2)), np.linalg.norm(kets, axis=1)):
            return None
        found = np.square(np.abs((images * bras).sum(-1))).sum(0)
        return found if np.isfinite(found).all() else None

    with np.errstate(all="ignore"):
        slopes, reach = _slopes(results, value)
        if not slopes.any():
            return _NO_SLOPE
        nodes = {value, 0.0, 1.0, *(value + reach * _REACHES), *(value - reach * _REACHES)}
        tried = {node: found for node in sorted(nodes) if (found := results(node)) is not None}
    # A constant has no slope, whatever the circuit.
    table = np.vstack([np.transpose(list(tried.values())), np.ones(len(tried))])
    weights = _lightest(table, np.append(slopes, 0))
    return [(c, 0.0, node) for c, node in zip(weights, tried, strict=True) if c]


def _slopes(
    results: Callable[[float], FloatArray | None], value: float
) -> tuple[FloatArray, float]:
    """Return the results' derivatives, and the distance over which the results change."""
    centre = results(value)
    if centre is None:
        raise ArithmeticError("it is not unitary, or a parameter is out of range")

    def difference(step: float) -> FloatArray | None:
        near, far = results(value + step), results(value + 2 * step)
        return None if near is None or far is None else (4 * near - far - 3 * centre) / (2 * step)

    # The parameter's scale is not known: a relaxation time may be 1e-5 or 1e5.
    scale = float(np.abs(centre).max())
    for size in 10.0 ** np.arange(2, -16, -1):
        for step in (size, -size):
            coarse, fine = difference(step), difference(step / 1.7)
            if coarse is None or fine is None:
                continue
            steepest = np.abs(fine).max()
            if steepest * size < 1e-12 * scale:
                if size > 1e-6:
                    return 0 * fine, 0.0
            elif np.abs(coarse - fine).max() < _TOLERANCE * steepest:
                return fine, scale / steepest
    raise ArithmeticError("its slope is infinite or undefined")


def _lightest(table: FloatArray, wanted: FloatArray) -> FloatArray:
    """Return the weights with the least Σ|c| for which ``table @ c`` is ``wanted``."""
    scale = np.abs(wanted).max()
    both = np.hstack([table, -table])
    bounds = np.concatenate([wanted, -wanted]) / scale + 10 * _TOLERANCE
    solved = optimize.linprog(np.ones(both.shape[1]), np.vstack([both, -both]), bounds)
    if not solved.success:
        raise ArithmeticError("no shift rule fits it")
    weights = np.subtract(*solved.x.reshape(2, -1))
    # The program spends its tolerance on tiny weights, and each would cost a whole evaluation.
    used = np.abs(weights) > 1e-4 * np.abs(weights).max()
    refitted = np.zeros(len(weights))
    refitted[used] = np.linalg.lstsq(table[:, used], wanted / scale)[0]
    exact = np.abs(table @ refitted - wanted / scale).max() < 100 * _TOLERANCE
    light = np.abs(refitted).sum() < 1.1 * np.abs(weights).sum()
    return scale * (refitted if exact and light else weights)
