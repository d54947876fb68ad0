"""Fitting the two-qubit gates of a measurement to its probes.

A gate adds to -log λ of a parity by the parity's pattern there. Probes are far fewer than gates and
patterns, so that number is a sum of terms, each with a normal prior:

    one for all gates + one for the pair + one for the pattern + one for the gate in that pattern

The fit is the posterior. What the probes do not show keeps the width of its prior, and so widens
the error bar. If they lie farther from the model than its priors allow, those are widened.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from pl_espovm._circuits.noise import Faults, Rates
from pl_espovm._estimation.reading_fit import BOUNDS, ReadingFit
from pl_espovm._estimation.resampling import normal_rows
from pl_espovm._kernels import faults, walsh
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.controls import PROBED, ControlRun
from pl_espovm._schemes.probes import Probes

_WIDTHS = 0.7, 0.4, 0.3
"""The priors of the last three terms, in units of the mean gate. A chip's pairs differ by about
their mean, and a gate that has only a few of the 15 faults damps half of the patterns."""
_UNKNOWN = 0.3
_WIDENINGS = 1, 2, 4, 8
_SCATTERS = 0, *np.geomspace(0.002, 0.5, 9)
"""What twirls, drift and all else that the model lacks may add to the error of a probe's log λ."""
_LEAST_DAMPING = 1e-3
_STEPS = 3


class GateFit(NamedTuple):
    """Rows of the uniform strength of each pair, and of what each gate has in excess of that."""

    pairs: IntArray
    strengths: FloatArray
    gates: IntArray
    paulis: FloatArray
    p_value: float


class _Observed(NamedTuple):
    """The probes of one stratum in one run, of which ``rows`` have shots."""

    run: ControlRun
    probes: Probes
    rows: IntArray
    shots: FloatArray
    means: FloatArray

    @classmethod
    def of(cls, run: ControlRun, index: int) -> "_Observed":
        probes = run.controls.probes[index]
        shots, wrong = np.zeros((2, len(probes)))
        circuits = zip(run.controls.each_circuit(), run.of_each_circuit(), strict=True)
        for (role, row), errors in circuits:
            if role == PROBED + index:
                shots[row] += len(errors)
                wrong[row] += np.count_nonzero(errors[:, 0])
        rows = np.flatnonzero(shots)
        return cls(run, probes, rows, shots[rows], 1 - 2 * wrong[rows] / shots[rows])

    def patterns(self) -> tuple[IntArray, IntArray]:
        """Return the rows (kind, wire, wire) of its gates, and each probe's pattern at each."""
        layout, probes = self.run.controls.layout, self.probes
        network = probes.stratum.network(layout)
        powers = network.powers(probes.settings)
        found = faults.patterns(network.slots, powers, layout.num_qubits, probes.masks)
        gates = np.isin(network.slots[:, 0], (faults.CZ, faults.CNOT))
        return network.slots[gates][:, [0, 3, 4]], found[self.rows][:, gates].astype(np.int64)

    def known_decays(self, fit: ReadingFit) -> FloatArray:
        """Return the rows of each probe's -log λ from all but its two-qubit gates."""
        layout, probes, (x, z) = self.run.controls.layout, self.probes, self.probes.prepared
        network, perfect = probes.stratum.network(layout), np.zeros((layout.num_qubits,) * 2)
        decays = 2 * (fit.start @ (x | z).T + fit.pulses @ x.T)
        for row, own in enumerate(decays):
            model = Faults(fit.neighbours, fit.crosstalk[row], fit.pulses[row])
            channel = layout.channel(network, Rates(perfect, fit.readout[row], faults=model))
            own += np.log(channel.gains(probes.settings, probes.settings.offsets, probes.masks))
        return decays[:, self.rows]


def fit_gates(runs: Sequence[ControlRun], fit: ReadingFit, rng: np.random.Generator) -> GateFit:
    """Fit what the probes leave unexplained, once for each row of the readings' fit."""
    found = [_Observed.of(run, k) for run in runs for k in range(len(run.controls.probes))]
    if not found:
        none, count = np.empty((0, 3), np.int64), len(fit.start)
        return GateFit(none[:, :2], np.empty((count, 0)), none, np.empty((count, 0, 16)), 1.0)
    if not all(len(each.rows) for each in found):
        raise ValueError("the controls of the gates have no shots. Run all the circuits.")
    gates, counts = _counts(found)
    pairs, pair_of = np.unique(np.sort(gates[:, 1:]), axis=0, return_inverse=True)
    terms, widths = _terms(gates[:, 0] == faults.CNOT, pair_of.ravel())
    shots, means = (np.concatenate([getattr(f, k) for f in found]) for k in ("shots", "means"))
    known = np.hstack([each.known_decays(fit) for each in found])
    values, p_value = _posterior(counts @ terms, widths, known, means, shots, rng)
    strengths = values[:, :1] + values[:, 1 : 1 + len(pairs)]
    decays = (terms @ values.T).T.reshape(len(values), len(gates), 16)
    decays[:, :, 1:] -= strengths[:, pair_of.ravel(), None]
    paulis = walsh.transform(-decays.reshape(-1, 16) / 16).reshape(decays.shape)
    return GateFit(pairs, strengths, gates, paulis, p_value)


