"""Where, when and how snapshots were taken. Nothing is worked out until it is asked for."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pl_espovm._core.saved import require

_TYPES = {
    "release": str,
    "date": str,
    "device": str,
    "chip": str,
    "wires": list,
    "qubits": list,
    "job_ids": list,
    "options": dict,
    "preparation": str,
}


class Stamp(NamedTuple):
    """The release that sent a job, and the day in UTC. An old checkpoint has neither."""

    release: str | None = None
    date: str | None = None

    @classmethod
    def now(cls) -> "Stamp":
        # The package imports this module, so its version is not there to be imported yet.
        return cls(sys.modules["pl_espovm"].__version__, time.strftime("%Y-%m-%d", time.gmtime()))


@dataclass(frozen=True, eq=False)
class Provenance:
    """What is known of the part of a run that has one :class:`Stamp`."""

    facts: Mapping[str, Any] = field(default_factory=dict)
    write_preparation: Callable[[], str | None] | None = None

    @property
    def machine(self) -> str | None:
        """The chip's name, or else the device's."""
        return self.facts.get("chip") or self.facts.get("device")

    @classmethod
    def read(cls, facts: Any) -> "Provenance":
        """Undo :func:`listed_facts` for one entry."""
        fits = all(isinstance(facts[key], kind | None) for key, kind in _TYPES.items())
        fits &= all(isinstance(name, str) for name in facts["job_ids"])
        require(fits, "its provenance is malformed")
        return cls(facts)


UNKNOWN = (Provenance(),)


def joined(runs: Iterable[Iterable[Provenance]]) -> tuple[Provenance, ...]:
    """Return all parts in order, each once."""
    return tuple(dict.fromkeys(part for run in runs for part in run))


def listed_facts(parts: Iterable[Provenance]) -> list[dict[str, Any]]:
    """Return new dicts as JSON holds them. Parts that differ only in their jobs get one."""
    jobs: dict[str, dict[str, None]] = {}
    texts: dict[Any, str | None] = {None: None}
    for part in parts:
        if (write := part.write_preparation) and write not in texts:
            texts[write] = write()
        facts = {**dict.fromkeys(_TYPES), "preparation": texts[write], **part.facts, "job_ids": []}
        own = jobs.setdefault(json.dumps(facts, default=_plain), {})
        own |= dict.fromkeys(part.facts.get("job_ids", ()))
    return [json.loads(text) | {"job_ids": list(ids)} for text, ids in jobs.items()]


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else str(value)
