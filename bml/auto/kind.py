"""Sorts jobs into kinds within which the backends keep about the same speeds."""

from dataclasses import dataclass
from math import log2

from bml.bench.job import JAMMING_BEGINS, Job

ONE, FEW, MANY = range(3)

_CELLS_THAT_FILL_A_DEVICE = 2**22
_RARE_SAMPLING = 32
_OPENING_CYCLES = 3


@dataclass(frozen=True)
class Kind:
    size: int
    threads: int
    instances: int
    """`ONE`, `FEW` or `MANY`."""
    sampled: bool
    """Whether measuring is a good part of the work."""
    relaxing: bool
    """Whether most of the run is near free flow, where a backend may skip work."""

    @classmethod
    def of(cls, job: Job) -> "Kind":
        plenty = job.instances * job.size**2 >= _CELLS_THAT_FILL_A_DEVICE
        dilute = job.likely_density < JAMMING_BEGINS
        return cls(
            size=job.size,
            threads=job.threads,
            instances=ONE if job.instances == 1 else MANY if plenty else FEW,
            sampled=job.every is not None and job.every < _RARE_SAMPLING,
            relaxing=dilute and job.steps > _OPENING_CYCLES * 2 * job.size,
        )

    def distance(self, other: "Kind") -> float:
        """How poor a guide the timings of one kind are to the other; a doubled size counts 1."""
        # Only small lattices need company to fill a device.
        company = 0.25 if self.size**2 >= _CELLS_THAT_FILL_A_DEVICE else 1
        return (
            abs(log2(self.size) - log2(other.size or 1))
            + abs(log2(self.threads) - log2(other.threads or 1))
            + abs(self.instances - other.instances) * company
            + (self.sampled != other.sampled) / 2
            + (self.relaxing != other.relaxing)
        )
