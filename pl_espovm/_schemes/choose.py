"""Choosing the scheme with the least predicted variance.

A scheme that cannot serve a goal raises :class:`LimitError`, and is passed over. Any other error is
a bug, and comes through.
"""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Lock

import numpy as np
from cachetools import LRUCache, cached

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.errors import LimitError
from pl_espovm._core.saved import Saved
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.quantity import Quantity, digest
from pl_espovm._schemes.equatorial import EquatorialScheme, RealScheme
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.star import StarScheme
from pl_espovm._schemes.sums import CommutingScheme

TAILORED = "tailored"

_TYPICAL_GATE_NOISE = 0.005
"""What a tailored choice allows for where no noise is named. Gates are never free on a chip."""
_MOST_ADVISED_QUBITS = 22
"""Past this, the search for a frame takes too long to make unasked."""


def scheme_for(goal: Goal) -> Scheme:
    """Return the best scheme that the user's options allow."""
    if goal.tangents and (goal.ensemble == RealScheme.kind or goal.z_fraction == 0):
        raise ValueError(
            "model= takes its slopes from one shadow, which must see all of the state. Real "
            "settings and z_fraction=0 do not. Use ensemble='complex' and z_fraction='auto'."
        )
    return _choosers()[goal.ensemble](goal)


def ensemble_names() -> list[str]:
    """List what a user may pass as ``ensemble``."""
    return list(_choosers())


def _kinds() -> list[type[Scheme]]:
    return [cls for cls in Saved.kinds.values() if issubclass(cls, Scheme) and cls.on_offer]


def _choosers() -> dict[str, Callable[[Goal], Scheme]]:
    """Return the function that chooses a scheme, for each value of ``ensemble``."""
    named = {cls.kind: partial(_best_of, [cls]) for cls in _kinds() if not cls.tailored}
    return {"auto": _automatic, **named, TAILORED: _tailored}


def _automatic(goal: Goal) -> Scheme:
    """Return the paper's scheme, unless the goal leaves room for another and calls for it."""
    if not goal.open_ended and goal.block_size is None and goal.z_fraction is None:
        if goal.only_estimates and goal.only_sums and (groups := _commuting_groups(goal)):
            return groups
        if goal.tailor_to or goal.tangents or _needs_stars(goal):
            return _tailored(goal)
    return _best_of([EquatorialScheme], goal)


def _needs_stars(goal: Goal) -> bool:
    """Say whether a target can be scored from its amplitudes alone, as only stars do."""
    return any(part.amplitudes_only for part in goal.parts)


def _commuting_groups(goal: Goal) -> Scheme | None:
    """Return the best groups for Pauli sums."""
    rates = None if goal.mitigate is None else goal.mitigate._known_rates(goal.layout.wires)
    goal = replace(goal, rates=rates)
    return min(CommutingScheme.offers(goal), key=lambda scheme: cost(scheme, goal), default=None)


def _tailored(goal: Goal) -> Scheme:
    if goal.open_ended:
        raise ValueError(
            "ensemble is 'tailored', but espovm.shadow() names nothing to tailor to. Return "
            "espovm.shadow(tailor_to=target), or leave ensemble out."
        )
    return tailor(_with_noise(goal))


def _with_noise(goal: Goal) -> Goal:
    """Return the goal with the noise to allow for. A model of readout alone knows no gate."""
    noise = goal.mitigate or goal.simulate_noise
    rates = (noise or MeasurementNoise())._rates(goal.layout.wires)
    if goal.simulate_noise is not None or rates.pairs.any():
        return replace(goal, rates=rates, noise_is_known=True)
    return replace(goal, rates=replace(rates, pairs=rates.pairs + _TYPICAL_GATE_NOISE))


def cost(scheme: Scheme, goal: Goal) -> float:
    """Return the predicted variances of the goal's quantities, added up in like units.

    It is infinite for a scheme that would be refused: one that the layout has no gates for, whose
    gates a calibration does not cover, or whose scores are past a limit.
    """
    try:
        for stratum in scheme.strata:
            stratum.check(scheme.layout)
        for quantity in goal.quantities if goal.noise_is_known else ():
            for score in scheme.scores(quantity, goal.rates):
                score.check()
        pairs = zip(goal.quantities, goal.sizes, strict=True)
        return sum(scheme.variance(quantity, goal.rates) / size for quantity, size in pairs)
    except LimitError:
        return np.inf


