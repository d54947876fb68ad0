"""The protocols of states: what a fast path samples from, and what exact values need."""

from typing import Protocol

from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._states.chain import Chain
from pl_espovm._states.stabilizer_group import Generators


class PureState(Protocol):
    """The forms in which a target can be read, to take its exact fidelity with a state."""

    generators: Generators | None

    def vector(self) -> ComplexArray: ...

    def chain(self) -> Chain | None: ...


class Density(Protocol):
    """A Hermitian operator ρ: a state, or a shadow's estimate of one."""

    def apply(self, vector: ComplexArray) -> ComplexArray:
        """Return ρ·vector."""

    def fidelity(self, target: PureState) -> float:
        """Return ⟨target|ρ|target⟩."""

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        """Return tr(ρP) for each word P = i^|x∧z| Xˣ Zᶻ."""


class State(Density, Protocol):
    """A state whose outcomes can be drawn without running a circuit for each setting."""

    def in_frame(self, frame: ComplexArray) -> "State":
        """Return the state with one unitary applied to each wire."""

    def chunk_size(self, repeats: float) -> int:
        """Return how many settings of ``repeats`` shots to sample at once."""

    def star_chunk_size(self, repeats: float) -> int:
        """Return how many stars of ``repeats`` shots to sample at once."""

    def sample_stars(self, settings: Settings, seed: int) -> IntArray:
        """Do what :meth:`sample` does, for settings that are all stars."""

    def sample(self, settings: Settings, seed: int) -> IntArray:
        """Draw the packed outcome of every shot, leaving the settings' frames aside."""
