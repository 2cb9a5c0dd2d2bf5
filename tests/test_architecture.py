"""The shape of the package: what is public, which way imports point, and what loads when."""

import ast
import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import bml
import bml_backends

PACKAGE = Path(bml.__file__).parent

# Each may import only from those before it; docs/architecture.md says what they do.
LAYERS = [
    *(
        "_util",
        "model",
        "rules",
        "backend",
        "analysis",
        "figures",
        "runs",
        "files",
        "viewer",
        "sweeps",
    ),
    *("conformance", "bench", "paper", "robustness", "cli", "__main__"),
]
SOURCES = [*PACKAGE.rglob("*.py"), *Path(bml_backends.__file__).parent.rglob("*.py")]

# Released programs depend on these. Add to them, but never take away.
SIGNATURES = {
    "random_lattice": "size, density, *, seed=0, instance=0, h_share=0.5, exact=False, rule=None",
    "simulate": "lattice, steps=None, *, cycles=None, start_time=None, every=2, backend='auto', "
    "density=None, threads=None, progress=None, skip=0.0, turn=0.0, seed=None, instance=None, "
    "inflow=None, rule=None, noise='per-cell'",
    "sweep": "sizes, densities, instances=100, *, cycles=100, seed=0, every=2, out=None, "
    "backend='auto', workers=None, scheduler=None, progress=None, skips=0.0, turns=0.0, "
    "h_share=0.5, exact=False, inflows=None, h_shares=None, stalls=0, rules=None, "
    "noise='per-cell', relax=0, observe=None, observe_at=None, drop=()",
    "avalanches": "lattice, stalls, *, seed=None, instance=None, backend='auto', threads=None",
    "open_sweep": "path",
    "minimum": "a, b",
    "maximum": "a, b",
    "where": "plane, a, b",
    "frames": "lattice, steps=None, *, cycles=None, every=2, start_time=None, backend='auto', "
    "threads=None, skip=0.0, turn=0.0, seed=None, instance=None, inflow=None, rule=None, "
    "noise='per-cell'",
    "save_movie": "path, lattice, steps=None, *, cycles=None, frames=100, co_moving=False, "
    "start_time=None, backend='auto', threads=None, skip=0.0, turn=0.0, seed=None, instance=None, "
    "inflow=None, rule=None, noise='per-cell'",
    "animate": "lattice, steps=None, *, cycles=None, frames=100, co_moving=False, "
    "start_time=None, backend='auto', threads=None, skip=0.0, turn=0.0, seed=None, instance=None, "
    "inflow=None, rule=None, noise='per-cell'",
    "show": "lattice, *, ax=None",
    "load_lattice": "path, *, return_time=False, shape=None, transpose=False, cells=None, "
    "flip=False",
    "save_lattice": "path, lattice, time=None",
    "fit_relaxation": "point, *, gamma=1.1, window=(1, None)",
    "critical_density": "sweep, level=0.5, *, cycles=None",
    "diagonal_profiles": "lattice, time=None",
    **dict.fromkeys(
        ["band_count", "band_widths", "blocked_cars", "structure_factor"], "lattice, time=None"
    ),
}
CLASSES = [
    *("Backend", "BackendError", "BackendUnavailableError", "Batch", "Counts", "OpenCounts"),
    *("Fit", "NoFit", "Run", "Sweep", "Model", "Recipe", "Start", "Rule"),
    *("ArrayBackend", "EventSource", "Node", "Program", "Step"),
]


def imports_in(node):
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from imports_in(child)


def test_imports_point_one_way():
    upwards = []
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = [] if layer == "__init__" else LAYERS[: LAYERS.index(layer) + 1]
        for name in imports_in(ast.parse(file.read_text(encoding="utf-8"))):
            top, *inner = name.split(".")
            if top == "bml_backends" or (top == "bml" and inner and inner[0] not in allowed):
                upwards.append(f"{file.name} imports {name}")
    assert upwards == []


def nodes(files, kind):
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in files)
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_one_name_means_one_class():
    names = Counter(node.name.lstrip("_") for node in nodes(SOURCES, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_bad_input_is_never_a_plain_value_or_type_error():
    raised = {
        ast.unparse(node.exc).partition("(")[0] for node in nodes(SOURCES, ast.Raise) if node.exc
    }
    assert "InputValueError" in raised
    assert not raised & {"ValueError", "TypeError"}


def test_the_manual_shows_every_folder():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text(encoding="utf-8")
    assert {file.parent.name for file in SOURCES if f"{file.parent.name}/" not in page} == set()


def test_only_the_intended_names_are_public():
    assert sorted(bml.__all__) == sorted([*SIGNATURES, *CLASSES, "rules"])
    assert [name for name in dir(bml) if not name.startswith("_")] == sorted(bml.__all__)
    assert all(getattr(bml, name).__doc__ for name in bml.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_public_signatures(name):
    parameters = inspect.signature(getattr(bml, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == f"({SIGNATURES[name]})"


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", "numpy numba scipy pandas xarray matplotlib jax cupy"),
        ("sweep --help", "numpy numba scipy pandas xarray matplotlib jax cupy"),
        ("run --size 8 --density 0.2", "pandas xarray matplotlib jax cupy distributed"),
    ],
)
def test_nothing_heavy_loads_before_it_is_needed(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "bml", *arguments.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}
    assert "typer" in loaded
    assert loaded.isdisjoint(unwanted.split())
