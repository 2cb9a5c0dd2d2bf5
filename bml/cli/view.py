"""`bml view`."""

from typing import TYPE_CHECKING

from bml.cli.options import BackendName, Exact, HShare, Threads
from bml.cli.output import showing_notes
from bml.cli.start import (
    CellsOption,
    DensityOption,
    FlipOption,
    GivenStart,
    InstanceOption,
    SeedOption,
    ShapeOption,
    SizeOption,
    SkipOption,
    SourceOption,
    StartTimeOption,
    TransposeOption,
    TurnOption,
)

if TYPE_CHECKING:
    from bml._util.arrays import Cells
    from bml.runs.preparation import RunOptions

EXAMPLE = "Example: bml view --size 256 --density 0.34"


def view(
    size: SizeOption = None,
    density: DensityOption = None,
    seed: SeedOption = None,
    instance: InstanceOption = None,
    h_share: HShare = None,
    exact: Exact = False,
    source: SourceOption = None,
    shape: ShapeOption = None,
    transpose: TransposeOption = False,
    cells: CellsOption = None,
    flip: FlipOption = False,
    skip: SkipOption = 0.0,
    turn: TurnOption = 0.0,
    start_time: StartTimeOption = None,
    backend: BackendName = "auto",
    threads: Threads = None,
) -> None:
    """Watch one lattice evolve in a window, with its D and its velocity."""
    from bml.runs.preparation import prepare
    from bml.viewer.window import Viewer, open_window

    given = GivenStart(
        size,
        density,
        seed,
        instance,
        h_share,
        exact,
        source,
        shape,
        transpose,
        cells,
        flip,
        start_time,
        skip,
        turn,
    )
    first, options = given.load()
    options = options._replace(backend=backend, threads=threads)
    prepare(first, 0, None, options)  # Refuse bad input before a window opens.

    def starts(number: int) -> tuple["Cells", "RunOptions"]:
        """A random start moves on to the next instance. A file begins again, with new noise."""
        later = options._replace(instance=options.instance + number)
        is_same = source is not None or not number
        return first if is_same else given._replace(instance=later.instance).load()[0], later

    with showing_notes():
        Viewer(open_window(), starts).show()
