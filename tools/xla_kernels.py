"""Counts the kernels that XLA compiles for a GPU, without a card: `python -m tools.xla_kernels`.

It needs `jax[cuda12]`. The counts are those in docs/array-kernel.md, and none of them is a timing.
"""

import os
import re
from typing import Any

import numpy as np

import bml

_RTX_4090 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 1536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 101376
  shared_memory_per_core: 102400 core_count: 128 fpus_per_core: 128 clock_rate_ghz: 2.52
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1008000000000 l2_cache_size: 75497472 device_memory_size: 25000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 minor: 9 }
}
platform_name: "CUDA" device_description_str: "sm_89"
"""
_SQUARE = 1024, 1024
_MODELS = (
    bml.Model(_SQUARE),
    bml.Model((987, 1597)),
    bml.Model(_SQUARE, skip=0.01),
    bml.Model(_SQUARE, rule=bml.rules.Overpasses(0.2)),  # type: ignore[arg-type]
)


def _counts(lowered: Any, plane_words: int) -> np.ndarray:
    """Return the kernels of a program, and the planes that they write. A loop counts once."""
    text = re.sub(
        r"^%?(fused|wrapped|triton)\S* \(.*?^}", "", lowered.compile().as_text(), flags=re.M | re.S
    )
    results = re.findall(r"= (.*) (?:fusion|copy|custom-call)\(", text)
    shapes = re.findall(r"[us]32\[([\d,]+)\]", " ".join(results))
    words = sum(np.prod(list(map(int, shape.split(",")))) for shape in shapes)
    return np.array([len(results), words / plane_words])


def main() -> None:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    import jax
    from jax.experimental.topologies import get_topology_desc

    from bml.backend.arrays.measuring import measure
    from bml.model.model import describe_model
    from bml_backends.jax_jit.batch import JaxBatch
    from bml_backends.jax_jit.blocks import repertoire_of
    from bml_backends.jax_jit.events import Draws
    from bml_backends.jax_jit.library import TRACED
    from bml_backends.jax_jit.run import State, take_blocks

    [card] = get_topology_desc("", "cuda", target_config=_RTX_4090, topology="1x1x1").devices
    sharding = jax.sharding.SingleDeviceSharding(card)
    barrier = jax.lax.optimization_barrier
    take_one = jax.jit(take_blocks, static_argnums=(0, 1, 4), donate_argnums=5)
    take_sample = jax.jit(measure, static_argnums=(0, 1, 5))
    for model in _MODELS:
        start = bml.Start(model, 0, bml.Recipe(0.3), np.arange(4))
        batch = JaxBatch(start, jax.devices("cpu")[0], on_gpu=False)
        repertoire = repertoire_of(model, 4, on_gpu=True)
        block = next(x for x in (*repertoire.wholes, *repertoire.singles) if x.is_counted)
        with jax.enable_x64(True):
            state, draws, time = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
                (
                    State(batch._planes, jax.numpy.zeros((1, 4), int)),
                    Draws(batch._keys, *batch._tables),
                    np.int64(0),
                ),
            )
            words = state.planes[0].size
            steps = take_one.lower(block, barrier, draws, time, 1, state)
            step = _counts(steps, words) / block.duration
            is_odd = jax.ShapeDtypeStruct((), bool, sharding=sharding)
            measuring = take_sample.lower(TRACED, repertoire.gauge, *state, is_odd, barrier)
            sample = _counts(measuring, words)
        print(
            "|", " | ".join([describe_model(model), *(f"{x:.1f}" for x in (*step, *sample))]), "|"
        )


if __name__ == "__main__":
    main()
