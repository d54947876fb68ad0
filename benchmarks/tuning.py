"""Print the table on tuning a state: ``train`` on chips with hidden errors, and its peers.

Each row is over ten draws, or ``$REPEATS``. The truth is the exact fidelity at the returned angles.
"""

import itertools
import os
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch
from matplotlib import pyplot
from scipy.optimize import minimize

import pl_espovm as espovm
from benchmarks.hamiltonians import ising
from benchmarks.harness import CHIP, Rows, best_times, print_table, qnode

REPEATS = int(os.environ.get("REPEATS", 10))
SHOTS = 60_000
BUDGETS = (6000, 20_000, SHOTS, 200_000)
ON_A_CHIP = {"layout": "line", "simulate_noise": CHIP}


def layers(angles: Any, noise: float = 0.0) -> None:
    """Layers of RY and RZ, with CZ between neighbours. ``angles`` are by layer, wire and gate."""
    depth, n, _ = qml.math.shape(angles)
    for layer in range(depth):
        for wire in range(n):
            qml.RY(angles[layer, wire, 0], wire)
            qml.RZ(angles[layer, wire, 1], wire)
        for wire in [*range(0, n - 1, 2), *range(1, n - 1, 2)] if layer < depth - 1 else ():
            qml.CZ([wire, wire + 1])
            for own in (wire, wire + 1) if noise else ():
                qml.DepolarizingChannel(noise, own)


def _states(angles: torch.Tensor) -> torch.Tensor:
    """Return the states of :func:`layers` for a batch of angles."""
    count, depth, n, _ = angles.shape
    bits = torch.arange(2**n)[:, None] >> torch.arange(n - 1, -1, -1) & 1
    signs = 1 - 2 * ((bits[:, 1:] * bits[:, :-1]).sum(dim=1) % 2)
    states = torch.eye(1, 2**n, dtype=torch.complex128).expand(count, -1)
    for layer in range(depth):
        cos, sin = (f(angles[:, layer, :, 0] / 2) for f in (torch.cos, torch.sin))
        turns = torch.stack([cos, -sin, sin, cos], -1).reshape(count, n, 2, 2) + 0j
        for wire in range(n):
            states = (turns[:, wire] @ states.reshape(count, 2, -1)).mT.reshape(count, -1)
        states = states * torch.exp(1j * (angles[:, layer, :, 1] @ (bits.T - 0.5).double()))
        states = states * signs if layer < depth - 1 else states
    return states


