"""A user's program that calls every public name and command of a27177d.

`python program.py PART` prints JSON, and works in the current folder. `values.json` holds what
a27177d printed. Neither file is ever changed.
"""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import bml

SERIES = ["t", "d_parallel", "d_perp", "moves", "D_parallel", "D_perp", "D", "velocity"]
SCALARS = ["time", "outcome", "settled_at", "size", "density", "h_cars", "v_cars"]


def bits(array):
    array = np.asarray(array)
    if array.dtype.kind in "UO":
        return array.tolist()
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.inf, array)  # A NaN's sign differs between CPUs.
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


def raised(function, *args, **kwargs):
    kinds = ValueError, TypeError, RuntimeError, bml.BackendError, bml.BackendUnavailableError
    try:
        function(*args, **kwargs)
    except Exception as error:
        return [kind.__name__ for kind in kinds if isinstance(error, kind)]
    return []


def of_run(run):
    arrays = {name: bits(getattr(run, name)) for name in [*SERIES, "lattice"]}
    return arrays | {name: getattr(run, name) for name in SCALARS}


def of_point(point):
    variables = {name: [bits(point[name]), list(point[name].dims)] for name in point.variables}
    return variables | {name: np.asarray(value).item() for name, value in point.attrs.items()}


def of_sweep(result):
    return {
        "summary": json.loads(result.summary.to_json(orient="records")),
        "points": [of_point(point) for point in result.points()],
        "parameters": result.parameters,
        "complete": result.complete,
        "provenance": keys(result.provenance),
        "path": result.path and result.path.name,
    }


def keys(value):
    """The structure alone, of something that depends on the machine."""
    if isinstance(value, dict):
        return {key: keys(item) for key, item in value.items()}
    return keys(value[0]) if isinstance(value, list) and value else None


def command(line):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "BML_CACHE_DIR": "cache"}
    arguments = [sys.executable, "-m", "bml", *line.split()]
    return subprocess.run(arguments, env=environment, capture_output=True, check=False)


def printed(line):
    done = command(f"{line} --json")
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def files(folder):
    return {path.name: True for path in Path(folder).iterdir() if path.name[0] != "."}


def runs():
    lattice = bml.random_lattice(24, 0.3, seed=5, instance=2, h_share=0.4, exact=False)
    seen = []
    options = {"start_time": 3, "every": 3, "density": 0.25, "threads": 1, "progress": seen.append}
    run = bml.simulate(lattice=lattice, steps=200, backend="released", **options)
    fields = [*SERIES[:4], "lattice", *SCALARS[:3], *SCALARS[4:], "backend", "backend_reason"]
    return {
        "starts": [bits(lattice), bits(bml.random_lattice(size=33, density=0.4, exact=True))],
        "plug-in": of_run(run) | {"backend": run.backend, "reason": run.backend_reason},
        "rebuilt": of_run(bml.Run(**{name: getattr(run, name) for name in fields})),
        "progress": seen[-1],
        "defaults": [
            of_run(bml.simulate(bml.random_lattice(size, density), cycles=40))
            for size, density in [(1, 1.0), (50, 0.1), (50, 0.35), (50, 0.6), (300, 0.2)]
        ],
        "unsampled": of_run(bml.simulate(bml.random_lattice(40, 0.1), 10**12 + 1, every=None)),
        "profiles": list(map(bits, bml.diagonal_profiles(run.lattice, time=run.time))),
        "classes": [isinstance(run, bml.Run), list(bml.Counts._fields), bool(bml.__version__)],
        "notebook": "<table" in run._repr_html_(),
        "errors": [
            raised(bml.simulate, [[3]], 1),
            raised(bml.simulate, lattice, "1"),
            raised(bml.simulate, lattice, 1, backend="nonesuch"),
            raised(bml.simulate, lattice, 1, backend="released:absent"),
            raised(bml.simulate, lattice[:12, :12], 1, backend="released:broken"),
        ],
        "unavailable": vars(bml.BackendUnavailableError("why", fix="how")),
    }


def lattice_files():
    lattice, found = bml.random_lattice(9, 0.5), {}
    for suffix in "npz", "npy", "csv", "tsv", "txt":
        bml.save_lattice(path=f"a.{suffix}", lattice=lattice, time=4)
        loaded, time = bml.load_lattice(path=f"a.{suffix}", return_time=True)
        found[suffix] = [bits(loaded), time, bits(bml.load_lattice(Path(f"a.{suffix}")))]
    bml.save_lattice("a.png", lattice)
    return found | {"files": files("."), "text": Path("a.csv").read_text().split()}


