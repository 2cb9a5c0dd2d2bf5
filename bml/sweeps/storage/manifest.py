"""sweep.json: the format version, what was asked for, and where the results came from."""

import json
import platform
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

from bml._util import checks
from bml._util.errors import InputValueError
from bml.model.model import size_argument
from bml.model.parameters import AXES, PARAMETERS, among
from bml.sweeps.parameters import Request, Settings

FORMAT = "bml-sweep"
VERSION = 5
"""Version 2 added log sampling; 3 rectangles, noise, periods and steady states; 4 signed delays;
5 open edges, avalanches, and several shares of H cars.

A parameter that version 1 lacks is written only where it is not the default.
"""

_KNOWN_KEYS = {"size", "instances", *PARAMETERS}

Session = dict[str, Any]


@dataclass(frozen=True)
class Manifest:
    request: Request
    provenance: list[Session]
    """One entry for each call that added work."""
    version: int = 3

    def to_json(self) -> str:
        share = self.request.settings.h_share
        document = {
            "format": FORMAT,
            "version": self.version,
            "parameters": self.request.settings.stated(),
            "points": [
                {"size": size_argument(point.model), **point.coordinates(share), "instances": count}
                for point, count in self.request.instances.items()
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
        settings = Settings(**document["parameters"])
        instances = {
            settings.point(entry["size"], **among(AXES, entry)): checks.whole_number(
                "instances", entry["instances"]
            )
            for entry in document["points"]
        }
        sessions = [s | {"seconds": float(s["seconds"])} for s in document["provenance"]]
        return cls(Request(settings, instances), sessions, document["version"])


def version_for(request: Request) -> int:
    """The oldest that can hold it, so that a folder stays open to as many releases as it can."""
    settings, points = request.settings, request.instances
    if settings.stalls or any(
        p.model.is_open or p.recipe.h_share != settings.h_share for p in points
    ):
        return 5
    return 4 if any(point.model.turn for point in points) else 3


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
