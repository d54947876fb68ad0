import re

import numpy as np
import pytest

from pl_espovm._core import errors


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(errors.UnderSampledWarning, match="too few") as caught:
        errors.warn("too few")
    assert caught[0].filename == __file__


def test_good_values_come_back_as_python_numbers():
    assert repr(errors.checked_integer("k", np.int32(0), least=0)) == "0"
    assert repr(errors.checked_confidence(np.float32(0.5))) == "0.5"


@pytest.mark.parametrize("value", [0, -1, 2.0, True, "3", None])
def test_bad_integers(value):
    with pytest.raises(ValueError, match=re.escape(f"k is {value!r}, but it must be an integer")):
        errors.checked_integer("k", value)


@pytest.mark.parametrize("value", [0, 1, 95, np.nan, True, "0.9"])
def test_bad_confidences(value):
    with pytest.raises(ValueError, match="must lie between 0 and 1"):
        errors.checked_confidence(value)


@pytest.mark.parametrize("value", ["c", None, ["a"], np.zeros(2)])
def test_bad_choices(value):
    with pytest.raises(ValueError, match="Use one of 'a', 'b'"):
        errors.check_choice("layout", value, {"a": 1, "b": 2})


def test_the_limit_itself_is_allowed():
    errors.check_wire_count("the target", errors.MAX_WIRES)
    with pytest.raises(ValueError, match="the target has 1,001 qubits, and the limit is 1,000"):
        errors.check_wire_count("the target", errors.MAX_WIRES + 1)
