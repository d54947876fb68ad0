"""Do the intervals hold for a span in few settings, a complete set of bases, and a word by chance?

Each row repeats one experiment. Its width is that of ``benchmarks.covariance``.

- The span is that of W, GHZ and a random state on 10 qubits, in 200 tailored circuits of 100 shots.
- The code space has four graph states on 8 qubits, in a plain shadow of 50 circuits of 100 shots.
  So few cannot show that a state has no part in its rare settings, so |0…0⟩ gets a wide interval.
- The 243 bases are all those of 5 qubits, read by ``from_bases``.
- The generators are summed, from 5,000 shots that were tailored to a cluster state of 6 qubits.
"""

import itertools
import warnings
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from benchmarks.covariance import figures
from benchmarks.harness import Rows, print_table, qnode

REPEATS = 300
TO_Z = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], np.sqrt(2) * np.eye(2)]) / np.sqrt(2)


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def random_state(n: int, seed: int) -> np.ndarray:
    return unit(np.random.default_rng(seed).normal(size=2 * 2**n).view(complex))


def cluster(n: int) -> np.ndarray:
    strings = np.arange(2**n)
    return unit((-1.0) ** np.bitwise_count(strings & strings >> 1))


def row(question: str, state: str, results: Sequence[Any], truth: float) -> tuple[str, ...]:
    stderr = np.median([float(each.stderr) for each in results])
    return question, state, f"{stderr:.2g}", *figures(results, truth)


def shadows(state: np.ndarray, tailor_to: Any, shots: int, each: int) -> list[Any]:
    n = len(state).bit_length() - 1
    prepare = partial(qml.StatePrep, state, range(n))
    measure = partial(espovm.shadow, tailor_to=tailor_to)
    collect = qnode(prepare, measure, n, shots, shots_per_setting=each)
    return [collect() for _ in range(REPEATS)]


def spans() -> Rows:
    w, ghz = espovm.targets.w(10).vector(), espovm.targets.ghz(10).vector()
    three, far = [w, ghz, random_state(10, 0)], random_state(10, 1)
    code = [cluster(8) * (-1.0) ** np.bitwise_count(np.arange(256) & k) for k in (0, 1, 8, 9)]
    for question, vectors, tailored, shots, states in [
        ("span of three", three, True, 20_000, {"W": w, "GHZ": ghz, "random": far}),
        ("code space", code, False, 5000, {"in it": code[0], "\\|0…0⟩": np.eye(256)[0]}),
    ]:
        space, columns = espovm.targets.subspace(vectors), np.linalg.qr(np.transpose(vectors))[0]
        for name, state in states.items():
            found = shadows(state, space if tailored else None, shots, 100)
            truth = np.linalg.norm(columns.conj().T @ state) ** 2
            yield row(question, name, [shadow.fidelity(space) for shadow in found], truth)


def complete_sets() -> Rows:
    rng, ghz = np.random.default_rng(0), espovm.targets.ghz(5).vector()
    bases = np.array(list(itertools.product(range(3), repeat=5)))
    bits = np.array(list(itertools.product(range(2), repeat=5)))
    turns = np.array([reduce(np.kron, TO_Z[basis]) for basis in bases])
    near = unit(ghz + 0.3 * random_state(5, 1))  # GHZ itself scores alike in all shots of a basis.
    states = {"near it": near, "random": random_state(5, 0), "\\|0…0⟩": np.eye(32)[0]}
    for (name, state), shots in itertools.product(states.items(), (400, 4)):
        edges = (np.abs(turns @ state) ** 2).cumsum(axis=1)[:, :-1]
        draws = (
            np.array([np.searchsorted(own, rng.random(shots)) for own in edges])
            for _ in range(REPEATS)
        )
        found = (espovm.Shadow.from_bases(bits[each], bases) for each in draws)
        results = [shadow.fidelity(ghz) for shadow in found]
        yield row(f"GHZ, 243 bases × {shots}", name, results, abs(np.vdot(ghz, state)) ** 2)


def words_by_chance() -> Rows:
    words = qml.sum(*(qml.Z(k - 1) @ qml.X(k) @ qml.Z(k + 1) for k in range(1, 5)))
    near = unit(cluster(6) + 0.1 * random_state(6, 0))
    for name, state in {"near it": near, "random": random_state(6, 1)}.items():
        truth = np.vdot(state, qml.matrix(words, range(6)) @ state).real
        for each in (1, 50):
            with warnings.catch_warnings(action="ignore", category=espovm.UnderSampledWarning):
                results = [
                    shadow.expval(words) for shadow in shadows(state, cluster(6), 5000, each)
                ]
            yield row(f"four generators, {each} a setting", name, results, truth)


if __name__ == "__main__":
    columns = ["question", "state", "stderr", "coverage", "width"]
    print_table("python -m benchmarks.error_bars", columns, [spans, complete_sets, words_by_chance])
