import numpy as np
import pytest

from pl_espovm._core.packing import num_words, pack, unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import bits
from tests import reference

SIZES = [1, 2, 11, 12, 63, 64, 65, 128, 130]


@pytest.mark.parametrize("n", SIZES)
def test_symmetric_rows_and_multiply_give_the_matrix_and_its_form(n):
    settings = reference.draw("complex", n, 3)
    rng = np.random.default_rng(n)
    for words, matrix in zip(settings.words, settings.matrices()[1] & 1, strict=True):
        rows, product = np.empty((n, num_words(n)), np.int64), np.empty(num_words(n), np.int64)
        bits.symmetric_rows(words, n, rows, np.empty(64, np.int64))
        assert np.array_equal(unpack(rows, n)[::-1], matrix)
        x = rng.integers(2, size=n)
        assert bits.multiply(rows, pack(x), product) % 4 == x @ matrix @ x % 4
        assert np.array_equal(unpack(product, n), matrix @ x % 2)


@pytest.mark.parametrize("n", [1, 2, 12, 13, 28])
def test_lower_rows_hold_the_edges_to_later_wires(n):
    settings, rows = reference.draw("complex", n, 1), np.empty(n, np.int64)
    bits.lower_rows(settings.words[0], n, rows)
    assert np.array_equal(unpack(rows[:, None], n)[::-1], np.triu(settings.matrices()[1][0] & 1))


@pytest.mark.parametrize("n", SIZES)
def test_clear_later_edges_touches_nothing_else(n):
    h = np.random.default_rng(n).integers(2, size=(4, n), dtype=np.uint8)
    matrices = reference.draw("complex", n, 4).matrices()[1]
    settings = Settings.from_matrices(h, matrices)
    bits.clear_later_edges(settings.words, n)
    cleared = np.triu(h[:, :, None] * np.ones(n, np.uint8), 1)
    expected = matrices * (1 - cleared - cleared.transpose(0, 2, 1))
    assert np.array_equal(settings.words, Settings.from_matrices(h, expected).words)


def test_grown_keeps_the_rows_and_copies_only_when_it_must():
    array = np.arange(6).reshape(3, 2)
    assert np.shares_memory(bits.grown(array, 3), array)
    longer = bits.grown(array, 4)
    assert len(longer) >= 4
    assert np.array_equal(longer[:3], array)
