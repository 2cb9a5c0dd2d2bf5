"""What NVRTC is given, here and in the tests. Each file is compiled when it is first needed."""

from functools import cache
from importlib.resources import files

OPTIONS = ("--std=c++17",)


def source_of(kernel: str) -> str:
    in_pipeline = kernel.startswith("flow") or kernel.endswith("bands")
    return _read("common") + _read(
        "pipeline" if in_pipeline else "draw" if kernel == "draw" else "tiles"
    )


@cache
def _read(name: str) -> str:
    return files(__package__).joinpath(f"{name}.cu").read_text(encoding="ascii")
