"""The errors of a stabilizer target, from short words that do not fade as it grows.

Give each kind of error a chance p and a turn θ. An element S of the group, and the word W into
which a turn takes S, then have

    ⟨S⟩ = Π u,    ⟨W⟩ = ⟨S⟩·v/u,    u = (1 - 2p)·cos θ,    v = (1 - 2p)·sin θ,

where the product runs over the kinds that flip S. The fit is in u and v, so a turn may be large.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import linalg, optimize

from pl_espovm._core.packing import all_ones, weight
from pl_espovm._kernels.bits import ByteArray, FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.stabilizer_target import StabilizerTarget
from pl_espovm._quantities.target import Target
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._workflows.diagnosis.short_words import lengths, packed, syndromes_of
from pl_espovm._workflows.diagnosis.survey import Axis, Findings, Measured, Survey

_SHARE_OF_A_FIDELITY = 0.25
_VARIANCE_PER_LETTER = 0.05
"""That of one shot of an element on a usual chip. It only weighs the words against each other."""
_PRIOR = 0.5
"""How far u and v are taken to lie from no error, where a dead wire leaves them open."""
_STEP = 1e-6


class StabilizerSurvey(Survey):
    """Reads the elements S and the turned words W, and the fidelity in settings of its own."""

    words: PauliSum

    def __init__(self, generators: Generators, label: str) -> None:
        self.target, n = StabilizerTarget(generators, label), generators.num_qubits
        self._ghz = _ghz_relatives(generators.reduced)
        self._found = found = syndromes_of(generators)
        self.alike = [kind for kind in found.kinds if kind[0][0] != kind[-1][0]]
        # Only on a qubit that is not entangled do two turns have one syndrome and yet differ.
        turns = {e: [k] for k, kind in enumerate(found.kinds) for e in kind if e[0] == kind[0][0]}
        turns |= found.doubles
        signs = generators.expectations(*packed(found.words))
        rows, self._signs = [*found.words], list(signs)
        self._factors = [np.flatnonzero(flips) for flips in found.flips]
        """For each word, the places in (u, v) of the numbers whose product is its mean."""
        self._kinds, self._also = np.zeros((2, len(turns), len(found.kinds)))
        """The kind whose u goes with each turn's v, and any other kind that the turn damps."""
        for t, (turn, kinds) in enumerate(turns.items()):
            for row, word, sign in _turned_words(found.words, turn, both=len(kinds) == 1):
                (own,) = (k for k in kinds if found.flips[row, k])
                rows.append(word)
                self._signs.append(sign * signs[row])
                factors = self._factors[row]
                self._factors.append(np.where(factors == own, len(found.kinds) + t, factors))
            self._kinds[t, own], self._also[t, [k for k in kinds if k != own]] = 1, 1
        self._axes = [3 * qubit + axis for qubit, axis in turns]
        where = (tuple(dict.fromkeys(qubit for qubit, _ in kind)) for kind in found.kinds)
        self._at = np.eye(len(self.places), dtype=bool)[:, list(map(self.places.index, where))]
        sizes = lengths(words := np.array(rows))
        self.words = PauliSum(n, *packed(words), np.sqrt(sizes), one_block=False)
        self._spreads = np.ones(len(words))
        self._spreads[: len(signs)] = (
            np.minimum(_VARIANCE_PER_LETTER * sizes[: len(signs)], 1) ** 0.5
        )

    def shares(self) -> Mapping[Target | PauliSum, float]:
        """Return each quantity that needs settings of its own, with its share of the shots."""
        states = dict.fromkeys([self.target, *self._ghz[1:2]], _SHARE_OF_A_FIDELITY)
        return {self.words: 1 - sum(states.values())} | states

    def targets(self) -> Iterator[Target]:
        return iter([self.target, *self._ghz])

    def solve(self, data: Measured) -> Findings:
        count, n = 1 + len(self._ghz), self.target.num_qubits
        fit = self._fit(data[count:])
        steps = _STEP * np.eye(len(fit.values))
        slopes = self._report(fit.values + steps) - self._report(fit.values - steps)
        # An angle of ±π jumps, though it moves no faster there than elsewhere.
        changes = (np.transpose(slopes) + np.pi) % (2 * np.pi) - np.pi
        found = fit.mapped(self._report(fit.values), changes / (2 * _STEP))
        rest = found[3 * n :].unbiased(fit, lambda errors: self._bias(fit.values, errors)[3 * n :])
        ghz = _ghz_parts(data[:count]) if self._ghz else None
        base = data[0] if ghz is None else ghz[:2].linear([0.5, 0.5])
        recoverable = base.times_exp(rest[-1]) if base.is_clear_of_zero else data.unknown()
        return Findings(found[: 3 * n], rest[:-1], recoverable, ghz)

    def _fit(self, means: Measured) -> Measured:
        """Return u and v by least squares, with a weak pull towards no error."""
        start = np.append(np.ones(self._kinds.shape[1]), np.zeros(len(self._kinds)))
        scales = np.array(self._signs) / self._spreads
        noise = np.median(np.abs(scales) * means.stderr) + _STEP
        pull = noise / _PRIOR * np.eye(len(start))

        def residuals(x: FloatArray) -> FloatArray:
            model = np.array([x[factors].prod() for factors in self._factors])
            return np.append(model / self._spreads - scales * means.values, pull @ (x - start))

        def jacobian(x: FloatArray) -> FloatArray:
            slopes = np.zeros((len(scales), len(x)))
            for row, factors in zip(slopes, self._factors, strict=True):
                row[factors] = np.where(np.eye(len(factors)), 1, x[factors]).prod(axis=1)
            return np.vstack([slopes / self._spreads[:, None], pull])

        best = optimize.least_squares(residuals, start, jacobian, max_nfev=60)
        by_data, by_prior = np.hsplit(linalg.pinv(best.jac, rtol=0), [len(scales)])
        found = means.mapped(best.x, by_data * scales)
        found.errors[:, -1:] += np.square(noise * by_prior).sum(axis=1, keepdims=True) / _PRIOR
        return found

    def _report(self, x: FloatArray) -> FloatArray:
        """Return the turns, the chances of errors, and the log of what undoing the turns gains.

        ``x`` holds u and v along its last axis.
        """
        u, v = np.split(x, [self._kinds.shape[1]], axis=-1)
        across, own = np.sqrt(v**2 @ self._kinds), self._kinds.argmax(axis=1)
        length, angles = np.hypot(u, across), np.arctan2(across, u)[..., own]
        # With no sine at all, a turn by π goes to the first axis that could have made it.
        first = np.zeros_like(v) + (self._kinds.argmax(axis=0)[own] == np.arange(len(own)))
        shares = np.divide(v, across[..., own], out=first, where=across[..., own] > 0)
        turns = np.zeros((*x.shape[:-1], 3 * self.target.num_qubits))
        turns[..., self._axes] = shares * angles
        kept = np.maximum(np.abs(1 - shares**2 * (1 - np.cos(angles))), _STEP)
        chances = (1 - length * np.exp(-np.log(kept) @ self._also)) / 2
        # X, Y and Z at once are no error.
        harms = [
            1 - (1 - chances[..., at]).prod(-1) - chances[..., at].prod(-1) * (at.sum() == 3)
            for at in self._at
        ]
        gains = np.log((1 + length) / np.maximum(1 + u, _STEP))
        if self._ghz:  # Its phase is measured apart, since that may leave no fidelity at all.
            gains[..., [(0, 2) in kind for kind in self._found.kinds]] = 0
        return np.concatenate([turns, np.stack([*harms, gains.sum(-1)], -1)], -1)

    def _bias(self, x: FloatArray, errors: FloatArray) -> FloatArray:
        """Return how far such errors in x move the report on average."""
        variances, directions = np.linalg.eigh(errors @ errors.T)
        steps = directions.T * np.sqrt(np.maximum(variances, 0))[:, None]
        ends = self._report(np.vstack([x + steps, x - steps]))
        return np.asarray((ends - self._report(x)).sum(axis=0) / 2)


