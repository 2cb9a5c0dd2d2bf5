"""A user's program that uses every public name, argument and option that b331fdb added.

`python program.py PART` prints JSON, and works in the current folder. `values.json` holds what
b331fdb printed, and `stopped/` the files of a run that it was stopped in. None is ever changed.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bml

RUN_VALUES = [
    *("t", "d_parallel", "d_perp", "moves", "D", "velocity", "lattice", "cars", "exits"),
    *("free_moves", "outflow", "inflow", "density", "outcome", "settled_at", "final_velocity"),
]
OPEN = {"inflow": 0.5, "skip": 0.25, "turn": 0.25, "seed": 7, "instance": 3}
OPEN_OPTIONS = "--inflow 0.5 --skip 0.25 --turn 0.25 --seed 7 --instance 3"
STOPPED_RUN = (
    f"run --size 9x40 {OPEN_OPTIONS} --steps 301 --every 31 --save open.npz --series open.csv"
)
SMALL = {"instances": 4, "cycles": 5, "backend": "numpy"}


def bits(array):
    array = np.asarray(array)
    if array.dtype.kind in "UO":
        return array.tolist()
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.inf, array)  # A NaN's sign differs between CPUs.
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return bits(value)
    return "nan" if value != value else value


def keys(value):
    """The structure alone, of something that depends on the machine."""
    if isinstance(value, dict):
        return {key: keys(item) for key, item in value.items()}
    return keys(value[0]) if isinstance(value, list) and value else None


def raised(function, *args, **kwargs):
    try:
        function(*args, **kwargs)
    except Exception as error:
        return [kind.__name__ for kind in (ValueError, TypeError) if isinstance(error, kind)]
    return None


def of_table(table):
    return {name: bits(table[name].to_numpy()) for name in table}


def of_point(point):
    variables = {name: bits(point[name]) for name in point.variables}
    return variables | {name: np.asarray(value).item() for name, value in point.attrs.items()}


def of_csv(path):
    heading, *rows = (line.split(",") for line in Path(path).read_text().splitlines())
    columns = zip(heading, *rows, strict=True)
    return {name: bits(np.array(cells, bytes)) for name, *cells in columns}


def command(line):
    """`python -m bml`, in this process because that is quicker."""
    sys.argv, out, err, status = ["bml", *line.split()], io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module("bml", run_name="__main__")
        except SystemExit as stop:
            status = stop.code or 0
    return status, out.getvalue(), err.getvalue()


def printed(line):
    status, out, err = command(f"{line} --json")
    assert status == 0, err
    return json.loads(out)


def of_summary(summary):
    return summary | {"files": len(summary["files"]), "backend_reason": None}


def of_run(run):
    return plain({name: getattr(run, name) for name in RUN_VALUES})


def of_sweep(result):
    return {
        "summary": json.loads(result.summary.to_json(orient="records")),
        "curves": of_table(result.curves()),
        "runs": of_table(result.runs()),
        "parameters": result.parameters,
    }


def is_figure(value):
    return isinstance(value, Figure)


def runs():
    start, model = bml.random_lattice((6, 40), 0.3), bml.Model((4, 6), 0.0, 0.0, 0.5)
    run = bml.simulate(start, 41, every=3, backend="numpy", **OPEN)
    flowing = bml.simulate(bml.random_lattice(16, 0.1), cycles=50, backend="numpy").lattice
    stalls = bml.avalanches(flowing, 12, seed=7, instance=3, backend="numpy", threads=1)
    bml.save_movie("open.gif", start, 8, frames=3, backend="numpy", **OPEN)
    figure = run.plot("outflow")
    return {
        "run": of_run(run),
        "torus": of_run(bml.simulate(start, 20, backend="numpy")),
        "model": dataclasses.asdict(model) | {"open": model.is_open, "n": model.diagonals},
        "frames": [bits(cells) for _, cells in bml.frames(start, 4, backend="numpy", **OPEN)],
        "avalanches": of_table(stalls),
        "counts": bml.OpenCounts._fields,
        "figures": [
            is_figure(figure),
            is_figure(run.plot(ax=figure.axes[0])),
            is_figure(bml.show(start, ax=None)),
            Path("open.gif").exists(),
            bml.animate(start, 8, frames=3, backend="numpy", **OPEN) is not None,
        ],
        "errors": [
            raised(bml.Model, (4, 6), inflow=2),
            raised(bml.avalanches, start, 3, backend="numpy"),
            raised(bml.simulate, start, 2, inflow=0.5, density=0.3),
        ],
    }


def sweeps():
    mixed = bml.sweep(8, 0.25, inflows=[None, 0.3], h_shares=[0.5, 0.4], out="a", **SMALL)
    chains = bml.sweep(8, 0.1, stalls=5, **SMALL)
    return {
        "mixed": of_sweep(mixed),
        "point": of_point(bml.open_sweep("a").point(8, 0.25, inflow=0.3, h_share=0.4)),
        "run": of_run(mixed.run(8, 0.25, 2, backend="numpy", threads=1, inflow=0.3, h_share=0.5)),
        "chains": [of_sweep(chains), of_table(chains.avalanches())],
        "figures": [
            is_figure(mixed.plot("distance", size=8, h_share=[0.4], colour_by="inflow")),
            is_figure(mixed.plot("perp", gamma=None, window=(1, 4), inflow=None)),
            is_figure(chains.plot("lost_moves", power_law=(1, 20))),
        ],
    }


def files():
    Path("theirs.txt").write_text("white red\nblue white\nred red\n")
    words = ("white", "red", "blue")
    status = command(
        "run --from theirs.txt --cells white,red,blue --flip --steps 2 --save back.txt "
        "--backend numpy"
    )[0]
    return {
        "read": bml.load_lattice("theirs.txt", cells=words, flip=True).tolist(),
        "written": [status, Path("back.txt").read_text()],
    }


def commands():
    small = "--instances 4 --cycles 5 --backend numpy"
    swept = printed(f"sweep --size 8 --inflow 0.1,0.3 --h-share 0.4,0.5 {small} --out a")
    chains = printed(f"sweep --size 8 --density 0.1,0.2 --stalls 5 {small} --out b")
    status = command("export b --avalanches stalls.csv")[0]
    again = "run --from a --inflow 0.3 --h-share 0.4 --instance 1 --backend numpy"
    selection = "--size 8 --density 0.1 --skip 0 --turn 0 --inflow none --h-share 0.5"
    report = printed(f"plot b {selection} --colour-by density --power-law lost_moves=1:20")
    return {
        "run": of_summary(printed(f"run --size 6x40 {OPEN_OPTIONS} --steps 41 --backend numpy")),
        "swept": [swept, chains],
        "again": of_summary(printed(again)),
        "exported": [status, of_csv("stalls.csv")],
        "plot": [keys(report), report["avalanches"]],
        "robustness": [
            command(f"robustness --scale quick --backend numpy --workers 1 --json {more} --help")[0]
            for more in ("--out r", "--nonesuch")
        ],
    }


def plugin():
    start, found = bml.random_lattice((6, 40), 0.3), {}
    for name in "open", "open:card":
        options = SMALL | {"backend": name, "inflows": [None, 0.3], "workers": 1}
        found[name] = [
            of_run(bml.simulate(start, 41, every=3, backend=name, **OPEN)),
            of_sweep(bml.sweep(6, 0.3, **options)),
        ]
    return found


def checkpoints():
    shutil.copytree(Path(__file__).with_name("stopped"), ".", dirs_exist_ok=True)
    _, stopped_at = bml.load_lattice("open.partial.npz", return_time=True)
    status, out, err = command(f"{STOPPED_RUN} --backend numpy --json")
    assert status == 0, err
    return {
        "resumed": [stopped_at, f"Resuming at t = {stopped_at:,}" in err],
        "printed": of_summary(json.loads(out)),
        "series": of_csv("open.csv"),
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
