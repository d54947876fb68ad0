"""How an error bar and an interval pass through arithmetic."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pl_espovm._estimation.moments import Moments

SLOPES: dict[Callable[..., Any], Callable[..., tuple[float, ...]]] = {
    np.add: lambda a, b: (1, 1),
    np.subtract: lambda a, b: (1, -1),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b**2),
    np.power: lambda a, b: (b * a ** (b - 1) if b else 0, a**b * np.log(a)),
    np.abs: lambda a: (np.copysign(1, a),),
    np.exp: lambda a: (np.exp(a),),
    np.log: lambda a: (1 / a,),
}
"""The derivatives of each operation by its operands."""


@dataclass(frozen=True)
class Image(Moments):
    """A function of an estimate, monotonic on each side of 0. It maps the interval's ends."""

    origin: Moments = field(default_factory=Moments)
    function: Callable[[Any], Any] = np.positive

    def interval(self, confidence: float) -> tuple[float, float]:
        low, high = self.origin.interval(confidence)
        points = np.array([low, high, -0.0, 0.0] if low < 0 < high else [low, high])
        with np.errstate(all="ignore"):
            ends = self.function(points)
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


def propagated(
    operation: Callable[..., Any], operands: list[Moments], covariance: float
) -> Moments:
    """Return an operation on estimates. ``covariance`` is that of its two first-order terms."""
    values = [np.float64(operand.mean) for operand in operands]
    mean, slopes = float(operation(*values)), SLOPES[operation](*values)
    if len(operands) == 1:
        return _image(operands[0], operation, slopes[0])
    left, right = operands
    terms = list(zip(slopes, operands, strict=True))
    if operation in (np.divide, np.power):
        # Each operand's interval is mapped while the other operand stays at its value.
        functions = partial(_swapped, operation, values[1]), partial(operation, values[0])
        curved = operation is np.power, True
        for k in np.flatnonzero(curved):
            terms[k] = 1.0, _image(operands[k], functions[k], slopes[k])
    elif operation is np.multiply and left.variance and right.variance:
        # Where both factors are near 0, this is all the error that their product has.
        terms.append((1.0, Moments(variance=left.variance * right.variance)))
    return _weighted(mean, terms, covariance)


def _swapped(operation: Callable[..., Any], right: Any, left: Any) -> Any:
    return operation(left, right)


def _image(origin: Moments, function: Callable[[Any], Any], slope: float) -> Moments:
    """Return a function of an estimate, given its derivative there."""
    value, step = function(origin.mean), np.sqrt(origin.variance)
    variance = np.square(slope) * origin.variance if origin.variance else 0.0
    # Where the function is flat, as a square is at 0, the error comes from its curvature.
    bend = function(origin.mean + step) + function(origin.mean - step) - 2 * value
    if np.isfinite(bend) and bend**2 / 2 > variance:
        variance = bend**2 / 2
    return Image(float(value), float(variance), origin=origin, function=function)


def _weighted(mean: float, terms: list[tuple[float, Moments]], covariance: float = 0.0) -> Moments:
    """Return an estimate whose error is a weighted sum of others', which may have a covariance."""
    terms = [(weight, term) for weight, term in terms if weight and term.variance]
    total = Moments(mean)
    for w, term in terms:
        total += Moments(0, w**2 * term.variance, w**3 * term.third, w**4 * term.variance_noise)
    total = replace(total, variance=float(np.maximum(total.variance + 2 * covariance, 0)))
    if all(type(term) is Moments for _, term in terms):
        return total
    flat = [
        (weight * inner, part)
        for weight, term in terms
        for inner, part in (term.terms if isinstance(term, Total) else [(1.0, term)])
    ]
    return Total(**vars(total), terms=tuple(flat))
