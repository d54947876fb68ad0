"""Noticing that a fidelity is too flat for its shots to show a slope."""

from collections.abc import Sequence

import numpy as np

from pl_espovm._core.errors import warn
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target

LOW_FIDELITY = 0.1
_FEWEST_SHIFTS = 6
"""Fewer values may lie close together by chance."""


def warn_of_plateau(quantity: Quantity, shifted: Sequence[float], variance: float) -> None:
    """Warn if a low fidelity differs between its shifts by less than its noise does.

    ``variance`` is that of one shift's value. A fidelity at its top has no slope either, but there
    the shifts lower it.
    """
    if not isinstance(quantity, Target) or len(shifted) < _FEWEST_SHIFTS:
        return
    if np.mean(shifted) < LOW_FIDELITY and np.var(shifted, ddof=1) < 2 * variance:
        # The text holds no number, so that Python shows it once for a whole loop.
        warn(
            f"the fidelity to {quantity} is near 0, and its gradient is lost in its noise. "
            "First raise espovm.expval(espovm.targets.local(target)), which has a slope "
            "from a random start.",
            UserWarning,
        )


def warn_of_flat_slopes(
    quantity: Quantity, value: float, slopes: FloatArray, errors: FloatArray
) -> None:
    """Do the same for slopes from one shadow, with rows of their independent errors."""
    variance = float(np.square(errors).sum()) / len(slopes)
    warn_of_plateau(quantity, [*(value + slopes), *(value - slopes)], variance)
