"""A user's program that uses every public name, argument and option that 9ec4767 added.

`python program.py PART` prints JSON, and works in the current folder. `values.json` holds what
9ec4767 printed, and `stopped/` the files of two runs that it was stopped in. None is ever changed.
"""

import contextlib
import dataclasses
import gzip
import hashlib
import io
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

import bml

SERIES = ["t", "d_parallel", "d_perp", "moves", "D_parallel", "D_perp", "D", "velocity", "lattice"]
RUN_FIELDS = [
    *("lattice", "time", "outcome", "settled_at", "t", "d_parallel", "d_perp", "moves", "density"),
    *("h_cars", "v_cars", "backend", "backend_reason", "final_velocity", "period"),
    *("period_velocity", "skip", "turn"),
]
MODEL_MEMBERS = ["size", "cells", "cycle", "diagonals", "is_square", "is_deterministic"]
NOISE = {"skip": 0.2, "turn": 0.1, "seed": 7, "instance": 3}
STOPPED_RUNS = {
    "noisy": "run --size 9x40 --density 0.3 --skip 0.2 --turn 0.1 --seed 7 --instance 3 "
    "--start-time 1 --steps 301 --every 31 --save noisy.npz --series noisy.csv",
    "periodic": "run --size 21x34 --density 0.35 --cycles 40 --every log "
    "--save periodic.npz --series periodic.csv",
}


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


def of_run(run):
    names = [*SERIES, *RUN_FIELDS, "shape", "size"]
    found = {name: getattr(run, name) for name in names if name != "backend_reason"}
    return plain(found | {"model": dataclasses.asdict(run.model)})


def of_model(model):
    return dataclasses.asdict(model) | {name: getattr(model, name) for name in MODEL_MEMBERS}


def of_start(start):
    return plain(dataclasses.asdict(start)) | {"lattices": bits(start.lattices())}


def of_table(table):
    return {name: bits(table[name].to_numpy()) for name in table}


def of_point(point):
    variables = {name: bits(point[name]) for name in point.variables}
    return variables | {name: np.asarray(value).item() for name, value in point.attrs.items()}


def of_sweep(result):
    return {
        "summary": json.loads(result.summary.to_json(orient="records")),
        "curves": of_table(result.curves()),
        "runs": of_table(result.runs()),
        "parameters": result.parameters,
    }


def of_movie(path):
    with Image.open(path) as movie:
        frames = [bits(frame.convert("RGB")) for frame in ImageSequence.Iterator(movie)]
    return {"frames": len(frames), "different": len(set(frames))}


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


def files(folder):
    return {path.name: True for path in Path(folder).iterdir() if path.name[0] != "."}


def classes():
    model, recipe = bml.Model((4, 6), 0.25, 0.5), bml.Recipe(0.3, 0.4, True)
    start = bml.Start(model, 3, recipe, np.array([2, 5]), 7)
    by_keyword = bml.Start(
        model=bml.Model(shape=(4, 6), skip=0.25, turn=0.5),
        time=3,
        source=bml.Recipe(density=0.3, h_share=0.4, exact=True),
        instances=np.array([2, 5]),
        seed=7,
    )
    run = bml.simulate(start.lattices()[0], 20, backend="numpy", **NOISE)
    fields = dataclasses.asdict(run)
    older_fields = {name: fields[name] for name in RUN_FIELDS[:13]}
    fit = bml.Fit(2.0, 0.1, 1.1, 0.0, 0.5, (1, 5), 10, 2, "a note", (1.5, 2.5))
    return {
        "models": list(map(of_model, [model, bml.Model((89, 144)), bml.Model.square(size=5)])),
        "steps": model.steps_in(cycles=2.6),
        "equal": [by_keyword.model == model, by_keyword.source == recipe, len({model, run.model})],
        "starts": [of_start(start), of_start(by_keyword)],
        "defaults": of_start(bml.Start(bml.Model((4, 6)), 0, bml.Recipe(0.3), np.arange(3))),
        "replaced": [
            of_model(dataclasses.replace(model, shape=(8, 8), skip=0.0, turn=0.0)),
            dataclasses.asdict(dataclasses.replace(recipe, h_share=0.9, exact=False)),
            of_start(dataclasses.replace(start, source=start.lattices()[::-1], time=4, seed=1)),
            of_run(dataclasses.replace(run, skip=0.5, turn=0.0, density=0.25, period=4)),
        ],
        "fields": plain(fields | {"backend_reason": None}),
        "rebuilt": [
            of_run(bml.Run(**fields)),
            of_run(bml.Run(**{name: fields[name] for name in RUN_FIELDS})),
            of_run(bml.Run(**older_fields)),
        ],
        "fit": [dataclasses.asdict(fit), fit.tau_interval],
    }


