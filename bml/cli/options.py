"""Options that several subcommands share, and their parsers."""

from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

import typer

from bml._util.checks import LOG, Every
from bml._util.errors import InputValueError

_MAX_RANGE = 10_000


def option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


Threads = Annotated[
    int | None, option("--threads", "N", "Most CPU threads to use.  [default: one per core]")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
BackendName = Annotated[
    str,
    typer.Option(
        "--backend",
        metavar="NAME",
        help="A name from `bml backends`, with a device as in cupy:1, or auto for the fastest.",
    ),
]
Devices = Annotated[
    str,
    typer.Option(
        "--backend",
        metavar="NAMES",
        help="A name from `bml backends`, several that share the work as in cupy:0,numba-cpu, "
        "or auto, which gives a long sweep to every device.",
    ),
]
EveryOption = Annotated[
    str,
    option(
        "--every", "N|log", "Steps between samples. With log the gap grows, which is much faster."
    ),
]


def parse_every(text: str) -> Every:
    try:
        return LOG if text == LOG else int(text)
    except ValueError:
        raise InputValueError(f"--every takes a number of steps or '{LOG}', not '{text}'") from None


def split_names(options: list[str] | None) -> list[str]:
    """Names may be separated by commas, or given by repeating the option."""
    return [name.strip() for given in options or [] for name in given.split(",")]


def parse_sizes(text: str) -> list[int]:
    sizes = _parse_numbers(text, "--size")
    for size in sizes:
        if size != size.to_integral_value():
            raise InputValueError(f"--size takes whole numbers, not {size}")
    return [int(size) for size in sizes]


def parse_densities(text: str) -> list[float]:
    return [float(density) for density in _parse_numbers(text, "--density")]


def _parse_numbers(text: str, option: str) -> list[Decimal]:
    """Read comma-separated numbers and first:last:step ranges, in decimal to avoid rounding."""
    numbers = []
    for item in text.split(","):
        try:
            parts = [Decimal(part) for part in item.split(":")]
        except InvalidOperation:
            parts = []
        if len(parts) not in (1, 3) or not all(p.is_finite() and p.adjusted() < 19 for p in parts):
            raise InputValueError(
                f"{option} takes numbers and first:last:step ranges separated by commas, "
                f"not '{item}'"
            )
        first, last, step = parts if len(parts) == 3 else (parts[0], parts[0], Decimal(1))
        if step <= 0 or last < first:
            raise InputValueError(f"{option} {item} must run upwards in positive steps")
        if last - first > step * _MAX_RANGE:
            raise InputValueError(f"{option} {item} has more than {_MAX_RANGE} values")
        numbers += [first + k * step for k in range(int((last - first) // step) + 1)]
    return numbers
