"""Takes the names of the user and of the machine out of a text."""

import getpass
import os
import platform
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def anonymous(text: str) -> str:
    # An installer names its package index, which may be a private one with a password.
    text = re.sub(r"\b(https?://)[^/\s]+", r"\1<server>", text)
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises if there is none.)
    folders = {
        home: "~",
        tempfile.gettempdir(): "<temp>",
        str(Path(__file__).parents[2]): "<checkout>",
        sys.base_prefix: "<python>",
        sys.prefix: "<environment>",
    }
    # A file's name is written with doubled backslashes where an error quotes it.
    folders |= {folder.replace("\\", "\\\\"): label for folder, label in folders.items()}
    names = {Path(home).name: "<user>"}
    with suppress(KeyError, OSError, ImportError):  # A container's user may have no name.
        names[getpass.getuser()] = "<user>"
    host = platform.node()
    names |= {host: "<host>", host.partition(".")[0]: "<host>"}
    labels = {name.lower(): label for name, label in (names | folders).items() if name.strip("/~")}
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    pattern = rf"(?<![^\W_])(?:{longest_first})(?![^\W_])"
    return re.sub(pattern, lambda found: labels[found[0].lower()], text, flags=re.IGNORECASE)
