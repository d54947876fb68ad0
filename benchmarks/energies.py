"""Print the table for Pauli sums, beside grouped ``qml.expval`` at equal total shots.

A variance is shots × the mean squared error over repeats, so it counts the pilot and any bias.

The molecules are Symmer's Jordan-Wigner Hamiltonians (UCL-CCS/symmer), from the folder in
``$MOLECULES``. The variance of ``qml.expval`` is exact, with no noise.
"""

import resource
import subprocess
import sys
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from benchmarks.hamiltonians import (
    Hamiltonian,
    heisenberg,
    hydrogen_chain,
    ising,
    molecule,
    random_fermionic,
)
from benchmarks.harness import (
    CHIP,
    READOUT,
    Rows,
    best_times,
    covered,
    duration,
    loader,
    print_table,
    qnode,
    random_state,
    seconds,
    variance_cell,
)
from pl_espovm._estimation.bounds import upper_bound

SMALL = ("H₂ 6-31G", "LiH", "H₂O")
READOUT_ONLY = espovm.MeasurementNoise(readout=READOUT)
NO_GATES = {"simulate_noise": espovm.MeasurementNoise()}
"""Unmitigated noise rules out two-qubit gates, as on hardware, even if all its rates are 0."""


def _circuit(hamiltonian: Hamiltonian, shots: int, mitigate: Any = None, **options: Any) -> Any:
    def prepare(state: np.ndarray) -> None:
        qml.StatePrep(state, range(hamiltonian.n))

    def measure() -> Any:
        return espovm.expval(hamiltonian.operator, mitigate=mitigate)

    return qnode(prepare, measure, hamiltonian.n, shots, **options)


def _estimate(circuit: Any, state: np.ndarray) -> espovm.Estimate:
    circuit(state)
    return circuit.estimates


def _first_calls(
    h: Hamiltonian, states: list[np.ndarray], shots: int, repeats: int, **options: Any
) -> list:
    """Return estimates of the last state, each from a new QNode that has known only the others."""
    circuits = (_circuit(h, shots, seed=k, **options) for k in range(repeats))
    return [[_estimate(circuit, state) for state in states][-1] for circuit in circuits]


def _loop(h: Hamiltonian, state: np.ndarray, shots: int, repeats: int, **options: Any) -> list:
    """Return the estimates of one QNode, from its eleventh call on."""
    circuit = _circuit(h, shots, **options)
    return [_estimate(circuit, state) for _ in range(10 + repeats)][10:]


def _intervals(estimates: list, exact: float) -> tuple[float, float]:
    """Return the share that hold the truth, and their mean width over the least that would do."""
    needed = 2 * 1.96 * np.sqrt(np.mean([(float(e) - exact) ** 2 for e in estimates]))
    return covered(estimates, exact), np.mean([np.diff(e.interval()) for e in estimates]) / needed


def _row(label: str, h: Hamiltonian, shots: int, estimates: list) -> tuple:
    """Compare the estimates of a ground state with PennyLane's."""
    exact, theirs = h.energy(h.ground), h.pennylane_variance(h.ground)
    ours = variance_cell(estimates, exact, shots)
    ours += f"; intervals cover {covered(estimates, exact):.1%}"
    ratio = shots * np.mean([(float(e) - exact) ** 2 for e in estimates]) / theirs
    return f"{h.name}, {label}", ours, f"{theirs:.3g}", f"{ratio:.2g}× the shots"


def first_call() -> Rows:
    for h in map(molecule, SMALL):
        yield _row("first call", h, 10**5, _first_calls(h, [h.ground], 10**5, 300))


def settled() -> Rows:
    for h in map(molecule, SMALL):
        yield _row("in a loop", h, 10**5, _loop(h, h.ground, 10**5, 200))


def no_gates() -> Rows:
    for h, repeats in [(molecule("LiH"), 440), (molecule("H₂O"), 50)]:
        estimates = _first_calls(h, [h.ground], 10**5, repeats, **NO_GATES)
        yield _row("first call, no two-qubit gate", h, 10**5, estimates)


def few_shots() -> Rows:
    for h in map(molecule, SMALL):
        estimates = _first_calls(h, [h.ground], 1000, 50, **NO_GATES)
        yield _row("first call of 1,000 shots, no two-qubit gate", h, 1000, estimates)


