"""Sharing one budget of shots between the shifts of a gradient."""

import numpy as np

from pl_espovm._kernels.bits import FloatArray, IntArray

_LEVEL = 1.4
"""Shifts whose shots are within this factor get equal shots, so that they can share settings and
a device's jobs. That raises the variance by about 1%."""
_LEAST_SHARE = 0.1
"""No shift gets less of an equal share, in case its spread has been underrated."""


def share_between_shifts(spreads: FloatArray, costs: IntArray, budget: int, least: int) -> IntArray:
    """Return the shots n that make Σ spreads²/n least, with Σ costs·n within the budget."""
    if budget < (needed := least * int(costs.sum())):
        raise ValueError(
            f"gradient_shots is {budget:,}, too few for {costs.sum():,} shifted evaluations. "
            f"Use at least {needed:,}."
        )
    floor = max(least, _LEAST_SHARE * budget / costs.sum())
    wanted = spreads / np.sqrt(costs)
    if not np.isfinite(wanted).all() or not wanted.any():
        wanted = np.ones(len(costs))
    raised = np.zeros(len(costs), bool)
    while not raised.all():
        left = budget - floor * costs[raised].sum()
        shots = np.where(raised, floor, wanted * left / (costs @ (wanted * ~raised)))
        if not (low := shots < floor).any():
            break
        raised |= low
    shots = np.maximum(shots, floor)
    _, levels = np.unique(
        np.floor(np.log(shots.max() / shots) / np.log(_LEVEL)), return_inverse=True
    )
    means = np.bincount(levels, costs * shots) / np.bincount(levels, costs)
    return np.floor(means + 1e-9).astype(np.int64)[levels]
