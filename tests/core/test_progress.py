import time

import numba
import pytest
from numba.core import event

from pl_espovm._core import progress


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(progress._compiler, "_announced", False)
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0.5)


def compiling(module, seconds=0.0):
    """Yield the results of two new kernels, each of which takes that much longer to compile."""
    for value in (1, 2):

        def double(x):
            return 2 * x

        double.__module__ = module
        kernel = numba.njit(double)
        with event.trigger_event("numba:compile", {"dispatcher": kernel}):
            time.sleep(seconds)
            result = kernel(value)
        yield result


def test_compiling_shows_one_line_and_no_bar(capsys):
    results = progress.watched(compiling("pl_espovm._kernels.bits", 0.5), 2, "scoring", None)
    assert list(results) == [2, 4]
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert "compiling" in err
    assert "scoring" not in err


@pytest.mark.parametrize(("module", "show"), [("pl_espovm._kernels.bits", False), ("numpy", None)])
def test_no_line_without_progress_or_for_the_kernels_of_others(module, show, capsys):
    assert list(progress.watched(compiling(module), 2, "scoring", show)) == [2, 4]
    assert "compiling" not in capsys.readouterr().err


def test_slow_work_gets_its_bar(capsys):
    list(progress.watched(map(time.sleep, [0.8, 0.8]), 2, "waiting", None))
    assert "waiting" in capsys.readouterr().err
