"""Plain versions of the formulas, and small inputs, that the tests compare against."""

import functools
import itertools

import numpy as np
import stim

from pl_espovm._circuits.noise import Rates
from pl_espovm._core.packing import pack
from pl_espovm._core.snapshots import Settings, Snapshots
from tests.schemes.ensembles import ensemble_of, kind_of

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def kron(factors):
    return functools.reduce(np.kron, factors)


def pauli_matrix(word):
    return kron([PAULIS[letter] for letter in word])


def all_bits(n):
    return np.array(list(itertools.product([0, 1], repeat=n)), dtype=np.int64).reshape(2**n, n)


def unitary(h, matrix):
    """H on the wires in h, then the phase (-i)^(xᵀAx), then H on all."""
    x = all_bits(len(h))
    phases = (-1j) ** (np.einsum("xi,ij,xj->x", x, matrix.astype(int), x) % 4)
    first = kron([HADAMARD if wire else np.eye(2) for wire in h])
    return kron([HADAMARD] * len(h)) @ (phases[:, None] * first)


def unitaries(settings):
    return np.array([unitary(h, matrix) for h, matrix in zip(*settings.matrices(), strict=True)])


def probabilities(settings, rho):
    """The distribution of outcomes, shape (settings, 2ⁿ)."""
    v = unitaries(settings)
    return np.einsum("kpx,xy,kpy->kp", v, rho, v.conj()).real


def random_state(n, seed, real=False):
    rng = np.random.default_rng(seed)
    vector = rng.normal(size=2**n) + (0 if real else 1j) * rng.normal(size=2**n)
    return vector / np.linalg.norm(vector)


def random_mixed(n, seed):
    vectors = [random_state(n, [seed, k]) for k in range(3)]
    return sum(p * projector(v) for p, v in zip([0.6, 0.3, 0.1], vectors, strict=True))


def random_hermitian(n, seed, real=False):
    matrix = random_state(2 * n, seed, real).reshape(2**n, 2**n)
    return matrix + matrix.conj().T


def projector(vector):
    return np.outer(vector, np.conj(vector))


def draw(kind, n, count, seed=0, block_size=None, shots_each=1):
    block_size = block_size or n
    ensemble = ensemble_of(
        kind, n, block_size, 0.3 if block_size < n and kind != "clifford" else 0.0
    )
    return ensemble.draw(np.random.default_rng(seed), shots_each * np.arange(count + 1))


def with_all_outcomes(settings):
    size = 2**settings.num_qubits
    repeated = Settings(settings.num_qubits, settings.words, size * np.arange(len(settings) + 1))
    return Snapshots(repeated, np.tile(np.arange(size), len(settings))[:, None])


def _block_settings(ensemble, size):
    """Yield (h, A, probability) for one block."""
    upper = np.triu_indices(size, 1)
    if kind_of(ensemble) == "clifford":
        masks = [(h, None) for h in all_bits(size)]
    elif ensemble.one_block:
        masks = [(np.zeros(size, int), 1.0)]
    else:
        q = ensemble.chances[0, 1]
        masks = [(np.zeros(size, int), 1 - q), (np.ones(size, int), q)]
    bases = np.prod([1 + 2**m for m in range(1, size + 1)])
    for h, share in masks:
        powers = [(0, 2) if wire or kind_of(ensemble) == "real" else range(4) for wire in h]
        edges = [(0,) if h[i] else (0, 1) for i in upper[0]]
        choices = list(itertools.product(*powers, *edges))
        for choice in choices:
            matrix = np.diag(choice[:size])
            matrix[upper] = matrix.T[upper] = choice[size:]
            yield h, matrix, 1 / (bases * 2**size) if share is None else share / len(choices)


def every_setting(ensemble):
    """All the settings of an ensemble, and their probabilities."""
    return _every_setting(type(ensemble), *(value for _, value in ensemble.items()))


