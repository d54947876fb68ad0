from dataclasses import replace
from itertools import takewhile

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pl_espovm as espovm
from pl_espovm._circuits import LAYOUTS
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.equal_shots import share_equally
from pl_espovm._schemes.probes import probed_scheme
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import cut
from tests.qnodes import assert_close, ghz, make

PAPER = probed_scheme(LAYOUTS["line"]((0, 1)), stars=False)
ABOUT_CIRCUITS = 200
"""What the manual promises for a job on hardware."""
ENOUGH_FOR_A_SPREAD = 30


class Fixed(Scheme):
    @classmethod
    def offers(cls, goal):
        return []


def circuits_of(sizes):
    return [shots for size in sizes for shots in cut(*size)]


@given(st.integers(2000, 10**6), st.floats(0.001, 0.999), st.sampled_from([1, 100]))
def test_all_circuits_but_one_have_equal_shots_and_enough_are_random(shots, share, least):
    sizes = share_equally(replace(PAPER, shares=(share, 1 - share)), shots, None, least, 2000)
    circuits = circuits_of(sizes)
    assert sum(circuits) == shots
    assert least <= max(circuits) <= 2000
    assert circuits.count(max(circuits)) >= len(circuits) - 1
    assert len(circuits) <= 2 * max(ABOUT_CIRCUITS, shots / 2000)
    assert sizes[0].num_settings >= min(share * shots - 1, ENOUGH_FOR_A_SPREAD, len(circuits) // 5)


@pytest.mark.parametrize("strata", [30, 300])
def test_many_unlike_strata_lose_little_to_whole_circuits(strata):
    spreads = np.random.default_rng(1).lognormal(0, 1.5, strata)
    shares = spreads / spreads.sum()
    scheme = Fixed(PAPER.layout, (Computational(2),) * strata, tuple(shares))
    sizes = share_equally(scheme, 10**6, None, 1, 10**6)
    assert len(set(circuits_of(sizes))) == 1
    assert len(circuits_of(sizes)) <= 9 * strata
    assert 10**6 * sum(shares**2 / [size.num_shots for size in sizes]) < 1.11


def test_a_plan_repeats_the_basis_and_reads_it_back_as_one_stratum(tmp_path):
    qnode = make(lambda: ghz(3), espovm.shadow, wires=3, shots=20_000)
    espovm.plan(qnode)().save(tmp_path / "e")
    experiment = espovm.load(tmp_path / "e")
    (each,), texts = set(experiment.shots), experiment.to_qasm()
    repeats = sum(1 for _ in takewhile(texts[-1].__eq__, reversed(texts)))
    assert repeats > 1
    counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1), cache=False)
    shadow = experiment.from_counts([*counts[:-1], {}], "left")
    assert (shadow.num_settings, shadow.num_shots) == (len(texts) - repeats, 20_000 - each)
    assert_close(shadow.fidelity(espovm.targets.ghz(3)), 1, most=0.02)
