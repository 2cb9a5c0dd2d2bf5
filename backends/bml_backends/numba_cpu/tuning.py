"""Sizes that decide the speed, and never the results."""

from dataclasses import dataclass

from bml_backends.numba_cpu import simd


@dataclass(frozen=True)
class Tuning:
    """Tests shrink these, so that small lattices take the paths of large ones."""

    cache_bytes: int = 2**19
    """A lattice that takes more than this is stepped in waves that do not."""
    tile_bytes: int = 2**19 if simd.HAS_AVX512 else 15 * 2**10
    """The most that one step of a dense wave takes before the next follows."""
    cells_per_event: float = 6000.0 if simd.HAS_AVX512 else 5000.0
    """Cells whose dense double step costs as much as one blocked car does the sparse engine."""
    measuring_cost: float = 0.8 if simd.HAS_AVX512 else 3.5
    """What a sample costs the dense engine, in double steps."""
    list_slack: float = 2.0
    """The capacity of a list, over the events per step at which the engines are equally fast."""
    cells_per_segment: int = 2**21
    columns_per_segment: int = 512
    events_per_thread: int = 100
    """Blocked cars per double step below which an epoch is too short to share among threads."""
    updates_per_thread: int = 2**25
    """The least work for which the row engine wakes a thread, and what it plans for an epoch."""
