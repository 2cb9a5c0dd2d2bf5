"""Ordinary code for the paper's model in each framework, and the probes of a device's peak rates.

A backend names its modules in `ordinary_code`. One for a level has `evolve(backend, state, job,
timed)`. That takes the even number `job.steps` of steps from time 0 on the backend's device, within
the context `timed`, and returns the new state. At the level "plain" the state is a lattice. At the
level "packed" it is the planes of the H and V cars, by row and word.

A module of probes has `logic` and `memory`. Each repeats its work `job.steps` times, and returns
how much that work is: operations of three inputs on one bit, or bytes read and written in an array
of `job.model.cells` bytes.
"""


def modules_for(framework: str, *levels: str) -> dict[str, str]:
    return {level: f"{__name__}.{level}_{framework}" for level in levels}
