"""Picks the lattice from a file that holds several things by name."""

from collections.abc import Sequence

from bml._util import checks
from bml._util.errors import InputError, InputValueError


def lattice_among(names: Sequence[str], one: str = "matrix", several: str = "matrices") -> str:
    """The only one of `names`, or the one named "lattice"."""
    if "lattice" in names:
        return "lattice"
    if len(names) != 1:
        found = f"the {several} {', '.join(names)}" if names else f"no {one}"
        raise InputValueError(f"it holds {found}; name the one to read 'lattice', or save it alone")
    return names[0]


def time_in(value: object) -> int:
    """From an entry named "time", which may also be the time of day, or a duration."""
    try:
        return checks.whole_number("time", value)
    except InputError:
        return 0