def _counts(found: Sequence[_Observed]) -> tuple[IntArray, sparse.csr_array]:
    """Return the distinct gates, and how often each probe meets each in each of 16 patterns."""
    slots, patterns = zip(*(each.patterns() for each in found), strict=True)
    gates, which = np.unique(np.vstack(slots), axis=0, return_inverse=True)
    blocks = []
    for own, gate_of in zip(
        patterns, np.split(which.ravel(), np.cumsum([*map(len, slots)])[:-1]), strict=True
    ):
        rows, met = np.nonzero(own)
        entries = np.ones(len(rows)), (rows, 16 * gate_of[met] + own[rows, met])
        blocks.append(sparse.csr_array(entries, shape=(len(own), 16 * len(gates))))
    return gates, sparse.vstack(blocks, format="csr")


def _terms(is_cnot: IntArray, pair_of: IntArray) -> tuple[sparse.csr_array, FloatArray]:
    """Return which terms each gate has in each pattern, and the relative width of each term."""
    gate, pattern = np.divmod(cells := np.arange(16 * len(pair_of)), 16)
    columns = 0 * cells, pair_of[gate], 16 * is_cnot[gate] + pattern, cells
    blocks = [sparse.csr_array((1.0 * (pattern > 0), (cells, own))) for own in columns]
    widths = np.repeat([0, *_WIDTHS], [block.shape[1] for block in blocks])
    return sparse.hstack(blocks, format="csr"), widths


def _posterior(
    design: sparse.csr_array,
    widths: FloatArray,
    known: FloatArray,
    means: FloatArray,
    shots: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, float]:
    """Return the rows of the terms for which means = exp(-known - design·terms), and a p-value."""
    met = design[:, [0]].toarray()[:, 0]

    def linearised(decays: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what the probes say of ``decays``, if it is about right, and their variances."""
        damping = np.maximum(np.exp(-known[0] - decays), _LEAST_DAMPING)
        variances = (np.maximum(1 - damping**2, 0) + 4 / shots) / shots / damping**2
        return decays + 1 - means / damping, variances

    def squares(mean: FloatArray) -> FloatArray:
        return np.sqrt(shots) * (np.exp(-known[0] - mean * met) - means)

    mean = optimize.least_squares(squares, 0.0, x_scale=1 / max(met.mean(), 1)).x[0]
    seen, variances = linearised(mean * met)
    unit = max(mean, (met**2 @ (1 / variances) + _UNKNOWN**-2) ** -0.5)
    common = _UNKNOWN**2 * np.outer(met, met)
    spread = (design @ sparse.diags_array((unit * widths) ** 2) @ design.T).toarray()

    moves = known[1:-BOUNDS] - known[0]

    def surprise(widening: float, scatter: float) -> tuple[float, float]:
        """Return χ², and -2 log of the chance of what was seen."""
        covariance = (
            common + widening**2 * spread + np.diag(variances + scatter**2) + moves.T @ moves
        )
        chi_squared = float(seen @ np.linalg.solve(covariance, seen))
        return chi_squared, chi_squared + np.linalg.slogdet(covariance)[1]

    widening, scatter = min(product(_WIDENINGS, _SCATTERS), key=lambda pair: surprise(*pair)[1])
    p_value = float(special.chdtrc(max(len(means) - 1, 1), surprise(widening, 0)[0]))
    prior = np.append(_UNKNOWN, widening * unit * widths[1:])
    signal = common + widening**2 * spread
    for _ in range(_STEPS):
        seen, variances = linearised(
            signal @ np.linalg.solve(signal + np.diag(variances + scatter**2), seen)
        )
    # A draw from the prior, corrected by what it would have shown, is a draw from the posterior.
    errors, bounds = np.sqrt(variances + scatter**2), ((0, BOUNDS), (0, 0))
    drawn = np.pad(prior * normal_rows(rng, len(prior)), bounds)
    shown = (design @ drawn.T).T + np.pad(errors * normal_rows(rng, len(errors)), bounds)
    weights = np.linalg.solve(signal + np.diag(errors**2), (seen + known[0] - known - shown).T)
    return drawn + prior**2 * (design.T @ weights).T, p_value
