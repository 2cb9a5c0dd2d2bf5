"""Takes the row engine's groups through time.

An epoch has two phases. In the first, each segment steps and counts on its own. In the second, each
renews its overlap, and works out d_perp for some of the samples from the counts of all segments.
"""

import math
from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.jit import expanded, inline, kernel
from bml.model.noise import ENTERING, SKIPPING, TURNING, Words
from bml_backends.numba_cpu import threads
from bml_backends.numba_cpu.rows import edges, events, layout, measuring, rule
from bml_backends.numba_cpu.rows.layout import TILE, Bands, Chunk, RowPlanes
from bml_backends.numba_cpu.simd import Pointer, offset, pointer_to
from bml_backends.numba_cpu.tracing import BITS, LANES


class RowRecording(NamedTuple):
    """One call for samples."""

    start: int
    times: Ints
    below: tuple[int, int, int]
    """The thresholds of the noise, by purpose."""
    totals: Ints
    """By segment, quantity, slot and sample. With one diagonal, d_perp is left out."""
    counts: Words
    """By sample of an epoch, segment, place in the group, species and diagonal: the cars."""


class _Epoch(NamedTuple):
    group: int
    start: int
    end: int
    first_sample: int
    end_sample: int


@kernel
def advance(stored: RowPlanes, recording: RowRecording, tasks: Ints, own_segment: int) -> int:
    """Do this thread's share, for `Threads.run_phases`. A later call passes over what is done."""
    phase, overlap = 0, stored.banding.overlap
    for group in range(len(stored.planes)):
        epoch = _next_epoch(_Epoch(group, 0, recording.start, 0, 0), recording, overlap)
        while True:
            segment = threads.claim_task(tasks, phase, own_segment)
            if segment == threads.STALLED:
                return phase + 1
            if segment >= 0:
                if phase % 2 == 0:
                    _run_segment(stored, recording, epoch, segment)
                else:
                    _join_segment(stored, recording, epoch, segment)
                threads.finish_task(tasks)
                continue
            phase += 1
            if phase % 2 == 0:
                if epoch.end_sample == len(recording.times):
                    break
                epoch = _next_epoch(epoch, recording, overlap)
    return 0