def chains() -> Rows:
    for h, shots in product([ising(8, 0.3), ising(8, 1), heisenberg(8)], [1000, 20_000]):
        estimates = _first_calls(h, [h.ground], shots, 1000)
        yield _row(f"first call of {shots:,} shots", h, shots, estimates)


def noise() -> Rows:
    """LiH on a line, with the noise simulated and mitigated. The baseline has no noise."""
    h = molecule("LiH")
    estimates = _loop(h, h.ground, 10**5, 100, layout="line", simulate_noise=CHIP, mitigate=CHIP)
    yield _row("in a loop, with chip noise", h, 10**5, estimates)


def _coverage(h: Hamiltonian, shots: int, repeats: int, **options: Any) -> tuple:
    near = h.hartree_fock + 0.03 * h.ground * np.sign(h.ground @ h.hartree_fock)
    near, other = near / np.linalg.norm(near), random_state(h.n, 0)
    loops = {"Hartree-Fock": h.hartree_fock, "near it": near, "random": other}
    firsts = {
        "ground": [h.ground],
        "jump to ground": [h.hartree_fock, h.ground],
        "jump to random": [h.ground, other],
    }
    found = {
        name: _intervals(_loop(h, state, shots, repeats, **options), h.energy(state))
        for name, state in loops.items()
    } | {
        name: _intervals(_first_calls(h, states, shots, repeats, **options), h.energy(states[-1]))
        for name, states in firsts.items()
    }
    cells = (f"{name} {cover:.1%} ({width:.2f}×)" for name, (cover, width) in found.items())
    label = f"{h.name}, {repeats} intervals at {shots:,} shots"
    return label + ", no two-qubit gate" * bool(options), ", ".join(cells), "", ""


def coverage() -> Rows:
    """How often intervals hold the truth, and their width over the width that is needed."""
    for h, shots in product([hydrogen_chain(), *map(molecule, SMALL)], [2000, 10**5]):
        yield _coverage(h, shots, 300)


def coverage_with_no_gates() -> Rows:
    for h, shots in product(map(molecule, SMALL[:2]), [2000, 10**5]):
        yield _coverage(h, shots, 200, **NO_GATES)


def _plan(h: Hamiltonian, ensemble: str = "tailored") -> espovm.Experiment:
    circuit = qnode(
        lambda: None,
        lambda: espovm.expval(h.sentence),
        qml.device("null.qubit"),
        10**6,
        ensemble=ensemble,
    )
    return espovm.plan(circuit)()


def grouping() -> Rows:
    """A whole plan, with both kinds of group and all circuits, against PennyLane's groups alone."""
    _plan(molecule("LiH"))
    h = molecule("CO₂")
    words = [word.operation() for word in h.sentence]
    mine = seconds(lambda: _plan(h))
    theirs = seconds(lambda: qml.pauli.compute_partition_indices(words))
    baseline = f"`compute_partition_indices`: {duration(theirs)}"
    yield "CO₂, planning 11,434 terms", duration(mine), baseline, f"{theirs / mine:.0f}× faster"


