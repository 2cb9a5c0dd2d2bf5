"""Loads the rules and functions that --rule and --observe name, built in or from a user's file."""

import ast
import inspect
import math
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

from bml._util.errors import InputValueError
from bml._util.user_code import blaming
from bml.cli.options import option, parse_fractions, split_names
from bml.model.parameters import require_few_points

if TYPE_CHECKING:
    from bml.model.rule import Rule
    from bml.model.traced_rule import TracedRule

NO_RULE = "none"
_MEASUREMENTS = "band_count", "band_widths", "blocked_cars", "diagonal_profiles", "structure_factor"


@dataclass(frozen=True)
class RuleOptions:
    names: Annotated[
        list[str] | None,
        option("--rule", "NAME|FILE.py:CLASS", "A published rule, as in overpasses, or your own."),
    ] = None
    settings: Annotated[
        list[str] | None,
        option("--set", "FIELD=X", "The value of a field of that rule, or a list. Repeatable."),
    ] = None

    @property
    def fields(self) -> dict[str, list[Any]]:
        """The values that `--set` gives, as a list for each field of the rule."""
        fields: dict[str, list[Any]] = {}
        for setting in self.settings or []:
            name, _, text = setting.partition("=")
            if not (values := _parse_values(text)):
                raise InputValueError(
                    f"--set takes a field and its value, as in share=0.5, not '{setting}'"
                )
            fields.setdefault(name.strip().replace("-", "_"), []).extend(values)
        return fields

    @property
    def flags(self) -> list[str]:
        return [
            *(f"--rule {x}" for x in self.names or ()),
            *(f"--set {x}" for x in self.settings or ()),
        ]

    @property
    def selection(self) -> dict[str, list[Any]]:
        """The rule names and field values that select a sweep's points. No code is loaded."""
        names = [None if x == NO_RULE else x.rpartition(":")[2] for x in split_names(self.names)]
        return self.fields | ({"rule": names} if names else {})

    def rules(self, earlier: "TracedRule | None" = None) -> "list[Rule | None]":
        """Return an instance of each named rule for every combination of its `--set` values.

        A rule of the same name as `earlier` takes the fields that are not set from that.
        """
        fields, kinds = self.fields, [_rule_named(name) for name in split_names(self.names)]
        unused, rules = set(fields), []
        for kind in kinds:
            if not isinstance(kind, type):
                rules.append(kind)
                continue
            known = inspect.signature(kind).parameters
            defaults = earlier.fields if earlier and earlier.name == kind.__name__ else {}
            lists = {name: [value] for name, value in defaults.items()} | fields
            lists = {name: values for name, values in lists.items() if name in known}
            if lacking := [k for k, x in known.items() if k not in lists and x.default is x.empty]:
                raise InputValueError(f"{kind.__name__} needs a value, as in --set {lacking[0]}=X")
            unused -= lists.keys()
            require_few_points(math.prod(map(len, lists.values())))
            if inspect.isabstract(kind):
                raise InputValueError(
                    f"{_definition(kind)}{kind.__name__} needs a method step(self, grid, t)"
                )
            with blaming(kind.__name__):
                for row in product(*lists.values()):
                    rules.append(kind(**dict(zip(lists, row, strict=True))))
        if unused:
            raise InputValueError(f"--set {min(unused)} needs a --rule that has such a field")
        return rules

    def one_rule(self, earlier: "TracedRule | None" = None) -> "Rule | None":
        if (rules := self.rules(earlier))[1:]:
            raise InputValueError("one run takes one rule; `bml sweep` takes several")
        return rules[0] if rules else None


def _definition(kind: type) -> str:
    """Return the file and the line at which a class is defined, as they begin a message."""
    with suppress(OSError, TypeError):
        return f"{inspect.getfile(kind)}, line {inspect.getsourcelines(kind)[1]}: "
    return ""


def functions_named(options: list[str] | None) -> dict[str, Any]:
    """Return the functions that `--observe` names, as in band_count or bands=mine.py:count."""
    functions = {}
    for item in split_names(options):
        name, _, target = item.rpartition("=")
        if ":" not in target and target not in _MEASUREMENTS:
            raise InputValueError(
                f"--observe takes FILE.py:FUNCTION or one of {', '.join(_MEASUREMENTS)}, "
                f"not '{item}'"
            )
        if (name := name or target.rpartition(":")[2]) in functions:
            raise InputValueError(f"two functions are called {name}; write NAME={target} for one")
        functions[name] = _load(target if ":" in target else f"bml:{target}")
    return functions


def _rule_named(name: str) -> Any:
    from bml import rules
    from bml.model.traced_rule import plain_name

    published = {plain_name(each): getattr(rules, each) for each in rules.__all__}
    if ":" in name:
        return _load(name)
    if name != NO_RULE and plain_name(name) not in published:
        raise InputValueError(
            f"there is no rule '{name}'; give FILE.py:CLASS, or one of {', '.join(rules.__all__)}"
        )
    return published.get(plain_name(name))


def _load(target: str) -> Any:
    source, _, name = target.rpartition(":")
    if source.endswith(".py") and not Path(source).expanduser().is_file():
        raise InputValueError(f"there is no file {source}")
    with blaming(f"loading {source}"):
        is_file = source.endswith(".py")
        path = Path(source).expanduser()
        module = _run_file(path.resolve()) if is_file else import_module(source)
    if getattr(module, name, None) is None:
        raise InputValueError(f"{source} defines no '{name}'")
    return getattr(module, name)


def _run_file(path: Path) -> ModuleType:
    # Python's cache of bytecode would miss an edit of the same length within the same second.
    return _run_source(path, path.read_bytes())


@cache
def _run_source(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"bml_user_{path.stem}")
    sys.modules[module.__name__] = module
    module.__file__ = str(path)
    sys.path.append(str(path.parent))  # The file may import its neighbours.
    exec(compile(source, path, "exec"), vars(module))
    return module


def _parse_values(text: str) -> list[Any]:
    """Parse a comma-separated list of Python literals, first:last:step ranges and plain words."""
    try:
        value = ast.literal_eval(f"[{text}]")
    except (SyntaxError, ValueError):
        value = None
    if isinstance(value, list) and (value or not text.strip()):
        return value
    values: list[Any] = []
    for item in text.split(","):
        if item.count(":") == 2:
            kind = float if "." in item or "e" in item.lower() else int
            values += map(kind, parse_fractions("--set", item))
        else:
            values += _parse_values(item) if item != text else [item]
    return values
