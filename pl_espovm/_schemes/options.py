"""The options that say how snapshots are taken, and the seeds that they are drawn from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.graph import WirePairs
from pl_espovm._circuits.noise import MeasurementNoise, check_noise
from pl_espovm._core.errors import brief, check_choice, checked_integer, is_integer, is_real
from pl_espovm._core.runner import Runner
from pl_espovm._schemes.choose import TAILORED, ensemble_names
from pl_espovm._schemes.clifford import CliffordScheme

Seed = int | np.random.Generator | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """How snapshots are to be taken. :func:`with_shadows` says what each option means."""

    ensemble: str = "auto"
    layout: str | WirePairs = "all-to-all"
    shots_per_setting: int | None = None
    z_fraction: float | str = "auto"
    block_size: int | str = "auto"
    sampler: str = "circuits"
    simulate_noise: MeasurementNoise | None = None
    qubits: tuple[int, ...] | None = None
    model: bool | Callable[..., Any] | None = None
    runner: Runner = field(default_factory=Runner)

    def __post_init__(self) -> None:
        check_choice("ensemble", self.ensemble, ensemble_names())
        if not isinstance(self.layout, tuple):
            check_choice("layout", self.layout, LAYOUTS)
        check_choice("sampler", self.sampler, ("auto", "circuits"))
        check_noise("simulate_noise", self.simulate_noise)
        if self.shots_per_setting is not None:
            checked_integer("shots_per_setting", self.shots_per_setting)
        size: Any = self.block_size
        if not (size >= 1 if is_integer(size) else isinstance(size, str) and size == "auto"):
            raise ValueError(
                f"block_size is {brief(size)}. Use 'auto' or an integer of at least 1."
            )
        share: Any = self.z_fraction
        if not (0 <= share < 1 if is_real(share) else str(share) == "auto"):
            raise ValueError(
                f"z_fraction is {brief(share)}. Use 'auto' or a share from 0 to below 1."
            )
        if self.ensemble == CliffordScheme.kind and share != "auto":
            raise ValueError(
                f"z_fraction is {brief(share)}, but ensemble='clifford' takes no "
                "computational-basis copies. Leave z_fraction out."
            )
        if self.tailors and (size, share) != ("auto", "auto"):
            raise ValueError(
                f"block_size is {brief(size)} and z_fraction is {brief(share)}, but "
                "ensemble='tailored' chooses its own settings. Leave both out."
            )

    @property
    def tailors(self) -> bool:
        """Whether the user asked for tailored settings."""
        return self.ensemble == TAILORED


def generator(seed: Any) -> np.random.Generator:
    """Return a generator of our own. One that the user passes is drawn from once."""
    if isinstance(seed, np.random.Generator):
        return child(seed)
    if seed is not None and not (is_integer(seed) and seed >= 0):
        raise ValueError(
            f"seed is {brief(seed)}. Use None, an integer from 0, or a NumPy Generator."
        )
    return np.random.default_rng(seed)


def seed_name(seed: Seed, rng: np.random.Generator) -> str:
    """Return what a checkpoint knows a seed by, given the generator that was just made from it."""
    return "" if seed is None else str(rng.bit_generator.state)


def child(rng: np.random.Generator) -> np.random.Generator:
    """Return an independent generator. However much that is used, ``rng`` moves by one step."""
    return np.random.default_rng(rng.integers(1 << 63, size=2).tolist())
