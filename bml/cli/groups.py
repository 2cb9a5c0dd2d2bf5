"""Options that commands take as a group: those of a dataclass, or rows of the table."""

from collections.abc import Callable, Iterable
from functools import wraps
from inspect import Parameter as Argument
from inspect import Signature, signature
from typing import Annotated, Any, TypeVar

import typer

from bml.cli.options import integer_option, option, parse_every, parse_fractions
from bml.model.parameters import PARAMETERS, REQUIRED, Parameter

T = TypeVar("T")


def grouping(
    name: str, build: Callable[..., Any]
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Replace the argument `name` of a function by the arguments of `build`, which makes it."""
    group = signature(build, eval_str=True).parameters

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function, updated=())
        def with_group(**options: Any) -> T:
            options[name] = build(**{each: options.pop(each) for each in group})
            return function(**options)

        own = signature(function, eval_str=True).parameters.values()
        flat = (each for one in own for each in (group.values() if one.name == name else [one]))
        arguments = [each.replace(kind=Argument.KEYWORD_ONLY) for each in flat]
        with_group.__signature__ = Signature(arguments)  # type: ignore[attr-defined]
        return with_group

    return decorate


def flags_for(names: Iterable[str], as_lists: bool = False) -> Callable[..., dict[str, Any]]:
    """A group of parameters. Its value holds those that were given, with lists for any axes."""

    def given(**options: Any) -> dict[str, Any]:
        rows = (PARAMETERS[name] for name, x in options.items() if x is not None and x is not False)
        return {row.name: _parsed(row, options[row.name]) for row in rows}

    rows = [PARAMETERS[name] for name in names]
    arguments = [_argument(row, as_lists and bool(row.axis)) for row in rows]
    given.__signature__ = Signature(arguments)  # type: ignore[attr-defined]
    return given


def with_empty_start(parameters: dict[str, Any], no_density: object) -> dict[str, Any]:
    """With open edges the lattice usually starts empty, so the density may be left out."""
    return {"density": no_density} | parameters if "inflow" in parameters else parameters


def _argument(row: Parameter, is_list: bool) -> Argument:
    text = row.meaning + " Takes a list: 0.1,0.2 or first:last:step." * is_list
    text += "" if row.default in (None, REQUIRED) else f"  [default: {row.default:g}]"
    kind: Any = list[str] if is_list else str if row.name == "every" else float
    info = option(row.flag, "LIST" if is_list else row.metavar, text)
    if row.default is False:
        kind, info = bool, typer.Option(row.flag, help=row.meaning)
    elif row.name != "every" and isinstance(row.default, int):
        kind, info = int, integer_option(row.flag, row.metavar, text)
    return Argument(
        row.name,
        Argument.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, info],
    )


def _parsed(row: Parameter, value: Any) -> Any:
    if isinstance(value, list):
        return parse_fractions(row.flag, *value)
    return row.check(row.flag, parse_every(value) if row.name == "every" else value)
