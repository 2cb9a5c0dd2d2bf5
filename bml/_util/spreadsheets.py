"""Writes tables as CSV in which a user's text stays text."""

import re

import pandas as pd

_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=\s*[=+@-])")
"""Matches where a spreadsheet might begin a cell, and would take what follows for a formula."""


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """Return `table` as CSV, with an apostrophe before any text that looks like a formula."""
    changes = {}
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        texts = (x for x in column.unique() if isinstance(x, str) and _FORMULA.search(x))
        if guarded := {text: _FORMULA.sub("'", text) for text in texts}:
            changes[str(name)] = column.replace(guarded)
    return table.assign(**changes).to_csv(index=False, header=header, lineterminator="\n")
