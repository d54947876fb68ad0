"""How many shots a question needs."""

import math
from typing import Any

from scipy import special

from pl_espovm._core.errors import brief, checked_confidence, is_real
from pl_espovm._inputs.asked import read_asked
from pl_espovm._quantities.base import Quantity
from pl_espovm._schemes.base import Scheme
from pl_espovm._schemes.ensemble import EnsembleScheme
from pl_espovm._schemes.options import Options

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
    fidelity: float = 0.0,
    worst_case: bool = False,
) -> int:
    """Return the shots that bring an estimate within ``error`` with probability ``confidence``.

    It is the count for a QNode that returns ``fidelity(target)`` or ``expval(observable)`` with one
    shot per setting. For a target, the variance is the largest over its mixtures with white noise.
    For an observable it is that of the mixed state, which correlated terms can exceed.

    Args:
        target_or_observable: one, or a list or dict of several on the same wires, which are then
            all within ``error`` at once.
        error: the largest acceptable deviation.
        confidence: the probability of staying within it.
        ensemble: as for :func:`with_shadows`. Use ``"complex"`` for a :func:`shadow`.
        fidelity: the least fidelity that the state is known to have, which may lower the count.
        worst_case: return the paper's guarantee for any state instead. It holds for one block,
            ``z_fraction=0.5`` and a median of means, whose number of groups is the result's
            attribute ``groups``.

    >>> espovm.shots_needed(espovm.targets.w(50), 0.02)
    13685
    >>> espovm.shots_needed(espovm.targets.w(50), 0.02, worst_case=True).groups
    8
    """
    if not is_real(error) or not 1e-9 <= error < math.inf:
        raise ValueError(f"error is {brief(error)}. Pass the acceptable deviation, such as 0.01.")
    if not is_real(fidelity) or not 0 <= fidelity <= 1:
        raise ValueError(f"fidelity is {brief(fidelity)}, but it must lie from 0 to 1.")
    asked = read_asked(target_or_observable)
    if not asked.items:
        raise ValueError("nothing is asked. Pass at least one target or observable.")
    wires = asked.default_wires()
    quantities = asked.on(wires)
    failure = (1 - checked_confidence(confidence)) / len(quantities)
    options = Options(ensemble=ensemble, block_size=len(wires) if worst_case else "auto")
    scheme = options.scheme(wires, quantities, open_ended=False)
    if worst_case:
        return _guarantee(quantities, scheme, error, failure)

    scale = -special.ndtri(failure / 2) / error
    shots = scale**2 * max(scheme.variance(quantity, None, fidelity) for quantity in quantities)
    # However small the variance, an error bar cannot resolve less than a few shots' worth.
    step = max(math.sqrt(8 * scheme.variance(quantity)) for quantity in quantities)
    shots = max(math.ceil(max(shots, scale * step)), _LEAST_SHOTS)
    scores = [
        pair for q in quantities for pair in zip(scheme.scores(q), scheme.shares, strict=True)
    ]
    for _ in range(_MOST_DOUBLINGS):
        if not any(s.shortfall(max(1, round(shots * share)), wires).warning for s, share in scores):
            break
        shots *= 2
    return shots


def _guarantee(quantities: list[Quantity], scheme: Scheme, error: float, failure: float) -> int:
    """Return the paper's Theorem 2: 2·log(2M/δ) groups of 34·variance/ε² rounds."""
    if not isinstance(scheme, EnsembleScheme):
        raise ValueError(
            f"worst_case=True is the paper's guarantee, which does not cover {scheme.description}. "
            "Leave ensemble out."
        )
    norm = max(quantity.traceless_norm for quantity in quantities)
    rounds = max(2, math.ceil(34 * scheme.round_variance * norm / error**2))
    groups = math.ceil(2 * math.log(2 / failure))
    shots = Guarantee(groups * rounds * len(scheme.strata))
    shots.groups = groups
    return shots
