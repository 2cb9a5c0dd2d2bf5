"""The files that one `bml run` writes, checked together before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bml._util.errors import InputValueError
from bml.files import LOAD_SUFFIXES, SAVE_SUFFIXES
from bml.files.binary import holds_only_a_lattice
from bml.files.convention import Convention
from bml.files.paths import (
    PICTURE_SUFFIXES,
    check_output,
    check_suffix,
    require_distinct,
    require_new,
)


@dataclass(frozen=True)
class Outputs:
    lattices: list[Path]
    series: Path | None
    plot: Path | None
    movie: Path | None
    convention: Convention
    """That of the lattice files."""

    @classmethod
    def checked(
        cls,
        lattices: Sequence[Path],
        series: Path | None,
        plot: Path | None,
        movie: Path | None,
        convention: Convention,
    ) -> "Outputs":
        """Raise `ValueError` unless every path can be written, and no two are the same."""
        outputs = cls(
            [check_output(path, SAVE_SUFFIXES) for path in lattices],
            series and check_output(series, [".csv"]),
            plot and check_output(plot, PICTURE_SUFFIXES),
            movie and check_output(movie, [".gif"]),
            convention,
        )
        require_distinct(outputs.paths)
        return outputs

    @property
    def paths(self) -> list[Path]:
        return [path for path in (*self.lattices, self.series, self.plot, self.movie) if path]

    def protect_existing(self, source: Path | None, overwrite: bool) -> None:
        """Refuse to replace a file unasked. Continuing the .npz `source` in place is asking."""
        source = source and check_suffix(source, LOAD_SUFFIXES)
        for path in filter(Path.exists, self.paths):
            is_source = source is not None and path.samefile(source)
            if is_source and path not in self.lattices:
                raise InputValueError(
                    f"{path} is the starting lattice; give the output another name"
                )
            continues = is_source and path.suffix.lower() == ".npz" and holds_only_a_lattice(path)
            require_new(path, overwrite or continues)