def _fidelities(angles: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return (targets.conj() * _states(angles)).sum(dim=1).abs() ** 2


def _draws(shape: tuple[int, ...] = (4, 8, 2)) -> tuple[np.ndarray, np.ndarray]:
    """Return ideal angles, and the errors that a chip adds to them."""
    rng, shape = np.random.default_rng(0), (REPEATS, *shape)
    return rng.uniform(0, 2 * np.pi, shape), 0.1 * rng.choice([-1, 1], shape)


def _chip(hidden: Any, target: Any, device: Any, noise: float = 0.0, **options: Any) -> Any:
    measure = partial(espovm.fidelity, target, mitigate=CHIP)
    return qnode(
        lambda x: layers(x + hidden, noise), measure, device, SHOTS, **ON_A_CHIP, **options
    )


def _spread(values: Any) -> str:
    return f"median {np.median(values):.2g}, from {np.min(values):.2g} to {np.max(values):.2g}"


@cache
def tuned(shots: int) -> tuple[np.ndarray, int, int]:
    """Return the infidelities that ``train`` leaves, its most jobs, and their most circuits."""
    ideal, hidden = _draws()
    targets, found, jobs, circuits = _states(torch.tensor(ideal)), [], 0, 0
    for seed in range(REPEATS):
        options = {"model": layers, "seed": seed, "sampler": "circuits"}
        circuit = _chip(hidden[seed], targets[seed].numpy(), 8, **options)
        with qml.Tracker(circuit.device) as tracker:
            result = espovm.train(circuit, shots=shots)(ideal[seed])
        spent = [0, *(row["shots"] for row in result.history)]
        counts = np.diff(np.cumsum([0, *tracker.history["shots"]]).searchsorted(spent))
        found.append(result.args[0])
        jobs, circuits = max(jobs, result.jobs), max(circuits, counts.max())
    return 1 - _fidelities(torch.tensor(found + hidden), targets).numpy(), jobs, circuits


def hidden_errors() -> Rows:
    for shots in BUDGETS:
        left, jobs, circuits = tuned(shots)
        yield (
            f"`train`, {shots:,} shots",
            f"{_spread(left)}; {jobs} jobs of at most {circuits} circuits",
        )


def _best_of(budgets: list[int], grid: list[Any], optimise: Any) -> dict[int, float]:
    """Run a peer with each setting on all draws at once, and give each budget's best median."""
    ideal, hidden = _draws()
    cases = torch.tensor(
        [(budget, *own) for budget in budgets for own in grid], dtype=torch.float64
    )
    targets = _states(torch.tensor(ideal)).repeat(len(cases), 1)
    fidelities = partial(_fidelities, targets=targets)
    start = torch.tensor(ideal + hidden).repeat(len(cases), 1, 1, 1)
    torch.manual_seed(0)
    columns = cases.repeat_interleave(REPEATS, 0).T[..., None, None, None]
    left = 1 - fidelities(optimise(fidelities, start, *columns)).detach().numpy()
    medians = np.median(left.reshape(len(budgets), len(grid), REPEATS), axis=2).min(axis=1)
    return dict(zip(budgets, medians, strict=True))


@cache
def _shifts() -> dict[int, float]:
    """Descent on our shifts. Their noise is modelled, at the size that a real gradient shows."""
    (ideal, *_), (hidden, *_) = _draws()
    target = _states(torch.tensor(ideal[None]))[0].numpy()
    circuit = _chip(torch.tensor(hidden), target, 8, ensemble="tailored", gradient_shots=1_280_000)
    found = espovm.gradient(circuit)(torch.tensor(ideal, requires_grad=True))
    variance, steps = 1_280_000 * found.stderr.square().mean(), 30

    def descend(fidelities: Any, angles: Any, budget: Any, rate: Any, fall: Any) -> Any:
        for step in range(steps):
            (slopes,) = torch.autograd.grad(fidelities(angles.requires_grad_()).sum(), angles)
            noise = (variance * steps / budget).sqrt() * torch.randn_like(angles)
            angles = angles.detach() + rate / (1 + fall * step) * (slopes + noise)
        return angles

    grid = list(itertools.product([0.1, 0.3, 1.0], [0.0, 0.3]))
    budgets = [10**5, 10**6, 3 * 10**6, 10**7, 3 * 10**7]
    return _best_of(budgets, grid, descend)


@cache
def _spsa() -> dict[int, float]:
    """SPSA on the chance that a perfect inverse circuit, read with no error, gives all zeros."""
    steps = 1000

    def search(fidelities: Any, angles: Any, budget: Any, rate: Any, width: Any) -> Any:
        shots = budget // (2 * steps)
        for step in range(1, steps + 1):
            signs, own = torch.randn_like(angles).sign(), width * step**-0.101
            chances = (fidelities(angles + s * own * signs).view_as(shots) for s in (1, -1))
            up, down = (torch.binomial(shots, chance.clamp(0, 1)) / shots for chance in chances)
            angles = angles + rate * (1 + step / 100) ** -0.602 * (up - down) / (2 * own) * signs
        return angles

    grid = list(itertools.product([0.01, 0.03, 0.09], [0.1, 0.2]))
    budgets = [20_000, SHOTS, 200_000, 600_000, 2_000_000]
    return _best_of(budgets, grid, search)


PEERS = {
    "parameter shifts, 30 jobs": _shifts,
    "a perfect inverse circuit with SPSA, 1,000 jobs": _spsa,
}


def peers() -> Rows:
    for label, run in PEERS.items():
        yield label, "; ".join(f"{left:.2g} at {shots:,}" for shots, left in run().items())


def figure() -> Rows:
    """Draw the README's plot."""
    _, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    ours = {shots: np.median(tuned(shots)[0]) for shots in BUDGETS}
    curves = {"espovm.train, 6 jobs": ours, **{label: run() for label, run in PEERS.items()}}
    for label, curve in curves.items():
        ax.loglog(list(curve), list(curve.values()), marker="o", label=label)
    ax.axhline(0.005, color="grey", linestyle=":", label="a goal of 0.005")
    ax.set(xlabel="all shots", ylabel="infidelity that is left", ylim=(None, 0.5))
    ax.set_title("Undoing hidden errors in 64 angles on 8 qubits")
    ax.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)
    ax.figure.savefig(Path(__file__).parents[1] / "docs/figures/tuning.png", dpi=110)
    yield "figure", "docs/figures/tuning.png"


