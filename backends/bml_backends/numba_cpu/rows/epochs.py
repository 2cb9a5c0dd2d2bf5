"""The row engine's main loop, which threads run together in stretches of steps called epochs.

An epoch has two phases. In the first, each segment steps and counts on its own. In the second, each
renews its overlap, and works out d_perp for some of the samples from the counts of all segments.
"""

import math
from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.jit import expanded, inline, kernel, subroutine
from bml.model.noise import Words
from bml.model.program import ENTERING
from bml_backends.numba_cpu import threads
from bml_backends.numba_cpu.rows import edges, events, layout, measuring, stored_rows, waves
from bml_backends.numba_cpu.rows.displacement import add_positions
from bml_backends.numba_cpu.rows.layout import Bands, RowPlanes
from bml_backends.numba_cpu.rows.sparse_events import mark_events
from bml_backends.numba_cpu.rows.waves import RowProgram
from bml_backends.numba_cpu.simd import offset, pointer_to
from bml_backends.numba_cpu.tracing import BITS, LANES
from bml_backends.programs.kernel_code import THRESHOLD, UNUSED


class RowRecording(NamedTuple):
    """The inputs of one call to the row engine, and the arrays that receive its counts."""

    start: int
    times: Ints
    program: RowProgram
    entering: int
    """The chance that a car is offered at an entrance, multiplied by 2³²."""
    adds_positions: bool
    """Whether each sample also adds up the cars' positions, for displacement.py."""
    counts_diagonals: bool
    """Whether d_perp has to be measured."""
    totals: Ints
    """The counts, indexed by segment, quantity, lattice and sample. A constant d_perp stays 0."""
    counts: Words
    """The cars per diagonal, by sample, segment, lattice in the group, species and diagonal."""


class _Epoch(NamedTuple):
    group: int
    start: int
    end: int
    first_sample: int
    end_sample: int


@kernel
def advance(stored: RowPlanes, recording: RowRecording, tasks: Ints, own_segment: int) -> int:
    """Run one thread's share of the steps and samples, as the kernel of `Threads.run_phases`."""
    phase, longest = 0, stored.banding.epoch
    for group in range(len(stored.planes)):
        epoch = _next_epoch(_Epoch(group, 0, recording.start, 0, 0), recording, longest)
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
                epoch = _next_epoch(epoch, recording, longest)
    return 0


