"""The errors of any pure target σ, from its fidelities to states near it.

A Pauli P on one qubit moves σ along the unit vector t ∝ (P - ⟨P⟩)·σ. The fidelities F± to the
states (σ ∓ i·t)/√2, over the fidelity F to σ, are

    (F₊ - F₋)/F = -2·Im α,    (F₊ + F₋)/F - 1 = |α|² + Σ c·|⟨t|t'⟩|²,

where α = ⟨t|ψ⟩/⟨σ|ψ⟩ for the turned state ψ. The sum runs over the Paulis, and c is the odds that
one of them has struck and left σ for its t'. That is exact in the turns, and of first order in c.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import PAULIS
from pl_espovm._workflows.diagnosis.kets import Ket, ket_of
from pl_espovm._workflows.diagnosis.survey import Findings, Measured, Survey

_HARMLESS = 1e-6
"""A Pauli that moves the target by less than this squared length leaves it as it is."""
_ALIKE = 1e-3
_FAINT = 0.01
"""Turns that cost less than this share of the most that a turn can are left out of the fit."""
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 30, 0.5, 1e-6


class TangentSurvey(Survey):
    """Reads two fidelities for each Pauli on each qubit, all in the same settings."""

    def __init__(self, target: Target) -> None:
        self.ket, n = ket_of(target), target.num_qubits
        self.target = self.ket.target()
        pairs = self._pairs(self.ket, np.arange(3 * n))
        self._means = pairs[0, 1:].real
        products = pairs[1:, 1:] - np.outer(self._means, self._means)
        moving = np.flatnonzero(products.diagonal().real > _HARMLESS)
        sizes = np.sqrt(products.diagonal().real[moving])
        overlaps = np.abs(products[np.ix_(moving, moving)] / np.outer(sizes, sizes)) ** 2
        qubits = moving // 3
        labels = csgraph.connected_components((overlaps > 1 - _ALIKE) & (qubits != qubits[:, None]))
        sets = [np.flatnonzero(labels[1] == label) for label in range(labels[0])]
        self.alike = [[divmod(k, 3) for k in moving[s].tolist()] for s in sets if len(s) > 1]
        kept = [own[0] for own in sets]
        self._axes, self._sizes = moving[kept], sizes[kept]
        tangents = PAULIS[1 + self._axes % 3] - self._means[self._axes, None, None] * PAULIS[0]
        steps = np.einsum("s,k,kab->ksab", [-1j, 1j], 1 / self._sizes, tangents).reshape(-1, 2, 2)
        self.qubits = np.append(0, (self._axes // 3).repeat(2))
        self.matrices = np.array([PAULIS[0], *(PAULIS[0] + steps) / 2**0.5])
        """Each state is the target with one of these on its one of ``qubits``."""
        costs, directions = np.linalg.eigh(products.real[np.ix_(self._axes, self._axes)])
        self._directions = np.eye(3 * n)[:, self._axes] @ directions[:, costs > _FAINT]
        self._costs, self.num_faint = costs[costs > _FAINT], int((costs <= _FAINT).sum())
        where = [self.places.index(tuple(dict.fromkeys(qubits[own].tolist()))) for own in sets]
        inverse = linalg.pinvh(overlaps[np.ix_(kept, kept)], atol=_ALIKE)
        self._to_odds = np.eye(len(self.places))[:, where] @ inverse

    def targets(self) -> Iterator[Target]:
        pairs = zip(self.qubits.tolist(), self.matrices, strict=True)
        return (self.ket.after({qubit: matrix}).target() for qubit, matrix in pairs)

    def _pairs(self, ket: Ket, axes: IntArray) -> ComplexArray:
        """Return ⟨σ|P·Q|ket⟩, for P the identity or on ``axes``, and Q as ``Ket.paulis`` has it."""
        bras = (self.ket.after({axis // 3: PAULIS[1 + axis % 3]}) for axis in axes.tolist())
        return np.array([ket.paulis(bra) for bra in (self.ket, *bras)])

    def solve(self, data: Measured) -> Findings:
        n, fidelity = self.target.num_qubits, data[0]
        ratios = _ratios(data) if fidelity.is_clear_of_zero else None
        fit = ratios and self._fit(ratios[0])
        if ratios is None or fit is None:
            return Findings(data.unknown(3 * n), data.unknown(len(self.places)), data.unknown())
        turns, gain, alpha = fit
        slopes = 2 * (alpha.values.conj()[:, None] * alpha.errors).real
        odds = data.like(ratios[1].values - np.abs(alpha.values) ** 2, ratios[1].errors - slopes)
        odds = odds.linear(self._to_odds).unbiased(alpha, lambda e: -self._to_odds @ _squares(e))
        scales = 1 / (1 + np.maximum(odds.values, 0))
        chances = odds.mapped(odds.values * scales, np.diag(scales**2))
        gain = gain.unbiased(turns, lambda e: self._costs @ _squares(self._directions.T @ e) / 4)
        return Findings(turns, chances, fidelity.times_exp(gain))

    def _fit(self, slopes: Measured) -> tuple[Measured, Measured, Measured] | None:
        """Return the turns, -log|⟨σ|ψ⟩|² and the complex α, or ``None`` if no turns fit."""
        turns = np.zeros(len(self._directions))
        for _ in range(_MOST_STEPS):
            unitaries, speeds = zip(*map(_rotation, turns.reshape(-1, 3)), strict=True)
            pairs = self._pairs(self.ket.after(dict(enumerate(unitaries))), self._axes)
            overlap, pairs = abs(pairs[0, 0]) ** 2, pairs / pairs[0, 0]
            tangents = (pairs[1:] - np.outer(self._means[self._axes], pairs[0])) / self._sizes[
                :, None
            ]
            alpha, speed = tangents[:, 0], linalg.block_diag(*speeds)
            rates = -0.5j * (tangents[:, 1:] - np.outer(alpha, pairs[0, 1:])) @ speed
            inverse = self._directions @ linalg.pinv(-2 * rates.imag @ self._directions)
            step = inverse @ (slopes.values + 2 * alpha.imag)
            if (length := np.abs(step).max()) < _SETTLED:
                found = slopes.mapped(turns, inverse)
                gain = found.mapped(-np.log(overlap), -pairs[0, 1:].imag @ speed)
                return found, gain, found.mapped(alpha, rates)
            turns = turns + step * min(1, _LONGEST_STEP / length)
        return None


def _ratios(data: Measured) -> tuple[Measured, Measured]:
    """Return (F₊ - F₋)/F and (F₊ + F₋)/F - 1."""
    values = data.values / data.values[0]
    errors = (data.errors - np.outer(values, data.errors[0])) / data.values[0]
    odd = data.like(values[1::2] - values[2::2], errors[1::2] - errors[2::2])
    return odd, data.like(values[1::2] + values[2::2] - 1, errors[1::2] + errors[2::2])


def _squares(errors: FloatArray) -> FloatArray:
    return np.asarray(np.square(np.abs(errors)).sum(axis=1))


def _rotation(turn: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Return exp(-i·turn·P/2), and the further turn that a change in each of its angles makes."""
    cross = np.cross(np.eye(3), turn)
    speed = linalg.expm(np.block([[cross, np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]
    return linalg.expm(-0.5j * np.tensordot(turn, PAULIS[1:], 1)), speed
