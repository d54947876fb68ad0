"""When a progress bar shows."""

import pl_espovm as espovm
from tests.qnodes import ghz, make


def test_a_bar_shows_when_asked_for(capsys):
    make(lambda: ghz(3), espovm.shadow, wires=3, progress=False)()
    assert not capsys.readouterr().err
    make(lambda: ghz(3), espovm.shadow, wires=3, progress=True)()
    assert "sampling" in capsys.readouterr().err
