"""Writes a command's figures and tables into a folder, without harm to anyone else's files.

The folder has a hidden list of the files that were written there, with their SHA-256. A file that
is not in it, or has been edited since, is the user's.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from bml._util.atomic import PARTIAL_PREFIX, atomic_path, delete, retrying
from bml._util.errors import InputValueError

LIST_NAME = ".bml-files"


class ForeignFileError(InputValueError):
    """A file that is to be written exists, and is not known to be from an earlier command."""


def require_own(folder: Path, names: Iterable[str], overwrite: bool = False) -> None:
    """Raise `ForeignFileError` if one of these files is the user's, unless `overwrite`."""
    if not overwrite:
        _require_among(_own_files(folder), folder, names)


@contextmanager
def writing_into(
    folder: Path, overwrite: bool = False, outdated: Collection[str] = ()
) -> Iterator[Path]:
    """Yield an empty folder, and then move all of its files into `folder`, or none of them.

    Files of an earlier command whose names are in `outdated` are removed, unless they are replaced.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=folder) as temporary:
        yield Path(temporary)
        new = {file.name: _digest(file) for file in Path(temporary).iterdir()}
        own = _own_files(folder)
        if not overwrite:
            _require_among(own, folder, sorted(new))
        with atomic_path(folder / LIST_NAME) as listing:  # Both versions, in case of a crash.
            lines = (f"{digest}  {name}\n" for name, digest in [*own.items(), *new.items()])
            listing.write_text("".join(sorted(set(lines))), encoding="utf-8")
        for name in new:
            retrying(partial(Path(temporary, name).replace, folder / name), folder / name)
        for name in (own.keys() - new.keys()).intersection(outdated):
            delete(folder / name)


def _require_among(own: Collection[str], folder: Path, names: Iterable[str]) -> None:
    if taken := [name for name in names if name not in own and (folder / name).exists()]:
        raise ForeignFileError(
            f"{folder / taken[0]} exists, and was edited or is not known to be from this command; "
            "move it away, choose another folder, or add --overwrite to replace it"
        )


def _own_files(folder: Path) -> dict[str, str]:
    """Return the digest of each listed file that is still as it was written."""
    own = {}
    with suppress(FileNotFoundError):
        for line in (folder / LIST_NAME).read_text("utf-8", "replace").splitlines():
            digest, _, name = line.partition("  ")
            if (folder / name).is_file() and _digest(folder / name) == digest:
                own[name] = digest
    return own


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
