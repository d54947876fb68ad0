"""Chains and their kernels, against the vectors that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import unitary_group

from pl_espovm._core.packing import pack
from pl_espovm._kernels import mps
from pl_espovm._states.chain import ChainBuilder
from pl_espovm._states.known_chains import dicke_chain, sparse_chain, vector_chain
from tests import reference
from tests.chains import contracted, random_chain, random_tensors

QUICK = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("n", "bond"), [(1, 1), (2, 3), (5, 3), (12, 40)])
def test_amplitudes_are_those_of_the_contraction(n, bond, real):
    chain, vector = random_chain(n, bond, n, real)
    assert chain.bond == min(bond, 2 ** (n // 2))
    assert np.allclose(chain.vectors(range(n)), [vector])
    assert np.allclose(chain.amplitudes(reference.all_bits(n).astype("u1")), 2 ** (n / 2) * vector)
    bits, values = chain.draw(np.full((70, n), mps.Z, np.uint8), np.random.default_rng(0))
    assert np.allclose(values, chain.amplitudes(bits))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("n", "bond"), [(1, 1), (4, 3), (5, 3), (12, 40)])
def test_path_sums_follow_their_formula(n, bond, real):
    (chain, vector), rng = random_chain(n, bond, n, real), np.random.default_rng(n)
    bits, apart = rng.integers(2, size=(3, n), dtype="u1"), rng.integers(2, size=(2, n), dtype="u1")
    moves, weights = rng.integers(2, size=(2, n, 2, 2)), rng.normal(size=(2, n, 2, 2))
    found = mps.path_sums(*chain.matrices, bits, apart, moves, weights, np.array([0, 1, 3]))
    for value, x, k in zip(found, pack(bits)[:, 0], [0, 1, 1], strict=True):
        state, weight, flipped = 0, 1.0, x ^ np.arange(2**n)
        for site, b in enumerate(reference.all_bits(n).T):
            weight, state = weight * weights[k, site, b, state], moves[k, site, b, state]
        terms = weight * vector[flipped].conj() * vector[flipped ^ pack(apart[k])[0]]
        assert np.isclose(value, 2**n * terms[state == 0].sum())


@QUICK
@given(st.lists(st.lists(st.integers(0, 5), min_size=1, max_size=3, unique=True), max_size=6))
def test_gates_act_on_any_sites_in_any_order(gates):
    chain, vector = random_chain(6, 2, 0)
    builder, tensor = ChainBuilder(chain.tensors), vector.reshape([2] * 6)
    for seed, sites in enumerate(gates):
        unitary = unitary_group.rvs(2 ** len(sites), random_state=seed)
        builder.apply(unitary, sites)
        tensor = reference.apply_matrix(tensor, unitary, sites)
    result = builder.build()
    assert np.allclose(contracted(result.tensors), tensor.ravel())
    for rows in (each.reshape(len(each), -1) for each in result.tensors):
        assert np.allclose(rows @ rows.conj().T, np.eye(len(rows)))


@QUICK
@given(st.lists(st.integers(0, 5), min_size=1, unique=True))
def test_any_sites_can_come_first(sites):
    (chain, vector), count = random_chain(6, 3, 1), len(sites)
    columns = np.moveaxis(vector.reshape([2] * 6), sites, range(count)).reshape(2**count, -1)
    moved, (other, amplitudes) = chain.with_first(sites), random_chain(count, 2, 2)
    rows = chain.vectors(sites)
    assert np.allclose(rows.T @ rows.conj(), columns @ columns.conj().T)
    assert np.isclose(moved.overlap(other), np.linalg.norm(amplitudes.conj() @ columns) ** 2)


def test_a_norm_past_the_range_of_a_float_is_followed():
    builder = ChainBuilder.of([1e200 * tensor for tensor in random_tensors(5, 2, 0)])
    assert np.isclose(builder.log_norm, 1000 * np.log(10))


@pytest.mark.parametrize("n", [1, 2, 6])
def test_known_chains(n):
    ones, vector = reference.all_bits(n).sum(axis=1), reference.random_state(n, 0)
    for k in range(n + 1):
        assert np.allclose(
            contracted(dicke_chain(n, k).tensors), (ones == k) / sum(ones == k) ** 0.5
        )
    assert np.allclose(contracted(vector_chain(vector).tensors), vector)
    vector[1::3] = 0
    support, vector = np.flatnonzero(vector), vector / np.linalg.norm(vector)
    chain = sparse_chain(n, support[:, None], vector[support], 8)
    assert np.allclose(contracted(chain.tensors), vector)


def test_a_sparse_chain_spans_words_and_gives_up_past_its_bond():
    bits = np.random.default_rng(0).integers(2, size=(6, 130), dtype="u1")
    amplitudes = np.exp(1j * np.arange(6)) / 6**0.5
    chain = sparse_chain(130, pack(bits), amplitudes, 6)
    assert np.allclose(chain.amplitudes(bits) / 2.0**65, amplitudes)
    assert sparse_chain(130, pack(bits), amplitudes, 5) is None
