"""The options that say how snapshots are taken. No other file looks at an ensemble's name."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_espovm._circuits import LAYOUTS, layout_on
from pl_espovm._circuits.graph import WirePairs
from pl_espovm._circuits.noise import MeasurementNoise, Wires, check_noise
from pl_espovm._core.errors import brief, check_choice, checked_integer, is_integer, is_real
from pl_espovm._core.runner import Runner
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.choose import TAILORED, ensemble_names, scheme_for
from pl_espovm._schemes.clifford import CliffordScheme
from pl_espovm._schemes.scheme import Goal, Scheme

Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Occasion:
    """What is known of the run that a scheme is for."""

    most_settings: int | None = None
    """How many fixed settings its shots suffice for."""
    gates_are_safe: bool = False
    """Whether gates cause no bias, as they have no noise or it is undone."""
    only_estimates: bool = False
    """Whether no snapshot reaches the user, who could ask it anything."""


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
    clifford_only: bool = False
    """Whether the device runs no other gates."""
    two_qubit_gates: bool = True
    """Whether the device takes more of them than a star has."""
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

    def scheme(
        self,
        wires: Wires,
        quantities: Sequence[Quantity],
        open_ended: bool,
        *,
        tailor_to: bool = False,
        mitigate: MeasurementNoise | None = None,
        occasion: Occasion = Occasion(),
    ) -> Scheme:
        """Return the best scheme for ``quantities``, and for later questions if ``open_ended``.

        ``tailor_to`` says that the user named them so. That makes ``"auto"`` tailor, and so does a
        target that only stars can score.
        """
        goal = Goal(
            layout_on(wires, self.layout),
            quantities,
            open_ended,
            block_size=None if isinstance(self.block_size, str) else int(self.block_size),
            z_fraction=None if isinstance(self.z_fraction, str) else float(self.z_fraction),
            clifford_only=self.clifford_only,
            two_qubit_gates=self.two_qubit_gates,
            ensemble=self.ensemble,
            tailor_to=tailor_to,
            mitigate=mitigate,
            simulate_noise=self.simulate_noise,
            **vars(occasion),
        )
        return scheme_for(goal)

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
    return np.random.default_rng([int(rng.integers(1 << 63)) for _ in range(2)])
