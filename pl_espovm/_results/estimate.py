"""A value with its error bar."""

import math
from collections.abc import Sequence

from pl_espovm._core.errors import checked_confidence, warn
from pl_espovm._core.tensors import Cotangent, Tensor, is_grad_enabled, to_tensor, with_gradient
from pl_espovm._estimation.moments import Moments


def warn_of_lost_gradient() -> None:
    """Warn that a number from a shadow is a constant to the circuit that was being trained."""
    if is_grad_enabled():
        warn(
            "this shadow's circuit has trained parameters, but a shadow passes no gradient on to "
            "them. To train them, return espovm.fidelity or espovm.expval from the QNode. To only "
            "look, detach them or use torch.no_grad().",
            UserWarning,
        )


class Estimate:
    """A value with its standard error. It prints rounded to two digits of that error.

    The value is never clipped, so a fidelity may lie outside [0, 1]: clipping would bias it.

    >>> estimate = ghz_shadow.fidelity(espovm.targets.ghz(3))
    >>> low, high = estimate.interval(0.999)
    >>> low < 1 < high
    True
    """

    _loses_gradient = False

    def __init__(
        self,
        moments: Moments,
        cotangents: Sequence[Cotangent] = (),
        family: int = 1,
        num_shots: int | None = None,
    ) -> None:
        self._moments, self._family, self._num_shots = moments, family, num_shots
        self._value = with_gradient(moments.mean, cotangents)

    @property
    def value(self) -> Tensor:
        """The estimate, with the gradient of a target or of coefficients that require one."""
        if self._loses_gradient:
            warn_of_lost_gradient()
        return self._value.clone()

    @property
    def stderr(self) -> Tensor:
        """The standard error, or NaN if the data has fewer than two settings."""
        return to_tensor(math.sqrt(self._moments.variance))

    @property
    def num_shots(self) -> int | None:
        """The shots behind it that passed any post-selection. ``None`` if exact, or a gradient."""
        return self._num_shots

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return an interval that holds the true value with probability ``confidence``.

        It is wider than ``value ± 1.96·stderr`` where settings are few or scores are skewed. The
        intervals of estimates from one call hold all at once. With no error bar it is unbounded.
        """
        return self._moments.interval(1 - (1 - checked_confidence(confidence)) / self._family)

    def __float__(self) -> float:
        return float(self._moments.mean)

    def __format__(self, spec: str) -> str:
        value, stderr = float(self), float(self.stderr)
        if not spec:
            rounds = 1e-15 < stderr < 1e9
            spec = f"z.{max(0, 1 - math.floor(math.log10(stderr)))}f" if rounds else ".6g"
        return f"{value:{spec}} ± {stderr:{spec}}"

    def __repr__(self) -> str:
        return format(self)
