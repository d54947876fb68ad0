"""Outside data in all 3ⁿ Pauli bases, where only the shots are random."""

import itertools

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.outside import measure, snapshots, unitaries
from tests.qnodes import assert_calibrated, assert_close, coverage
from tests.reference import projector, random_mixed, random_state

RHO, STATE = random_mixed(3, 0), random_state(3, 1)
WORDS = qml.X(0) @ qml.Y(1) @ qml.Z(2) - 0.5 * qml.Z(1)
from_bases = espovm.Shadow.from_bases


def all_bases(n):
    return np.array(list(itertools.product(range(3), repeat=n)))


def complete(rho, shots, rng):
    """Return the bits of each basis, sorted as counts leave them, and the bases."""
    bases = all_bases(len(rho).bit_length() - 1)
    counts = np.broadcast_to(shots, len(bases))
    bits = [
        rows[:k] for rows, k in zip(measure(rho, bases, counts.max(), rng), counts, strict=True)
    ]
    return [rows[np.lexsort(rows.T)] for rows in bits], bases


def test_a_ghz_fidelity_from_all_243_bases_has_only_the_error_of_its_shots():
    ghz = espovm.targets.ghz(5)
    rho = 0.9 * projector(ghz.vector()) + 0.1 * np.eye(32) / 32
    shadow = from_bases(*complete(rho, 400, np.random.default_rng(0)))
    assert_close(shadow.fidelity(ghz), 0.9 + 0.1 / 32, most=0.015)
    assert_close(shadow.purity(), np.vdot(rho, rho).real, most=0.03)


def test_every_basis_counts_equally_whatever_its_shots(tmp_path):
    bits, bases = complete(RHO, 20 + 10 * np.arange(27), np.random.default_rng(0))
    each = [snapshots(rows[None], basis[None])[0] for rows, basis in zip(bits, bases, strict=True)]
    rho = np.mean([own.mean(axis=0) for own in each], axis=0)
    scores = [np.einsum("i,sij,j", STATE.conj(), own, STATE).real for own in each]
    stderr = np.sqrt(sum(own.var(ddof=1) / len(own) for own in scores)) / 27
    from_bases(bits, bases).save(tmp_path / "set")
    for shadow in (espovm.load(tmp_path / "set"), from_bases(bits, unitaries(bases).round(4))):
        estimate = shadow.fidelity(STATE)
        assert float(estimate) == pytest.approx(np.vdot(STATE, rho @ STATE).real, abs=1e-4)
        assert stderr < estimate.stderr < 1.5 * stderr
        exact = np.vdot(rho, qml.matrix(qml.Z(1), range(3))).real
        assert float(shadow.expval([qml.Z(1)])[0]) == pytest.approx(exact, abs=1e-4)
        np.testing.assert_allclose(shadow.density_matrix(), rho, atol=0.01)
        vector = torch.tensor(STATE, requires_grad=True)
        shadow.fidelity(vector).value.backward()
        across = rho @ STATE - np.vdot(STATE, rho @ STATE) * STATE
        np.testing.assert_allclose(vector.grad, 2 * across, atol=1e-3)


def test_the_order_of_the_shots_does_not_matter():
    rng = np.random.default_rng(0)
    bits, bases = complete(RHO, 50, rng)
    order = rng.permutation(27 * 50)
    shuffled = from_bases(np.concatenate(bits)[order], bases.repeat(50, axis=0)[order])
    left, right = (each.expval(WORDS) for each in (from_bases(bits, bases), shuffled))
    assert left.interval() == pytest.approx(right.interval())


def test_a_set_that_lacks_a_basis_keeps_the_spread_between_its_settings():
    bits, bases = complete(projector(STATE), 400, np.random.default_rng(0))
    with pytest.warns(espovm.UnderSampledWarning):
        lacking = from_bases(bits[1:], bases[1:]).fidelity(STATE)
    assert lacking.stderr > 5 * from_bases(bits, bases).fidelity(STATE).stderr


@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_no_shot_is_paired_with_itself_in_an_overlap():
    # On the mixed state, such pairs would add 10³/8 over the shots: 0.23 for the whole set.
    rng, bases, found = np.random.default_rng(0), all_bases(3), []
    for _ in range(20):
        bits, more = rng.integers(2, size=(2, 27, 20, 3))
        whole, other = from_bases(bits, bases), from_bases(more, bases[::-1])
        partners = from_bases(bits, bases), from_bases(bits[:, :10], bases), whole + other
        found.append([float(whole.overlap(each)) for each in partners])
    for values in np.transpose(found):
        assert abs(values.mean() - 1 / 8) < 5 * values.std() / np.sqrt(len(values)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("rho", [projector(STATE), RHO], ids=["the target", "far from it"])
@pytest.mark.parametrize("shots", [100, 50 + 10 * np.arange(27)], ids=["equal", "unequal"])
def test_the_error_bars_are_the_spread_over_repeats(rho, shots):
    rng, count = np.random.default_rng(1), 80
    shadows = [from_bases(*complete(rho, shots, rng)) for _ in range(count)]
    fidelity = np.vdot(STATE, rho @ STATE).real
    energy = np.vdot(rho, qml.matrix(WORDS, range(3))).real
    for question, exact, slack in [
        (lambda s: s.fidelity(STATE), fidelity, 1.1),
        (lambda s: s.fidelity(STATE, groups=5), fidelity, 1.2),
        (lambda s: s.expval(WORDS) - 3 * s.fidelity(STATE), energy - 3 * fidelity, 1.1),
        (lambda s: s.purity(), np.vdot(rho, rho).real, 1.2),
        (lambda s: s.overlap(projector(STATE)), fidelity, 1.1),
    ]:
        estimates = list(map(question, shadows))
        assert_calibrated(estimates, exact, slack)
        assert coverage(estimates, exact) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / count)
    matrix, errors = shadows[0].density_matrix(stderr=True)
    assert 0.5 < np.sqrt(np.mean(np.abs((matrix.numpy() - rho) / errors.numpy()) ** 2)) < 1.5


@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_the_overlap_of_two_sets_from_counts_is_unbiased():
    rng, rho = np.random.default_rng(0), np.eye(4) / 4
    pairs = ([from_bases(*complete(rho, 4, rng)) for _ in "ab"] for _ in range(60))
    values = np.array([float(left.overlap(right)) for left, right in pairs])
    assert abs(values.mean() - 1 / 4) < 5 * values.std() / np.sqrt(len(values)) < 0.15


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_set_with_unequal_shots_warns_when_random_bases_join_it():
    rng = np.random.default_rng(0)
    drawn = from_bases(rng.integers(2, size=(30, 3)), rng.integers(3, size=(30, 3)))
    bits, bases = complete(RHO, 2 + np.arange(27), rng)
    unequal = from_bases(bits, bases)
    for left, right in [(unequal, drawn), (drawn, unequal)]:
        with pytest.warns(UserWarning, match="unequal shots"):
            left + right
    assert (unequal + from_bases(bits[::-1], bases[::-1])).num_shots == 2 * unequal.num_shots
    assert (from_bases(*complete(RHO, 2, rng)) + drawn).num_shots == 84
