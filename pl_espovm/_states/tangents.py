"""The directions in which a model's angles move a state that stands at its end.

Let G̃ₖ be the generator of gate k, carried to the end through the later gates. The *tangent* of a
state σ is |tₖ⟩ = i·G̃ₖ|σ⟩, and the slope of ⟨σ|ρ|σ⟩ in that gate's angle is 2·Re⟨tₖ|ρ|σ⟩.

Here all 2ⁿ amplitudes are held, and one sweep back through the gates serves every angle.
"""

from typing import Any, Protocol

import numpy as np

from pl_espovm._core.errors import check_size
from pl_espovm._core.packing import pack
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._states.dense_state import DenseState
from pl_espovm._states.model import Model, apply_gate
from pl_espovm._states.state import State

_MOST_AMPLITUDES = 1 << 27


class Tangents(Protocol):
    """The tangents of one state. Amplitudes are taken times √2ⁿ, to keep them near 1."""

    @property
    def state(self) -> State:
        """σ, to draw outcomes from."""

    def amplitudes(self, bits: ByteArray) -> ComplexArray:
        """Return σ(x) for each row x of ``bits``."""

    def on_strings(
        self, bits: ByteArray, weights: ComplexArray, groups: IntArray, count: int
    ) -> ComplexArray:
        """Return Σ weight·conj(tₖ(x)) over the rows x of each of ``count`` groups, by angle."""

    def overlaps(self, other: Any) -> ComplexArray:
        """Return ⟨tₖ|other⟩, for a state that is held as σ is."""

    def metric(self) -> FloatArray:
        """Return Re⟨tⱼ|tₖ⟩ without the parts along σ. A step δ costs the fidelity δ·metric·δ."""


def projected(products: ComplexArray, along: ComplexArray) -> FloatArray:
    """Return the metric from ⟨tⱼ|tₖ⟩ and ⟨tₖ|σ⟩."""
    return (products - np.outer(along, along.conj())).real


class DenseTangents(Tangents):
    """The tangents of a vector."""

    def __init__(self, model: Model, vector: ComplexArray) -> None:
        self.vector, self._gates = vector, list(model.gates())[::-1]
        self._count = len(model.angles)

    @property
    def state(self) -> State:
        return DenseState(self.vector[None])

    def amplitudes(self, bits: ByteArray) -> ComplexArray:
        return self.vector[pack(bits)[:, 0]] * len(self.vector) ** 0.5

    def on_strings(
        self, bits: ByteArray, weights: ComplexArray, groups: IntArray, count: int
    ) -> ComplexArray:
        images = np.zeros((count, len(self.vector)), np.complex128)
        np.add.at(images, (groups, pack(bits)[:, 0]), weights * len(self.vector) ** 0.5)
        return self.overlaps(images)

    def overlaps(self, other: ComplexArray) -> ComplexArray:
        """Take a vector, or rows of them."""
        rows, found = np.vstack([self.vector, other]), []
        for places, unitary, generator in self._gates:
            if generator is not None:
                found.append(rows[1:] @ apply_gate(generator, places, rows[0].copy()).conj())
                if len(found) == self._count:
                    break
            apply_gate(unitary.conj().T, places, rows)
        return -1j * np.array(found[::-1]).T.reshape(*other.shape[:-1], -1)

    def metric(self) -> FloatArray:
        remedy = "Train fewer angles, or use model=False."
        size = self._count * len(self.vector)
        check_size("the table of the model's tangents", size, _MOST_AMPLITUDES, "entries", remedy)
        rows, done = np.tile(self.vector, (1 + self._count, 1)), 1
        for places, unitary, generator in self._gates:
            if generator is not None:
                rows[done] = apply_gate(generator, places, rows[0].copy())
                done += 1
            apply_gate(unitary.conj().T, places, rows[:done])
        tangents = rows[:0:-1].conj()
        return projected(tangents @ rows[:0:-1].T, tangents @ rows[0])
