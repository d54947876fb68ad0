from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from pl_espovm._backends.jobs import Limits, schedule

IBM = Limits(job_shots=10_000_000, jobs_are_dear=True)


@given(
    st.lists(st.integers(1, 5000), min_size=1, max_size=30),
    st.sampled_from([1, 10, 100]),
    st.sampled_from([100, 2000, 10**6]),
    st.sampled_from([1, 7, 100]),
    st.sampled_from([300, 200_000]),
    st.booleans(),
    st.sampled_from([1, 250]),
)
def test_every_circuit_gets_its_shots_within_every_limit(
    shots, least, most, size, total, dear, low
):
    given_to = Counter()
    for job in schedule(dict(enumerate(shots)), Limits(least, most, size, total, 1, dear, low)):
        assert len(job.parts) == 1 or job.shots * len(job.parts) >= low
        assert least <= job.shots <= most
        assert len(job.parts) <= size
        assert job.shots * len(job.parts) <= total
        for part in job.parts:
            assert 0 < part.shots <= job.shots
            given_to[part.circuit] += part.shots
    assert given_to == dict(enumerate(shots))


@given(st.lists(st.integers(1, 5000), min_size=1, max_size=30), st.booleans())
def test_padding_is_at_most_a_hundredth_and_none_where_jobs_are_free(shots, dear):
    jobs = schedule(dict(enumerate(shots)), Limits(jobs_are_dear=dear))
    assert sum(job.shots * len(job.parts) for job in jobs) <= (1 + dear / 100) * sum(shots)


def test_a_large_circuit_is_repeated_to_save_a_job():
    (job,) = schedule(dict(enumerate([67] * 199 + [6667])), IBM)
    assert job.shots * len(job.parts) <= 1.01 * 20_000


def test_a_job_is_split_only_at_the_limit():
    assert len(schedule(dict.fromkeys(range(4000), 2500), IBM)) == 1
    assert len(schedule(dict.fromkeys(range(4001), 2500), IBM)) == 2


def test_short_circuits_of_several_plans_join_the_sets_of_the_others():
    shots = [64] * 199 + [41] + [90] * 199 + [77]
    jobs = schedule(dict(enumerate(shots)), Limits(job_circuits=100, jobs_are_dear=True))
    assert len(jobs) == len(shots) / 100
    assert sum(job.shots * len(job.parts) for job in jobs) <= 1.01 * sum(shots)