def _best_of(kinds: Iterable[type[Scheme]], goal: Goal) -> Scheme:
    """Return the best of all that ``kinds`` offer. Of equals it is the first."""
    offers = [scheme for kind in kinds for scheme in kind.offers(goal)]
    if not offers:
        raise LimitError("this ensemble has no settings for what is asked. Use ensemble='auto'.")
    best = offers[0] if len(offers) == 1 else min(offers, key=lambda scheme: cost(scheme, goal))
    for stratum in best.strata:
        stratum.check(best.layout)
    for quantity in goal.quantities:
        if not all(np.isfinite(score.spread) for score in best.scores(quantity)):
            raise LimitError(
                f"with the {best.description}, part of what is asked would never be measured. "
                f"{best.blind_spot()}"
            )
    return best


def tailor(goal: Goal) -> Scheme:
    """Return the best of the tailored schemes and the paper's, under the goal's noise."""
    can_be_kept = all(quantity.fingerprint for quantity in goal.quantities)
    return (_compared if can_be_kept else _compared.__wrapped__)(goal)


def _key(goal: Goal) -> Hashable:
    """Return all that a tailored choice depends on."""
    rates = goal.rates
    return (
        tuple(quantity.fingerprint for quantity in goal.quantities),
        rates and (rates.pairs.tobytes(), rates.readout.tobytes(), rates.twirled_only),
        (goal.layout.kind, repr(goal.layout.wires), goal.layout.couplings, goal.layout.twirled),
        rates and rates.faults and digest(*rates.faults),
        (goal.block_size, goal.z_fraction, goal.most_settings),
        (goal.noise_is_known, goal.clifford_only, goal.two_qubit_gates, goal.gates_are_safe),
        goal.tangents,
    )


@cached(LRUCache(64), _key, Lock())
def _compared(goal: Goal) -> Scheme:
    kinds: list[type[Scheme]] = (
        [StarScheme] if goal.tangents else [cls for cls in _kinds() if cls.tailored]
    )
    offers = _offers(kinds, goal)
    # Random blocks are no match for a sum's own groups, and take long to judge under noise.
    if goal.two_qubit_gates and not (offers and goal.only_sums):
        offers += _offers([EquatorialScheme], goal)
    costs = np.array([cost(scheme, goal) for scheme in offers])
    if goal.rates is not None and goal.rates.twirled_only:
        # Such rates say little of the paper's long circuits, which no Pauli twirls.
        untried = np.array(
            [isinstance(s, EquatorialScheme) and s.ensemble.block_size > 1 for s in offers], bool
        )
        costs[untried & np.isfinite(costs[~untried]).any()] = np.inf
    if np.isfinite(costs).any():
        return replace(offers[costs.argmin()], reason=_reason(offers, costs, goal))
    # Nothing serves with this noise. The last resort either serves without it, or says why not.
    if _needs_stars(goal):
        return _best_of(kinds, goal)
    return _best_of([EquatorialScheme], replace(goal, rates=None, noise_is_known=False))


def _offers(kinds: Iterable[type[Scheme]], goal: Goal) -> list[Scheme]:
    offers: list[Scheme] = []
    for kind in kinds:
        with suppress(LimitError):
            offers += kind.offers(goal)
    return offers


def _reason(offers: list[Scheme], costs: FloatArray, goal: Goal) -> str:
    """List the least variance of each kind of offer, for a plan to print."""
    unit = goal.sizes[0] if len(goal.quantities) == 1 else 1.0
    least: dict[str, float] = {}
    for k in np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]:
        least.setdefault(offers[k].description, costs[k] * unit)
    noise = "the given noise" if goal.noise_is_known else "the gate noise of a typical chip"
    compared = "; ".join(f"{variance:.3g} for {name}" for name, variance in least.items())
    return f"variance with {noise}: {compared}"


def tailoring_advice(scheme: Scheme, quantity: Quantity, rates: Rates | None) -> str:
    """Return a sentence if tailored settings would need under a third of the shots, else ``""``."""
    if scheme.tailored or (
        isinstance(quantity, DenseTarget) and quantity.num_qubits > _MOST_ADVISED_QUBITS
    ):
        return ""
    rates = rates or MeasurementNoise()._rates(scheme.wires)
    best = tailor(Goal(scheme.layout, [quantity], rates=rates, noise_is_known=True))
    now, then = scheme.variance(quantity, rates), best.variance(quantity, rates)
    if not best.tailored or not 0 < 3 * then < now:
        return ""
    if now == np.inf:
        return "ensemble='tailored' would measure it, which no number of these shots does."
    return f"ensemble='tailored' would need {now / then:.2g} times fewer shots."
