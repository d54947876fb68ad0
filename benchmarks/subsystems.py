"""Outside data and subsystems: published entropies, speed against PennyLane, and coverage."""

import os
import time
import warnings
from functools import reduce

import numpy as np
import pennylane as qml
from scipy import io

import pl_espovm as espovm
from benchmarks.harness import (
    CHIP,
    Rows,
    best_times,
    covered,
    duration,
    ghz,
    print_table,
    qnode,
    random_state,
)
from tests.outside import TO_Z
from tests.qnodes import DATA

REPEATS = int(os.environ.get("ESPOVM_REPEATS", "300"))
PUBLISHED = [0.940, 1.68, 2.28, 2.40, 2.76, 2.46, 2.4, 2.1, 1.6, 0.5]
PUBLISHED_ERRORS = [0.005, 0.02, 0.03, 0.04, 0.06, 0.08, 0.1, 0.1, 0.1, 0.1]


def ions() -> Rows:
    """The entropies of Brydges and others, Science 364, 260 (2019), from their own data."""
    if not (path := DATA / "ions" / "unitaries_10_T_5_flr_1.mat").exists():
        yield "ten ions", "skipped: the data is absent"
        return
    data = io.loadmat(path)
    bits = (data["qstates5"][..., None] >> np.arange(10)[::-1]) & 1
    shadow = espovm.Shadow.from_bases(bits, data["unitaries"].tolist())
    for k, (value, error) in enumerate(zip(PUBLISHED, PUBLISHED_ERRORS, strict=True), 1):
        yield f"first {k} ions", f"{shadow.entropy(range(k), 2)} bits; published {value} ± {error}"


def words() -> Rows:
    """1,000 random words of up to four letters, on the data of ``qml.classical_shadow``."""
    yield from _words(10, 2000)
    yield from _words(10, 10_000)


def _words(n: int, shots: int) -> Rows:

    @qml.qnode(qml.device("default.clifford", wires=n, seed=1), shots=shots)
    def collect():
        ghz(n)
        return qml.classical_shadow(range(n), seed=2)

    rng, (bits, recipes) = np.random.default_rng(0), collect()
    letters = [
        {int(w): "XYZ"[rng.integers(3)] for w in rng.choice(n, rng.integers(1, 5), False)}
        for _ in range(1000)
    ]
    each = [qml.pauli.PauliWord(word).operation() for word in letters]
    for name, asked in (("a list", each), ("one sum", [qml.dot(rng.normal(size=1000), each)])):

        def ours(asked=asked):
            return list(map(float, espovm.Shadow.from_bases(bits, recipes).expval(asked)))

        def theirs(asked=asked):
            return qml.ClassicalShadow(bits, recipes).expval(asked)

        gap = abs(ours() - theirs()).max()
        mine, other = best_times(ours, theirs, rounds=3, clock=time.process_time)
        yield (
            f"1,000 words as {name}, {n} wires, {shots:,} shots",
            f"{duration(mine)}, {other / mine:.0f}× faster; means differ by {gap:.0e}",
        )


def _states(n: int) -> dict[str, np.ndarray]:
    cat = espovm.targets.ghz(n).vector()
    return {"product": np.eye(2**n)[0], "GHZ": cat, "random": random_state(n, 0)}


def _unitaries(kind: str, shape: tuple[int, int], rng: np.random.Generator) -> tuple:
    """Return bases as ``from_bases`` takes them, and as unitaries."""
    if kind == "Pauli":
        return (recipes := rng.integers(3, size=shape)), TO_Z[recipes]
    rows = rng.normal(size=(*shape, 4)).view(complex)
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    return (unitaries := np.stack([rows, rows[..., ::-1].conj() * [-1, 1]], axis=-2)), unitaries


def _measure(state: np.ndarray, unitaries: np.ndarray, shots: int, rng: np.random.Generator):
    """Draw bits of the shape (settings, shots, wires) by plain linear algebra."""
    (count, n), rows = unitaries.shape[:2], np.tile(state, (len(unitaries), 1))
    for wire in range(n):
        halves, u = rows.reshape(count, 2**wire, 1, 2, -1), unitaries[:, None, wire, :, :, None]
        rows = u[:, :, :, 0] * halves[:, :, :, 0] + u[:, :, :, 1] * halves[:, :, :, 1]
    levels = np.cumsum(abs(rows.reshape(count, -1)) ** 2)
    draws = np.searchsorted(levels, np.arange(count)[:, None] + rng.random((count, shots)))
    return (draws[..., None] >> np.arange(n)[::-1]) & 1


