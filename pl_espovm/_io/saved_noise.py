"""A noise model as a shadow's file holds it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from pl_espovm._circuits.noise import MeasurementNoise, ReportedNoise
from pl_espovm._core.errors import is_integer
from pl_espovm._core.saved import Saved, require
from pl_espovm._estimation.fitted_noise import FittedNoise, NoiseFit


@dataclass(frozen=True, eq=False)
class NoiseRates(Saved):
    """The arguments of a :class:`MeasurementNoise`, as pairs of a name and a value."""

    kind = "noise rates"

    plain: tuple[tuple[str, Any], ...]
    keyed: tuple[tuple[str, tuple[tuple[Any, Any], ...]], ...]
    """Those that are dicts, by their items."""
    qubits: tuple[int, ...] | None
    """The qubit of each wire in ``readout``, if a chip reported the rates."""


def saved_noise(noise: MeasurementNoise | None) -> Saved | None:
    """Return all that mitigation reads of a model."""
    if noise is None or isinstance(noise, FittedNoise):
        return None if noise is None else noise._fit
    given = [(field.name, getattr(noise, field.name)) for field in fields(MeasurementNoise)]
    return NoiseRates(
        tuple((name, rates) for name, rates in given if not isinstance(rates, Mapping)),
        tuple((name, tuple(rates.items())) for name, rates in given if isinstance(rates, Mapping)),
        noise._places if isinstance(noise, ReportedNoise) else None,
    )


def restored_noise(saved: Any) -> MeasurementNoise | None:
    """Undo :func:`saved_noise`. The model checks its own rates."""
    if saved is None or isinstance(saved, NoiseFit):
        return None if saved is None else FittedNoise(saved)
    require(isinstance(saved, NoiseRates), "its noise model is unknown")
    given = dict(saved.plain) | {name: dict(items) for name, items in saved.keyed}
    if saved.qubits is None:
        return MeasurementNoise(**given)
    fits = isinstance(given["readout"], dict) and len(saved.qubits) == len(given["readout"])
    require(fits and all(map(is_integer, saved.qubits)), "its noise model's qubits are invalid")
    return ReportedNoise(**given, _places=saved.qubits)
