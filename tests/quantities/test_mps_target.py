"""A matrix product state as a target, against the same state as a vector."""

import pickle

import networkx as nx
import numpy as np
import pytest
from scipy.stats import unitary_group

from pl_espovm import targets
from pl_espovm._circuits import layout_on
from pl_espovm._core.frames import in_frame
from pl_espovm._core.packing import all_ones, random_strings
from pl_espovm._kernels import stars as star_kernels
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._schemes.star import Stars
from tests import reference
from tests.chains import random_chain, random_tensors

LAYOUTS = {
    "line": "line",
    "all-to-all": "all-to-all",
    "ring": tuple(nx.cycle_graph([3, 0, 5, 1, 6, 2, 4]).edges),
    "tree": tuple(nx.balanced_tree(2, 2).edges),
}


def stars_on(n, layout, count=60):
    stars = Stars(n, np.tile(np.eye(2, dtype=complex), (n, 1, 1)), False)
    rng = np.random.default_rng(n)
    settings = stars.draw(rng, 3 * np.arange(count + 1))
    channel = stars.channel(layout_on(tuple(range(n)), layout), reference.random_rates(n, 0))
    return settings, channel, random_strings(rng, 3 * count, all_ones(n))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    ("n", "layout"), [(1, "line"), (2, "line"), (8, "line"), *((7, name) for name in LAYOUTS)]
)
def test_scores_equal_a_vectors_with_and_without_readout_errors(n, layout, real):
    chain, vector = random_chain(n, 3, n, real)
    pair = MpsTarget(chain), DenseTarget(vector.astype(complex))
    settings, channel, outcomes = stars_on(n, LAYOUTS[layout])
    for readout in (None, channel.misreadings(settings)):
        assert np.allclose(*(t.star_table(settings, readout, False).scores(outcomes) for t in pair))
    for signs in (None, channel.unbiased_signs()):
        assert np.allclose(*(target.diagonal(outcomes, signs) for target in pair))


@pytest.mark.parametrize("layout", ["line", "all-to-all"])
def test_undoing_no_error_changes_no_score_across_words(layout):
    target = targets.mps(random_tensors(70, 2, 0))
    settings, channel, outcomes = stars_on(70, layout, 5)
    readouts = None, channel.misreadings(settings)._replace(errors=np.zeros(70))
    scores = [target.star_table(settings, each, False).scores(outcomes) for each in readouts]
    assert np.allclose(*scores, rtol=1e-6, atol=0)


@pytest.mark.parametrize(("bond", "tolerance"), [(3, 1e-9), (20, 0.2)])
def test_flatness_is_exact_for_a_small_bond_and_near_for_a_large(bond, tolerance):
    (chain, vector), frame = random_chain(14, bond, 0), unitary_group.rvs(2, 14, random_state=0)
    found, exact = (t.in_frame(frame).flatness for t in (MpsTarget(chain), DenseTarget(vector)))
    assert np.isclose(found.kappa, exact.kappa, rtol=tolerance)
    assert found.largest >= exact.largest


@pytest.mark.parametrize("clifford", [True, False])
@pytest.mark.parametrize("real", [True, False])
def test_frames_are_as_flat_as_a_vectors(real, clifford):
    chain, vector = random_chain(9, 2, 3, real)
    pair = MpsTarget(chain), DenseTarget(vector.astype(complex))
    ours, theirs = (
        [DenseTarget(in_frame(vector, frame)) for frame in target.flat_frames(clifford)]
        for target in pair
    )
    assert ours[0].is_real == real
    assert ours[0].flatness.kappa < 1.02 * theirs[0].flatness.kappa < pair[1].flatness.kappa


def test_a_real_state_is_known_in_a_complex_gauge():
    tensors, phases = random_tensors(30, 3, 0, real=True), np.exp(1j * np.arange(1, 4))
    tensors[4], tensors[5] = 1j * tensors[4] * phases, tensors[5] / phases[:, None, None]
    assert targets.mps(tensors).is_real
    tensors[7] = tensors[7] * np.array([1, np.exp(0.001j)])[:, None]
    assert not targets.mps(tensors).is_real


def test_a_thousand_sites_stay_in_the_range_of_a_float():
    target = pickle.loads(pickle.dumps(targets.w(1000).amplitudes()))
    assert np.isclose(target.moments[0], 1e-3)
    flat = target.in_frame(np.tile(np.array([[1, 1], [1, -1]], complex) / 2**0.5, (1000, 1, 1)))
    assert np.isclose(flat.flatness.kappa, 3 - 2 / 1000)
    assert np.isclose(flat.flatness.largest, 1000)
    assert np.isfinite([*target.flatness, *flat.flatness]).all()


@pytest.mark.slow
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_own_scores_have_the_exact_mean_and_are_near_a_vectors(n, real):
    chain, vector = random_chain(n, 3, n, real)
    stars = Stars(n, np.tile(np.eye(2, dtype=complex), (n, 1, 1)), real)
    drawn = stars.draw(np.random.default_rng(0), np.arange(40 * 2**n + 1))
    a, _, y = star_kernels.read(drawn.words, n)
    rows = np.unique(2 * a[:, 0] + y, return_index=True)[1]
    assert len(rows) == (2**n - 1) * (2 - real)
    for shots in (2, 2000):
        settings = drawn.take(rows, shots * np.arange(len(rows) + 1))
        ours, exact = (
            stars.scale * target.star_table(settings, None, True).own_scores
            for target in (MpsTarget(chain), DenseTarget(vector.astype(complex)))
        )
        assert np.isclose(ours.mean(), 1 - np.sum(np.abs(vector) ** 4), rtol=0, atol=1e-12)
    assert np.linalg.norm(ours - exact) < 0.05 * np.linalg.norm(exact)