@inline
def _next_epoch(last: _Epoch, recording: RowRecording, overlap: int) -> _Epoch:
    """It ends when the overlap is spent, or when the room for counts is."""
    end_sample = min(last.end_sample + len(recording.counts), len(recording.times))
    end = recording.times[end_sample - 1]
    if overlap:
        end = min(end, last.end // 2 * 2 + 2 * (overlap - 1))
    while end_sample > last.end_sample and recording.times[end_sample - 1] > end:
        end_sample -= 1
    return _Epoch(last.group, last.end, end, last.end_sample, end_sample)


@expanded
def _run_segment(stored: RowPlanes, recording: RowRecording, epoch: _Epoch, segment: int) -> None:
    banding, scratch, time = stored.banding, stored.scratch[segment], epoch.start
    bands = Bands(
        pointer_to(stored.planes[epoch.group, segment]),
        pointer_to(stored.tables.facts[segment]),
        pointer_to(stored.tables.lanes),
        banding.rows,
        banding.words,
        (banding.columns - 1) % BITS,
        banding.depth + 1,
        banding.depth + 1 + banding.longest,
        banding.rows - banding.margin,
        banding.columns - banding.margin,
        int(math.log2(banding.bands + 0.5)),
    )
    sums = stored.sums[segment]
    pairs, moves = pointer_to(sums[layout.PAIRS]), pointer_to(sums[layout.MOVES])
    keys, is_noisy = stored.keys[epoch.group], recording.below[0] + recording.below[1] > 0
    # The last round only steps, towards a sample of a later epoch.
    for sample in range(epoch.first_sample, min(epoch.end_sample + 1, len(recording.times))):
        until = min(recording.times[sample], epoch.end)
        while time < until:
            depth = 0 if is_noisy or time % 2 else min(banding.depth, (until - time) // 2)
            end, sampled_at = time + max(1, 2 * depth), recording.times[sample]
            for step in range(time, end if banding.margin else time):
                table = pointer_to(scratch[layout.LISTED_CARS])
                below = recording.below[ENTERING]
                noise = events.Noise(pointer_to(keys), step, ENTERING, below, table, table)
                edges.offer_cars(bands, noise, _turns(step % 2, end, sampled_at), pointer_to(sums))
            if depth:
                _wave(bands, depth, pointer_to(scratch[layout.PENDING]), moves)
            else:
                _single_step(bands, banding.chunk, time, recording.below, keys, scratch, moves)
            if banding.margin:
                h_turns, v_turns = _turns(0, end, sampled_at), _turns(1, end, sampled_at)
                edges.clear_margin(bands, h_turns, v_turns, pointer_to(sums))
            time = end
        if sample < epoch.end_sample:
            rule.fill_halos(bands, 1)
            measuring.count_pairs(bands, pairs)
            if banding.diagonals > 1:
                counts = recording.counts[sample - epoch.first_sample, segment]
                measuring.count_diagonals(bands, scratch[layout.DIGITS], counts)
        _report(stored, recording.totals[segment], epoch.group, sample, sums)


@inline
def _report(stored: RowPlanes, totals: Ints, group: int, sample: int, sums: Ints) -> None:
    for lane in range(LANES):
        slot = group * LANES // stored.banding.bands + stored.tables.lanes[layout.PLACE, lane]
        for quantity in range(len(totals)):
            totals[quantity, slot, sample] += sums[quantity, lane]
            sums[quantity, lane] = 0


@inline
def _turns(species: int, start: int, end: int) -> int:
    """The steps of that species between the two times."""
    return (end + 1 - species) // 2 - (start + 1 - species) // 2


@inline
def _single_step(
    bands: Bands,
    rows: int,
    time: int,
    below: tuple[int, int, int],
    keys: Words,
    scratch: Words,
    moves: Pointer,
) -> None:
    """Take `rows` rows at a time, so that the scratch arrays stay in cache."""
    unblocked, movers = pointer_to(scratch[layout.UNBLOCKED]), pointer_to(scratch[layout.MOVERS])
    cars, places = (
        pointer_to(scratch[layout.LISTED_CARS]),
        pointer_to(scratch[layout.LISTED_PLACES]),
    )
    is_down = time % 2
    if is_down:
        rule.fill_halos(bands, 1)
    for first in range(bands.first - is_down, bands.end, rows):
        chunk = Chunk(first, min(first + rows, bands.end), rows + 1, unblocked, movers)
        rule.find_movers(bands, chunk, is_down)
        for purpose in range(TURNING, SKIPPING + 1):
            if below[purpose]:
                noise = events.Noise(pointer_to(keys), time, purpose, below[purpose], cars, places)
                events.flip_movers(bands, chunk, noise, unblocked if purpose == TURNING else movers)
        if is_down:
            rule.move_down(bands, chunk, pointer_to(scratch[layout.PENDING]), moves)
        else:
            rule.move_right(bands, chunk, moves)


@inline
def _wave(bands: Bands, depth: int, pending: Pointer, moves: Pointer) -> None:
    """Each double step follows a tile behind the one before, over a row less at each end."""
    rule.fill_halos(bands, depth)
    tile = TILE if depth > 1 else bands.end + 1
    for front in range(bands.first - depth, bands.end + depth * tile, tile):
        for stage in range(depth):
            row, spare = front - stage * (tile - 1), depth - stage
            if bands.first - spare <= row < bands.end + spare:
                end = min(row + tile, bands.end + spare)
                waiting = offset(pending, stage * bands.words * LANES)
                rule.double_step(bands, row, end, waiting, moves)


@expanded
def _join_segment(stored: RowPlanes, recording: RowRecording, epoch: _Epoch, segment: int) -> None:
    banding, per_group = stored.banding, LANES // stored.banding.bands
    if banding.segments > 1:
        _renew_overlap(banding, stored.tables, stored.planes[epoch.group], segment)
    if banding.diagonals > 1:
        for sample in range(epoch.first_sample + segment, epoch.end_sample, banding.segments):
            counts = recording.counts[sample - epoch.first_sample]
            for place in range(per_group):
                d_perp = measuring.d_perp(counts, place, recording.times[sample] % 2)
                slot = epoch.group * per_group + place
                recording.totals[segment, layout.D_PERP, slot, sample] = d_perp


@inline
def _renew_overlap(
    banding: layout.Banding, tables: layout.Tables, planes: Words, segment: int
) -> None:
    """Copy each row that the segment does not own from the segment that does."""
    facts, first = tables.facts[segment], banding.depth + 1
    for lane in range(LANES):
        band = lane % banding.bands
        for row in range(first, first + banding.longest):
            if not facts[row, layout.IS_OWNED, lane]:
                owner = tables.owners[facts[row, layout.NUMBER, lane]]
                source = offset(pointer_to(planes[owner[0], owner[1]]), lane - band + owner[2])
                target = offset(pointer_to(planes[segment, row]), lane)
                for at in range(0, banding.words * 2 * LANES, LANES):
                    target[at] = source[at]
