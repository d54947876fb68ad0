import pickle

import pytest

import pl_espovm as espovm
from tests.qnodes import ghz, make


@pytest.fixture
def noted(tmp_path):
    """Return a function that gives a new shadow of 20 shots with this metadata."""
    collect = make(lambda: ghz(2), espovm.shadow, wires=2, shots=20)

    def new(**metadata):
        collect().save(tmp_path / "part", metadata=metadata)
        return espovm.load(tmp_path / "part")

    return new


@pytest.mark.slow
def test_a_thousand_shadows_add_up_with_flat_metadata(noted, tmp_path):
    shadows = [noted(run=run, device="a", day=run % 2) for run in range(1000)]
    sum(shadows).save(tmp_path / "all")
    total = espovm.load(tmp_path / "all")
    assert total.metadata == {"run": list(range(1000)), "device": "a", "day": [0, 1]}
    assert (total.num_shots, shadows[0].num_shots) == (20_000, 20)
    mean = (sum(shadows[:500]).density_matrix() + sum(shadows[500:]).density_matrix()) / 2
    assert (total.density_matrix() - mean).abs().max() < 1e-12
    with pytest.raises(ValueError, match="counted twice"):
        total + shadows[500]


def test_a_running_total_on_disk_stays_flat_and_keeps_the_users_lists(noted, tmp_path):
    noted(angles=[0, 1]).save(tmp_path / "total")
    for k in range(1, 4):
        (espovm.load(tmp_path / "total") + noted(angles=[k, 1])).save(tmp_path / "total")
    total = espovm.load(tmp_path / "total")
    assert total.metadata == {"angles": [[k, 1] for k in range(4)]}
    total.save(tmp_path / "total", metadata={"angles": [7, 7]})
    assert (espovm.load(tmp_path / "total") + noted(angles=0)).metadata == {"angles": [[7, 7], 0]}


def test_the_grouping_of_a_sum_changes_nothing(noted):
    a, b, c, d = noted(x=1), noted(x=2, y=0), noted(x=1), noted(x=3)
    totals = [a + b + c + d, (a + b) + (c + d), pickle.loads(pickle.dumps(a + (b + (c + d))))]
    for total in totals:
        assert total.metadata == {"x": [1, 2, 3], "y": 0}
        assert (total.density_matrix() == totals[0].density_matrix()).all()
    with pytest.raises(TypeError):
        1 + a
