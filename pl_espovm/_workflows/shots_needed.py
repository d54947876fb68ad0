"""How many shots a question needs."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from pl_espovm._circuits.noise import Controlled, MeasurementNoise, Rates, read_mitigate
from pl_espovm._core.errors import brief, checked_confidence, is_real
from pl_espovm._inputs.asked import Asked, read_asked
from pl_espovm._inputs.layouts import read_layout
from pl_espovm._inputs.target_forms import as_target, target_on
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.group import Group
from pl_espovm._runs.requests import Request
from pl_espovm._schemes.ensemble import EnsembleScheme
from pl_espovm._schemes.options import Options
from pl_espovm._schemes.prediction import setting_variances
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import CIRCUITS
from pl_espovm._workflows.expected_shots import read_estimates, shots_after, shots_on

_LEAST_SHOTS = 40
_MOST_DOUBLINGS = 60


class Guarantee(int):
    """A number of shots, with the ``groups`` of the median of means that its guarantee needs."""

    groups: int


def shots_needed(
    target_or_observable: Any,
    error: float,
    confidence: float = 0.95,
    *,
    ensemble: str = "auto",
    layout: Any = "all-to-all",
    mitigate: MeasurementNoise | None = None,
    shots_per_setting: int | None = 1,
    fidelity: float = 0.0,
    expected: Any = None,
    worst_case: bool = False,
) -> int:
    """Return the shots that bring an estimate within ``error`` with probability ``confidence``.

    It is the count for a QNode that returns ``fidelity(target)`` or ``expval(observable)``.
    For a target, the variance is the largest over its mixtures with white noise.
    For an observable it is that of a random state, on a first call with its pilot. Correlated terms
    can exceed that, and a molecule near its ground state needs far fewer shots: give ``expected``.

    Args:
        target_or_observable: one, or a list or dict of several on the same wires, which are then
            all within ``error`` at once.
        error: the largest acceptable deviation.
        confidence: the probability of staying within it.
        ensemble: as for :func:`with_shadows`. Use ``"complex"`` for a :func:`shadow`.
        layout: as for :func:`with_shadows`. A target's wires are numbered from 0, unless it was
            built on labels.
        mitigate: the noise that will be removed.
        shots_per_setting: as for :func:`with_shadows`. ``None`` is its default on hardware, about
            200 circuits. More shots of a setting help only near the target, so give ``fidelity``.
        fidelity: the least fidelity that the state is known to have, which may lower the count.
        expected: for Pauli sums, the state that will be measured, in any form of a target. A few
            calls are then simulated on it. Or an earlier :class:`Estimate` of each sum, from a like
            state, device and options, whose error bar is scaled. That count leaves out the shots
            that controls and post-selection take.
        worst_case: return the paper's guarantee for any state instead. It holds for one block,
            ``z_fraction=0.5`` and a median of means, whose number of groups is the result's
            attribute ``groups``.

    >>> espovm.shots_needed(espovm.targets.w(50), 0.02)
    13685
    >>> espovm.shots_needed(espovm.targets.w(50), 0.02, worst_case=True).groups
    8
    >>> field = qml.X(0) + qml.X(1) + 0.1 * qml.Z(0) @ qml.Z(1)
    >>> known = espovm.shots_needed(field, 0.01, expected=np.ones(4) / 2)
    >>> 10 * known < espovm.shots_needed(field, 0.01)
    True
    """
    if not is_real(error) or not 1e-9 <= error < math.inf:
        raise ValueError(f"error is {brief(error)}. Pass the acceptable deviation, such as 0.01.")
    if not is_real(fidelity) or not 0 <= fidelity <= 1:
        raise ValueError(f"fidelity is {brief(fidelity)}, but it must lie from 0 to 1.")
    asked = read_asked(target_or_observable)
    if not asked.items:
        raise ValueError("nothing is asked. Pass at least one target or observable.")
    earlier = read_estimates(expected, asked)
    state = None if expected is None or earlier else as_target(expected)
    wires = (asked if state is None else Asked((*asked.items, state))).default_wires()
    quantities = asked.on(wires)
    if expected is not None and (worst_case or fidelity or not all(q.is_sum for q in quantities)):
        raise ValueError(
            "expected= serves sums of Pauli words, with no fidelity= and no worst_case=. Leave it "
            "out. For a target, give the least fidelity= that the state has."
        )
    failure = (1 - checked_confidence(confidence)) / len(quantities)
    if isinstance(mitigate := read_mitigate(mitigate), Controlled):
        raise ValueError(
            "mitigate is True, and the shots depend on noise that only the job will show. Pass "
            "what you expect, such as MeasurementNoise.from_backend gives, and take ten times the "
            "count or more for the controls. Their doubt about wrong starts stays at any count."
        )
    options = Options(
        ensemble=ensemble, layout=read_layout(layout), shots_per_setting=shots_per_setting
    )
    # A fast path's groups need no more shots than those with no gate, which hardware gets.
    requests = dict.fromkeys(range(len(quantities)), Request(wires, noise=mitigate))
    group = Group(options, Capabilities(), wires, requests, dict(enumerate(quantities)))
    if worst_case:
        if mitigate is not None or shots_per_setting != 1 or options.tailors:
            raise ValueError(
                "worst_case=True is the paper's guarantee, for its own ensembles, one shot per "
                "setting and no noise. Leave the other options out."
            )
        scheme = replace(group, options=replace(options, block_size=len(wires))).scheme
        return _guarantee(quantities, cast(EnsembleScheme, scheme), error, failure)

    rates = None if mitigate is None else mitigate._rates(wires)
    scale = -special.ndtri(failure / 2) / error

    def count(group: Group) -> int:
        return _count(group.scheme, quantities, rates, fidelity, shots_per_setting, scale)

    group = replace(group, only_estimates=True)
    shots = count(group)
    # Each group of a sum needs a circuit, which takes shots from those that matter more.
    circuits = max(2, shots_per_setting or 1) * len(group.scheme.strata)
    if expected is not None:
        least = max(circuits, _LEAST_SHOTS * (shots_per_setting or 1))
        if state is None:
            shots = max(least, shots_after(earlier or (), group, 1 / scale))
        else:
            shots = shots_on(target_on(state, wires), group, 1 / scale, least)
        return _without_rare_words(shots, group.scheme, quantities, shots_per_setting)
    if group.has_sum:
        shots = max(shots, circuits)
        while count(group.with_shots(shots)) > shots:
            shots += shots // 10
    learner = group.new_learner
    return shots + (0 if learner is None else learner.pilot_shots(shots))


def _count(
    scheme: Scheme,
    quantities: list[Quantity],
    rates: Rates | None,
    fidelity: float,
    shots_per_setting: int | None,
    scale: float,
) -> int:
    """Return the shots with which no quantity's standard error is above ``1/scale``."""
    for score in (score for q in quantities for score in scheme.scores(q, rates) if score.spread):
        score.check()  # No number of shots serves a job that is past a limit.
    variances = [math.inf]
    with np.errstate(over="ignore", invalid="ignore"), suppress(OverflowError):
        variances = [scheme.variance(quantity, rates) for quantity in quantities]
    if rates is not None and not np.isfinite(variances).all():
        raise ValueError(
            "the noise in mitigate= leaves no signal, so no number of shots is enough. Use rates "
            "well below their maxima, 0.5 for readout and 1 for a gate, or fewer wires."
        )
    shots = max(
        _shots(scheme, q, rates, fidelity, shots_per_setting, scale**-2) for q in quantities
    )
    # However small the variance, an error bar cannot resolve less than a few shots' worth.
    step = math.sqrt(8 * max(variances))
    shots = max(math.ceil(max(shots, scale * step)), _LEAST_SHOTS * (shots_per_setting or 1))
    return _without_rare_words(shots, scheme, quantities, shots_per_setting)