@inline
def _next_epoch(last: _Epoch, recording: RowRecording, longest: int) -> _Epoch:
    """Return the stretch of time after `last` that the segments can run without synchronising."""
    end_sample = min(last.end_sample + len(recording.counts), len(recording.times))
    end = recording.times[end_sample - 1]
    if longest:
        end = min(end, last.end // 2 * 2 + longest)
    while end_sample > last.end_sample and recording.times[end_sample - 1] > end:
        end_sample -= 1
    return _Epoch(last.group, last.end, end, last.end_sample, end_sample)


@subroutine
def _run_segment(stored: RowPlanes, recording: RowRecording, epoch: _Epoch, segment: int) -> None:
    banding, scratch, time = stored.banding, stored.scratch[segment], epoch.start
    bands = Bands(
        pointer_to(stored.planes[epoch.group, segment]),
        pointer_to(stored.tables.facts[segment]),
        banding.words,
        stored.planes.shape[4],
        (banding.columns - 1) % BITS,
        banding.first,
        banding.first + banding.longest,
        pointer_to(stored.events[epoch.group, segment]),
        stored.queue_states.shape[2],
        pointer_to(stored.tables.lanes),
        banding.halo,
        banding.rows,
        banding.rows - banding.margin,
        banding.columns - banding.margin,
        int(math.log2(banding.bands + 0.5)),
    )
    sums, notes, keys = stored.sums[segment], stored.notes[segment], stored.keys[epoch.group]
    pairs, moves = pointer_to(sums[layout.PAIRS]), pointer_to(sums[layout.MOVES])
    program, table = recording.program, pointer_to(scratch[layout.LISTED_CARS])
    lists = stored.queue_lists[epoch.group, segment]
    states = stored.queue_states[epoch.group, segment]
    # The last round only steps, towards a sample of a later epoch.
    for sample in range(epoch.first_sample, min(epoch.end_sample + 1, len(recording.times))):
        sampled_at = recording.times[sample]
        while time < min(sampled_at, epoch.end):
            wave = waves.plan_wave(program, banding.depth, time, min(sampled_at, epoch.end), notes)
            end = time + wave.steps
            for step in range(time, end if banding.margin else time):
                below = recording.entering
                noise = events.Noise(pointer_to(keys), step, ENTERING, below, table, table)
                steps_left = _species_steps(step % 2, end, sampled_at)
                edges.offer_cars(bands, noise, steps_left, pointer_to(sums))
            if len(states):
                _mark_all_events(bands, program, keys, time, lists, states)
            waves.run_wave(banding, bands, program, wave, time, keys, scratch, notes, moves)
            if banding.margin:
                h_steps = _species_steps(0, end, sampled_at)
                v_steps = _species_steps(1, end, sampled_at)
                edges.clear_margin(bands, h_steps, v_steps, pointer_to(sums))
            time = end
        if sample < epoch.end_sample:
            stored_rows.fill_halos(bands, 2, 1)
            measuring.count_pairs(bands, int(banding.is_exclusive), pairs)
            if recording.adds_positions:
                digits = pointer_to(scratch[layout.DIGITS])
                add_positions(bands, digits, pointer_to(sums[layout.POSITIONS]))
            if recording.counts_diagonals:
                counts = recording.counts[sample - epoch.first_sample, segment]
                measuring.count_diagonals(bands, scratch[layout.DIGITS], counts)
        _report(stored, recording.totals[segment], epoch.group, sample, sums)


@inline
def _mark_all_events(
    bands: Bands, program: RowProgram, keys: Words, time: int, lists: Ints, states: Ints
) -> None:
    """Write the sparse events at `time` to `bands.events`, for each draw that the step makes."""
    slots = program.chances.slots[waves.phase_of(time, len(program.chances.order))]
    survival = program.chances.survival
    for slot in range(len(states)):
        if slots[slot, THRESHOLD] != UNUSED:
            purpose = program.streams[slot]
            mark_events(
                bands, slot, keys, purpose, slots[slot], survival, time, lists[slot], states[slot]
            )


@inline
def _report(stored: RowPlanes, totals: Ints, group: int, sample: int, sums: Ints) -> None:
    for lane in range(LANES):
        slot = group * LANES // stored.banding.lanes + stored.tables.lanes[layout.PLACE, lane]
        for quantity in range(len(totals)):
            totals[quantity, slot, sample] += sums[quantity, lane]
            sums[quantity, lane] = 0


@inline
def _species_steps(species: int, start: int, end: int) -> int:
    """Count the steps from time `start` up to time `end` in which `species` moves."""
    return (end + 1 - species) // 2 - (start + 1 - species) // 2


@expanded
def _join_segment(stored: RowPlanes, recording: RowRecording, epoch: _Epoch, segment: int) -> None:
    banding, per_group = stored.banding, LANES // stored.banding.lanes
    if banding.segments > 1:
        _renew_overlap(banding, stored.tables, stored.planes[epoch.group], segment)
    if recording.counts_diagonals:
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
    """Refresh the rows that a segment shares with its neighbours, by copying from their owners."""
    facts, first, pitch = tables.facts[segment], banding.first, planes.shape[3] * LANES
    for lane in range(LANES):
        band = lane % banding.bands
        for row in range(first, first + banding.longest):
            if not facts[row, layout.IS_OWNED, lane]:
                owner = tables.owners[facts[row, layout.NUMBER, lane]]
                source = offset(pointer_to(planes[owner[0], owner[1]]), lane - band + owner[2])
                target = offset(pointer_to(planes[segment, row]), lane)
                for word in range(0, banding.words * pitch, pitch):
                    for at in range(word, word + banding.rule_planes * LANES, LANES):
                        target[at] = source[at]
