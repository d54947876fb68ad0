"""Print the table on a whole VQE: ``train`` in real runs, and its peers with modelled noise.

A cell is the median over seven runs, or ``$REPEATS``, of the energy above the ansatz's best, in
thousandths. A peer gets exact values plus normal noise, of the size that its estimator has at the
shifted states, and the best of a grid of settings for each budget.
"""

import itertools
import os
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import pl_espovm as espovm
from benchmarks.ansatzes import Problem, hardware_efficient, singles_and_doubles
from benchmarks.hamiltonians import heisenberg, hydrogen_chain, molecule
from benchmarks.harness import Rows, print_table, qnode

REPEATS = int(os.environ.get("REPEATS", 7))
_PEER_REPEATS = 3


def _qnode(problem: Problem, **options: int) -> Callable[..., float]:
    measure = partial(espovm.expval, problem.hamiltonian.operator)
    return qnode(problem.circuit, measure, problem.hamiltonian.n, 1000, **options)


def _rule(problem: Problem) -> list[tuple[float, float]]:
    """The weights and the shifts of a slope, on one side."""
    if problem.hamiltonian.occupied:
        return [((2**0.5 + 1) / 32**0.5, np.pi / 2), ((2**0.5 - 1) / 32**0.5, 3 * np.pi / 2)]
    return [(0.5, np.pi / 2)]


def _grouped_noise(problem: Problem, at: np.ndarray) -> tuple[float, np.ndarray]:
    """Return shots × the variance of a value and of each slope, with equal shots for each shift."""

    def variance(angles: np.ndarray) -> float:
        return problem.hamiltonian.pennylane_variance(problem.state(angles))

    rule, units = _rule(problem), np.eye(problem.size)
    slopes = [sum(2 * w**2 * variance(at + shift * unit) for w, shift in rule) for unit in units]
    return variance(at), 2 * len(rule) * np.array(slopes)


def _our_noise(problem: Problem, at: np.ndarray) -> np.ndarray:
    """Return the same for the slopes under ``gradient_shots``, once it has learnt the noise."""
    gradient = espovm.gradient(_qnode(problem, gradient_shots=10_000 * problem.size))
    found = [gradient(torch.tensor(at, requires_grad=True)) for _ in range(2)]
    return 10_000 * found[-1].stderr.numpy() ** 2


def _noisy(problem: Problem, angles: np.ndarray, variances: np.ndarray, rng: np.random.Generator):
    return problem.gradient(angles) + np.sqrt(variances) * rng.normal(size=problem.size)


def _adam(noise, problem, angles, shots, rng, steps, rate):
    first = second = 0.0
    for step in range(1, steps + 1):
        slopes = _noisy(problem, angles, noise * problem.size * steps / shots, rng)
        first, second = 0.9 * first + 0.1 * slopes, 0.99 * second + 0.01 * slopes**2
        angles = angles - rate * first / (1 - 0.9**step) / np.sqrt(second / (1 - 0.99**step))
    return angles


def _descent(noise, problem, angles, shots, rng, steps, rate):
    for _ in range(steps):
        angles = angles - rate * _noisy(problem, angles, noise * problem.size * steps / shots, rng)
    return angles


def _rotosolve(noise, problem, angles, shots, rng, sweeps):
    """Fit each angle's sines to evenly spread values, and go to their lowest point."""
    order, angles = len(_rule(problem)), angles.copy()
    count, grid = 2 * order + 1, np.linspace(-np.pi * order, np.pi * order, 4001)
    spread = np.sqrt(noise * count * sweeps * problem.size / shots)
    places = 2 * np.pi * order * np.arange(count) / count
    weights = np.cos((grid[:, None] - places)[..., None] * np.arange(1, order + 1) / order).sum(2)
    for k in list(range(problem.size)) * sweeps:
        values = [problem.energy(angles + place * np.eye(problem.size)[k]) for place in places]
        angles[k] += grid[(weights @ (values + spread[k] * rng.normal(size=count))).argmin()]
    return angles


def _spsa(noise, problem, angles, shots, rng, steps, rate, width):
    for step in range(1, steps + 1):
        move = width * step**-0.101 * rng.choice([-1, 1], problem.size)
        rise = problem.energy(angles + move) - problem.energy(angles - move)
        rise += np.sqrt(4 * noise * steps / shots) * rng.normal()
        angles = angles - rate * (1 + 10 * step / steps) ** -0.602 * rise / (2 * move)
    return angles


def _rows(name: str, problem: Problem, budgets: list[int], factors: list[int]) -> Rows:
    starts = [problem.start(seed) for seed in range(max(REPEATS, 7))]
    lowest = min(map(problem.lowest, starts[: 1 if problem.hamiltonian.occupied else None]))

    def excess(found: list[np.ndarray]) -> np.ndarray:
        return 1e3 * (np.array(list(map(problem.energy, found))) - lowest)

    for shots in budgets:
        runs = [
            espovm.train(_qnode(problem, seed=k), shots=shots)(starts[k]) for k in range(REPEATS)
        ]
        left, jobs = excess([run.args[0] for run in runs]), np.median([run.jobs for run in runs])
        cell = f"{np.median(left):.3g} at {shots:,}, worst {left.max():.3g}; {jobs:.0f} jobs"
        yield name, "`train`", cell
    end = runs[0].args[0]
    value, slopes = _grouped_noise(problem, end)
    many = [30] if problem.hamiltonian.occupied else [100, 300]
    scale = 1 / problem.derivatives(end)[2].max()
    peers = {
        "Adam": (partial(_adam, slopes), [many, [0.003, 0.01, 0.03, 0.1]]),
        "Rotosolve": (partial(_rotosolve, slopes), [[1, 2] if len(many) == 1 else [10, 30]]),
        "SPSA": (partial(_spsa, value), [[500], scale * np.array([0.01, 0.03, 0.1]), [0.03, 0.1]]),
        "`gradient_shots` with descent": (
            partial(_descent, _our_noise(problem, end)),
            [many, scale * np.array([0.1, 0.3, 1])],
        ),
    }
    own = starts[: _PEER_REPEATS if problem.hamiltonian.occupied else None]
    for label, (optimise, grid) in peers.items():
        cells, rng = [], np.random.default_rng(0)
        for shots in (budgets[-1] * factor for factor in factors):
            ends = (
                [optimise(problem, x, shots, rng, *each) for x in own]
                for each in itertools.product(*grid)
            )
            cells.append(f"{min(np.median(excess(found)) for found in ends):.3g} at {shots:,}")
        yield name, label, "; ".join(cells)


def hydrogen() -> Rows:
    problem = singles_and_doubles(molecule("H₂ 6-31G"))
    yield from _rows("H₂ 6-31G", problem, [100_000, 300_000], [1, 10, 100])


def lithium_hydride() -> Rows:
    yield from _rows("LiH", singles_and_doubles(molecule("LiH")), [3_000_000], [1, 10, 100])


def water() -> Rows:
    yield from _rows("H₂O", singles_and_doubles(molecule("H₂O")), [30_000_000], [1, 10, 100])


def stretched() -> Rows:
    yield from _rows("H₄ at 2 Å", singles_and_doubles(hydrogen_chain(2.0)), [1_000_000], [1, 10])


def random_start() -> Rows:
    yield from _rows(
        "Heisenberg chain", hardware_efficient(heisenberg(6), 4), [10_000_000], [1, 10]
    )


if __name__ == "__main__":
    parts = [hydrogen, lithium_hydride, water, stretched, random_start]
    print_table(
        "python -m benchmarks.vqe", ["problem", "method", "thousandths above the best"], parts
    )
