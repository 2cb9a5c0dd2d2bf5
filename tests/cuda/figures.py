"""Prints the figures in docs/gpu.md: `python -m tests.cuda.figures`. None of them is a timing."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bml_backends.cuda_common.tiling import STEPS_IN_HALO, WARP, ceil_div
from bml_backends.cupy_raw.planner import CHUNK
from tests.cuda.sass import assemble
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
# It reads both species and writes the one that moved, at one bit for each cell.
ONE_STEP_BYTES_PER_UPDATE = 3 / 8


def use(backend, size, lattices=1):
    """Call everything that launches a kernel; the launches do not depend on the cars."""
    batch = backend.load(np.broadcast_to(np.uint8(0), (lattices, size, size)), 0, 1)
    batch.advance(STEPS_IN_HALO)
    batch.record(2, STEPS_IN_HALO // 2)
    batch.lattices()


def planned_launches(name, size, lattices=1):
    """The launches of `use`, with nothing run and nothing allocated."""

    def outline(shape, dtype):
        return np.broadcast_to(np.zeros((), dtype), shape)

    backend, launches = emulated_backends()[name], []
    backend.gpu.launch = launches.append
    backend.gpu.empty = backend.gpu.zeros = outline
    backend.gpu.upload = lambda array: array
    backend.gpu.download = lambda array: np.zeros(array.shape, array.dtype)
    use(backend, size, lattices)
    return launches


def assembled(name, launch, capability):
    kernels = assemble(emulated_backends(capability=capability)[name].gpu.ptx(launch), capability)
    return kernels[launch.kernel] if name == "cupy" else next(iter(kernels.values()))


@cache
def every_kernel(name, capability):
    launches = {x.kernel: x for size in (545, 1024) for x in planned_launches(name, size)}
    return {kernel: assembled(name, launch, capability) for kernel, launch in launches.items()}


def instructions_per_word(kernel, code):
    """SASS instructions in the inner loop for 32 cell updates."""
    if kernel == "evolve":
        h_and_v = code.per_word_stored()
        assert len(h_and_v) == 4, "each species has a loop to decide and a loop to move"
        return sum(h_and_v) / 2
    # A pair of steps passes one barrier, and a sample another.
    return code.longest_pass(barriers=2 if kernel.startswith("record") else 1) / (2 * CHUNK)


def occupancy(launch, code, card):
    warps = ceil_div(launch.threads, WARP)
    # Each quarter of a multiprocessor hands out registers to a warp 256 at a time.
    warps_by_registers = 4 * (card.registers // 4 // (256 * ceil_div(code.registers * WARP, 256)))
    shared = launch.shared_bytes + code.static_shared_bytes + card.reserved_bytes_per_block
    by_warps = min(card.warps, warps_by_registers) // warps
    return min(card.blocks, by_warps, card.shared_bytes // max(1, shared)) * warps / card.warps


def traffic_ratios(launches, size):
    """For stepping and for sampling, over a one-step kernel's, from (launch, bytes) of `use`."""
    _pack, stepping, *sampling, _unpack = (traffic for _, traffic in launches)
    one_step = ONE_STEP_BYTES_PER_UPDATE * size**2 * STEPS_IN_HALO
    return stepping / one_step, sum(sampling) / one_step


def measure_traffic(name, size):
    backend, launches = emulated_backends()[name], []
    backend.gpu.on_launch = lambda *launch_and_traffic: launches.append(launch_and_traffic)
    use(backend, size)
    return traffic_ratios(launches, size)


def _row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    targets = [f"sm_{capability}" for capability in CARDS]
    _row("instructions (registers)", *targets)
    for name in emulated_backends():
        for kernel in every_kernel(name, 86):
            if kernel.startswith(("evolve", "advance", "record")):
                codes = [every_kernel(name, capability)[kernel] for capability in CARDS]
                counts = [f"{instructions_per_word(kernel, x):.1f} ({x.registers})" for x in codes]
                _row(f"{name} {kernel}", *counts)

    _row("plan", "blocks × threads", "shared bytes", "useful work", *targets)
    for name, backend in emulated_backends().items():
        for size, lattices in (32, 1000), (256, 1000), (1024, 100), (4096, 1):
            launch = planned_launches(name, size, lattices)[2]
            tiling = backend.planner.tiling(size)
            codes = {x: every_kernel(name, x)[launch.kernel] for x in CARDS}
            _row(
                f"{name}, {lattices} × L = {size}",
                f"{launch.blocks} × {launch.threads}",
                launch.shared_bytes + codes[86].static_shared_bytes,
                f"{tiling.chunks.length * tiling.words.length / tiling.work:.0%}",
                *(f"{occupancy(launch, codes[x], card):.0%}" for x, card in CARDS.items()),
            )

    _row("traffic", "stepping", "every=2")
    for name in emulated_backends():
        for size in 1024, 4096:
            _row(f"{name}, L = {size}", *(f"{x:.3f}" for x in measure_traffic(name, size)))


if __name__ == "__main__":
    main()