def sweeps():
    seen = []
    options = {"cycles": 7.5, "seed": 3, "every": 3, "workers": 2, "scheduler": None}
    stored = bml.sweep([12], [0.2, 0.5], 7, out="a", backend="released", **options)
    on_card = bml.sweep(12, 0.5, 7, backend="released:card", progress=seen.append, **options)
    transition = bml.sweep(sizes=[16, 32], densities=[0.2, 0.4, 0.6], instances=30)
    critical = bml.critical_density(sweep=transition, level=0.5)
    point = bml.sweep(256, 0.05, 40, cycles=40).point(size=256, density=0.05)
    fit, free = bml.fit_relaxation(point), bml.fit_relaxation(point, gamma=None, window=(0.5, 4))
    none = bml.fit_relaxation(point=stored.point(12, 0.5))
    return {
        "stored": [of_sweep(stored), of_sweep(bml.open_sweep(path="a")), files("a")],
        "plain xarray": of_point(xr.load_dataset("a/L12_p0.5.nc")),
        "on a card": [of_sweep(on_card), seen[-1]],
        "defaults": of_sweep(transition),
        "critical": json.loads(critical.to_json(orient="records")),
        "fits": [vars(fit), vars(free), fit([1, 2]).tolist()],
        "made by hand": bml.Fit(2.0, 0.1, 1.1, 0.0, 1.0, (1, 5), 10)(3.0).item(),
        "no fit": [isinstance(none, bml.NoFit), bool(none), bool(none.reason), str(bml.NoFit("x"))],
        "classes": [isinstance(stored, bml.Sweep), isinstance(fit, bml.Fit)],
        "errors": [raised(bml.open_sweep, "nowhere"), raised(bml.sweep, 12, 0.2, out="a")],
    }


def run_command():
    first = printed(
        "run --size 20 --density 0.3 --seed 1 --instance 2 --h-share 0.6 --exact --start-time 1 "
        "--steps 90 --every 3 --backend released --threads 1 --save a.npz --save a.png "
        "--series a.csv --plot D.svg --movie a.gif --frames 5 --co-moving"
    )
    second = printed("run --from a.npz --cycles 2 --save a.png --overwrite --backend numpy")
    statuses = ["--version", "-h", "run --size 0 --density 1", "run --from a.npz --backend numpy:1"]
    return {
        "printed": [each | {"files": len(each["files"])} for each in (first, second)],
        "series": Path("a.csv").read_text().split(),
        "files": files("."),
        "statuses": [command(line).returncode for line in statuses],
    }


def sweep_commands():
    line = (
        "sweep --size 16,32 --density 0.1:0.7:0.3 --instances 12 --cycles 20 --seed 2 --every 4 "
        "--backend numba-cpu --workers 1 --out a"
    )
    estimate, rows = printed(f"{line} --dry-run"), printed(line)
    report = printed("plot a --out b --gamma free --window 0.5:3")
    return {
        "dry run": keys(estimate),
        "rows": rows,
        "plot": keys(report),
        "critical": report["critical_density"],
        "files": files("a"),
        "manifest": keys(json.loads(Path("a/sweep.json").read_text()) | {"provenance": None}),
        "scheduler": command(f"{line} --scheduler tcp://127.0.0.1:1 --dry-run").returncode,
    }


def backend_commands():
    checked = printed("conformance --backend released --require released --case size-[1-9]-*")
    timed = printed(
        "bench --quick --size 16 --backend released --threads 1 --report a.html --overwrite"
    )
    Path("a.json").write_text(json.dumps(timed))
    timed["environment"]["versions"] = timed["environment"]["settings"] = None
    return {
        "backends": [each for each in printed("backends") if each["name"] == "released"],
        "conformance": [keys(checked), checked["passed"], checked["backends"]],
        "bench": keys(timed),
        "workloads": {result["workload"]: result["status"] for result in timed["results"]},
        "saved": printed("bench a.json")["results"] == timed["results"],
        "files": files("."),
    }


def reproduce_command():
    report = printed("reproduce --scale quick --out a --backend numba-cpu --workers 2")
    return {"keys": keys(report), "counts": report["comparison"][:6], "files": files("a")}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
