"""Picks the lattice and the time from a file that holds several named variables."""

import re
from collections.abc import Sequence

from bml._util import checks
from bml._util.errors import InputError, InputValueError
from bml.model.standing import Standing

_DATE = re.compile(r"\d+[-/:]\d+[-/:]\d")


def lattice_among(names: Sequence[str], one: str = "matrix", several: str = "matrices") -> str:
    """Return "lattice" if it is among `names`, or else the only name, or else raise an error."""
    if "lattice" in names:
        return "lattice"
    if len(names) != 1:
        found = f"the {several} {', '.join(names)}" if names else f"no {one}"
        raise InputValueError(f"it holds {found}; name the one to read 'lattice', or save it alone")
    return names[0]


def standing_at_time(time: object) -> Standing:
    """Return the standing that a file's entry "time" gives. A date says nothing about the steps."""
    time = checks.plain(time)
    if isinstance(time, str) and _DATE.match(time):
        return Standing()
    try:
        is_digits = isinstance(time, str) and time.strip().isdecimal() and len(time) < 100
        return Standing(checks.whole_number("time", int(str(time)) if is_digits else time))
    except InputError as error:
        raise InputValueError(f"its {error}; give the time in steps, or another name") from error
