import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from pl_espovm._core.packing import pack, unpack
from pl_espovm._kernels import sparse
from pl_espovm._quantities.sparse_target import SparseTarget
from tests import reference

KINDS = ["complex", "real", "clifford"]


def few_amplitudes(n):
    indices = np.sort(np.random.default_rng(n).permutation(2**n)[:8])
    vector = np.zeros(2**n, complex)
    vector[indices] = reference.random_state(min(n, 3), n)
    return indices[:, None].copy(), vector[indices], vector


@pytest.mark.parametrize("n", [1, 3, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_overlaps_match_the_circuit(kind, n):
    support, amplitudes, vector = few_amplitudes(n)
    snapshots = reference.with_all_outcomes(reference.draw(kind, n, 20))
    settings = snapshots.settings
    found = sparse.overlaps(
        support, amplitudes, settings.words, n, settings.offsets, snapshots.outcomes
    )
    expected = 2**n * np.abs(reference.rotations(vector, settings).ravel()) ** 2
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("n", [1, 3, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_expectations_list_the_whole_spectrum(kind, n):
    support, amplitudes, vector = few_amplitudes(n)
    settings, pairs = reference.draw(kind, n, 20), SparseTarget(n, support, amplitudes, "")._pairs
    starts, masks, values = sparse.expectations(support, amplitudes, *pairs, settings.words, n)
    found = np.zeros((len(settings), 2**n))
    found[np.repeat(np.arange(len(settings)), np.diff(starts)), masks[:, 0]] = values
    expected = np.abs(reference.rotations(vector, settings)) ** 2 @ hadamard(2**n)
    assert_allclose(found, expected, atol=1e-12)
    assert np.square(values).sum() == pytest.approx(np.square(expected).sum())


@pytest.mark.parametrize("n", [64, 65, 130])
@pytest.mark.parametrize("kind", KINDS)
def test_a_wide_cat_state_matches_stim(kind, n):
    rng = np.random.default_rng(n)
    first, flipped = rng.integers(2, size=(2, n))
    first[0], flipped[0] = 0, 1
    lines = ["H 0", "S 0"] + [f"CX 0 {wire}" for wire in np.flatnonzero(flipped)[1:]]
    preparation = stim.Circuit("\n".join(lines + [f"X {wire}" for wire in np.flatnonzero(first)]))
    target = SparseTarget(
        n, pack(np.array([first, first ^ flipped])), np.sqrt([0.5, -0.5 + 0j]), ""
    )
    state, settings = (target._support, target._amplitudes), reference.draw(kind, n, 3, 1, None, 8)
    circuits = [
        preparation + reference.stim_setting(*pair)
        for pair in zip(*settings.matrices(), strict=True)
    ]

    bits = rng.integers(2, size=(24, n))
    for k, circuit in enumerate(circuits):  # Half of the outcomes are ones that can happen.
        sampler = (circuit + stim.Circuit(f"M {' '.join(map(str, range(n)))}")).compile_sampler
        bits[8 * k : 8 * k + 4] = sampler(seed=k).sample(4)
    found = sparse.overlaps(*state, settings.words, n, settings.offsets, pack(bits))
    expected = [reference.stim_probability(circuits[k // 8], row) for k, row in enumerate(bits)]
    assert_allclose(found, 2.0**n * np.array(expected), atol=1e-10)

    starts, masks, values = sparse.expectations(*state, *target._pairs, settings.words, n)
    for k, circuit in enumerate(circuits):
        simulator, own = stim.TableauSimulator(), slice(starts[k], starts[k + 1])
        simulator.do(circuit)
        words = [stim.PauliString((3 * mask).tolist()) for mask in unpack(masks[own], n)]
        expected = [simulator.peek_observable_expectation(word) for word in words]
        assert_allclose(values[own], expected, atol=1e-12)
        assert np.square(values[own]).sum() == pytest.approx(found[8 * k])
