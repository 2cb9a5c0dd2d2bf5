"""What the assembler makes of the kernels for each card, and whether the plans fit them."""

from unittest import mock

import pytest

from bml._util.checks import MAX_SIZE
from tests.cuda.figures import (
    CARDS,
    every_kernel,
    instructions_per_word,
    occupancy,
    planned_launches,
)
from tests.cuda.tools import require
from tests.emulator import emulated_backends
from tests.emulator.compilers import numba_signature, pretend_card
from tests.emulator.ptx import parse

require("numba_cuda", programs=["ptxas", "nvdisasm"])

both = pytest.mark.parametrize("name", ["numba-cuda", "cupy"])
all_cards = pytest.mark.parametrize("capability", CARDS)


@both
@all_cards
def test_nothing_spills(name, capability):
    kernels = every_kernel(name, capability)
    assert len(kernels) == {"numba-cuda": 4, "cupy": 7}[name]
    assert {kernel: code.local_bytes for kernel, code in kernels.items()} == dict.fromkeys(
        kernels, 0
    )


@all_cards
@pytest.mark.parametrize("kernel", ["advance", "advance_ragged"])
def test_cupy_takes_at_most_ten_instructions_for_32_updates(kernel, capability):
    code = every_kernel("cupy", capability)[kernel]
    # An H step alone needs two for each word, so less would mean that the wrong loop was counted.
    assert 2 < instructions_per_word(kernel, code) <= 10


@both
@pytest.mark.parametrize("size", [1, 31, 257, 512, 513, 769, 2048, 4096, 10_000, MAX_SIZE])
def test_every_planned_launch_fits_every_card(name, size):
    gpu = emulated_backends()[name].gpu
    for launch in planned_launches(name, size):
        gpu.program(launch).check_limits(launch.blocks, launch.threads, launch.shared_bytes)
        for capability, card in CARDS.items():
            assert occupancy(launch, every_kernel(name, capability)[launch.kernel], card) > 0


def test_numbas_dispatcher_emits_the_code_that_is_emulated():
    from bml_backends.numba_cuda import kernels

    def opcodes(ptx):
        (kernel,) = parse(ptx).values()
        return [(statement.name, statement.modifiers) for statement in kernel.statements]

    launch = planned_launches("numba-cuda", 64)[1]
    gpu, signature = emulated_backends()["numba-cuda"].gpu, numba_signature(launch.arguments)
    dispatcher = type(kernels.evolve)(kernels.evolve.py_func, kernels.evolve.targetoptions)
    with pretend_card(gpu.capability), mock.patch("numba.cuda.dispatcher._Kernel.bind"):
        shipped = dispatcher.compile(signature).inspect_asm(divmod(gpu.capability, 10))
    assert opcodes(shipped) == opcodes(gpu.ptx(launch))