def noisy_preparation() -> Rows:
    """Each CZ depolarizes both of its wires with chance 0.3%."""
    device, gaps = qml.device("default.mixed", wires=8), []
    density = qml.QNode(lambda x: (layers(x, 0.003), qml.state())[1], device)
    for seed, (ideal, hidden) in enumerate(zip(*_draws(), strict=True)):
        target = _states(torch.tensor(ideal[None]))[0]

        def loss(point: np.ndarray, target: Any = target) -> tuple[float, np.ndarray]:
            angles = torch.tensor(point, requires_grad=True)
            value = -(target.conj() @ density(angles.reshape(4, 8, 2)) @ target).real
            return value.item(), torch.autograd.grad(value, angles)[0].numpy()

        best = minimize(loss, ideal.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": 20})
        options = {"model": layers, "seed": seed, "shots_per_setting": 150}
        circuit = _chip(hidden, target.numpy(), device, 0.003, **options)
        (angles,) = espovm.train(circuit, shots=SHOTS)(ideal).args
        gaps.append(loss((angles + hidden).ravel())[0] - best.fun)
    yield f"below the best of a noisy circuit, about {-best.fun:.2f}", _spread(gaps)


def thirty_qubits() -> Rows:
    def brickwork(angles: Any) -> None:
        for layer in range(2):
            for wire in range(30):
                qml.RY(angles[layer, wire, 0], wire)
                qml.RZ(angles[layer, wire, 1], wire)
            for wire in range(layer, 29, 2):
                qml.CZ([wire, wire + 1])

    device, values = qml.device("default.tensor", wires=30, method="mps"), []
    for seed, (ideal, hidden) in enumerate(zip(*_draws((2, 30, 2)), strict=True)):
        measure = partial(
            espovm.fidelity, espovm.targets.from_circuit(partial(brickwork, ideal), 30)
        )

        def chip(angles: Any, hidden: np.ndarray = hidden) -> None:
            brickwork(angles + 1.15 * hidden)

        circuit = qnode(chip, measure, device, None, model=brickwork, seed=seed)
        (angles,) = espovm.train(circuit, shots=300_000)(ideal).args
        values.append([float(circuit(own)) for own in (ideal, angles)])
    before, after = np.transpose(values)
    yield (
        f"30 qubits, from a fidelity of {np.median(before):.2f}, 300,000 shots",
        _spread(1 - after),
    )


def speed() -> Rows:
    def times(depth: int) -> list[float]:
        angles = torch.tensor(_draws((depth, 15, 2))[0][0], requires_grad=True)
        measure = partial(espovm.fidelity, _states(angles.detach()[None] + 0.02)[0].numpy())
        plain, modelled = (qnode(layers, measure, 15, 10_000, model=own) for own in (None, True))
        calls = lambda: plain(angles.detach()), lambda: modelled(angles).backward()
        return best_times(*calls, rounds=3, clock=time.process_time)

    (_, few), (value, both), (_, many) = map(times, (1, 10, 100))
    yield "15 qubits, 300 angles: a value and its gradient over a value", f"{both / value:.2f}"
    yield (
        "time for 300 angles over 30, and for 3,000 over 300",
        f"{both / few:.1f}, {many / both:.1f}",
    )


def _real_layers(angles: Any) -> None:
    for layer in range(len(angles)):
        for wire in range(10):
            qml.RY(angles[layer, wire], wire)
        for wire in [*range(0, 9, 2), *range(1, 9, 2)] if layer < len(angles) - 1 else ():
            qml.CNOT([wire, wire + 1])


def _exact(angles: Any, observable: Any) -> Any:
    _real_layers(angles)
    return qml.expval(observable)


def _adam(angles: torch.Tensor, circuit: Any, steps: int, rate: float) -> None:
    optimiser = torch.optim.Adam([angles], rate, (0.9, 0.99), maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        circuit(angles).backward()
        optimiser.step()
        schedule.step()


def random_starts() -> Rows:
    """Count the runs that end within 0.01 of Adam on the fidelity's exact gradients, or above."""
    bell = np.exp(-(np.linspace(-4, 4, 2**10) ** 2) / 4)
    targets = {"Gaussian": bell / np.linalg.norm(bell), "Ising": ising(10, 1).ground}
    plain = qml.QNode(_exact, qml.device("default.qubit"))
    labels = ["`train`", "a loop that starts on `targets.local`", "that loop with exact gradients"]
    for name, target in targets.items():
        measure, local, ends = partial(espovm.fidelity, target), espovm.targets.local(target), []
        exact = partial(plain, observable=qml.Projector(target, range(10)))
        for seed, start in enumerate(_draws((4, 10))[0]):
            peer, own, noiseless = (torch.tensor(start, requires_grad=True) for _ in range(3))
            _adam(peer, exact, 300, 0.2)
            circuit = qnode(_real_layers, measure, 10, 10_000, model=True, seed=seed)
            (trained,) = espovm.train(circuit, shots=SHOTS)(start).args
            _adam(
                own, qnode(_real_layers, partial(espovm.expval, local), 10, 200, seed=seed), 40, 0.3
            )
            _adam(own, circuit, 300, 0.2)
            _adam(noiseless, partial(plain, observable=local), 40, 0.3)
            _adam(noiseless, exact, 300, 0.2)
            ends.append([exact(x).item() for x in (peer, trained, own, noiseless)])
        peer, *others = np.transpose(ends)
        for label, own in zip(labels, others, strict=True):
            cell = f"{np.sum(own > peer - 0.01)} of {REPEATS}; median {np.median(own):.3f}"
            yield f"{name}, exact gradients reach {np.median(peer):.3f}: {label}", cell


if __name__ == "__main__":
    parts = [hidden_errors, peers, figure, noisy_preparation, thirty_qubits, speed, random_starts]
    print_table("python -m benchmarks.tuning", ["case", "result"], parts)