def large_plan() -> None:
    """Print the seconds of a large plan, and the peak GiB before and after it, on Linux."""
    _plan(heisenberg(4))
    h, peaks = random_fermionic(50, 100_000), [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]
    taken = seconds(lambda: _plan(h).shots)
    print(taken, peaks[0] / 2**20, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def memory() -> Rows:
    command = [sys.executable, "-c", "from benchmarks.energies import large_plan; large_plan()"]
    taken, before, peak = map(float, subprocess.check_output(command).split())
    ours, baseline = f"{duration(taken)}, {peak:.2f} GiB", f"before it: {before:.2f} GiB"
    yield "planning 100,000 terms on 50 wires", ours, baseline, f"{peak / before:.1f}× the memory"


def speed() -> Rows:
    h = molecule("LiH")
    device, groups = qml.device("lightning.qubit", wires=h.n), len(h.grouped.grouping_indices)
    for shots in (2000, 10**5):
        ours = _circuit(h, shots)
        theirs = qml.QNode(
            lambda: (qml.StatePrep(h.ground, range(h.n)), qml.expval(h.grouped))[1],
            device,
            shots=shots // groups,
        )
        mine, other = best_times(lambda: ours(h.ground), theirs)  # noqa: B023
        label = f"LiH, a warm call of {shots:,} shots"
        yield label, duration(mine), duration(other), f"{other / mine:.1f}× faster"


def _share_of_allowed(
    h: Hamiltonian, shots: int, error: float, repeats: int, **options: Any
) -> str:
    """Describe first calls by their mean squared error, over what ±error at 95% allows."""
    errors = np.array(list(map(float, _first_calls(h, [h.ground], shots, repeats, **options))))
    errors = (errors - h.energy(h.ground)) / error
    return f"{variance_cell(1.96 * errors, 0, 1)}, {np.mean(abs(errors) < 1):.0%} within"


def budgets() -> Rows:
    """``shots_needed`` for ground states, against first calls that spend so many shots."""
    cases = [(molecule("H₂ 6-31G"), 0.01, 100), (molecule("LiH"), 0.01, 60)]
    cases += [(molecule("H₂O"), 0.03, 30), (ising(8, 1.0), 0.1, 200), (heisenberg(8), 0.1, 200)]
    for h, error, repeats in cases:
        blind = espovm.shots_needed(h.operator, error)
        shots = espovm.shots_needed(h.operator, error, expected=h.ground)
        earlier = _first_calls(h, [h.ground], shots // 4, 5, **NO_GATES)
        scaled = [espovm.shots_needed(h.operator, error, expected=each) for each in earlier]
        counts = f"{blind:,} blind, {shots:,} from the state"
        counts += f", {min(scaled):,} to {max(scaled):,} from estimates of a quarter of that"
        chip = _share_of_allowed(h, shots, error, repeats, **NO_GATES)
        simulator = _share_of_allowed(h, shots, error, repeats // 3)
        cell = f"{counts}; with no gate, {chip}; on the fast path, {simulator}"
        yield f"{h.name} to ±{error}", cell, "", ""


def _watched(h: Hamiltonian, shots: int, noise: Any = None) -> Any:
    """Return a QNode for a shadow of the ground state, in the groups of a chip."""
    measure = partial(espovm.shadow, tailor_to=h.operator)
    options = {"simulate_noise": noise} if noise else NO_GATES
    return qnode(loader(h.ground), measure, h.n, shots, **options)


def false_stops() -> Rows:
    """How often ``reached`` fires with the energy at the threshold, beside a 95% upper limit."""
    for h, noise, runs in ((ising(4, 1.0), None, 200), (molecule("H₂ 6-31G"), READOUT_ONLY, 30)):
        collect, exact, fired = _watched(h, 2000, noise), h.energy(h.ground), np.zeros((runs, 2))
        for run in fired:
            monitor = espovm.Monitor(collect, {"energy": h.operator}, mitigate=noise)
            for _ in range(20):
                high = monitor.step()["energy"].interval(0.9)[1]
                run += monitor.reached("energy", exact), high < exact
        ours, naive = np.count_nonzero(fired, axis=0)
        label = f"{h.name}{', mitigated' * bool(noise)}, 20 looks of 2,000 shots"
        yield label, f"fires in {ours} of {runs} runs; a 95% limit in {naive}", "", ""


def stops() -> Rows:
    """The median gap to the threshold at which ``reached`` fires on a first look."""
    for name, noise in [*((name, None) for name in SMALL), ("LiH", READOUT_ONLY)]:
        h, cells = molecule(name), []
        for shots in (10**4, 10**5, 10**6):
            collect, gaps, stderrs = _watched(h, shots, noise), [], []
            for _ in range(5):
                monitor = espovm.Monitor(collect, {"energy": h.operator}, mitigate=noise)
                energy = monitor.step()["energy"]
                gaps.append(monitor._bound(upper_bound, "energy", 0.95, np.inf) - float(energy))
                stderrs.append(float(energy.stderr))
            gap = np.median(gaps)
            cells.append(f"{1e3 * gap:.3g} mHa ({gap / np.median(stderrs):.1f}σ) at {shots:,}")
        yield f"{name}{', mitigated' * bool(noise)}", "; ".join(cells), "", ""


PARTS = [first_call, settled, no_gates, few_shots, chains, noise, budgets, false_stops, stops]
PARTS += [coverage, coverage_with_no_gates, grouping, memory, speed]

if __name__ == "__main__":
    print_table("make energies", ["case", "pl_espovm", "grouped `qml.expval`", "ratio"], PARTS)