def runs():
    lattice = bml.random_lattice((6, 40), 0.3, seed=5, instance=2, h_share=0.7, exact=True)
    periodic = bml.random_lattice((5, 8), 0.4)
    late = {"start_time": 2**32 - 9, "threads": 1, **NOISE}
    bml.save_movie("a.gif", periodic, 6, frames=4, backend="noisy", **late)
    bml.save_movie(path="b.gif", lattice=lattice, cycles=0.5, frames=3, co_moving=True)
    Path("a.json").write_text("[[2, 0, 2], [2, 1, 0]]")
    Path("a.rle").write_text("x = 3, y = 2, rule = traffic:T3,2\n.AB$B!\n")
    Path("a.csv.gz").write_bytes(gzip.compress(b"0,1,2\n1,0,0\n"))
    bml.save_lattice("a.dat", periodic)
    return {
        backend: {
            "noisy": of_run(bml.simulate(lattice, 90, every="log", backend=backend, **late)),
            "periodic": of_run(bml.simulate(periodic, 10**12, every="log", backend=backend)),
            "jammed": of_run(bml.simulate([[1, 2], [2, 1]], 9, every=3, backend=backend, skip=0.5)),
            "frames": [
                [time, bits(cells)]
                for time, cells in bml.frames(lattice, 7, every=3, backend=backend, **late)
            ],
        }
        for backend in ("noisy", "numba-cpu")
    } | {
        "frames": [time for time, _ in bml.frames(lattice=periodic, cycles=0.5)],
        "movies": [of_movie("a.gif"), of_movie("b.gif")],
        "profiles": list(map(bits, bml.diagonal_profiles(lattice, 3))),
        "loaded": [
            *(bml.load_lattice(name).tolist() for name in ("a.json", "a.rle", "a.dat")),
            bml.load_lattice("a.csv.gz", shape=(2, 3), transpose=True).tolist(),
        ],
        "errors": [
            raised(bml.simulate, lattice, 1, skip=1.5),
            raised(bml.simulate, lattice, 1, turn="0.1"),
            raised(bml.random_lattice, (0, 4), 0.3),
            raised(bml.Model.square, 0),
        ],
    }


def sweeps():
    grid = {"sizes": [6, (5, 8)], "densities": 0.4, "instances": 5, "every": "log", "seed": 2}
    grid |= {"skips": [0, 0.2], "h_share": 0.6, "exact": True}
    bml.sweep(**grid, cycles=2, out="a", backend="noisy")
    longer = bml.sweep(**grid, cycles=6, out="a", backend="noisy:card,numba-cpu")
    turning = bml.sweep([(5, 8)], 0.3, 5, cycles=3, turns=0.1, skips=0.2, backend="noisy")
    # 9ec4767 got the mean velocity wrong where cars turn.
    turned = of_point(turning.point((5, 8), 0.3, skip=0.2, turn=0.1))
    transition = bml.sweep([16, (13, 21)], [0.1, 0.3, 0.5, 0.7], 20, cycles=20, every="log")
    fit = bml.fit_relaxation(bml.sweep(128, 0.05, 40, every="log").point(128, 0.05))
    critical = bml.critical_density(transition).drop(columns=["reason", "p_free_reason"])
    return {
        "extended": of_sweep(longer),
        "point": of_point(bml.open_sweep("a").point(size=(5, 8), density=0.4, skip=0.2)),
        "files": files("a"),
        "turning": {name: value for name, value in turned.items() if "velocity" not in name},
        "turning runs": of_table(turning.runs()),
        "critical": json.loads(critical.to_json(orient="records")),
        "fit": [dataclasses.asdict(fit), fit.tau_interval],
    }


def commands():
    Path("start.txt").write_text("0 1 2\n1 0 0\n")
    drawn = printed(
        "run --size 6x40 --density 0.3 --skip 0.2 --turn 0.1 --seed 7 --instance 3 --steps 1e2 "
        "--every log --backend noisy --series a.csv --movie a.gif --frames 3"
    )
    loaded = printed("run --from start.txt --shape 2x3 --transpose --cycles 9 --backend noisy")
    line = "sweep --size 5x8 --instances 10 --cycles 5 --every log --h-share 0.6 --exact"
    estimate = printed(f"{line} --density 0.1 --turn 0,0.1 --backend numpy --out a --dry-run")
    rows = [
        printed(f"{line} --density 0.1 --density 0.9 --out a"),
        printed(f"{line} --density 0.4 --skip 0.1 --out b"),
    ]
    merged = printed("merge a b --out c")
    export = "export c --curves curves.csv --runs runs.csv"
    Path("runs.csv").touch()
    statuses = [command(each)[0] for each in (export, f"{export} --overwrite")]
    report = printed("plot a")
    for row in report["critical_density"]:  # Advice may be reworded.
        del row["reason"], row["p_free_reason"]
    view = (
        "view --size 6x40 --density 0.3 --seed 1 --instance 2 --h-share 0.6 --exact --from a.npz "
        "--shape 2x3 --transpose --skip 0.1 --turn 0.1 --start-time 1 --backend numpy --threads 1"
    )
    return {
        "runs": [of_summary(drawn), of_summary(loaded)],
        "series": of_csv("a.csv"),
        "dry run": keys(estimate),
        "rows": rows,
        "merged": [merged, files("c")],
        "exported": [statuses, of_csv("curves.csv"), of_csv("runs.csv")],
        "plot": [keys(report), report["critical_density"], files("a/figures")],
        "options of view": [command(f"{view} {more} --help")[0] for more in ("", "--nonesuch")],
    }


def checkpoints():
    shutil.copytree(Path(__file__).with_name("stopped"), ".", dirs_exist_ok=True)
    found = {}
    for name, line in STOPPED_RUNS.items():
        _, stopped_at = bml.load_lattice(f"{name}.partial.npz", return_time=True)
        status, out, err = command(f"{line} --backend numpy --json")
        assert status == 0, err
        found[name] = {
            "resumed": [stopped_at, f"Resuming at t = {stopped_at:,}" in err],
            "printed": of_summary(json.loads(out)),
            "lattice": bits(bml.load_lattice(f"{name}.npz", return_time=True)[0]),
            "series": of_csv(f"{name}.csv"),
        }
    return found | {"left": sorted(path.name for path in Path().glob("*.partial.*"))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
