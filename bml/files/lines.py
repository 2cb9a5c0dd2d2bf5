"""Turns a text file, however it was saved, into lines of fields."""

import codecs
import re
import unicodedata
from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bml._util.checks import MAX_SIZE
from bml._util.errors import InputValueError

_LONGEST_LINE = 64 * MAX_SIZE
_MARKS = {  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_PADDING = " \ufeff\u200b\x1a\n"  # \x1a is the end-of-file mark of DOS.
_QUOTED = re.compile(r""""([^"]*)"|'([^']*)'""")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # But a spreadsheet's #REF! is a bad cell.
_HIDE_SEPARATORS = str.maketrans(",;|\t #", "._____")


class Line(NamedTuple):
    number: int
    fields: list[str]
    margin: int
    """How many empty fields came before the first of `fields`."""
    indented: bool
    """Whether anything at all came before it."""


def read_lines(path: Path) -> Generator[Line, None, None]:
    """Yield the lines that are neither blank nor comments."""
    # Only titles and comments need more than ASCII, so a wrong code page does no harm.
    with path.open(encoding=_encoding(path), errors="replace") as file:
        for number, text in enumerate(iter(partial(file.readline, _LONGEST_LINE), ""), 1):
            if "\0" in text:
                raise InputValueError(f"line {number} holds binary data, not text")
            if len(text) == _LONGEST_LINE:
                raise InputValueError(
                    f"line {number} is too long; put each row on a line of its own"
                )
            fields, margin = _split(_content(text))
            if fields:
                yield Line(number, fields, margin, indented=margin > 0 or text[0].isspace())


def stated_shape(path: Path) -> tuple[int, int] | None:
    """From a first line such as `# shape: 2x5`."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        found = re.fullmatch(r"# shape: (\d{1,9})x(\d{1,9})\W*", file.readline(100))
    return (int(found[1]), int(found[2])) if found else None


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(256)
    for marks, encoding in _MARKS.items():
        if start.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for high_bytes, encoding in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8-sig"


def _content(text: str) -> str:
    """Remove comments, quotes, the brackets of a printed array, and trailing separators."""
    text = unicodedata.normalize("NFKC", text).strip(_PADDING)  # Full-width and no-break forms.
    if whole := _QUOTED.fullmatch(text):  # A spreadsheet had the whole row in one cell.
        text = whole[1] or whole[2] or ""
    if text.lstrip().startswith(("%", "//", "```")):
        return ""
    if '"' in text or "'" in text:
        text = _QUOTED.sub(lambda field: field[0][1:-1].strip().translate(_HIDE_SEPARATORS), text)
    return _COMMENT.sub("", text).lstrip("[ ").rstrip("],;|\t" + _PADDING)


def _split(text: str) -> tuple[list[str], int]:
    separator = _separator(text)
    content = text.lstrip(f"{separator} ")
    margin = text.count(separator, 0, len(text) - len(content))
    if separator != "\t":
        return content.split(separator), margin
    fields = content.split()
    is_run_of_digits = len(fields) == 1 and fields[0].isdecimal()
    return list(fields[0]) if is_run_of_digits else fields, margin


def _separator(text: str) -> str:
    """A tab stands for any white space. Beside another separator, a comma is a decimal comma."""
    for separator in ";|":
        if separator in text:
            return separator
    has_tabs_between = "\t" in text.lstrip() and ",\t" not in text
    return "," if "," in text and not has_tabs_between else "\t"
