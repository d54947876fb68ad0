"""How an error bar and an interval pass through arithmetic."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.sources import ROUNDING, Sources

Terms = Sequence[tuple[float, Moments]]
"""Estimates with their weights in a sum."""

SLOPES: dict[Callable[..., Any], Callable[..., tuple[float, ...]]] = {
    np.add: lambda a, b: (1, 1),
    np.subtract: lambda a, b: (1, -1),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b**2),
    np.power: lambda a, b: (b * a ** (b - 1) if b else 0, a**b * np.log(a)),
    np.abs: lambda a: (np.copysign(1, a),),
    np.exp: lambda a: (np.exp(a),),
    np.log: lambda a: (1 / a,),
    np.sin: lambda a: (np.cos(a),),
    np.cos: lambda a: (-np.sin(a),),
    np.tanh: lambda a: (np.cosh(a) ** -2,),
    np.arcsin: lambda a: ((1 - a * a) ** -0.5,),
    np.arccos: lambda a: (-((1 - a * a) ** -0.5),),
    np.arctan: lambda a: (1 / (1 + a * a),),
}
"""The derivatives of each operation by its operands."""


@dataclass(frozen=True)
class Image(Moments):
    """A function of an estimate. Its interval holds the function's values on the estimate's."""

    origin: Moments = field(default_factory=Moments)
    function: Callable[[Any], Any] = np.positive

    def interval(self, confidence: float) -> tuple[float, float]:
        low, high = self.origin.interval(confidence)
        with np.errstate(all="ignore"):
            # Between the ends, a function may turn, have a pole, or stop being defined.
            turns = np.pi / 2 * (np.ceil(max(low, -1e9) / (np.pi / 2)) + np.arange(4))
            inner = np.append(turns, [-1.0, -0.0, 0.0, 1.0])
            ends = self.function(np.append(inner[(low < inner) & (inner < high)], [low, high]))
        return float(np.fmin.reduce(ends)), float(np.fmax.reduce(ends))


@dataclass(frozen=True)
class Total(Moments):
    """A weighted sum of estimates that have intervals of their own kinds.

    On each side, the margins add in squares (Zou and Donner's recovery of variances).
    """

    terms: tuple[tuple[float, Moments], ...] = ()

    def interval(self, confidence: float) -> tuple[float, float]:
        margins = [
            sorted(weight * (end - term.mean) for end in term.interval(confidence))
            for weight, term in self.terms
        ]
        below, above = np.sqrt(np.square(margins).sum(axis=0))
        apart = sum(weight**2 * term.variance for weight, term in self.terms)
        stretch = np.sqrt(self.variance / apart) if 0 < apart < np.inf else 1.0
        return float(self.mean - stretch * below), float(self.mean + stretch * above)


@dataclass(frozen=True)
class Joint(Total):
    """Such a sum of estimates that share data. Its own skew and degrees of freedom count too."""

    def interval(self, confidence: float) -> tuple[float, float]:
        low, high = Moments.interval(self, confidence)
        lower, higher = super().interval(confidence) if self.variance else (low, high)
        return float(np.fmin(low, lower)), float(np.fmax(high, higher))


def terms_of(operation: Callable[..., Any], operands: Sequence[Moments]) -> Terms:
    """Write the error of an operation on estimates as a sum, with its curvature."""
    values = [np.float64(operand.mean) for operand in operands]
    slopes = SLOPES[operation](*values)
    if len(operands) == 1:
        return [(1.0, _image(operands[0], operation, slopes[0]))]
    left, right = operands
    terms = list(zip(slopes, operands, strict=True))
    if operation in (np.divide, np.power):
        # Each operand's interval is mapped while the other operand stays at its value.
        functions = partial(_swapped, operation, values[1]), partial(operation, values[0])
        curved = operation is np.power, True
        for k in np.flatnonzero(curved).tolist():
            terms[k] = 1.0, _image(operands[k], functions[k], slopes[k])
    elif operation is np.multiply and left.variance and right.variance:
        # Where both factors are near 0, this is all the error that their product has.
        terms.append((1.0, Moments(variance=left.variance * right.variance)))
    return terms


def _swapped(operation: Callable[..., Any], right: Any, left: Any) -> Any:
    return operation(left, right)


def _image(origin: Moments, function: Callable[[Any], Any], slope: float) -> Moments:
    """Return a function of an estimate, given its derivative there."""
    variance = np.square(slope) * origin.variance if origin.variance else 0.0
    # Where the function is flat, as a square is at 0, the error comes from its curvature.
    variance = max(variance, _second_order(origin, function))
    return Image(float(function(origin.mean)), float(variance), origin=origin, function=function)


def _second_order(origin: Moments, function: Callable[[Any], Any]) -> float:
    """Return the variance that a function of an estimate has from its curvature alone."""
    value, step = function(origin.mean), np.sqrt(origin.variance)
    bend = function(origin.mean + step) + function(origin.mean - step) - 2 * value
    return float(bend**2 / 2) if np.isfinite(bend) else 0.0


def curvature_of(operation: Callable[..., Any], operands: Sequence[Moments]) -> float:
    """Return the variance that is left of a function or a power, should its first order cancel."""
    if operation is np.power:
        return _second_order(operands[0], partial(_swapped, operation, operands[1].mean))
    return _second_order(operands[0], operation) if len(operands) == 1 else 0.0


def propagated(
    mean: float, terms: Terms, operands: Sequence[tuple[float, Moments, Sources]], curvature: float
) -> tuple[Moments, Sources, bool]:
    """Return the error of a function of estimates, its sources, and whether they shared data.

    ``operands`` has the slope in each estimate, and ``terms`` the same errors with any curvature.
    ``curvature`` is the least variance that its sources keep beyond the first order.
    """
    terms = [(weight, term) for weight, term in terms if weight and term.variance]
    sources, covariance, shared, first_order = Sources(), 0.0, False, 0.0
    for slope, moments, own in operands:
        scaled = own * slope
        if slope and moments.variance:
            covariance += sources.calibration_covariance(scaled)
            shared |= not sources.plans.isdisjoint(scaled.plans)
            first_order += np.square(slope) * moments.variance
        sources += scaled
    total = Moments(mean)
    for w, term in terms:
        total += Moments(0, w**2 * term.variance, w**3 * term.third, w**4 * term.variance_noise)
    if (curvature := max(total.variance - first_order, curvature)) > ROUNDING * first_order:
        # The product of two errors varies up to twice as much if they are correlated.
        sources = sources.with_allowance(curvature * (1 + shared))
    if shared:
        sources = sources.shortened()
        total = replace(sources.moments(), mean=mean)
    else:
        total = replace(total, variance=float(np.maximum(total.variance + 2 * covariance, 0)))
    if any(type(term) is not Moments for _, term in terms):
        total = (Joint if shared else Total)(**vars(total), terms=tuple(_flat(terms, shared)))
    return total, sources, shared


def _flat(terms: Terms, shared: bool) -> Iterator[tuple[float, Moments]]:
    """Take apart the terms that are sums. A joint one stays whole among independent terms."""
    for weight, term in terms:
        if isinstance(term, Total) and (shared or not isinstance(term, Joint)):
            yield from ((weight * inner, part) for inner, part in _flat(term.terms, shared))
        else:
            yield weight, term
