import itertools

import numba
import pytest
import tqdm.std

from pl_espovm._core import progress


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(progress._notice, "shown", False)


def compiling(module):
    """Yield the results of two new kernels."""
    for value in (1, 2):

        def double(x):
            return 2 * x

        double.__module__ = module
        yield numba.njit(double)(value)


def test_compiling_is_announced_once(capsys):
    assert list(compiling("pl_espovm._kernels.bits")) == [2, 4]
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert "compiling" in err


@pytest.mark.parametrize(("module", "show"), [("pl_espovm._kernels.bits", False), ("numpy", None)])
def test_no_line_without_progress_or_for_the_kernels_of_others(module, show, capsys):
    assert list(progress.watched(compiling(module), 2, "scoring", show)) == [2, 4]
    assert "compiling" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("seconds_each", "show", "shown"),
    [(60, None, True), (0, None, False), (0, True, True), (60, False, False)],
)
def test_a_bar_shows_on_slow_work_or_when_asked_for(seconds_each, show, shown, capsys, monkeypatch):
    clock = itertools.count(0, seconds_each)
    monkeypatch.setattr(tqdm.std, "time", lambda: next(clock))
    assert list(progress.watched(range(3), 3, "waiting", show)) == [0, 1, 2]
    assert ("waiting" in capsys.readouterr().err) == shown
