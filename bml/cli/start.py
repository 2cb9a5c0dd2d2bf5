"""The options that choose the start of a run, which `bml run` and `bml view` share."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bml._util import checks
from bml._util.errors import InputValueError
from bml.cli.groups import flags_for, grouping, with_empty_start
from bml.cli.options import integer_option, option, parse_size
from bml.cli.output import note, showing_notes
from bml.cli.user_code import RuleOptions
from bml.model.parameters import AXES, CHANCES, PARAMETERS, RECIPE, among

if TYPE_CHECKING:
    from bml._util.arrays import Cells
    from bml.backend.contract import Start
    from bml.files.convention import Convention
    from bml.sweeps.parameters import Point

_OPTIONS_OF_A_FILE = "shape", "transpose", "cells", "flip", "start_time"


@dataclass(frozen=True)
class StartOptions:
    size: Annotated[
        str | None, option("--size", "L|RxC", "Side of a random lattice, or its rows and columns.")
    ] = None
    parameters: dict[str, Any] = field(default_factory=dict)
    rule: RuleOptions = field(default_factory=RuleOptions)
    instance: Annotated[
        int | None,
        integer_option(
            "--instance", "K", "Selects a member, as in a sweep.  [default: the file's, or 0]"
        ),
    ] = None
    source: Annotated[
        Path | None,
        option(
            "--from",
            "FILE|DIR",
            "Start from a file: NumPy, MATLAB, R, Golly, JSON, text or a picture; - is the "
            "standard input. Or give the folder of a sweep, to repeat one of its runs.",
        ),
    ] = None
    shape: Annotated[
        str | None,
        option("--shape", "RxC", "Rows and columns of that file, if they are ambiguous."),
    ] = None
    transpose: Annotated[
        bool, typer.Option("--transpose", help="In that file, the cars that move first drive down.")
    ] = False
    cells: Annotated[
        str | None,
        option(
            "--cells", "EMPTY,H,V", "The three values or colours in that file.  [default: 0,1,2]"
        ),
    ] = None
    flip: Annotated[
        bool,
        typer.Option("--flip", help="In that file, row 0 is at the bottom, and V cars drive up."),
    ] = False
    start_time: Annotated[
        int | None,
        integer_option(
            "--start-time",
            "T",
            "Time of the start, in steps; H cars move at even times.  [default: the file's, or 0]",
        ),
    ] = None

    def load(self) -> "Start":
        from bml.model.lattice import V_CAR
        from bml.runs.preparation import checked_start

        if self.in_sweep:
            from bml.sweeps.single_runs import start_of

            point, instances = self.in_sweep
            return start_of(point, self.instance or 0, instances)
        lattice = self._draw() if self.source is None else self._file[0]
        seed, model = self.parameters.get("seed"), self._model_of(lattice)
        if self.source and not model["rule"] and lattice.max() > V_CAR:
            self._refuse_other_values(lattice)
        start = checked_start(lattice, self.start_time, seed, self.instance, **model)
        is_random = start.model.rule or not start.model.is_deterministic
        if self.source and not is_random:
            _refuse_with_a_file({"--seed": seed, "--instance": self.instance})
        return start

    def _refuse_other_values(self, lattice: "Cells") -> None:
        """Raise the error for a file with layers or other values, with the ways to read it."""
        try:
            self.convention.values.decode(lattice)
        except InputValueError as error:
            raise InputValueError(f"{self.source}: unless --rule is given, {error}") from None

    def _model_of(self, lattice: "Cells") -> dict[str, Any]:
        """Return the chances, generator and rule of the options, or else those of a saved run."""
        from bml.model.standing import standing_of
        from bml.sweeps.stored_rules import published_rule

        saved, given = standing_of(lattice).model, among(["noise", *CHANCES], self.parameters)
        if saved is None or self.source is None:
            return given | {"rule": self.rule.one_rule()}
        if self.rule.names or self.rule.settings or not saved.rule:
            # A file holds a list or an object only as text, which cannot stand in for it.
            has_text = saved.rule and str in map(type, saved.rule.fields.values())
            rule = self.rule.one_rule(None if has_text else saved.rule)
            inherited = among(["noise"] if rule else ["noise", *CHANCES], vars(saved))
            return inherited | given | {"rule": rule}
        if (published := published_rule(saved.rule)) != saved.rule:
            raise InputValueError(
                f"{self.source} was saved under {saved.rule}, and holds no code; give that rule "
                "with --rule, or --rule none for the paper's"
            )
        return {"noise": saved.noise} | given | {"rule": published}

    @cached_property
    def in_sweep(self) -> tuple["Point", int] | None:
        """The selected point and its number of instances if `--from` names a sweep, or None."""
        if self.source is None or not self.source.is_dir():
            return None
        from bml.model.traced_rule import checked_rule
        from bml.sweeps.single_runs import only_match
        from bml.sweeps.storage.folder import Folder

        instances = Folder(self.source).manifest().request.instances
        fixed = [PARAMETERS[name].flag for name in self.parameters if name not in AXES]
        fixed += [
            f"--{name.replace('_', '-')}"
            for name, value in among(_OPTIONS_OF_A_FILE, vars(self)).items()
            if value is not None and value is not False
        ]
        if fixed:
            raise InputValueError(
                f"the sweep in {self.source} fixes the start; drop {', '.join(fixed)}"
            )
        size = None if self.size is None else parse_size(self.size, "--size")
        selection = self.rule.selection
        if any(values[1:] for values in selection.values()):
            raise InputValueError("one run takes one rule; `bml sweep` takes several")
        fields = {name: value for name, [value] in selection.items()}
        point = only_match(instances, size, self.parameters | fields)
        if point.model.rule and any(":" in name for name in self.rule.names or ()):
            given = checked_rule(self.rule.one_rule(point.model.rule))
            return point.runnable(given), instances[point]
        return point.runnable(), instances[point]

    def _draw(self) -> "Cells":
        from bml.model.random_start import random_lattice

        parameters = with_empty_start(self.parameters, 0.0)
        if self.size is None or "density" not in parameters:
            raise InputValueError("give --size and --density for a random lattice, or --from FILE")
        if self.shape is not None or self.cells is not None or self.transpose or self.flip:
            raise InputValueError("--shape, --cells, --flip and --transpose are for --from FILE")
        size, recipe = parse_size(self.size, "--size"), among(["seed", *RECIPE], parameters)
        return random_lattice(size, instance=self.instance or 0, **recipe)

    @property
    def convention(self) -> "Convention":
        """The convention of the starting file, in which the final lattice is saved too."""
        from bml.files.convention import OUR_CONVENTION

        return self._file[1] if self.source and not self.in_sweep else OUR_CONVENTION

    @cached_property
    def _file(self) -> tuple["Cells", "Convention"]:
        from bml.files import read_lattice
        from bml.files.convention import Convention

        assert self.source is not None
        recipe = {PARAMETERS[name].flag: self.parameters.get(name) for name in RECIPE}
        _refuse_with_a_file({"--size": self.size} | recipe)
        shape = checks.lattice_shape(parse_size(self.shape, "--shape")) if self.shape else None
        convention = Convention.checked(self.cells, self.flip, self.transpose)
        try:
            with showing_notes():
                lattice, convention = read_lattice(self.source, shape, convention)
        except OSError as error:
            raise InputValueError(f"cannot read {self.source}: {error.strerror}") from error
        if lattice.shape[0] != lattice.shape[1]:
            note("Read a rectangle of {} rows and {} columns".format(*lattice.shape))
        return lattice, convention


def _refuse_with_a_file(options: dict[str, object]) -> None:
    if flags := [flag for flag, value in options.items() if value is not None]:
        raise InputValueError(
            f"--from cannot be combined with options for a random lattice: {', '.join(flags)}"
        )


start_options = grouping("rule", RuleOptions)(
    grouping("parameters", flags_for([*RECIPE, "seed", *CHANCES, "noise"]))(StartOptions)
)
