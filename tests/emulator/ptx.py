"""Parses PTX into kernels. Anything that it does not know is refused, never skipped."""

import re
from dataclasses import dataclass, field

from tests.emulator.errors import UnsupportedError

_ENTRY = re.compile(r"\.entry\s+(\S+?)\(([^)]*)\)([^{]*)\{(.*?)^\}", re.DOTALL | re.MULTILINE)
_SHARED = re.compile(r"\.shared\s+\.align\s+\d+\s+\.b8\s+(\S+?)\[(\d*)\]")
_REGISTERS = re.compile(r"\.reg\s+\.(\w+)\s+(%\w+)<\d+>")
# The newer LLVM takes the high half of a register in a scope of its own. We give that a name.
_HIGH_HALF = re.compile(r"\{ \.reg \.b32 tmp; mov\.b64 \{tmp, (%\w+)\}, (%\w+); \}")
_STATEMENT = re.compile(r"(?:@(!?)(%\w+)\s+)?(\S+)\s*(.*)", re.DOTALL)


@dataclass(frozen=True)
class Statement:
    """`@!%p1 add.s32 %r1, %r2, 3` has the name "add", modifiers ("s32",) and three operands."""

    text: str
    line: int = field(compare=False)
    guard: str | None
    guard_negated: bool
    name: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]


@dataclass
class Kernel:
    name: str
    parameters: dict[str, int]
    """The bytes in each."""
    max_threads: int | None
    shared: dict[str, int | None]
    """The bytes in each variable; None if the launch decides."""
    register_types: dict[str, str] = field(default_factory=dict)
    """By prefix, such as "%rd"."""
    statements: list[Statement] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)


def parse(ptx):
    """Return the kernels of a module by name."""
    ptx = re.sub(r"//.*", "", ptx)
    ptx = _HIGH_HALF.sub(r"mov.hi.b64 \1, \2;", ptx)
    shared = {name: int(size) if size else None for name, size in _SHARED.findall(ptx)}
    kernels = {}
    for entry in _ENTRY.finditer(ptx):
        name, parameters, directives, body = entry.groups()
        bound = re.search(r"\.maxntid\s+(\d+)", directives)
        kernels[name] = Kernel(
            name,
            dict(_parameter(text) for text in parameters.split(",") if text.strip()),
            int(bound[1]) if bound else None,
            {variable: size for variable, size in shared.items() if variable in body},
        )
        _parse_body(kernels[name], body, line=1 + ptx.count("\n", 0, entry.start(4)))
    return kernels


def _parameter(text):
    match = re.fullmatch(r"\s*\.param\s+\.[bsu](\d+)\s+(?:\.ptr.*\s)?(\w+)\s*", text)
    if not match:
        raise UnsupportedError(f"unknown kind of parameter: {text.strip()}")
    return match[2], int(match[1]) // 8


def _parse_body(kernel, body, line):
    for text in re.split(r";|(?<=:)(?=\s)", body):
        line += text.count("\n")
        text = " ".join(text.split())
        if declaration := _REGISTERS.fullmatch(text):
            kernel.register_types[declaration[2]] = declaration[1]
        elif text.endswith(":"):
            kernel.labels[text[:-1]] = len(kernel.statements)
        elif text and not text.startswith((".pragma", ".shared")):
            negated, guard, opcode, rest = _STATEMENT.fullmatch(text).groups()
            name, *modifiers = opcode.split(".")
            # A vector's elements, and the two results of a shuffle, become operands of their own.
            operands = tuple(re.findall(r"[^\s,{}|]+", rest))
            kernel.statements.append(
                Statement(text, line, guard, bool(negated), name, tuple(modifiers), operands)
            )
