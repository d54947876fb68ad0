"""ρ² on k wires, from pairs of independent settings, and the purified value tr(Oρ²)/tr(ρ²).

Each setting gives an estimate Rᵢ of its stratum's part of ρ. The square of their mean R holds each
setting's product with itself, which is biased, so it is taken out. With the settings' weights w,

    a stratum's part of ρ, squared = (R² - Σ wᵢ²·Rᵢ²) / (1 - Σ wᵢ²)

Two shots of one setting cannot stand in for two settings, as they do for a purity: ρ² also needs
products of words that no setting reads together. It costs k·2ᵏ for each setting, and 8ᵏ once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pl_espovm._estimation.marginals import Marginal
from pl_espovm._estimation.matrices import TableDensity, matrix_of, table_of
from pl_espovm._estimation.moments import errors_of_mean
from pl_espovm._estimation.nonlinear import Ratio, ratio
from pl_espovm._estimation.pairs import Expansion, allowance_between, familiarity
from pl_espovm._kernels.bits import ComplexArray, FloatArray


@dataclass(frozen=True, eq=False)
class SquaredState:
    """An unbiased estimate of ρ². States and observables alike are tables of tr(·P)."""

    parts: Sequence[Marginal]

    @cached_property
    def _means(self) -> list[ComplexArray]:
        return [matrix_of(part.means) for part in self.parts]

    @cached_property
    def _state(self) -> ComplexArray:
        size = self.parts[0].size
        return sum(self._means, np.eye(size, dtype=complex) / size)

    @cached_property
    def table(self) -> FloatArray:
        table = table_of(self._state @ self._state)
        for part, mean in zip(self.parts, self._means, strict=True):
            squares, share = np.zeros(len(table)), part.weights @ part.weights
            for run, estimates in part.estimates_by_run():
                part.squared(estimates).add_to(squares, part.weights[run] ** 2)
            table += (share * table_of(mean @ mean) - squares) / (1 - share)
        return table

    @property
    def purity(self) -> float:
        """Its trace, or the purity of the mixed state if that is larger."""
        return max(float(self.table[0]), 1 / self.parts[0].size)

    @cached_property
    def normalised(self) -> TableDensity:
        """ρ²/tr(ρ²), whose trace is exactly 1."""
        return TableDensity(np.append(1.0, self.table[1:] / self.purity))

    def purified(self, observable: FloatArray) -> tuple[Ratio, Expansion]:
        """Return tr(Oρ²)/tr(ρ²), and the settings' errors in it.

        To first order those are the errors of tr((O - value)·ρ²)/tr(ρ²), which holds the covariance
        of the numerator with the denominator. No constant in O then changes the error bar.
        """
        size = self.parts[0].size
        value = float(observable @ self.normalised.table) / size
        centred = np.append(observable[0] - size * value, observable[1:])
        top = replace(self._trace_with(centred), value=0.0)
        return replace(ratio(top, self.trace, 1 / size, ()), mean=value), top * (1 / self.purity)

    @cached_property
    def trace(self) -> Expansion:
        """tr(ρ²), with its errors."""
        return self._trace_with(self.parts[0].size * np.eye(1, len(self.table))[0])

    def _trace_with(self, observable: FloatArray) -> Expansion:
        """Return tr(Oρ²), with the jackknife's errors."""
        size, matrix, errors = self.parts[0].size, matrix_of(observable), {}
        with_state = _symmetric_product(matrix, self._state)
        for part, mean in zip(self.parts, self._means, strict=True):
            # Each setting meets the state that the other settings give.
            tables, products = (with_state, _symmetric_product(matrix, mean)), []
            for _, each in part.estimates_by_run():
                products.append(
                    [*map(each.against, tables), part.squared(each).against(observable)]
                )
            whole, stratum, own = np.concatenate(products, axis=1) / size
            others = whole + part.weights * (stratum - own) / (1 - part.weights)
            leverage = len(part) / (len(part) - 2)
            errors[part] = 2 * leverage * errors_of_mean(others, part.weights)
        # A purity's allowances are for the identity, so they scale with O's typical eigenvalue.
        typical = float(np.linalg.norm(observable)) / size
        found = Expansion(float(observable @ self.table) / size, errors)
        return found + self._allowance * typical

    @property
    def _allowance(self) -> Expansion:
        """A purity's, whose floor fades once the rarest words are read often enough to show."""
        allowance, random = allowance_between(self.parts, self.parts), self.parts[0]
        return replace(allowance, floor=allowance.floor / familiarity(random, random.draws) ** 2)


def _symmetric_product(left: ComplexArray, right: ComplexArray) -> FloatArray:
    """Return the table of (left·right + right·left)/2."""
    product = left @ right
    return table_of(product + product.conj().T) / 2
