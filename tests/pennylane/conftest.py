"""Fixtures for the tests of QNodes."""

from functools import partial

import pytest

from tests import qnodes


@pytest.fixture(params=["auto", "circuits"])
def make(request):
    """`qnodes.make`, once for the fast path and once for circuits."""
    return partial(qnodes.make, sampler=request.param)
