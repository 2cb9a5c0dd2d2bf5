"""The options that choose the start of a run, which `bml run` and `bml view` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from bml._util import checks
from bml._util.errors import InputValueError
from bml.cli.options import integer_option, option, parse_size
from bml.cli.output import note, showing_notes

if TYPE_CHECKING:
    from bml._util.arrays import Cells
    from bml.runs.preparation import RunOptions

SizeOption = Annotated[
    str | None, option("--size", "L|RxC", "Side of a random lattice, or its rows and columns.")
]
DensityOption = Annotated[float | None, option("--density", "P", "Its cars per cell, from 0 to 1.")]
SeedOption = Annotated[
    int | None, integer_option("--seed", "N", "Selects an ensemble, and its noise.  [default: 0]")
]
InstanceOption = Annotated[
    int | None, integer_option("--instance", "K", "Selects a member, as in a sweep.  [default: 0]")
]
SourceOption = Annotated[
    Path | None,
    option("--from", "FILE", "Start from a file: NumPy, MATLAB, R, Golly, JSON or text."),
]
ShapeOption = Annotated[
    str | None, option("--shape", "RxC", "Rows and columns of that file, if they are ambiguous.")
]
SkipOption = Annotated[float, option("--skip", "X", "Chance that a car which could move stays.")]
TurnOption = Annotated[float, option("--turn", "X", "Chance that a car takes the other direction.")]
StartTimeOption = Annotated[
    int | None,
    integer_option(
        "--start-time",
        "T",
        "Time of the start, in steps; H cars move at even times.  [default: the file's, or 0]",
    ),
]
TransposeOption = Annotated[
    bool, typer.Option("--transpose", help="In that file, the cars that move first drive down.")
]
CellsOption = Annotated[
    str | None, option("--cells", "EMPTY,H,V", "The three values in that file.  [default: 0,1,2]")
]
FlipOption = Annotated[
    bool, typer.Option("--flip", help="In that file, row 0 is at the bottom, and V cars drive up.")
]


class GivenStart(NamedTuple):
    size: str | None
    density: float | None
    seed: int | None
    instance: int | None
    h_share: float | None
    exact: bool
    source: Path | None
    shape: str | None
    transpose: bool
    cells: str | None
    flip: bool
    start_time: int | None
    skip: float
    turn: float

    def load(self) -> tuple["Cells", "RunOptions"]:
        """Return the lattice, and the options with its time and its noise."""
        from bml.runs.preparation import RunOptions

        skip, turn = checks.fraction("--skip", self.skip), checks.fraction("--turn", self.turn)
        lattice, time = (self._draw(), 0) if self.source is None else self._read(self.source)
        time = time if self.start_time is None else self.start_time
        seed, instance = self.seed or 0, self.instance or 0
        return lattice, RunOptions(time, skip=skip, turn=turn, seed=seed, instance=instance)

    def _draw(self) -> "Cells":
        from bml.model.random_start import random_lattice

        if self.size is None or self.density is None:
            raise InputValueError("give --size and --density for a random lattice, or --from FILE")
        if self.shape is not None or self.cells is not None or self.transpose or self.flip:
            raise InputValueError("--shape, --cells, --flip and --transpose are for --from FILE")
        return random_lattice(
            parse_size(self.size, "--size"),
            self.density,
            seed=self.seed or 0,
            instance=self.instance or 0,
            h_share=0.5 if self.h_share is None else self.h_share,
            exact=self.exact,
        )

    def _read(self, source: Path) -> tuple["Cells", int]:
        from bml.files import load_lattice

        # With noise, the seed and the instance still select that.
        unused = ["size", "density", *([] if self.skip or self.turn else ["seed", "instance"])]
        given = [name for name in (*unused, "h_share") if getattr(self, name) is not None]
        if flags := [f"--{name.replace('_', '-')}" for name in given + ["exact"] * self.exact]:
            raise InputValueError(
                f"--from cannot be combined with options for a random lattice: {', '.join(flags)}"
            )
        shape = checks.lattice_shape(parse_size(self.shape, "--shape")) if self.shape else None
        try:
            with showing_notes():
                lattice, time = load_lattice(
                    source,
                    return_time=True,
                    shape=shape,
                    transpose=self.transpose,
                    cells=self.cells,
                    flip=self.flip,
                )
        except OSError as error:
            raise InputValueError(f"cannot read {source}: {error.strerror}") from error
        if lattice.shape[0] != lattice.shape[1]:
            note("Read a rectangle of {} rows and {} columns".format(*lattice.shape))
        return lattice, time
