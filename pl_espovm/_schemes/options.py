"""The options that say how snapshots are taken. No other file looks at an ensemble's name."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.noise import MeasurementNoise, Wires, check_noise
from pl_espovm._core.errors import check_choice, checked_integer, is_integer, is_real
from pl_espovm._core.runner import Runner
from pl_espovm._core.saved import Saved
from pl_espovm._quantities.base import Quantity
from pl_espovm._schemes.base import Goal, Scheme
from pl_espovm._schemes.choose import choose
from pl_espovm._schemes.clifford import CliffordScheme
from pl_espovm._schemes.equatorial import EquatorialScheme

Seed = int | np.random.Generator | None


def _named_schemes() -> dict[str, type[Scheme]]:
    named = {kind: cls for kind, cls in Saved.kinds.items() if issubclass(cls, Scheme)}
    return {"auto": EquatorialScheme, **named}


@dataclass(frozen=True, kw_only=True)
class Options:
    """How snapshots are to be taken. :func:`with_shadows` says what each option means."""

    ensemble: str = "auto"
    layout: str = "all-to-all"
    shots_per_setting: int | None = None
    z_fraction: float | str = "auto"
    block_size: int | str = "auto"
    sampler: str = "circuits"
    simulate_noise: MeasurementNoise | None = None
    runner: Runner = field(default_factory=Runner)

    def __post_init__(self) -> None:
        check_choice("ensemble", self.ensemble, _named_schemes())
        check_choice("layout", self.layout, LAYOUTS)
        check_choice("sampler", self.sampler, ("auto", "circuits"))
        check_noise("simulate_noise", self.simulate_noise)
        if self.shots_per_setting is not None:
            checked_integer("shots_per_setting", self.shots_per_setting)
        size: Any = self.block_size
        if not (size >= 1 if is_integer(size) else isinstance(size, str) and size == "auto"):
            raise ValueError(f"block_size is {size!r}. Use 'auto' or an integer of at least 1.")
        share: Any = self.z_fraction
        if not (0 <= share < 1 if is_real(share) else str(share) == "auto"):
            raise ValueError(f"z_fraction is {share!r}. Use 'auto' or a share from 0 to below 1.")
        if self.ensemble == CliffordScheme.kind and share != "auto":
            raise ValueError(
                f"z_fraction is {share!r}, but ensemble='clifford' takes no computational-basis "
                "copies. Leave z_fraction out."
            )

    def scheme(self, wires: Wires, quantities: Sequence[Quantity], open_ended: bool) -> Scheme:
        """Return the best scheme for ``quantities``, and for later questions if ``open_ended``."""
        goal = Goal(
            LAYOUTS[self.layout](wires),
            quantities,
            open_ended,
            block_size=None if isinstance(self.block_size, str) else int(self.block_size),
            z_fraction=None if isinstance(self.z_fraction, str) else float(self.z_fraction),
        )
        return choose([_named_schemes()[self.ensemble]], goal)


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
