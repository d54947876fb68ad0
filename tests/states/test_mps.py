"""Outcomes that are drawn from a matrix product state, against their exact chances."""

import numpy as np
import pytest

from pl_espovm._core.frames import in_frame
from pl_espovm._schemes.star import Stars
from pl_espovm._states import mps_state
from pl_espovm._states.chain import PAULIS
from pl_espovm._states.mps_state import MpsState, can_sample
from tests import reference
from tests.chains import random_chain

SITES = [3, 0, 4]
SHOTS = 3000


def assert_samples(sample, settings, vector):
    columns = np.moveaxis(vector.reshape([2] * 5), SITES, range(3)).reshape(8, -1)
    chances = reference.probabilities(settings.without_frames(), columns @ columns.conj().T)
    counts = reference.histogram(settings, sample(settings, 1))
    reference.assert_distribution(counts, SHOTS * chances)


@pytest.mark.parametrize("real", [True, False])
def test_stars_on_some_sites_in_a_frame(real):
    chain, vector = random_chain(5, 3, 0, real)
    frame = np.array([np.eye(2), PAULIS[1], (PAULIS[1] + PAULIS[3]) / 2**0.5])
    whole = np.tile(np.eye(2, dtype=complex), (5, 1, 1))
    whole[SITES] = frame
    settings = Stars(3, frame, False).draw(np.random.default_rng(0), SHOTS * np.arange(41))
    state = MpsState(chain, SITES).in_frame(frame)
    assert_samples(state.sample_stars, settings, in_frame(vector, whole))


@pytest.mark.slow
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("block_size", "small"), [(1, True), (3, True), (3, False)])
def test_any_settings_with_and_without_a_vector(block_size, small, real, monkeypatch):
    monkeypatch.setattr(mps_state, "_is_small", lambda *_: small)
    chain, vector = random_chain(5, 3, 1, real)
    settings = reference.draw("clifford", 3, 30, block_size=block_size, shots_each=SHOTS)
    assert_samples(MpsState(chain, SITES).sample, settings, vector)


def test_what_can_be_sampled_depends_on_the_gates_across_a_bond():
    blocks, rng = reference.draw("complex", 40, 8, block_size=4), np.random.default_rng(0)
    stars = Stars(40, np.tile(PAULIS[0], (40, 1, 1)), False).draw(rng, np.arange(9))
    assert can_sample(blocks, 40, range(40))
    assert can_sample(stars, 40, rng.permutation(40))
    assert not can_sample(blocks, 40, np.arange(40).reshape(4, 10).T.ravel())
    assert not can_sample(reference.draw("complex", 40, 8), 40, range(40))
