"""What the assembler makes of the kernels for each card, and whether the plans fit them."""

from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bml._util.checks import MAX_SIZE
from bml.model import Model
from bml_backends.cuda_common.row_tiling import MOST_BINS, MOST_THREADS, row_tiling
from bml_backends.cupy_raw.source import OPTIONS, source_of
from tests.cuda.figures import (
    CARDS,
    MULTIPROCESSORS,
    instructions_per_word,
    occupancy,
    pipeline_cost,
)
from tests.cuda.launches import every_kernel, planned_launches
from tests.cuda.tools import require
from tests.emulator import emulated_backends
from tests.emulator.compilers import numba_signature, pretend_card
from tests.emulator.gpus import cupy_ptx
from tests.emulator.ptx import parse

require("numba_cuda", programs=["ptxas", "nvdisasm"])

both = pytest.mark.parametrize("name", ["numba-cuda", "cupy"])
all_cards = pytest.mark.parametrize("capability", CARDS)


@both
@all_cards
def test_nothing_spills(name, capability):
    kernels = every_kernel(name, capability)
    assert len(kernels) == {"numba-cuda": 8, "cupy": 20}[name]
    assert {kernel: code.local_bytes for kernel, code in kernels.items()} == dict.fromkeys(
        kernels, 0
    )


@all_cards
@pytest.mark.parametrize("kernel", ["advance", "advance_ragged"])
def test_cupys_tiles_take_at_most_ten_instructions_for_32_updates(kernel, capability):
    code = every_kernel("cupy", capability)[kernel]
    # An H step alone needs two for each word, so less would mean that the wrong loop was counted.
    assert 2 < instructions_per_word(kernel, code) <= 10


@pytest.mark.parametrize("multiprocessors", MULTIPROCESSORS.values())
@pytest.mark.parametrize("size", [1024, 4096])
def test_the_pipelines_instructions_for_32_useful_updates(size, multiprocessors):
    # The rule alone needs three, so less would mean that the count has left something out.
    assert 3 < pipeline_cost(size, "log", 100, multiprocessors).instructions <= 5
    assert 8 < pipeline_cost(size, 2, 1, multiprocessors).instructions <= 25


def test_the_references_instructions_for_32_updates():
    assert 8 < instructions_per_word("evolve", every_kernel("numba-cuda", 89)["evolve"]) <= 20


@both
@pytest.mark.parametrize("size", [1, 31, 257, 512, 513, 769, 2048, 4096, 10_000, MAX_SIZE])
def test_every_planned_launch_fits_every_card(name, size):
    gpu = emulated_backends()[name].gpu
    for launch in planned_launches(name, size):
        gpu.program(launch).check_limits(launch.blocks, launch.threads, launch.shared_bytes)
        for capability, card in CARDS.items():
            assert occupancy(launch, every_kernel(name, capability)[launch.kernel], card) > 0


@given(st.tuples(*[st.integers(1, 700) | st.integers(1, MAX_SIZE)] * 2), st.sampled_from([0, 0.1]))
def test_the_tiles_of_any_shape_fit_a_block(shape, skip):
    tiling = row_tiling(Model(shape, skip))
    assert tiling.threads <= MOST_THREADS
    assert tiling.bins <= MOST_BINS


def test_numbas_dispatcher_emits_the_code_that_is_emulated():
    from bml_backends.numba_cuda import kernels

    def opcodes(ptx):
        (kernel,) = parse(ptx).values()
        return [(statement.name, statement.modifiers) for statement in kernel.statements]

    launch = planned_launches("numba-cuda", 64)[2]
    gpu, signature = emulated_backends()["numba-cuda"].gpu, numba_signature(launch.arguments)
    dispatcher = type(kernels.evolve)(kernels.evolve.py_func, kernels.evolve.targetoptions)
    with pretend_card(gpu.capability), mock.patch("numba.cuda.dispatcher._Kernel.bind"):
        shipped = dispatcher.compile(signature).inspect_asm(divmod(gpu.capability, 10))
    assert opcodes(shipped) == opcodes(gpu.ptx(launch))


@pytest.mark.parametrize("kernel", ["draw", "pack", "pack_bands", "sum_rows"])
def test_cupys_own_compiler_emits_the_code_that_is_emulated(kernel, monkeypatch):
    cupy = pytest.importorskip("cupy")
    compiler, target = cupy.cuda.compiler, ("-arch=compute_86", "ptx")
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", lambda arch: target)
    options = cupy._core.core.assemble_cupy_compiler_options(OPTIONS)
    ptx, _ = compiler.compile_using_nvrtc(source_of(kernel), (*options, "-ftz=true"), "86")
    assert parse(ptx.decode()) == parse(cupy_ptx(source_of(kernel), 86))
