"""Choosing the scheme with the least predicted variance."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.recent import Recent
from pl_espovm._core.saved import Saved
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.equatorial import EquatorialScheme
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.sums import CommutingScheme

TAILORED = "tailored"

_TYPICAL_GATE_NOISE = 0.005
"""What a tailored choice allows for where no noise is named. Gates are never free on a chip."""
_CHOICES: Recent[Scheme] = Recent(64)
_MOST_ADVISED_QUBITS = 22
"""Past this, the search for a frame takes too long to make unasked."""


def _named_schemes() -> dict[str, type[Scheme]]:
    schemes = [cls for cls in Saved.kinds.values() if issubclass(cls, Scheme) and cls.on_offer]
    return {"auto": EquatorialScheme} | {cls.kind: cls for cls in schemes if not cls.tailored}


def ensemble_names() -> list[str]:
    """List what a user may pass as ``ensemble``."""
    return [*_named_schemes(), TAILORED]


def scheme_for(goal: Goal) -> Scheme:
    """Return the best scheme that the user's options allow.

    ``tailor_to`` makes ``"auto"`` tailor, and so does a target that only stars can score.
    """
    plain = goal.block_size is None and goal.z_fraction is None and not goal.open_ended
    if goal.ensemble == "auto" and plain and goal.only_estimates:
        rates = None if goal.mitigate is None else goal.mitigate._known_rates(goal.layout.wires)
        safe = goal.two_qubit_gates and goal.gates_are_safe
        grouped = replace(goal, rates=rates, two_qubit_gates=safe)
        if offers := list(CommutingScheme.offers(grouped) if goal.only_sums else ()):
            return min(offers, key=lambda scheme: cost(scheme, grouped))
    wanted = goal.tailor_to or any(part.needs_stars for part in goal.parts)
    if goal.ensemble != TAILORED and not (goal.ensemble == "auto" and wanted and plain):
        return choose([_named_schemes()[goal.ensemble]], goal)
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
    except ValueError:
        return np.inf


def choose(kinds: Iterable[type[Scheme]], goal: Goal) -> Scheme:
    """Return the best of all that ``kinds`` offer. Of equals it is the first."""
    offers = [scheme for kind in kinds for scheme in kind.offers(goal)]
    if not offers:
        raise ValueError("this ensemble has no settings for what is asked. Use ensemble='auto'.")
    best = offers[0] if len(offers) == 1 else min(offers, key=lambda scheme: cost(scheme, goal))
    for stratum in best.strata:
        stratum.check(best.layout)
    for quantity in goal.quantities:
        if not all(np.isfinite(score.spread) for score in best.scores(quantity)):
            raise ValueError(
                f"with the {best.description}, part of what is asked would never be measured. "
                f"{best.blind_spot()}"
            )
    return best


def tailor(goal: Goal) -> Scheme:
    """Return the best of the tailored schemes and the paper's. The choice for targets is kept."""
    noise = goal.rates
    rates = (
        () if noise is None else (noise.pairs.tobytes(), noise.readout.tobytes(), noise.from_stars)
    )
    options = goal.block_size or 0, str(goal.z_fraction), goal.noise_is_known, goal.clifford_only
    room = goal.two_qubit_gates, goal.most_settings or 0
    layout = goal.layout.kind, repr(goal.layout.wires), goal.layout.couplings or ()
    key = *(quantity.fingerprint for quantity in goal.quantities), rates, options, room, layout
    return _CHOICES.get(key, lambda: _tailor(goal))


def _tailor(goal: Goal) -> Scheme:
    kinds = [cls for cls in Saved.kinds.values() if issubclass(cls, Scheme) and cls.tailored]
    offers: list[Scheme] = []
    for kind in kinds + [EquatorialScheme] * goal.two_qubit_gates:
        # Random blocks are no match for a sum's own groups, and take long to judge under noise.
        if offers and kind is EquatorialScheme and goal.only_sums:
            break
        with suppress(ValueError):  # As in cost, it would be refused.
            offers += kind.offers(goal)
    costs = np.array([cost(scheme, goal) for scheme in offers])
    if goal.rates is not None and goal.rates.from_stars:
        # Such rates say little of the paper's long circuits, which no Pauli twirls.
        untried = np.array(
            [isinstance(s, EquatorialScheme) and s.ensemble.block_size > 1 for s in offers]
        )
        costs[untried & np.isfinite(costs[~untried]).any()] = np.inf
    if not np.isfinite(costs).any():  # The paper's scheme serves after all, or says why not.
        if any(part.needs_stars for part in goal.parts):
            return choose(kinds, goal)
        return choose([EquatorialScheme], replace(goal, rates=None, noise_is_known=False))
    best = offers[costs.argmin()]
    unit = goal.sizes[0] if len(goal.quantities) == 1 else 1.0
    least: dict[str, float] = {}
    for k in np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]:
        least.setdefault(offers[k].description, costs[k] * unit)
    noise = "the given noise" if goal.noise_is_known else "the gate noise of a typical chip"
    compared = "; ".join(f"{variance:.3g} for {name}" for name, variance in least.items())
    return replace(best, reason=f"variance with {noise}: {compared}")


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
    return f"ensemble='tailored' would need {now / then:.2g} times fewer shots."
