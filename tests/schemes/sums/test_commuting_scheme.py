"""The split of a sum between its groups, exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from pl_espovm._circuits import LAYOUTS
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Goal
from pl_espovm._schemes.shots import share_out
from pl_espovm._schemes.sums import CommutingScheme, covariances, words
from pl_espovm._schemes.sums.group_bases import EntangledBasis
from tests import reference
from tests.schemes.sums.strings import words_of

STRINGS = ["".join(word) for word in reference.all_words(3)][1:]
RHO = reference.projector(reference.random_state(3, 0))


def sum_of(seed, count=60):
    rng = np.random.default_rng(seed)
    strings, values = rng.permutation(STRINGS)[:count], rng.normal(size=count) ** 3
    found = words_of(strings)
    matrix = np.tensordot(values, list(map(reference.pauli_matrix, strings)), 1)
    return PauliSum(3, found.x, found.z, values, one_block=False), np.trace(RHO @ matrix).real


def scheme_for(*sums, gates=False, room=None):
    # Where there is no room for qubit-wise groups, entangled ones need not halve their number.
    room = room or (18 if gates else None)
    goal = Goal(LAYOUTS["line"]((0, 1, 2)), sums, gates_are_safe=gates, most_settings=room)
    scheme = list(CommutingScheme.offers(goal))[-1]
    assert isinstance(scheme.strata[0], EntangledBasis) == gates
    return scheme


def moments(scheme, quantity, rho=RHO):
    """The exact mean, and shots × the variance, from every setting and outcome."""
    mean = variance = 0.0
    for stratum, score, share in zip(
        scheme.strata, scheme.scores(quantity), scheme.shares, strict=True
    ):
        bases, odds = (stratum.bases, stratum.chances) if stratum.varies else ([stratum], [1.0])
        first = second = 0.0
        for basis, chance in zip(bases, odds, strict=True):
            settings = basis.draw(None, np.array([0, 8]))
            settings.words[0, 2] ^= 5 * stratum.varies
            scores = score.table(settings).scores(np.arange(8)[:, None])
            chances = chance * reference.probabilities(settings, rho)[0]
            first, second = first + chances @ scores, second + chances @ scores**2
        mean, variance = mean + first, variance + (second - first**2) / share
    return mean, variance


def record_of(scheme, shots):
    rng, parts = np.random.default_rng(0), []
    for basis in scheme.strata:
        settings = basis.draw(rng, np.array([0, shots]))
        (chances,) = reference.probabilities(settings, RHO).clip(0)
        parts.append(Snapshots(settings, rng.choice(8, (shots, 1), p=chances / chances.sum())))
    return Record(scheme, tuple(parts), ("a",))


def taught(scheme, sums, shots):
    learner = scheme.learner(sums, None).after(record_of(scheme, shots), same_call=False)
    return learner.scheme(sums, lambda each: share_out(each, 10**6, 1))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"gates": True}, {"room": 12}, {"room": 1}])
@pytest.mark.parametrize("seed", range(3))
def test_the_mean_is_exact_and_the_variance_is_that_predicted(options, seed):
    quantity, exact = sum_of(seed)
    scheme = scheme_for(quantity, **options)
    assert bool(scheme.lottery) == ("room" in options)
    assert len(scheme.strata) <= options.get("room", 27)
    assert moments(scheme, quantity)[0] == pytest.approx(exact)
    assert moments(scheme, quantity, np.eye(8) / 8)[1] == pytest.approx(scheme.variance(quantity))


@pytest.mark.parametrize("gates", [False, True])
@pytest.mark.parametrize("shots", [2, 5, 3000])
def test_a_learnt_split_is_unbiased_however_little_was_seen(gates, shots):
    (first, one), (second, other) = sum_of(3), sum_of(4, 15)
    scheme = taught(scheme_for(first, second, gates=gates), [first, second], shots)
    assert moments(scheme, first)[0] == pytest.approx(one, abs=1e-10)
    assert moments(scheme, second)[0] == pytest.approx(other, abs=1e-10)


@pytest.mark.parametrize("gates", [False, True])
def test_a_well_learnt_split_is_the_least_squares_one(gates):
    quantity, _ = sum_of(5)
    blind = scheme_for(quantity, gates=gates)
    scheme = taught(blind, [quantity], 20_000)
    members, information = (
        words.members_of(blind.bases, words.Words.of(quantity)),
        np.zeros((60, 60)),
    )
    for basis, span, share in zip(scheme.strata, members.spans, scheme.shares, strict=True):
        (chances,) = reference.probabilities(basis.draw(None, np.arange(2)), RHO)
        values = linalg.hadamard(8)[members.masks[span, 0]] * members.signs[span, None]
        covariance = np.atleast_2d(np.cov(values, aweights=chances.clip(0), bias=True))
        own = np.ix_(members.words[span], members.words[span])
        information[own] += share * np.linalg.inv(covariance)
    least = quantity.values @ np.linalg.solve(information, quantity.values)
    assert least <= moments(scheme, quantity)[1] < 1.02 * least < moments(blind, quantity)[1]


def test_long_sums_keep_fewer_members_and_covariances_and_stay_unbiased(monkeypatch):
    quantity, exact = sum_of(6, 63)
    whole = words.members_of(scheme_for(quantity).bases, words.Words.of(quantity))
    monkeypatch.setattr(words, "_MOST_MEMBERS", 63)
    monkeypatch.setattr(words, "_BASES_AT_ONCE", 2)
    monkeypatch.setattr(covariances, "_LARGEST_BLOCK", 2)
    monkeypatch.setattr(covariances, "_MOST_OUTCOMES", 4)
    words.members_of.cache_clear()
    blind = scheme_for(quantity)
    scheme = taught(blind, [quantity], 100)
    assert len(scheme.splits[quantity].members.words) < len(whole.words) / 2
    assert moments(scheme, quantity)[0] == pytest.approx(exact)
    assert moments(blind, quantity)[0] == pytest.approx(exact)
    words.members_of.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("room", [None, 6])
def test_a_word_that_no_group_reads_has_an_infinite_variance(room):
    quantity, _ = sum_of(7, 20)
    scheme = scheme_for(quantity, room=room)
    letters = [b.letters for b in (*scheme.bases, *(scheme.lottery.bases if room else ()))]
    for string in STRINGS:
        found = words_of([string])
        word = PauliSum(3, found.x, found.z, np.ones(1), one_block=False)
        read = any(all(a in ("I", b) for a, b in zip(string, own, strict=True)) for own in letters)
        assert np.isfinite(scheme.variance(word)) == read
        if read:
            exact = np.trace(RHO @ reference.pauli_matrix(string)).real
            assert moments(scheme, word)[0] == pytest.approx(exact)


def test_damaged_fields_are_refused():
    quantity, _ = sum_of(0)
    entangled, drawn = scheme_for(quantity, gates=True), scheme_for(quantity, room=6)
    local, lottery = drawn.lottery.bases[0], drawn.lottery
    for value, fields in [
        (local, {"letters": "XQZ"}),
        (local, {"letters": "XY"}),
        (entangled.strata[0], {"gates": np.array([[4, 0, 3]])}),
        (entangled.strata[0], {"gates": np.array([[4, 1, 1]])}),
        (entangled.strata[0], {"gates": np.array([[9, 0, 0]])}),
        (lottery, {"tickets": 0 * lottery.tickets}),
        (lottery, {"bases": (local, local), "tickets": np.ones(2, int)}),
        (entangled, {"shares": (0.0, *entangled.shares[1:])}),
        (drawn, {"strata": (lottery, local), "shares": (0.5, 0.5)}),
    ]:
        with pytest.raises(ValueError, match=r"bas[ei]s|strata"):
            replace(value, **fields)
