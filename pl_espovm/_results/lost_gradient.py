"""The warning that a shadow is a constant to training."""

from pl_espovm._core.errors import warn
from pl_espovm._core.tensors import is_grad_enabled


def warn_of_lost_gradient() -> None:
    """Warn that a number from a shadow is a constant to the circuit that was being trained."""
    if is_grad_enabled():
        warn(
            "this shadow's circuit has trained parameters, but a shadow passes no gradient on to "
            "them. To train them, return espovm.fidelity or espovm.expval from the QNode. To only "
            "look, detach them or use torch.no_grad().",
            UserWarning,
        )
