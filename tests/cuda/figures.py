"""Prints the figures in docs/gpu.md: `python -m tests.cuda.figures`. None of them is a timing."""

from typing import NamedTuple

from bml import rules
from bml.model import Model
from bml.model.model import describe_model
from bml.runs.schedule import Schedule
from bml_backends.cuda_common.gpu import WARP, WORD_BITS, ceil_div
from tests.cuda.launches import every_kernel, planned_launches, recording_launches
from tests.cuda.profiling import instructions_per_word


class Multiprocessor(NamedTuple):
    """The most that one multiprocessor of a card holds at once."""

    warps: int
    blocks: int
    shared_bytes: int
    reserved_bytes_per_block: int
    registers: int = 65536


CARDS = {
    75: Multiprocessor(32, 16, 64 * 1024, 0),
    80: Multiprocessor(64, 32, 164 * 1024, 1024),
    86: Multiprocessor(48, 16, 100 * 1024, 1024),
    89: Multiprocessor(48, 24, 100 * 1024, 1024),
    90: Multiprocessor(64, 32, 228 * 1024, 1024),
    100: Multiprocessor(64, 32, 228 * 1024, 1024),
    120: Multiprocessor(48, 24, 100 * 1024, 1024),
}
MULTIPROCESSORS = {"RTX 2000 Ada": 22, "H100": 132}
_SHAPES = (64, 64), (100, 100), (256, 256), (8192, 8192), (89, 144), (256, 512), (1024, 1056)
_RANDOM_MODELS = Model((256, 256), skip=0.01), Model((256, 256), inflow=0.1)
_ROW_MODELS = *map(Model, _SHAPES), Model((2584, 4181)), *_RANDOM_MODELS
_RULES = (
    *(rules.Standard(), rules.LightPeriod(3), rules.Overpasses(0.2)),
    *(rules.FaultyLights(0.2), rules.SlowToStart(0.3), rules.NagelSchreckenberg(5, 0.3)),
)
RULE_MODELS = [Model((256, 256), rule=rule) for rule in _RULES]
ROAD_MODELS = [Model(shape, rule=_RULES[-1]) for shape in ((256, 257), (1, 10_000))]
SPARSE_MODELS = [Model((side, side), skip=1e-6, noise="sparse") for side in (256, 1024)]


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
        if "flow" in str(x)
    }
    instructions = sum(_warp_instructions(x, parts[x.kernel]) for x in launches)
    updates = launches[0].numbers[0] * size**2 * int(stops[-1])
    return Cost(
        WARP * instructions / (updates / WORD_BITS),
        updates / sum(map(pipeline_traffic, launches)),
        updates / len(launches),
    )


class Use(NamedTuple):
    """How well the deep launches of the pipeline use a card."""

    filled: float
    """The share of its warp slots, of which a multiprocessor has 8, that hold a warp."""
    useful: float
    """The share of the columns that a warp steps which are not a halo."""


def pipeline_use(size, lattices, multiprocessors):
    launch, *_ = recording_launches("cupy", size, [512], lattices, multiprocessors=multiprocessors)
    _, _, _, strips, *_ = launch.numbers
    slots, warps = 8 * multiprocessors, launch.blocks * launch.threads // WARP
    return Use(warps / (slots * ceil_div(warps, slots)), size / strips / _rounds(launch))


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
    _row("rows on sm_89", "cupy, log", "cupy, every 2", "numba-cuda, log", "numba-cuda, every 2")
    for model in *_ROW_MODELS, *SPARSE_MODELS, *RULE_MODELS, *ROAD_MODELS:
        counts = [
            instructions_per_word(name, model, every, cycles)
            for name in ("cupy", "numba-cuda")
            for every, cycles in (("log", 100), (2, 1))
        ]
        _row(describe_model(model), *(f"{count:.1f}" for count in counts))

    _row("cupy on sm_89", "L", "every", "cycles", "instructions", "updates per byte", "per launch")
    for card, multiprocessors in MULTIPROCESSORS.items():
        for size in 512, 1024, 4096:
            for every, cycles in ("log", 100), ("log", 10), (2, 1):
                cost = pipeline_cost(size, every, cycles, multiprocessors)
                counts = f"{cost[0]:.2f}", f"{cost[1]:.0f}", f"{cost[2]:.1e}"
                _row(card, size, every, cycles, *counts)

    _row("multiprocessors", "L", "lattices", "filled", "useful")
    for multiprocessors in MULTIPROCESSORS.values():
        for size, lattices in (4096, 1), (4096, None), (1024, 100), (1024, None):
            shares = (f"{share:.0%}" for share in pipeline_use(size, lattices, multiprocessors))
            _row(multiprocessors, size, lattices or "a full batch", *shares)


if __name__ == "__main__":
    main()
