"""Prints the figures in docs/gpu.md: `python -m tests.cuda.figures`. None of them is a timing."""

from typing import NamedTuple

from bml.runs.schedule import Schedule
from bml_backends.cuda_common.tiling import WARP, WORD_BITS, ceil_div
from bml_backends.cupy_raw.tile_planner import CHUNK
from tests.cuda.launches import every_kernel, planned_launches
from tests.emulator import emulated_backends


class Multiprocessor(NamedTuple):
    """The most that one multiprocessor of a card holds at once."""

    warps: int
    blocks: int
    shared_bytes: int
    reserved_bytes_per_block: int
    registers: int = 65536


CARDS = {
    75: Multiprocessor(32, 16, 64 * 1024, 0),
    86: Multiprocessor(48, 16, 100 * 1024, 1024),
    89: Multiprocessor(48, 24, 100 * 1024, 1024),
    120: Multiprocessor(48, 24, 100 * 1024, 1024),
}
MULTIPROCESSORS = {"RTX 2000 Ada": 22, "RTX 4090": 128}
_COUNTED = ("numba-cuda", "evolve"), ("cupy", "evolve_rows")


class Cost(NamedTuple):
    """Of a whole run in the pipeline, halos and measurements included."""

    instructions: float
    """For 32 useful cell updates."""
    updates_per_byte: float
    updates_per_launch: float


def pipeline_cost(size, every, cycles, multiprocessors, capability=89):
    """For a full batch, from the listing of each kernel and the plan of each launch."""
    schedule = Schedule(0, 2 * size * cycles, every)
    stops = schedule.times(1, schedule.samples)
    planned = planned_launches("cupy", size, None, stops, multiprocessors=multiprocessors)
    launches = [launch for launch in planned if launch.kernel.startswith("flow")]
    parts = {
        x: code.pipeline_parts()
        for x, code in every_kernel("cupy", capability).items()
        if "flow" in x
    }
    instructions = sum(_warp_instructions(x, parts[x.kernel]) for x in launches)
    updates = launches[0].numbers[0] * size**2 * int(stops[-1])
    return Cost(
        WARP * instructions / (updates / WORD_BITS),
        updates / sum(map(pipeline_traffic, launches)),
        updates / len(launches),
    )


def _rounds(launch):
    _, size, _, strips, halo, *_ = launch.numbers
    return 2 * ceil_div(ceil_div(size, strips) + halo + launch.threads // WARP, 2)


def _warp_instructions(launch, parts):
    _, size, _, strips, _, _, _, measuring_warps, *_ = launch.numbers
    warps, rounds = launch.threads // WARP, _rounds(launch)
    return launch.blocks * (
        warps * (parts.once + rounds * parts.step)
        + measuring_warps.bit_count() * rounds * parts.measure
        + ceil_div(size, strips) * parts.write
    )


def pipeline_traffic(launch):
    """The bytes of columns read from and written to global memory. A lane's part has 32."""
    lattices, size, along, *_ = launch.numbers
    return 32 * (launch.blocks * WARP * _rounds(launch) + lattices * size * along)


def instructions_per_word(kernel, code):
    """SASS instructions in the inner loop of a tile kernel, for 32 cell updates."""
    if kernel == "evolve":
        h_and_v = code.per_word_stored()
        assert len(h_and_v) == 2, "each species has one loop"
        return sum(h_and_v) / 2
    if kernel == "evolve_rows":
        return code.longest_pass(barriers=4) / 2  # A step passes two barriers.
    return code.longest_pass(barriers=1) / (2 * CHUNK)  # A pair of steps passes one barrier.


def occupancy(launch, code, card):
    warps = ceil_div(launch.threads, WARP)
    # Each quarter of a multiprocessor hands out registers to a warp 256 at a time.
    warps_by_registers = 4 * (card.registers // 4 // (256 * ceil_div(code.registers * WARP, 256)))
    shared = launch.shared_bytes + code.static_shared_bytes + card.reserved_bytes_per_block
    by_warps = min(card.warps, warps_by_registers) // warps
    return min(card.blocks, by_warps, card.shared_bytes // max(1, shared)) * warps / card.warps


def _row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    targets = [f"sm_{capability}" for capability in CARDS]
    _row("instructions (registers)", *targets)
    for name in emulated_backends():
        for kernel in every_kernel(name, 86):
            if kernel.startswith(("advance", "record")) or (name, kernel) in _COUNTED:
                codes = [every_kernel(name, capability)[kernel] for capability in CARDS]
                counts = [f"{instructions_per_word(kernel, x):.1f} ({x.registers})" for x in codes]
                _row(f"{name} {kernel}", *counts)

    _row("cupy on sm_89", "L", "every", "cycles", "instructions", "updates per byte", "per launch")
    for card, multiprocessors in MULTIPROCESSORS.items():
        for size in 1024, 4096:
            for every, cycles in ("log", 100), ("log", 10), (2, 1):
                cost = pipeline_cost(size, every, cycles, multiprocessors)
                counts = f"{cost[0]:.2f}", f"{cost[1]:.0f}", f"{cost[2]:.1e}"
                _row(card, size, every, cycles, *counts)


if __name__ == "__main__":
    main()
