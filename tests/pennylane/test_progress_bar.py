"""When a progress bar shows."""

import io
import sys
import threading

import pl_espovm as espovm
from pl_espovm._core import progress
from tests.qnodes import ghz, make


def test_a_bar_appears_while_a_slow_step_runs(monkeypatch):
    shown = threading.Event()

    class Screen(io.StringIO):
        def write(self, text):
            if "batches" in text:
                shown.set()
            return super().write(text)

    def steps():
        yield 1
        assert shown.wait(timeout=60)  # The timeout only keeps a failure from hanging.
        yield 2

    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0.01)
    assert list(progress.watched(steps(), 2, "batches", None)) == [1, 2]


def test_a_bar_shows_when_asked_for(capsys):
    make(lambda: ghz(3), espovm.shadow, wires=3, progress=False)()
    assert not capsys.readouterr().err
    make(lambda: ghz(3), espovm.shadow, wires=3, progress=True)()
    assert "sampling" in capsys.readouterr().err
