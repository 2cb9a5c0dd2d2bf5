"""What NVRTC is given, here and in the tests. Each kernel is compiled when it is first needed."""

from functools import cache
from importlib.resources import files

from bml_backends.cuda_common.tiling import SHORT_PATCH, TALL_PATCH, most_threads_for

OPTIONS = ("--std=c++17",)

_RULES = {
    "evolve_rows": ("rule", TALL_PATCH, False),
    "evolve_noisy_rows": ("noisy_rule", SHORT_PATCH, False),
    "evolve_open_rows": ("noisy_rule", SHORT_PATCH, True),
}
_FILES = {
    "draw": "draw",
    **dict.fromkeys(["sum_rows", "pack_or_unpack_rows"], "row_words"),
    **dict.fromkeys(["summarise_lattices", "sum_samples", "find_moves"], "summary"),
}


def source_of(kernel: str) -> str:
    if kernel in _RULES:
        rule, rows, is_open = _RULES[kernel]
        constants = (
            f"constexpr int ROWS = {rows}, MOST_THREADS = {most_threads_for(rows, is_open)};"
        )
        constants += f"\nconstexpr bool IS_OPEN = {int(is_open)};"
        code = _read("patch", "events", "edges", rule, "measuring", "rows")
        return f"#define EVOLVE {kernel}\n{constants}\n{code}"
    return _read(_FILES.get(kernel, "pipeline"))


@cache
def _read(*names: str) -> str:
    paths = (files(__package__) / f"{name}.cu" for name in ("common", *names))
    return "".join(path.read_text(encoding="ascii") for path in paths)
