"""The user's measuring functions (`observe`), and the times at which a sweep calls them."""

import pickle
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from bml._util import checks
from bml._util.errors import InputTypeError, InputValueError
from bml._util.pickling import portable_bytes
from bml.model import Model
from bml.model.parameters import COLUMN_NAMES
from bml.sweeps.probes import COMMON_MODEL, Answers, Observer, agree, answers_of

RENAMED = "observed_"
"""The prefix that a stored name gets if a sweep has since taken that name for itself."""


class Functions(dict[str, Observer]):
    """The user's functions by name, in a dict that can be pickled even if a notebook made them."""

    @cached_property
    def answers(self) -> dict[object, dict[str, Answers]]:
        """The functions' answers in this process, as `Observers.answers_for` has found them."""
        return {}

    @cached_property
    def _pickled(self) -> bytes:
        return portable_bytes(dict(self), *self.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._pickled,)


@lru_cache(maxsize=16)
def _unpickled(data: bytes) -> Functions:
    return Functions(pickle.loads(data))


@dataclass(frozen=True, order=True)
class Observers:
    """The user's measuring functions and their times. `functions` is None if read from a folder."""

    names: tuple[str, ...] = ()
    cycles: tuple[float, ...] = ()
    answers: Mapping[str, Answers | str] = field(default_factory=dict, compare=False, repr=False)
    """What each function returns for the common probes. Format 6 has a hash of its code instead."""
    functions: Functions | None = field(default=None, compare=False, repr=False)
    room: Mapping[int, int] = field(default_factory=dict, compare=False, repr=False)
    """The most bytes of observed values per run, keyed by the number of cells in the lattice."""

    @classmethod
    def checked(cls, observe: object, observe_at: Any, length: object) -> "Observers":
        """Check `sweep`'s arguments for runs of `length` cycles, and build the observers."""
        if observe is not None and not isinstance(observe, Mapping):
            raise InputTypeError(f'observe must be a dict, as in {{"bands": f}}, not {observe!r}')
        if not observe:
            if observe_at is not None:
                raise InputValueError("observe_at (--observe-at) needs observe (--observe)")
            return cls()
        for name, function in observe.items():
            _check_name(name, observe)
            if not callable(function):
                raise InputTypeError(f"observe needs a function for '{name}', not {function!r}")
        length = checks.cycles("cycles", length)
        given = checks.plain(length if observe_at is None else observe_at)
        times = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        cycles = sorted({checks.cycles("observe_at", time) for time in times})
        if not cycles or cycles[-1] > length:
            found = f"{cycles[-1]:g}" if cycles else "none"
            raise InputValueError(
                f"observe_at must list times from 0 to the runs' {length:g} cycles, not {found}"
            )
        return cls(tuple(sorted(observe)), tuple(cycles), functions=Functions(observe))

    @classmethod
    def from_stored(cls, parameters: Mapping[str, Any]) -> "Observers":
        stored = dict(parameters.get("observe", {}))
        answers = {RENAMED + k if COLUMN_NAMES.fullmatch(k) else k: x for k, x in stored.items()}
        cycles = tuple(map(float, parameters.get("observe_at", ())))
        return cls(tuple(sorted(answers)), cycles, answers)

    def __hash__(self) -> int:
        return hash((self.names, len(self.cycles)))  # Each report of progress hashes its point.

    def __bool__(self) -> bool:
        return bool(self.names)

    def __str__(self) -> str:
        return f"{list(self.names)} at the cycles {list(self.cycles)}"

    def stored(self, with_answers: bool = True) -> dict[str, Any]:
        """Return the entries that describe these observers in a folder."""
        answers = {name: self.answers.get(name) if with_answers else None for name in self.names}
        return {"observe": answers, "observe_at": list(self.cycles)} if self else {}

    def value_names(self, names: Iterable[str] | None) -> list[str]:
        """Return those `names` that are a function's, or of the form FUNCTION.KEY, in order."""
        return sorted(name for name in names or () if function_of(name) in self.names)

    def without(self, dropped: Collection[str]) -> "Observers":
        names = tuple(name for name in self.names if name not in dropped)
        answers = {name: x for name, x in self.answers.items() if name in names}
        return replace(self, names=names, answers=answers) if names else Observers()

    def times(self, model: Model) -> list[int]:
        """Return the times at which the functions are called, in steps."""
        return sorted({model.steps_in(cycles) for cycles in self.cycles})

    def answers_for(self, model: Model) -> dict[str, Answers]:
        """Return each function's answers for probes of `model`, which are asked for only once."""
        if not self.functions:
            return {}
        time = model.steps_in(self.cycles[-1])
        key = model.shape, model.rule, model.is_open, time
        if key not in self.functions.answers:
            found = {name: answers_of(f, model, time) for name, f in self.functions.items()}
            self.functions.answers[key] = found
        return self.functions.answers[key]

    def differing_from(self, other: "Observers") -> str | None:
        """Return the name of a function whose answers differ from those in `other`, or None."""
        for name in sorted(self.answers.keys() & other.answers.keys()):
            own, others = self.answers[name], other.answers[name]
            if isinstance(own, str) or isinstance(others, str):
                is_same = own == others or type(own) is not type(others)
            else:
                pairs = zip(own, others, strict=True)
                is_same = all(agree(a, b) for a, b in pairs if None not in (a, b))
            if not is_same:
                return name
        return None

    def continuing(self, stored: "Observers", folder: object) -> "Observers":
        """Return these observers with their answers, and with the times of `stored` added.

        Raise an error if a function that `folder` was made with is missing.
        """
        if lacking := sorted({*stored.names} - {*self.names}):
            raise InputValueError(
                f"{folder} holds values of '{lacking[0]}', and all of its runs need them; give "
                "that function again with observe= (--observe), or delete them with drop= (--drop)"
            )
        functions = self.functions or Functions()
        answers = {k: answers_of(f, COMMON_MODEL, COMMON_MODEL.cycle) for k, f in functions.items()}
        return replace(self, cycles=tuple(sorted({*self.cycles, *stored.cycles})), answers=answers)


NO_OBSERVERS = Observers()


def dropped_names(drop: object) -> list[str]:
    """Check the argument `drop` of `sweep`, and return it as a list."""
    return list(map(_word, drop if isinstance(drop, list | tuple | set) else [drop]))


def name_of_value(function: str, key: object) -> str:
    """Return the name under which one entry of a function's dict is stored."""
    if re.search(r"_(sem|axis\d+)$", word := _word(key)):
        raise InputValueError(f"a sweep needs the ending of '{key}' for itself; take another key")
    return f"{function}.{word}"


def function_of(name: str) -> str:
    """Return the name of the function that gave the value stored as `name`."""
    return name.partition(".")[0]


def _word(name: object) -> str:
    if not isinstance(name, str) or not (name.isidentifier() and name.isascii()) or name[0] == "_":
        raise InputValueError(f"{name!r} cannot name an observed value; take a word, as in 'bands'")
    return name


def _check_name(name: object, names: Iterable[object]) -> None:
    name = _word(name)
    if COLUMN_NAMES.fullmatch(name) or name.rpartition("_axis")[0] in names:
        raise InputValueError(f"a sweep has a '{name}' of its own; observe under another name")
