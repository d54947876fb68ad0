"""Opening whatever was saved."""

from collections.abc import Callable
from typing import Any

from pl_espovm._core.errors import brief
from pl_espovm._io import storage
from pl_espovm._results.shadow import Shadow
from pl_espovm._workflows.calibration import Calibration
from pl_espovm._workflows.experiment import Experiment
from pl_espovm._workflows.probing import CalibrationExperiment

_KINDS: dict[str, Callable[[storage.Document], Any]] = {
    "shadow": Shadow._from_document,
    "experiment": Experiment._from_document,
    "calibration": Calibration._from_document,
    "calibration experiment": CalibrationExperiment._from_document,
}


def load(path: storage.PathLike) -> Any:
    """Return the :class:`Shadow`, :class:`Experiment` or :class:`Calibration` that a file holds.

    No code in a file is ever run. One that is damaged, foreign or newer raises ``ValueError``.

    >>> ghz_shadow.save("ghz.espovm", metadata={"device": "lightning"})
    >>> espovm.load("ghz.espovm").metadata
    {'device': 'lightning'}
    """

    def build(document: storage.Document) -> Any:
        return _KINDS[document.kind](document) if document.kind in _KINDS else document.kind

    loaded = storage.read(path, build)
    if isinstance(loaded, str):
        raise ValueError(
            f"{brief(str(path))} holds a {brief(loaded)}, not a shadow, an experiment or "
            "a calibration. To resume a checkpoint, pass its folder as checkpoint= to with_shadows."
        )
    return loaded
