"""Each input that is too large is refused in a few lines. The benchmark times the same cases."""

import pytest

from benchmarks.refusals import CASES


@pytest.mark.parametrize("name", CASES)
def test_a_size_past_a_limit_is_refused(name):
    call = CASES[name]()
    with pytest.raises(ValueError, match=r"and the limit is|needs 1,?000 spare wires") as caught:
        call()
    assert len(str(caught.value)) < 300
