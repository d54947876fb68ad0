import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pl_espovm._core import packing
from tests import reference


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 200).flatmap(lambda n: st.lists(st.integers(0, 1), min_size=n, max_size=n)))
def test_a_packed_string_is_its_integer_with_the_first_wire_most_significant(bits):
    words = packing.pack(np.array([bits]))
    assert int.from_bytes(words.tobytes(), "little") == int("".join(map(str, bits)), 2)
    assert packing.unpack(words, len(bits)).tolist() == [bits]
    assert packing.weight(words).tolist() == [sum(bits)]


@pytest.mark.parametrize("n", [1, 64, 70])
def test_random_strings_are_fair_on_the_mask_and_zero_off_it(n):
    mask = np.arange(n) % 5 != 4
    words = packing.random_strings(np.random.default_rng(0), 2000, packing.pack(mask))
    assert not (words & ~packing.pack(mask)).any()
    assert np.abs(packing.unpack(words, n)[:, mask].sum(axis=0) - 1000.0).max() < 5 * 500**0.5


@pytest.mark.parametrize("n", [4, 70])
def test_keys_are_equal_just_where_the_strings_are(n):
    bits = np.zeros((32, n), int)
    bits[:, [0, 1, -2, -1]] = np.tile(reference.all_bits(4), (2, 1))
    keys = packing.as_keys(packing.pack(bits))
    assert np.array_equal(keys[:, None] == keys, (bits[:, None] == bits).all(axis=2))