def _turned_words(words: ByteArray, turn: Axis, both: bool) -> Iterator[tuple[int, ByteArray, int]]:
    """Yield the rows of short elements that a turn moves, with the word and sign that each gains.

    With ``both`` letters that it moves, the product of the qubit's other two turns cancels.
    """
    qubit, letter, sizes = turn[0], turn[1] + 1, lengths(words)
    options = (np.flatnonzero(words[:, qubit] == other) for other in {1, 2, 3} - {letter})
    rows = sorted((own[sizes[own].argmin()] for own in options if len(own)), key=sizes.__getitem__)
    for row in rows[: 1 + (both and sizes[rows[-1]] <= 2 * sizes[rows[0]])]:
        word = words[row].copy()
        word[qubit] ^= letter
        yield row, word, 1 if (int(words[row, qubit]) - letter) % 3 == 1 else -1


def _ghz_relatives(reduced: Generators) -> list[Target]:
    """Return a GHZ state with its phase moved by π, π/2 and -π/2. For any other, return nothing."""
    n = reduced.num_qubits
    is_cat = n > 1 and reduced.x_rank == 1 and (reduced.x[0] == all_ones(n)).all()
    if not is_cat or reduced.powers[1:].any() or (weight(reduced.z[1:]) % 2).any():
        return []
    relatives: list[Target] = []
    for quarters in (2, 1, 3):
        z, powers = reduced.z.copy(), reduced.powers.copy()
        z[0, 0] ^= quarters % 2
        powers[0] = (powers[0] + quarters) % 4
        relatives.append(StabilizerTarget(Generators(n, reduced.x, z, powers), f"ghz({n})"))
    return relatives


def _ghz_parts(fidelities: Measured) -> Measured:
    """Return the population, coherence and phase, from F(φ) = (P + C·cos(φ - phase))/2."""
    parts = fidelities.linear([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, -1]])
    population, real, imaginary = parts.values
    size, phase = np.hypot(real, imaginary), np.arctan2(imaginary, real)
    cos, sin = np.cos(phase), np.sin(phase)
    polar = parts.mapped([population, size, phase], [[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    # Noise across the phase would lengthen the coherence.
    across = polar.errors[2, : polar.num_sampled]
    polar.values[1] = np.sqrt(max(size**2 - across @ across, 0))
    if polar[1].is_clear_of_zero:
        polar.errors[2] /= size
    else:
        polar.values[2] = np.nan
    return polar
