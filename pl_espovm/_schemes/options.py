"""The options of a decorated QNode, checked once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.noise import MeasurementNoise, check_noise
from pl_espovm._core.errors import check_choice, checked_integer, is_integer
from pl_espovm._core.runner import Runner
from pl_espovm._schemes.design import Preferences

Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Options:
    """How snapshots are to be taken. :func:`with_shadows` says what each option means."""

    preferences: Preferences
    layout: str
    shots_per_setting: int | None
    sampler: str = "circuits"
    simulate_noise: MeasurementNoise | None = None
    runner: Runner = field(default_factory=Runner)

    def __post_init__(self) -> None:
        check_choice("layout", self.layout, LAYOUTS)
        check_choice("sampler", self.sampler, ("auto", "circuits"))
        check_noise("simulate_noise", self.simulate_noise)
        if self.shots_per_setting is not None:
            checked_integer("shots_per_setting", self.shots_per_setting)


def generator(seed: Any) -> np.random.Generator:
    """Return a generator of our own. One that the user passes is drawn from once."""
    if isinstance(seed, np.random.Generator):
        return child(seed)
    if seed is not None and not (is_integer(seed) and seed >= 0):
        raise ValueError(f"seed is {seed!r}. Use None, an integer from 0, or a NumPy Generator.")
    return np.random.default_rng(seed)


def child(rng: np.random.Generator) -> np.random.Generator:
    """Return an independent generator. However much that is used, ``rng`` moves by one step."""
    return np.random.default_rng(rng.integers(1 << 63, size=2))
