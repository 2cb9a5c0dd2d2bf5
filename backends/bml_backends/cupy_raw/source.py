"""What NVRTC is given, here and in the tests. Each file is compiled when it is first needed."""

from functools import cache
from importlib.resources import files

OPTIONS = ("--std=c++17",)


def source_of(kernel: str) -> str:
    if kernel.startswith("flow") or kernel.endswith("bands"):
        name = "pipeline"
    else:
        name = next((each for each in ("draw", "rows") if kernel.endswith(each)), "tiles")
    return _read("common") + _read(name)


@cache
def _read(name: str) -> str:
    return files(__package__).joinpath(f"{name}.cu").read_text(encoding="ascii")
