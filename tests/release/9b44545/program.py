"""A user's program with the rules, observers and sparse noise of 9b44545, and its stored files.

`python program.py PART` prints JSON, and works in the current folder. `values.json` holds what
9b44545 printed, and `stored/` the files that it wrote. None is ever changed.
"""

import hashlib
import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import bml

STOPPED_RUN = (
    "run --size 9x40 --density 0.3 --rule slow-to-start --set chance=0.01 --noise sparse --seed 7 "
    "--steps 3001 --every 301 --save stopped.npz --series stopped.csv --backend numpy"
)
SERIES = "t", "d_parallel", "d_perp", "moves", "D", "velocity", "lattice"


@dataclass(frozen=True)
class Dawdling(bml.Rule):
    chance: float
    layers = ("hill",)

    def start(self, grid):
        grid.hill = (grid.h | ~grid.h).sample(0.5, 0)

    def step(self, grid, t):
        name, down, right = ("v", 1, 0) if t else ("h", 0, 1)
        cars = getattr(grid, name)
        going = cars & ~(grid.h | grid.v).at(down, right)
        going ^= (going & grid.hill).sample(self.chance, 1)
        setattr(grid, name, cars ^ going | going.at(-down, -right))
        return going


def bits(array):
    array = np.asarray(array)
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.inf, array)  # A NaN's sign differs between CPUs.
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


def of_sweep(result):
    names = "t", "D_parallel", "D_perp", "D", "D_sem", "velocity", "bands", "h_cars", "v_cars"
    return [{name: bits(point[name]) for name in names} for point in result.points()]


def command(line):
    arguments = [sys.executable, "-m", "bml", *line.split(), "--json"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    return json.loads(done.stdout), done.stderr


def copy_stored():
    shutil.copytree(Path(__file__).with_name("stored"), ".", dirs_exist_ok=True)


def rule_sweep(instances, out):
    options = {"cycles": 3, "rules": [Dawdling(0.01)], "noise": "sparse", "backend": "numpy"}
    return bml.sweep(8, 0.3, instances, observe={"bands": bml.band_count}, out=out, **options)


def rules():
    start = bml.random_lattice((6, 40), 0.3, rule=Dawdling(0.25))
    run = bml.simulate(start, 41, every=3, rule=Dawdling(0.25), backend="numpy")
    return {
        "run": {x: bits(getattr(run, x)) for x in SERIES},
        "sweep": of_sweep(rule_sweep(4, None)),
    }


def stored():
    copy_stored()
    lattices = {
        path.name: bml.load_lattice(path, return_time=True) for path in Path().glob("lattice*")
    }
    rows = command("bench bench.json")[0]["frameworks"]
    return {
        "folders": {name: of_sweep(bml.open_sweep(name)) for name in ("rule", "relaxed")},
        "extended": of_sweep(rule_sweep(6, "rule")),
        "lattices": {name: [bits(cells), time] for name, (cells, time) in sorted(lattices.items())},
        "bench": [[row["backend"], row["rule"], row["rate"]] for row in rows],
    }


def checkpoints():
    copy_stored()
    _, stopped_at = bml.load_lattice("stopped.partial.npz", return_time=True)
    _, messages = command(STOPPED_RUN)
    return {
        "resumed": [stopped_at, f"Resuming at t = {stopped_at:,}" in messages],
        "lattice": bits(bml.load_lattice("stopped.npz")),
        "series": bits(np.loadtxt("stopped.csv", delimiter=",", skiprows=1, usecols=range(4))),
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
