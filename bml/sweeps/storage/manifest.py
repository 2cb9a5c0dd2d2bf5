"""Reads and writes sweep.json, which holds the format version, the request and the provenance."""

import json
import platform
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

from bml._util import checks
from bml._util.errors import InputValueError
from bml.model.model import size_argument
from bml.model.parameters import AXES, PARAMETERS, among
from bml.model.traced_rule import TracedRule
from bml.sweeps.observers import Observers
from bml.sweeps.parameters import Point, Request, Settings

FORMAT = "bml-sweep"
VERSION = 7
"""The newest format of a sweep folder.

Version 2 added log sampling; 3 rectangles, noise, periods and late values; 4 signed delays; 5
open edges, avalanches, and several shares of H cars; 6 rules, sparse noise, relaxing and observing;
7 the names `late_`, the variable `decided`, probes of the user's code, a rule's free flow, and
observed dicts.
A parameter that version 1 lacks is written only where it is not the default.
"""

_KNOWN_KEYS = {"size", "instances", "rule", "start", "probe", "observe", "observe_at", *PARAMETERS}

Session = dict[str, Any]


@dataclass(frozen=True)
class Manifest:
    request: Request
    provenance: list[Session]
    """The time, devices and versions of each call that added runs to the sweep."""
    version: int = VERSION

    def to_json(self) -> str:
        share = self.request.settings.h_share
        document = {
            "format": FORMAT,
            "version": self.version,
            "parameters": self.request.settings.stated(),
            "points": [
                _entry(p, share) | {"instances": n} for p, n in self.request.instances.items()
            ],
            "provenance": self.provenance,
        }
        return json.dumps(document, indent=2) + "\n"

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        try:
            document = json.loads(path.read_bytes())
            if document["format"] != FORMAT:
                raise InputValueError(f"its format is {document['format']!r}")
            found = checks.whole_number("version", document["version"], minimum=1)
            newer = f"sweep format {found}, which is newer than this release's format {VERSION}"
            if found <= VERSION:
                unknown = set(document["parameters"]).union(*document["points"]) - _KNOWN_KEYS
                if not unknown:
                    return cls._from_document(document)
                newer = f"the parameter '{min(unknown)}', which this release does not know"
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputValueError(
                f"{path} is damaged, or was not written by bml: {cause}"
            ) from error
        raise InputValueError(f"{path.parent} has {newer}; upgrade bml-traffic")

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> "Manifest":
        parameters = document["parameters"]
        observers = Observers.from_stored(parameters)
        settings = Settings(**among(PARAMETERS, parameters), observers=observers)
        instances = {
            _point(entry, settings): checks.whole_number("instances", entry["instances"])
            for entry in document["points"]
        }
        sessions = [s | {"seconds": float(s["seconds"])} for s in document["provenance"]]
        return cls(Request(settings, instances), sessions, document["version"])


def _entry(point: Point, usual_share: float) -> dict[str, Any]:
    entry = {"size": size_argument(point.model), **point.coordinates(usual_share)}
    rule = point.model.rule
    hashes = {"start": point.start_digest, "probe": point.start_probe}
    return entry | ({"rule": rule.stored(), **hashes} if rule else {})


def _point(entry: dict[str, Any], settings: Settings) -> Point:
    rule = TracedRule.from_stored(entry["rule"]) if "rule" in entry else None
    point = settings.point(entry["size"], rule=rule, **among(AXES, entry))
    return replace(point, start_digest=entry.get("start", ""), start_probe=entry.get("probe", ""))


def new_session() -> Session:
    return {
        "id": uuid4().hex,  # The jobs of an array may agree in all else, and a merge keeps each.
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": 0.0,
        "instances": 0,
        "backends": [],
        "platform": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()}
        | {package: version(package) for package in ("bml-traffic", "numpy", "numba")},
    }
