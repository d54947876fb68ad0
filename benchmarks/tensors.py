"""Matrix product states: the variance of their fidelities, and speed beside quimb.

A variance is shots × the mean squared error over repeats. Times are CPU times on one thread.

The Ising chains are ground states from DMRG. Bonds narrow towards the ends, so at bond 32, 200
sites have 4.7 times as many of full width as 50 have.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
import quimb.tensor as qtn
import torch

import pl_espovm as espovm
from benchmarks.harness import (
    CHIP,
    Rows,
    best_times,
    covered,
    duration,
    few_settings_cell,
    print_table,
    qnode,
    variance_cell,
)

REPEATS, SHOTS = 300, 200
NOISY = {"layout": "line", "simulate_noise": CHIP}

cpu_times = partial(best_times, rounds=3, clock=time.process_time)


@cache
def ground_state(field: float, n: int = 50) -> Any:
    """The ground state of -Σ ZZ - field·Σ X. quimb's spins are half of those."""
    hamiltonian = qtn.MPO_ham_ising(n, j=-4.0, bx=2 * field)
    start = qtn.MPS_rand_state(n, 8, seed=0)
    solver = qtn.DMRG2(hamiltonian, bond_dims=[8, 16], cutoffs=1e-10, p0=start)
    solver.solve(tol=1e-8)
    return solver.state


def loader(state: Any) -> Callable[[], Any]:
    """``qml.MPSPrep`` takes only bonds that are powers of 2."""
    padded = state.copy()
    padded.expand_bond_dimension(1 << (state.max_bond() - 1).bit_length()).permute_arrays("lpr")
    return partial(qml.MPSPrep, list(padded.arrays), range(state.L))


def circuit(state: Any, target: Any, shots: int, **options: Any) -> Any:
    measure = partial(espovm.fidelity, target, mitigate=options.get("simulate_noise"))
    device = qml.device("default.tensor", wires=state.L)
    return qnode(loader(state), measure, device, shots, ensemble="tailored", **options)


def spread_row(name: str, state: Any, target: Any, exact: float, **options: Any) -> tuple[str, ...]:
    run = circuit(state, target, SHOTS, **options)
    estimates = [(run(), run.estimates)[1] for _ in range(REPEATS)]
    values = list(map(float, estimates))
    mean = f"{np.mean(values):.3f} ± {np.std(values) / REPEATS**0.5:.3f}"
    ours = f"variance {variance_cell(values, exact, SHOTS)}; mean {mean}"
    return name, ours, f"exactly {exact:.3f}", f"{covered(estimates, exact):.0%} covered"


def ising() -> Rows:
    for name, wanted, made, options in [
        ("field 1.5", 1.5, 1.5, {}),
        ("field 1.5, state of field 1.2", 1.5, 1.2, {}),
        ("field 1.5, chip noise", 1.5, 1.5, NOISY),
        ("critical", 1.0, 1.0, {}),
    ]:
        target, state = ground_state(wanted), ground_state(made)
        exact = abs(target.overlap(state)) ** 2
        yield spread_row(
            f"Ising, 50 sites, {name}", state, espovm.targets.mps(target), exact, **options
        )


def w_state(n: int) -> Any:
    passed, raised = np.eye(2), np.eye(2, k=1)
    site = np.stack([passed, raised], axis=1)
    arrays = [site[0] / n**0.5, *[site] * (n - 2), site[..., 1]]
    return qtn.MatrixProductState(arrays, shape="lpr")


def w() -> Rows:
    for n in (30, 50):
        name = f"W, {n} qubits, chip noise"
        yield spread_row(name, w_state(n), espovm.targets.w(n), 1.0, **NOISY)


def few_settings(n: int = 30, repeats: int = 400) -> Rows:
    """Settings of 100 shots each, as on hardware."""
    gapped, critical = ground_state(1.5, n), ground_state(1.0, n)
    scrambled = qtn.MPS_rand_state(n, 4, dtype=complex, seed=0)
    for name, target, state in [
        ("Ising, field 1.5", gapped, gapped),
        ("the same on the state of field 1.2", gapped, ground_state(1.2, n)),
        ("the same on the state of field 0.7", gapped, ground_state(0.7, n)),
        ("Ising, critical", critical, critical),
        ("W", w_state(n), w_state(n)),
        ("random, bond 4", scrambled, scrambled),
    ]:
        exact = abs(target.overlap(state)) ** 2
        run = partial(circuit, state, espovm.targets.mps(target))
        cell = few_settings_cell(run, exact, repeats)
        yield f"{n} sites, {name}", cell, f"exactly {exact:.3f}", ""


def by_quimb(state: Any, shots: int) -> None:
    """Draw a string, find its partner's amplitude for the sign, and the target's two to score."""
    rng, info = np.random.default_rng(0), {}
    canonical = state.canonicalize(0, info=info)
    for _ in range(shots):
        x, _ = canonical.sample_configuration(seed=rng, info=info)
        partner = np.array(x) ^ rng.integers(2, size=state.L)
        for string in (partner, x, partner):
            state.amplitude(string)


def random_circuit(n: int, shots: int, **options: Any) -> Any:
    state = qtn.MPS_rand_state(n, 32, dtype=complex, seed=0)
    return circuit(state, espovm.targets.mps(state), shots, **options)


def speed() -> Rows:
    state = qtn.MPS_rand_state(50, 32, dtype=complex, seed=0)
    ours, theirs = cpu_times(random_circuit(50, 10_000), partial(by_quimb, state, 10))
    ours, theirs, name = ours / 10_000, theirs / 10, "a snapshot of 50 sites, bond 32"
    yield name, duration(ours), f"quimb: {duration(theirs)}", f"{theirs / ours:.0f}× as fast"
    noisy, plain = cpu_times(random_circuit(50, 500, **NOISY), random_circuit(50, 500), rounds=1)
    name = "500 snapshots with chip noise, mitigated"
    yield name, duration(noisy), f"no noise: {duration(plain)}", f"{noisy / plain:.0f}× the time"


def scaling() -> Rows:
    runs = random_circuit(50, 5000), random_circuit(200, 5000), random_circuit(50, 20_000)
    base, *others = cpu_times(*runs, rounds=2)
    for name, taken in zip(["200 sites", "20,000 shots"], others, strict=True):
        baseline = f"50 sites, 5,000 shots: {duration(base)}"
        yield f"bond 32, {name}", duration(taken), baseline, f"{taken / base:.1f}× the time"


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", espovm.UnderSampledWarning)
    columns = ["task", "pl_espovm", "baseline", "result"]
    print_table("python -m benchmarks.tensors", columns, [ising, w, few_settings, speed, scaling])
