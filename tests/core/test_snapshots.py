import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from pl_espovm._core.snapshots import Settings, Snapshots, even_offsets, setting_words
from tests import reference

quick = hypothesis_settings(max_examples=40, deadline=None, derandomize=True, database=None)


@quick
@given(st.integers(1, 140), st.integers(0, 3), st.integers(0, 2**32))
def test_matrices_survive_packing(n, count, seed):
    rng = np.random.default_rng(seed)
    h, edges = rng.integers(2, size=(count, n)), np.triu(rng.integers(2, size=(count, n, n)), 1)
    matrices = edges + edges.transpose(0, 2, 1) + np.eye(n, dtype=int) * rng.integers(4, size=n)
    settings = Settings.from_matrices(h, matrices)
    assert settings.words.shape == (count, setting_words(n))
    assert np.array_equal(settings.matrices()[0], h)
    assert np.array_equal(settings.matrices()[1], matrices)


@quick
@given(st.integers(1, 300), st.integers(1, 9), st.integers(1, 50))
def test_slices_are_small_enough_and_join_to_the_whole(shots, shots_each, size):
    offsets = even_offsets(shots, shots_each)
    settings = Settings(3, reference.draw("complex", 3, len(offsets) - 1).words, offsets)
    whole = Snapshots(settings, np.arange(shots)[:, None])
    parts = [whole[part] for part in settings.slices(size)]
    assert all(1 <= len(part.settings) <= size for part in parts)
    assert all(part.settings.num_shots == len(part.outcomes) for part in parts)
    joined = Snapshots.join(parts)
    assert np.array_equal(joined.outcomes, whole.outcomes)
    assert np.array_equal(joined.settings.offsets, offsets)
    assert np.array_equal(
        joined.settings.per_shot(), settings.words[np.arange(shots) // shots_each]
    )


@pytest.mark.parametrize(("shots", "each", "expected"), [(7, None, [7]), (7, 3, [3, 3, 1])])
def test_the_computational_setting_does_nothing(shots, each, expected):
    settings = Settings.computational(2, shots, each)
    assert settings.shots.tolist() == expected
    np.testing.assert_allclose(reference.unitaries(settings)[0], np.eye(4), atol=1e-12)


def test_no_shots_make_no_settings():
    settings = Settings.computational(2, 0)
    assert (len(settings), settings.num_shots, settings.repeats) == (0, 0, 0)
    assert settings.slices(5) == []
