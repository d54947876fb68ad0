import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose

from pl_espovm._core.packing import pack, unpack
from pl_espovm._kernels import pauli
from tests import reference

KINDS = [("complex", None), ("real", None), ("clifford", None), ("complex", 2)]


def letters(string):
    return str(string)[1:].replace("_", "I")


@pytest.mark.parametrize("n", [2, 3, 64, 65, 130])
@pytest.mark.parametrize(("kind", "block_size"), KINDS)
def test_measured_finds_the_words_that_stim_turns_into_z(kind, block_size, n):
    settings, rng = reference.draw(kind, n, 6, n, block_size), np.random.default_rng(n)
    tableaus = [
        reference.stim_setting(*pair).to_tableau()
        for pair in zip(*settings.matrices(), strict=True)
    ]
    words = reference.all_words(n) if n < 4 else []
    for tableau in tableaus:  # Wide random words are never measured, so pull some back.
        pulled = tableau.inverse()(stim.PauliString((3 * rng.integers(2, size=n)).tolist()))
        words += [letters(pulled), "Y" + letters(pulled)[1:], letters(pulled)[:-1] + "Z"]
    starts, found = pauli.measured(*reference.pack_words(words), settings.words, n)
    for k, tableau in enumerate(tableaus):
        images = [tableau(stim.PauliString(word)) for word in words]
        expected = [
            [*pack(image.to_numpy()[1]).tolist(), t, int(image.sign.real)]
            for t, image in enumerate(images)
            if not image.to_numpy()[0].any()
        ]
        assert expected
        assert found[starts[k] : starts[k + 1]].tolist() == expected


@pytest.mark.parametrize("n", [5, 70])
def test_block_products_take_one_factor_from_each_block_that_is_touched(n):
    rng, block_of = np.random.default_rng(n), np.arange(n) // 3
    settings, factors = reference.draw("complex", n, 4, 0, 3), 1 + rng.random((n // 3 + 1, 2))
    masks = rng.random((12, n)) < 0.3
    masks[0] = False
    found = pauli.block_products(
        settings.words, 3 * np.arange(5), pack(masks), block_of[::-1].copy(), factors
    )
    h = np.repeat(settings.matrices()[0], 3, axis=0)
    expected = [
        np.prod([factors[block, row[3 * block]] for block in set(block_of[mask])]) * mask.any()
        for mask, row in zip(masks, h, strict=True)
    ]
    assert_allclose(found, expected)


@pytest.mark.parametrize("n", [3, 70])
def test_parity_sums_and_product_sums(n):
    rng = np.random.default_rng(n)
    masks, bits, values = rng.integers(2, size=(5, n)), rng.integers(2, size=(6, n)), rng.random(5)
    starts, offsets = np.array([0, 2, 2, 5]), np.array([0, 1, 3, 6])
    own = np.repeat(range(3), np.diff(offsets))[:, None] == np.repeat(range(3), np.diff(starts))
    found = pauli.parity_sums(starts, pack(masks), values, offsets, pack(bits))
    assert_allclose(found, (own * (-1) ** (bits @ masks.T)) @ values)

    factors = rng.normal(size=(n, 2, 2))
    products = factors[np.arange(n)[::-1], masks[None], bits[:, None]].prod(axis=2)
    assert_allclose(pauli.product_sums(pack(masks), values, pack(bits), factors), products @ values)


def test_expectations_are_traces():
    vectors = np.array([reference.random_state(3, seed) for seed in range(2)])
    rho, words = sum(map(reference.projector, vectors)), reference.all_words(3)
    expected = [np.trace(rho @ reference.pauli_matrix(word)).real for word in words]
    assert_allclose(pauli.expectations(vectors, *reference.pack_words(words)), expected, atol=1e-12)


@pytest.mark.parametrize(("n", "size"), [(1, 1), (5, 2), (6, 3), (4, 4), (70, 3)])
def test_block_patterns_count_the_kinds_of_block(n, size):
    codes = np.random.default_rng(n).choice(4, size=(50, n), p=[0.4, 0.15, 0.15, 0.3])
    words = ["".join("IXYZ"[code] for code in row) for row in codes]
    x, z = reference.pack_words(words)
    assert np.array_equal(unpack(x, n), (codes == 1) | (codes == 2))
    found = pauli.split_patterns(pauli.block_patterns(x, z, (np.arange(n) // size)[::-1].copy()))
    for word, pattern in zip(words, found.T.tolist(), strict=True):
        blocks = [word[start : start + size] for start in range(0, n, size)]
        *kinds, last = [1 if set(block) & set("XY") else 2 * ("Z" in block) for block in blocks]
        odd = any(block.count("Y") % 2 for block in blocks)
        assert pattern == [kinds.count(1), kinds.count(2), last, odd]