def _coverage(name: str, state: np.ndarray, kind: str, count: int, shots: int, k: int) -> Rows:
    rng, n, wires = np.random.default_rng(0), len(state).bit_length() - 1, range(k)
    other = reduce(np.kron, [qml.RY.compute_matrix(0.3)] * n) @ state
    rho, sigma = (qml.math.reduce_statevector(each, wires) for each in (state, other))
    purity, overlap = np.vdot(rho, rho).real, np.vdot(rho, sigma).real
    truths, found = [purity, -np.log(purity), overlap, overlap, overlap / purity], []
    for _ in range(REPEATS):
        bases, unitaries = _unitaries(kind, (count, n), rng)
        a, b = (
            espovm.Shadow.from_bases(_measure(each, unitaries, shots, rng), bases)
            for each in (state, other)
        )
        estimates = [a.purity(wires), a.entropy(wires), a.overlap(b, wires)]
        estimates += [a.overlap(sigma, wires), a.cross_fidelity(b, wires)]
        found.append([(float(e), float(e.stderr), *e.interval()) for e in estimates])
    values, errors, low, high = np.array(found).transpose(2, 0, 1)
    shares = ((low <= truths) & (truths <= high)).mean(axis=0)
    widths = np.sqrt(np.mean(errors**2, axis=0) / np.mean((values - truths) ** 2, axis=0))
    yield (
        f"{name}, {k} of {n} wires, {count:,} {kind} settings × {shots}",
        ", ".join(f"{share:.1%}" for share in shares) + f"; purity's bar {widths[0]:.2f}×",
    )


def coverage() -> Rows:
    """Of a purity, an entropy, an overlap with a shadow and with a matrix, and a cross fidelity."""
    warnings.simplefilter("ignore", espovm.UnderSampledWarning)
    for count, shots in ((1000, 1), (100, 100)):
        for name, kind, k in (
            ("product", "Pauli", 4),
            ("GHZ", "Pauli", 3),
            ("random", "Pauli", 2),
            ("product", "Haar", 4),
            ("random", "Haar", 3),
        ):
            yield from _coverage(name, _states(4)[name], kind, count, shots, k)


def purified() -> Rows:
    """The energy of H₂ at its best angle, with each wire depolarised by 3% afterwards."""
    atoms = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    operator = qml.qchem.molecular_hamiltonian(atoms)[0]
    matrix, device = qml.matrix(operator, range(4)), qml.device("default.mixed", wires=4)
    values, vectors = np.linalg.eigh(matrix)

    def prepare() -> None:
        qml.StatePrep(vectors[:, 0], range(4))
        for wire in range(4):
            qml.DepolarizingChannel(0.03, wire)

    rho = qml.QNode(lambda: (prepare(), qml.state())[1], device)()
    plain, exact = (np.trace(matrix @ m).real / np.trace(m).real for m in (rho, rho @ rho))
    above = [f"{1e3 * (energy - values[0]):.1f} mHa" for energy in (plain, exact)]
    yield "above the ground state", "{} as it is, {} purified".format(*above)
    warnings.simplefilter("ignore", espovm.UnderSampledWarning)
    for block, settings, each, noise in (
        (1, 1000, 1, None),
        (1, 20_000, 1, None),
        (1, 2000, 10, None),
        (1, 200, 100, None),
        (4, 20_000, 1, None),
        (4, 200, 100, None),
        (1, 2000, 10, CHIP),
    ):
        options = {"block_size": block, "shots_per_setting": each, "simulate_noise": noise}
        collect = qnode(prepare, espovm.shadow, device, settings * each, **options)
        found = [collect().purified(operator, mitigate=noise) for _ in range(REPEATS)]
        errors, bar = np.array(found, float) - exact, np.mean([float(e.stderr) for e in found])
        yield (
            f"block_size={block}, {settings:,} × {each}{', mitigated' * bool(noise)}",
            f"error {1e3 * np.sqrt(np.mean(errors**2)):.1f} mHa, bias {1e3 * errors.mean():.1f}, "
            f"error bar {1e3 * bar:.1f}; intervals cover {covered(found, exact):.1%}",
        )


if __name__ == "__main__":
    parts = [ions, words, coverage, purified]
    print_table("python -m benchmarks.subsystems", ["case", "result"], parts)
