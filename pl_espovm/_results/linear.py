"""A function of one call's estimates, from its value and its slopes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._results.estimate import Estimate, _array_of, _derived, _keeps_plain, stacked


def combined(value: Any, slopes: Any, estimates: Sequence[Estimate]) -> Any:
    """Return a function of the scalar estimates of one call, given its value and its slopes.

    The error is that of ``slopes @ estimates``, so ``slopes`` has one axis more than ``value``.
    """
    values, operands, entries = to_numpy(value), list(stacked(estimates)), []
    rows = to_numpy(slopes).astype(float).reshape(values.size, len(operands))
    for mean, row in zip(values.flat, rows, strict=True):
        pairs = [(row[k], operands[k]) for k in np.flatnonzero(row)]
        entries.append(_linear(float(mean), pairs))
    return _array_of(entries, values.shape)[()]


def _linear(mean: float, pairs: Sequence[tuple[float, Estimate]]) -> Estimate:
    result = _derived(mean, [(w, each._moments) for w, each in pairs], pairs)
    if _keeps_plain(result, [each for _, each in pairs]):
        moved = sum(w * (float(each.unmitigated) - float(each)) for w, each in pairs)
        result._plain = _linear(mean + moved, [(w, each.unmitigated) for w, each in pairs])
    return result