@functools.cache
def _every_setting(kind, *fields):
    from scipy.linalg import block_diag

    ensemble = kind(*fields)
    blocks = [list(_block_settings(ensemble, size)) for size in np.bincount(ensemble.block_of)]
    combined = [list(zip(*parts, strict=True)) for parts in itertools.product(*blocks)]
    h = np.array([np.concatenate(parts[0]) for parts in combined], np.uint8)
    matrices = np.array([block_diag(*parts[1]) for parts in combined], np.uint8)
    return Settings.from_matrices(h, matrices), np.array([np.prod(p[2]) for p in combined])


def assert_distribution(counts, expected):
    """A χ² test at 5 sigma. Outcomes that cannot happen must not, and rare ones are pooled."""
    from scipy.stats import chi2, norm

    counts, expected = np.ravel(counts), np.ravel(expected)
    assert not counts[expected < 1e-9].any()
    rare = expected < 10
    if expected[rare].sum() > 1e-6:
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
    else:
        counts, expected = counts[~rare], expected[~rare]
    statistic = ((counts - expected) ** 2 / expected).sum()
    assert statistic < chi2.isf(norm.sf(5), max(len(counts) - 1, 1))


def rotated(vector, h, matrix):
    """``unitary(h, matrix) @ vector``, one wire at a time, for registers too large for a matrix."""

    def hadamards(state, wires):
        for wire in wires:
            state = (HADAMARD @ state.reshape(2**wire, 2, -1)).ravel()
        return state

    n = len(h)
    x = (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1).astype(float)
    phases = np.array([1, -1j, -1, 1j])[((x @ matrix) * x).sum(axis=1).astype(int) % 4]
    return hadamards(phases * hadamards(vector, np.flatnonzero(h)), range(n))


def rotations(vector, settings):
    return np.array([rotated(vector, *pair) for pair in zip(*settings.matrices(), strict=True)])


def reduced_state(rho, count):
    """The state of the first ``count`` wires."""
    rest = len(rho) >> count
    return np.einsum("arbr->ab", rho.reshape(2**count, rest, 2**count, rest))


def histogram(settings, outcomes):
    """The counts of each setting's outcomes, shape (settings, 2ⁿ)."""
    counts = np.zeros((len(settings), 2**settings.num_qubits))
    np.add.at(counts, (settings.owners, outcomes[:, 0]), 1)
    return counts


def with_shots(settings, shots_each):
    return Settings(settings.num_qubits, settings.words, shots_each * np.arange(len(settings) + 1))


def with_every_z(h, matrix):
    """The 2ⁿ settings that differ from one only in the Z gates before the last Hadamards."""
    matrices = np.array([matrix ^ np.diag(2 * z) for z in all_bits(len(h))], np.uint8)
    return Settings.from_matrices(np.tile(h, (len(matrices), 1)), matrices)


def pack_words(words):
    """The packed X and Z parts of Pauli words such as "XIZ"."""
    return tuple(
        pack(np.array([[letter in part for letter in word] for word in words]))
        for part in ("XY", "YZ")
    )


def all_words(n):
    return ["".join(letters) for letters in itertools.product("IXYZ", repeat=n)]


def stim_setting(h, matrix):
    """The circuit of a setting."""
    lines = [f"H {wire}" for wire in np.flatnonzero(h)]
    lines += [f"CZ {i} {j}" for i, j in np.argwhere(np.triu(matrix, 1))]
    lines += [f"S_DAG {wire}" for wire in range(len(h)) for _ in range(matrix[wire, wire])]
    return stim.Circuit("\n".join(lines + [f"H {wire}" for wire in range(len(h))]))


def random_clifford(n, seed):
    """A Stim circuit that touches every qubit. Stim's own random tableaus take no seed."""
    rng = np.random.default_rng(seed)
    lines = []
    for _ in range(8):
        lines += [f"{rng.choice(['H', 'S', 'SQRT_X', 'X', 'H_YZ'])} {wire}" for wire in range(n)]
        lines += [f"CX {a} {b}" for a, b in rng.permutation(n)[: n & -2].reshape(-1, 2)]
    return stim.Circuit("\n".join(lines))


