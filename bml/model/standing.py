"""A lattice that knows where it stands in its run, so that the run can go on from it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bml._util import checks
from bml._util.arrays import Cells
from bml.model.model import Model
from bml.model.traced_rule import TracedRule


class Standing(NamedTuple):
    """Where a lattice stands: its time, the seed and instance of its noise, and its model."""

    time: int = 0
    seed: int = 0
    instance: int = 0
    model: Model | None = None
    """The model that the lattice was drawn for or has run under, or None if that is not known."""

    @property
    def rule(self) -> TracedRule | None:
        return self.model.rule if self.model else None

    @property
    def is_open(self) -> bool:
        return self.model is not None and self.model.is_open


class Lattice(np.ndarray[Any, np.dtype[np.uint8]]):
    """An array with a `Standing`, which copies, views and pickles keep, and arithmetic drops."""

    standing = Standing()

    def __array_finalize__(self, source: object) -> None:
        self.standing = standing_of(source)

    def __array_wrap__(self, array: Any, context: object = None, is_scalar: bool = False) -> Any:
        return array[()] if is_scalar else array

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        standing = self.standing
        if standing.model and standing.rule:  # The reader may not have the rule's code.
            model = replace(standing.model, rule=replace(standing.rule, code=None))
            standing = standing._replace(model=model)
        return with_standing, (np.asarray(self), standing)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_standing(cells: Cells, standing: Standing) -> Lattice:
    lattice = cells.view(Lattice)
    lattice.standing = standing
    return lattice


def standing_of(lattice: object) -> Standing:
    """Return a lattice's standing. Any other array stands at time 0, with seed and instance 0."""
    return lattice.standing if isinstance(lattice, Lattice) else Lattice.standing


def time_of(lattice: object, given: object, name: str = "time") -> int:
    """Return the argument `given` as a time, or if it is None the time of `lattice`."""
    return standing_of(lattice).time if given is None else checks.whole_number(name, given)
