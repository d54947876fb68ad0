"""A scheme is a way to measure: some strata, and the share of the shots that each gets.

    estimate = tr(O)/2ⁿ + Σ over the strata of a scheme of that stratum's mean score

A stratum's shots change its precision, never its weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import MeasurementNoise, Rates, Wires
from pl_espovm._core.saved import Saved, require
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.prediction import (
    FIDELITIES,
    noisy_spread,
    score_variances,
    setting_variances,
)
from pl_espovm._schemes.stratum import Score, Stratum

_FIXED_SPREAD_OF_SLOPES = 0.1


@dataclass(frozen=True, eq=False)
class Goal:
    """All that a scheme is chosen from. None of it comes from the data that it will take."""

    layout: Layout
    quantities: Sequence[Quantity]
    open_ended: bool = False
    """Whether the snapshots may later be asked anything."""
    block_size: int | None = None
    z_fraction: float | None = None
    rates: Rates | None = None
    """The noise under which schemes are compared, if any. ``scheme_for`` works it out."""
    noise_is_known: bool = False
    """Whether those rates come from the user, and are not just typical of a chip."""
    clifford_only: bool = False
    """Whether the device runs only Clifford gates."""
    two_qubit_gates: bool = True
    """Whether a tailored scheme may use more two-qubit gates than the O(n) of a star."""
    most_settings: int | None = None
    """How many fixed settings the shots suffice for, if that is known."""
    ensemble: str = "auto"
    """The user's option of that name."""
    tailor_to: bool = False
    """Whether the user named the quantities as those that a shadow is tailored to."""
    mitigate: MeasurementNoise | None = None
    simulate_noise: MeasurementNoise | None = None
    gates_are_safe: bool = False
    """Whether gates cause no bias, as they have no noise or it is undone."""
    only_estimates: bool = False
    """Whether no snapshot reaches the user, who could ask it anything."""
    tangents: bool = False
    """Whether the targets' slopes are taken from the same snapshots. Those are complex."""

    @property
    def sizes(self) -> list[float]:
        """What each quantity's variance is divided by, so that its units change no choice."""
        # With settings tailored to it, a Pauli sum's variance is about Σc², not tr(O₀²) = 2ⁿ·Σc².
        mixed = 1.0 if self.rates is None else 2.0**-self.layout.num_qubits
        return [q.traceless_norm * (mixed if q.is_sum else 1) or 1.0 for q in self.quantities]

    @property
    def only_sums(self) -> bool:
        """Whether all that is asked are sums of Pauli words, and no matrix or target."""
        return all(quantity.is_sum for quantity in self.quantities)

    @property
    def parts(self) -> list[Quantity]:
        """The quantities, with each weighted sum of them taken apart and its constant left out."""
        apart = (
            q.without_constant.parts if isinstance(q, Combination) else [q] for q in self.quantities
        )
        return [part for parts in apart for part in parts]


@dataclass(frozen=True, eq=False)
class Scheme(Saved, ABC):
    """Strata that together measure some quantities, and the share of the shots that each gets.

    A subclass with a ``kind`` and :meth:`offers` can be asked for as ``ensemble=kind``, or if it is
    ``tailored`` competes under that name.
    """

    layout: Layout
    strata: tuple[Stratum, ...]
    shares: tuple[float, ...] = field(default=(1.0,), compare=False)
    fixed_shares: bool = field(default=False, compare=False)
    """Whether the user chose the shares, so that rounding may not move them."""
    reason: str = field(default="", compare=False)
    """Why it was chosen, if there was a choice between kinds."""

    tailored: ClassVar[bool] = False
    """Whether ``ensemble="tailored"`` considers it. It then has no name of its own for users."""
    serves_others: ClassVar[bool] = True
    """Whether a stratum that the goal does not need keeps a few shots, for later questions."""
    on_offer: ClassVar[bool] = True
    """Whether a QNode can use it. If not, it only describes data that was taken elsewhere."""

    def __post_init__(self) -> None:
        require(isinstance(self.layout, Layout), "its layout is unknown")
        n = self.layout.num_qubits
        fits = all(isinstance(s, Stratum) and s.num_qubits == n for s in self.strata)
        require(fits and len(self.shares) == len(self.strata) > 0, "its strata do not fit together")

    @classmethod
    @abstractmethod
    def offers(cls, goal: Goal) -> Iterable["Scheme"]:
        """Yield the schemes of this kind that are worth comparing for ``goal``, or none."""

    @property
    def wires(self) -> Wires:
        return self.layout.wires

    @property
    def name(self) -> str:
        """What ``Shadow.ensemble`` calls it."""
        return "tailored" if self.tailored else self.kind

    @property
    def description(self) -> str:
        """A few words for a plan or a message."""
        return f"{self.name} ensemble"

    @property
    def traits(self) -> dict[str, Any]:
        """The options that it was made with, for a message on why two shadows do not merge."""
        return {"wires": list(self.wires), "ensemble": self.name, "layout": self.layout.kind}

    def scores(self, quantity: Quantity, rates: Rates | None = None) -> list[Score]:
        """Return how each stratum scores ``quantity``, mitigated if ``rates`` are given."""
        return [
            stratum.score(quantity, None if rates is None else stratum.channel(self.layout, rates))
            for stratum in self.strata
        ]

    def learner(self, quantities: Sequence[Quantity], rates: Rates | None) -> Any:
        """Return a :class:`Learner` to fit it to a state, or ``None`` if shots teach nothing."""
        return None

    def blind_spot(self) -> str:
        """Say why a quantity with an infinite spread cannot be measured, and name the remedy."""
        return "Collect with ensemble='complex', or with shadow(tailor_to=...) for it."

    def variance(
        self,
        quantity: Quantity,
        rates: Rates | None = None,
        least_fidelity: float = 0.0,
        repeats: float = 1.0,
    ) -> float:
        """Predict shots × the variance of an estimate, with ``repeats`` shots of each setting.

        For a target it is the largest over the fidelities from ``least_fidelity`` to 1.
        """
        fidelities = least_fidelity + (1 - least_fidelity) * FIDELITIES
        total: FloatArray | float = 0.0
        for score, share in zip(self.scores(quantity, rates), self.shares, strict=True):
            if score.spread and not (share and np.isfinite(score.spread)):
                return np.inf
            if score.spread:
                variances = score_variances(score, fidelities)
                if repeats > 1 and score.stratum.varies:
                    variances = variances + (repeats - 1) * setting_variances(score, fidelities)
                total = total + variances / share
        return float(np.max(total))

    def balanced(self, goal: Goal) -> Self:
        """Return the scheme with each stratum's share in proportion to its standard deviation."""
        squares = np.zeros(len(self.strata))
        for quantity, size in zip(goal.quantities, goal.sizes, strict=True):
            squares += [
                noisy_spread(score) ** 2 / size for score in self.scores(quantity, goal.rates)
            ]
        if not np.isfinite(squares).all():
            return self
        shares = np.sqrt(squares) if squares.any() else np.eye(len(squares))[-1]
        if goal.tangents:  # A slope needs every stratum, whatever the value needs.
            floors = [1.0 if s.varies else _FIXED_SPREAD_OF_SLOPES for s in self.strata]
            shares = np.maximum(shares, floors)
        # Rounding must not starve a stratum that is needed, or that a tailored shadow may need.
        needed = (shares > 0) | (self.serves_others and goal.rates is not None)
        shares = np.where(needed, np.maximum(shares / shares.sum(), 1e-9), 0.0)
        return replace(self, shares=tuple((shares / shares.sum()).tolist()))
