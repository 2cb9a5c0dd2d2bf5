"""Takes samples on a backend that sums them itself, so that the host never sees most of them."""

from dataclasses import replace
from typing import Protocol

from bml._util.arrays import Ints
from bml.backend.contract import Batch
from bml.backend.counts import AnyCounts
from bml.backend.summary import Summary, SummaryRequest
from bml.runs.periods.search import PeriodSearch
from bml.runs.running import RunningBatch


class Ensemble(Protocol):
    """Takes summaries in place of blocks. Its samples are numbered from `first` up to `last`."""

    def request(self, members: Ints, first: int, last: int, now: int) -> SummaryRequest: ...

    def add_summary(self, members: Ints, first: int, last: int, summary: Summary) -> None: ...


def summarises(running: RunningBatch) -> bool:
    """A summary has none of the further counts of open edges."""
    is_overridden = type(running.batch).record_summary is not Batch.record_summary
    return is_overridden and not running.model.is_open


def record_summary(
    running: RunningBatch, search: PeriodSearch, ensemble: Ensemble, first: int, last: int
) -> Summary:
    """The search for periods adds its probes to the steps that are kept, and then removes them."""
    request, summaries = ensemble.request(running.members, first, last, running.time), []

    def record_at(steps: Ints) -> AnyCounts:
        summaries.append(running.batch.record_summary(replace(request, kept=steps)))
        return summaries[0].kept

    kept = search.record(record_at, running.members, running.time, running.time + request.kept)
    ensemble.add_summary(running.members, first, last, summary := summaries[0]._replace(kept=kept))
    return summary