def _without_rare_words(
    shots: int, scheme: Scheme, quantities: list[Quantity], shots_per_setting: int | None
) -> int:
    """Double the shots until random settings read each word that matters often enough."""
    scores = [
        pair for q in quantities for pair in zip(scheme.scores(q), scheme.shares, strict=True)
    ]
    for _ in range(_MOST_DOUBLINGS if shots_per_setting else 0):
        settings = shots / (shots_per_setting or 1)
        if not any(
            s.shortfall(max(1, round(settings * share)), scheme.wires).warning
            for s, share in scores
        ):
            break
        shots *= 2
    return shots


def _shots(
    scheme: Scheme,
    quantity: Quantity,
    rates: Rates | None,
    fidelity: float,
    shots_each: int | None,
    variance: float,
) -> float:
    """Return the shots that bring the variance of one estimate down to ``variance``."""
    if shots_each is not None:
        return scheme.variance(quantity, rates, fidelity, shots_each) / variance
    # The circuits are few and fixed, so more shots leave the spread between them as it is.
    pairs = [
        (s, share)
        for s, share in zip(scheme.scores(quantity, rates), scheme.shares, strict=True)
        if s.stratum.varies
    ]
    settings = CIRCUITS / (sum(share for _, share in pairs) or 1.0)
    least = np.array([fidelity])
    floor = sum(
        setting_variances(s, least)[0] / (settings * share) for s, share in pairs if s.spread
    )
    if floor >= variance:
        raise ValueError(
            f"shots_per_setting is None, and about 200 circuits leave a standard error of up to "
            f"{math.sqrt(floor):.2g} at any number of shots. Pass a number for it, or the least "
            "fidelity= that the state has."
        )
    return scheme.variance(quantity, rates, fidelity) / (variance - floor)


def _guarantee(
    quantities: list[Quantity], scheme: EnsembleScheme, error: float, failure: float
) -> int:
    """Return the paper's Theorem 2: 2·log(2M/δ) groups of 34·variance/ε² rounds."""
    norm = max(quantity.traceless_norm for quantity in quantities)
    rounds = max(2, math.ceil(34 * scheme.round_variance * norm / error**2))
    groups = math.ceil(2 * math.log(2 / failure))
    shots = Guarantee(groups * rounds * len(scheme.strata))
    shots.groups = groups
    return shots