def stabilizer_projector(strings):
    """Π (1 + g)/2 over Stim Pauli strings."""
    matrices = [string.to_unitary_matrix(endian="big").astype(complex) for string in strings]
    return functools.reduce(np.matmul, [(np.eye(len(g)) + g) / 2 for g in matrices])


def stim_probability(circuit, bits):
    """The probability that a noiseless Stim circuit gives ``bits``."""
    simulator, probability = stim.TableauSimulator(), 1.0
    simulator.do(circuit)
    for wire, value in enumerate(bits):
        probability *= (1 + (-1) ** int(value) * simulator.peek_z(wire)) / 2
        if not probability:
            break
        simulator.postselect_z(wire, desired_value=bool(value))
    return probability


GATES = {
    "h": HADAMARD,
    "x": PAULIS["X"],
    "z": PAULIS["Z"],
    "s": np.diag([1, 1j]),
    "sdg": np.diag([1, -1j]),
    "cz": np.diag([1, 1, 1, -1]),
    "cx": np.eye(4)[[0, 1, 3, 2]],
}


def apply_matrix(tensor, matrix, axes):
    """Apply a matrix to some axes of a tensor of shape (2, 2, ...)."""
    order = [*axes, *(axis for axis in range(tensor.ndim) if axis not in axes)]
    product = matrix @ tensor.transpose(order).reshape(len(matrix), -1)
    return product.reshape(tensor.shape).transpose(np.argsort(order))


def wires_of_qubits(gates, layout):
    """The wire whose rates each qubit takes: an ancilla takes those of the wire that it serves."""
    n = layout.num_qubits
    served = {gate.qubits[1]: gate.qubits[0] for gate in gates if gate.name == "cx"}
    return [qubit if qubit < n else served.get(qubit, 0) for qubit in range(layout.width)]


def misread(chances, readout):
    """Pass a distribution through one row (Pr[0 reads 1], Pr[1 reads 0]) for each qubit."""
    return kron([np.array([[1 - up, down], [up, 1 - down]]) for up, down in readout]) @ chances


def decoded(layout, powers, chances):
    """Turn a distribution over all measured qubits into one over outcomes."""
    outcomes = layout.decode(powers, all_bits(layout.width))[:, 0]
    return np.bincount(outcomes, chances, 2**layout.num_qubits)


_TRACE = np.eye(4).ravel()
_SUPEROPERATORS = {name: np.kron(gate, gate.conj()) for name, gate in GATES.items()}


def noisy_probabilities(layout, settings, rho, rates):
    """The distribution of outcomes, shape (settings, 2ⁿ), with the noise put in gate by gate."""
    width, rows = layout.width, []
    start = np.kron(rho, projector(np.eye(2 ** (width - layout.num_qubits))[0]))
    for powers in layout.powers(settings):
        gates, state = layout.gates(powers), start.reshape([2] * 2 * width)
        wires = wires_of_qubits(gates, layout)
        for name, qubits, _ in gates:
            step = _SUPEROPERATORS[name]
            if len(qubits) == 2:
                rate = rates.pairs[wires[qubits[0]], wires[qubits[1]]]
                step = (1 - rate) * step + rate * np.outer(_TRACE, _TRACE) / 4
            state = apply_matrix(state, step, [*qubits, *(width + qubit for qubit in qubits)])
        chances = np.diagonal(state.reshape(2**width, -1)).real
        rows.append(decoded(layout, powers, misread(chances, rates.readout[wires])))
    return np.array(rows)


def random_rates(n, seed):
    """Noise that differs from pair to pair and from wire to wire, with asymmetric readout."""
    rng = np.random.default_rng(seed)
    pairs = rng.uniform(0.01, 0.1, (n, n))
    return Rates(pairs + pairs.T, rng.uniform([0.01, 0.08], [0.04, 0.2], (n, 2)))


def all_scores(quantity, settings, inverse, control=False):
    """The score of every outcome, shape (settings, 2ⁿ)."""
    snapshots = with_all_outcomes(settings)
    table = inverse.stratum.score(quantity, inverse.channel).table(snapshots.settings, control)
    return table.scores(snapshots.outcomes).reshape(len(settings), -1)
