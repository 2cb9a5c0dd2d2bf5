"""Splits a text file into lines of fields, whatever its encoding, separators and comments."""

import codecs
import re
import unicodedata
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from io import TextIOWrapper
from typing import NamedTuple

from bml._util.checks import MAX_SIZE
from bml._util.errors import InputValueError
from bml.files.convention import CellValues
from bml.files.sources import Source

MOST_OTHER_LINES = 8 * MAX_SIZE
"""The limit on lines without cells in a file. A small compressed file could have billions."""

_LONGEST_LINE = 64 * MAX_SIZE
_BEGINNING = 2**16
_SHAPE = re.compile(r'^"?# *shape *[:=] *\(?([0-9]{1,9}) *[x×,] *([0-9]{1,9})\W*$', re.I | re.M)
_MARKS = {  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_PADDING = " \ufeff\u200b\x1a\n"  # \x1a is the end-of-file mark of DOS.
_QUOTED = re.compile(r""""([^"]*)"|'([^']*)'""")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # But a spreadsheet's #REF! is a bad cell.
_NESTED = re.compile(r" *[\[{] *[\[{]")
_OPEN_ROW = re.compile(r"[ \[]*\[ *[^][\s][^][]*\n")
_BETWEEN_ROWS = re.compile(r"\] *(?:, *)?\[")
_BRACES = str.maketrans("{}", "[]")
_HIDE_SEPARATORS = str.maketrans(",;|\t #", "._____")
_WITHOUT_PADDING = str.maketrans("", "", ' "\n')
_SYNTAX = re.compile(r"""[][{}#%/|;,'"\s]""")
_STAND_INS = "\ue000\ue001\ue002"
"""Private-use Unicode characters, to replace cell values that look like separators or comments."""


class Line(NamedTuple):
    number: int
    fields: list[str]
    margin: int
    """How many empty fields came before the first of `fields`."""
    indented: bool
    """Whether any space or empty field came before the first of `fields`."""
    is_one_word: bool
    """Whether the line had no separators, as in 00202, so that each character is a field."""
    values: CellValues
    blanks: int = 0
    """How many fields were empty, wherever in the line."""
    gap: int = 0
    """How many lines without cells, such as comments, came right before this one."""


def numbered_lines(source: Source) -> Generator[tuple[int, str], None, None]:
    """Yield each line with its number. A line of nested lists is split into its rows."""
    with open_text(source) as file:
        read = partial(file.readline, _LONGEST_LINE)
        lines, is_nested = enumerate(iter(read, ""), 1), False
        for number, text in lines:
            is_nested = is_nested or bool(_NESTED.match(text))
            if is_nested and _OPEN_ROW.fullmatch(text):  # NumPy wraps long rows when it prints.
                text = _whole_row(text, lines)
            if _NESTED.match(text):
                while True:
                    *rows, rest = _BETWEEN_ROWS.split(text.translate(_BRACES))
                    yield from (_checked(number, row) for row in rows)
                    if text.endswith("\n") or not rows or not (more := read()):
                        break
                    text = rest + more
                text = rest
            yield _checked(number, text)


def _whole_row(text: str, lines: Iterator[tuple[int, str]]) -> str:
    """Return `text` joined with the further `lines` of its row, up to the closing bracket."""
    for _, more in lines:
        text = f"{text.rstrip()} {more.lstrip()}"
        if "]" in more or len(text) >= _LONGEST_LINE:
            break
    return text


def read_lines(source: Source, values: CellValues) -> Generator[Line, None, None]:
    """Yield the lines that are neither blank nor comments."""
    skipped, gap, hidden = 0, 0, {}
    for cell, name in sorted(enumerate(values.names), key=lambda pair: -len(pair[1])):
        if _SYNTAX.search(name):
            hidden[name], values[_STAND_INS[cell]] = _STAND_INS[cell], cell
    with closing(numbered_lines(source)) as lines:
        for number, text in lines:
            for name, stand_in in hidden.items():
                text = text.replace(name, stand_in)
            if "" in values.names and text.strip(_PADDING):
                values[stand_in := _STAND_INS[values[""]]] = values[""]
                text = _filled(text, stand_in)
            fields, margin, is_one_word = _split(_content(text), values)
            if fields:
                indented = margin > 0 or text[0].isspace()
                yield Line(
                    number, fields, margin, indented, is_one_word, values, _blanks(text), gap
                )
                gap = 0
                continue
            gap += 1
            if (skipped := skipped + 1) > MOST_OTHER_LINES:
                raise InputValueError(f"line {number}: it has too many blank lines and comments")


def _blanks(text: str) -> int:
    separator = _separator(text := text.partition("#")[0])
    text = f"{separator}{text.translate(_WITHOUT_PADDING)}{separator}"
    return text.split(separator).count("") - 2 if 2 * separator in text and "[" not in text else 0


def _filled(text: str, stand_in: str) -> str:
    """Put `stand_in` into each blank field, whether that is written as "" or as nothing."""
    text = re.sub(r"""(?<![^\s,;|[])(""|'')(?![^\s,;|\]])""", stand_in, text.rstrip("\n"))
    separator = next((each for each in ";|,\t" if each in text), None)
    if separator is None:
        return text
    return separator.join(field if field.strip() else stand_in for field in text.split(separator))


def as_written(field: str, values: CellValues) -> str:
    return field.translate(dict(zip(map(ord, _STAND_INS), values.names, strict=True)))


def beginning_of(source: Source) -> str:
    """Return the first lines of a file, in which comments may describe it."""
    with open_text(source) as file:
        return file.read(_BEGINNING)


def stated_shape(source: Source) -> tuple[int, int] | None:
    """Return the shape in a comment such as `# shape: 2x5` or `# shape = (2, 5)`, or None."""
    found = _SHAPE.search(beginning_of(source))
    return (int(found[1]), int(found[2])) if found else None


def has_rows_over_several_lines(source: Source) -> bool:
    """Whether the file has nested lists with one cell on each line, as indented JSON does."""
    return bool(re.search(r"\[\s*\[[^][\n]*\n\s*[^][\s]+\s*\n\s*[^][\s]", beginning_of(source)))


def _checked(number: int, text: str) -> tuple[int, str]:
    if "\0" in text:
        raise InputValueError(
            f"line {number} holds binary data, not text; a file in another format needs that "
            "format's suffix, and a spreadsheet must be saved as CSV"
        )
    if len(text) >= _LONGEST_LINE:
        raise InputValueError(f"line {number} is too long; put each row on a line of its own")
    return number, text


def open_text(source: Source) -> TextIOWrapper:
    # A wrong code page spoils titles and comments, and makes other values an error.
    return TextIOWrapper(source.open(), encoding=_encoding(source), errors="replace")


def _encoding(source: Source) -> str:
    with source.open() as file:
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


def _split(text: str, values: CellValues) -> tuple[list[str], int, bool]:
    separator = _separator(text)
    content = text.lstrip(f"{separator} ")
    margin = text.count(separator, 0, len(text) - len(content))
    if separator != "\t":
        return content.split(separator), margin, False
    fields = content.split()
    is_one_word = len(fields) == 1 and _is_run_of_cells(fields[0], values)
    return list(fields[0]) if is_one_word else fields, margin, is_one_word


def _is_run_of_cells(word: str, values: CellValues) -> bool:
    if len(word) > 1 and word in values.names:
        return False
    return word.isdecimal() or set(word) <= {*values.names, *_STAND_INS}


def _separator(text: str) -> str:
    """Return the separator that a line uses: ";", "|", ",", or a tab for any white space."""
    for separator in ";|":
        if separator in text:
            return separator
    has_tabs_between = "\t" in text.lstrip() and ",\t" not in text
    return "," if "," in text and not has_tabs_between else "\t"
