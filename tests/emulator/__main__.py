"""`bml conformance`, with the emulator standing in for each CUDA backend that has no card."""

import sys

import typer

from bml._util.errors import InputError
from bml._util.signals import sigterm_as_interrupt
from bml.cli.conformance import Backends, Cases, Processes, Required, show
from bml.cli.options import Json, split_names
from bml.cli.output import progress_bar
from bml.conformance.suite import check
from tests.emulator import emulated_backends
from tests.emulator.compilers import INSTALL, have_compilers, tools_are_required


def main(
    backends: Backends = None,
    required: Required = None,
    cases: Cases = None,
    workers: Processes = None,
    as_json: Json = False,
):
    """Check every backend against the spec, emulating the CUDA ones where there is no card."""
    if not have_compilers():
        print(f"Nothing can be emulated without the CUDA compilers: {INSTALL}", file=sys.stderr)
        if tools_are_required():
            raise typer.Exit(1)
    try:
        with sigterm_as_interrupt(), progress_bar("Checking cases", log=True) as progress:
            report = check(
                split_names(backends),
                required=split_names(required),
                case_patterns=split_names(cases),
                stand_ins=emulated_backends() if have_compilers() else {},
                command="python -m tests.emulator",
                on_progress=progress,
                workers=workers,
            )
    except InputError as error:
        raise typer.BadParameter(str(error)) from error
    show(report, as_json)


if __name__ == "__main__":
    typer.run(main)
