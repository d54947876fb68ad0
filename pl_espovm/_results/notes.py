"""What a shadow keeps so that its file stands alone: its questions, and the noise to undo."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pl_espovm._circuits.noise import Controlled, MeasurementNoise, Wires
from pl_espovm._core.errors import warn
from pl_espovm._core.saved import Saved, require, same
from pl_espovm._inputs.asked import Asked
from pl_espovm._inputs.saved_questions import Questions
from pl_espovm._io.documents import decoded, encoded
from pl_espovm._io.saved_noise import restored_noise, saved_noise
from pl_espovm._io.storage import Document

_MOST_QUESTION_BYTES = 1 << 27


@dataclass(frozen=True, eq=False)
class Notes:
    """An experiment has them too, and hands them to its shadow."""

    questions: Questions | None = None
    noise: MeasurementNoise | None = None
    """What ``mitigate=True`` undoes, in place of what any controls show."""

    @classmethod
    def of(
        cls, asked: Asked | None, noises: Iterable[MeasurementNoise | None], wires: Wires
    ) -> "Notes":
        """Keep what is asked, and the noise if there is one that no controls will give."""
        given = [noise for noise in noises if noise is not None]
        first = next(iter(given), None)
        kept = not isinstance(first, Controlled) and all(_alike(first, each) for each in given)
        return cls(None if asked is None else Questions.of(asked, wires), first if kept else None)

    def __add__(self, other: "Notes") -> "Notes":
        """Keep what both have."""
        return Notes(
            self.questions if same(self.questions, other.questions) else None,
            self.noise if _alike(self.noise, other.noise) else None,
        )

    def add_to(self, document: Document) -> Document:
        """Put them into a shadow's or an experiment's document."""
        questions = self.questions
        if (size := _size(questions)) > _MOST_QUESTION_BYTES:
            questions = None
            warn(
                f"what the shadow was tailored to takes {size:,} bytes, and a file holds "
                f"{_MOST_QUESTION_BYTES:,} of that, so it is left out. Save it yourself.",
                UserWarning,
            )
        for key, value in (("tailored_to", questions), ("noise", saved_noise(self.noise))):
            if value is not None:
                document.header[key] = encoded(value, document.arrays)
        return document

    @classmethod
    def read(cls, document: Document, wires: Wires) -> "Notes":
        """Undo :meth:`add_to`."""
        header, arrays = document.header, document.arrays
        questions, noise = (decoded(header.get(key), arrays) for key in ("tailored_to", "noise"))
        if questions is not None:
            require(isinstance(questions, Questions), "what it was tailored to is unknown")
            questions.check(wires)
        return cls(questions, restored_noise(noise))


def _alike(left: MeasurementNoise | None, right: MeasurementNoise | None) -> bool:
    return left is right or same(saved_noise(left), saved_noise(right))


def _size(value: Any) -> int:
    """Return about how many bytes a file needs for a saved value."""
    if isinstance(value, Saved):
        return sum(_size(item) for _, item in value.items())
    if isinstance(value, tuple):
        return sum(map(_size, value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    return len(value) if isinstance(value, str) else 32
