"""Plans and runs a wave: several passes that follow each other down the rows, sharing the cache."""

from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.jit import inline
from bml.model.noise import Words
from bml_backends.numba_cpu.rows import compiled, events, layout, stored_rows
from bml_backends.numba_cpu.rows.compiled import BLOCK_ROWS, LAG, LEAD, NOTHING, PassTables
from bml_backends.numba_cpu.rows.layout import Banding, Bands
from bml_backends.numba_cpu.simd import Pointer, offset, pointer_to
from bml_backends.numba_cpu.tracing import LANES, call_address
from bml_backends.programs.kernel_code import THRESHOLD, ChanceTables

# What is noted of each pass of a wave. Its front has reached one row, and stops at another.
_PASS, _FRONT, _STOP = range(3)


class RowProgram(NamedTuple):
    code: PassTables
    chances: ChanceTables
    streams: Ints
    """The number of the random stream that each of the program's draws uses."""


class Wave(NamedTuple):
    steps: int
    passes: int
    lead: int
    lag: int
    """The halo rows that all the passes together need below (`lag`) and above (`lead`)."""


@inline
def phase_of(time: int, period: int) -> int:
    """Return `time % period`, without a division if the period is a power of two."""
    return time % period if period & period - 1 else time & period - 1


@inline
def plan_wave(program: RowProgram, depth: int, time: int, until: int, notes: Ints) -> Wave:
    """List in `notes` the passes of the next `depth` steps or fused pairs, stopping at `until`."""
    code, order = program.code, program.chances.order
    steps = count = lead = lag = 0
    for _ in range(depth):
        if time + steps == until:
            break
        is_double = code.double_step != NOTHING and (time + steps) & 1 == 0
        is_double &= until - time - steps >= 2
        step = code.double_step if is_double else order[phase_of(time + steps, len(order))]
        for number in range(code.firsts[step], code.firsts[step + 1]):
            notes[count, _PASS], count = number, count + 1
            lead, lag = lead + code.passes[number, LEAD], lag + code.passes[number, LAG]
        steps += 1 + is_double
    return Wave(steps, count, lead, lag)


@inline
def run_wave(
    banding: Banding,
    bands: Bands,
    program: RowProgram,
    wave: Wave,
    time: int,
    keys: Words,
    scratch: Words,
    notes: Ints,
    moves: Pointer,
) -> None:
    """Run the passes that `plan_wave` listed, interleaved so that their rows stay in cache."""
    passes, lead, lag = program.code.passes, wave.lead, wave.lag
    if lead or lag:
        stored_rows.fill_halos(bands, banding.rule_planes, max(lead, lag))
    for k in range(wave.passes):
        notes[k, _FRONT], notes[k, _STOP] = bands.first - lead, bands.end + lag
        lead, lag = lead - passes[notes[k, _PASS], LEAD], lag - passes[notes[k, _PASS], LAG]
    while notes[wave.passes - 1, _FRONT] < notes[wave.passes - 1, _STOP]:
        limit = notes[0, _FRONT] + banding.tile
        for k in range(wave.passes):
            this, first, end = passes[notes[k, _PASS]], notes[k, _FRONT], notes[k, _STOP]
            if limit < end:
                end = first + max(0, limit - first) // this[BLOCK_ROWS] * this[BLOCK_ROWS]
            if first < end and this[compiled.NUMBER] == NOTHING:
                slots, slot = program.chances.slots, this[compiled.SLOT]
                noise = events.Noise(
                    pointer_to(keys),
                    time,
                    program.streams[slot],
                    slots[phase_of(time, len(slots)), slot, THRESHOLD],
                    pointer_to(scratch[layout.LISTED_CARS]),
                    pointer_to(scratch[layout.LISTED_PLACES]),
                )
                chunk = events.Chunk(first, end, this[compiled.SOURCE], this[compiled.TARGET])
                events.draw_events(bands, chunk, noise)
            elif first < end:
                room = k * banding.buffers * bands.words * LANES
                buffers = offset(pointer_to(scratch[layout.BUFFERS]), room)
                rows = this[compiled.NUMBER], bands.plane, bands.facts, bands.words, bands.top
                others = first, end, bands.events, bands.lanes, buffers, moves
                call_address(program.code.address, (*rows, *others))
            notes[k, _FRONT], limit = end, end - this[LAG]
