import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from functools import partial

import pytest

from pl_espovm._core import runner
from pl_espovm._core.runner import Runner

TASKS = [partial(pow, k, 2) for k in range(100)]
SQUARES = [k**2 for k in range(100)]


class Scripted(Executor):
    """Runs its first few jobs at once. The rest fail with ``error``, or else never start."""

    def __init__(self, working, error=None):
        self.working, self.error, self.futures = working, error, []

    def submit(self, function, *args):
        self.futures.append(future := Future())
        if len(self.futures) <= self.working:
            future.set_result(function(*args))
        elif self.error:
            future.set_exception(self.error)
        return future


@pytest.mark.parametrize("threads", [1, 3])
def test_results_keep_their_order_at_any_thread_count(threads, monkeypatch):
    monkeypatch.setattr(runner, "thread_count", lambda: threads)
    assert list(Runner().run(TASKS, "")) == SQUARES
    used = set(Runner().run([threading.get_ident] * 5, ""))
    assert (threading.get_ident() in used) == (threads == 1)


@pytest.mark.parametrize("count", [0, 1, 33, 100])
def test_an_executor_gives_the_same_results(count):
    with ThreadPoolExecutor(2) as executor:
        assert list(Runner(executor).run(TASKS[:count], "")) == SQUARES[:count]


def test_an_executor_gets_few_jobs():
    executor = Scripted(working=100)
    assert list(Runner(executor).run(TASKS, "")) == SQUARES
    assert len(executor.futures) <= 32


def test_the_rest_runs_here_when_the_executor_breaks():
    with pytest.warns(RuntimeWarning, match="the executor broke"):
        assert list(Runner(Scripted(3, BrokenExecutor())).run(TASKS, "")) == SQUARES


def test_a_tasks_own_error_is_raised():
    with pytest.raises(KeyError, match="lost"):
        list(Runner(Scripted(3, KeyError("lost"))).run(TASKS, ""))


def test_stopping_early_cancels_what_waits():
    executor = Scripted(working=1)
    results = Runner(executor).run(TASKS, "")
    assert next(results) == 0
    results.close()
    assert {future.cancelled() for future in executor.futures[1:]} == {True}


@pytest.mark.parametrize("progress", [True, False, None])
def test_a_short_run_shows_a_bar_only_when_asked(progress, capsys):
    assert list(Runner(progress=progress).run(TASKS, "squaring")) == SQUARES
    assert ("squaring" in capsys.readouterr().err) == bool(progress)


def test_bad_options():
    with pytest.raises(TypeError, match=r"pass client\.get_executor"):
        Runner(executor=4)
    with pytest.raises(ValueError, match="Use True, False or None"):
        Runner(progress=1)
