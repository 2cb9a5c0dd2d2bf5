"""The model once more, car by car in plain Python, sharing nothing with the package."""

import itertools
import math

import numpy as np
from hypothesis import strategies as st


def targets(lattice, species):
    rows, columns = lattice.shape
    down, right = (0, 1) if species == 1 else (1, 0)
    for i, j in itertools.product(range(rows), range(columns)):
        if lattice[i, j] == species:
            yield (i, j), ((i + down) % rows, (j + right) % columns)


def step(lattice, t):
    species, new, moves = 1 + t % 2, lattice.copy(), 0
    for here, there in targets(lattice, species):
        if lattice[there] == 0:
            new[here], new[there] = 0, species
            moves += 1
    return new, moves


def distances(lattice, t):
    size = math.gcd(*lattice.shape)
    parallel = sum(lattice[there] == s for s in (1, 2) for _, there in targets(lattice, s))
    h, v = [0] * size, [0] * size
    for species, cars in (1, h), (2, v):
        for (i, j), _ in targets(lattice, species):
            cars[(i + j) % size] += 1
    first, second = (v, h) if t % 2 else (h, v)
    perp = sum(min(h[n], v[n]) + min(first[n], second[(n + 1) % size]) for n in range(size))
    return int(parallel), perp


def state(lattice, t):
    if distances(lattice, t) == (0, 0):
        return "free-flow"
    return "unsettled" if step(lattice, 0)[1] or step(lattice, 1)[1] else "jammed"


def run(lattice, steps, start_time, every):
    """Return the final lattice, rows of (t, d_parallel, d_perp, moves), and `settled_at`."""
    rows, settled_at, moves = [], None, 0
    for t in range(start_time, start_time + steps + 1):
        if every and (t - start_time) % every == 0 and settled_at is None:
            rows.append((t, *distances(lattice, t), moves))
            settled_at = None if state(lattice, t) == "unsettled" else t
        if t < start_time + steps:
            lattice, moved = step(lattice, t)
            moves += moved
    return lattice, rows, settled_at


def transient_and_period(lattice, t):
    """In steps, the period being even."""
    seen = {}
    while (key := lattice.tobytes()) not in seen:
        seen[key] = 2 * len(seen)
        lattice = step(step(lattice, t)[0], t + 1)[0]
    return seen[key], 2 * len(seen) - seen[key]


@st.composite
def lattices(draw, sizes=st.integers(1, 7)):  # noqa: B008
    shape = (side := draw(sizes)), draw(st.just(side) | sizes)
    density, share = draw(st.floats(0, 1)), draw(st.sampled_from([0.5, 0.5, 0.1, 1.0]))
    chances = [1 - density, density * share, density * (1 - share)]
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    return generator.choice(3, shape, p=chances).astype(np.uint8)
