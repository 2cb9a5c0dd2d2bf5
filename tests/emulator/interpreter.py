"""Launches a PTX kernel: many blocks at once, each instruction one NumPy operation for them all."""

import numpy as np

from tests.emulator.errors import DivergenceError, EmulatorError, LaunchError
from tests.emulator.instructions import EXIT, translate
from tests.emulator.memory import Array
from tests.emulator.threads import WARP, Threads, address_of

MAX_BLOCKS = 2**31 - 1
MAX_THREADS = 1024
MAX_SHARED_BYTES = 48 * 1024
_THREADS_AT_ONCE = 2**14


class Program:
    def __init__(self, kernel):
        self.kernel = kernel
        self._instructions = translate(kernel)

    def launch(self, blocks, threads, shared_bytes, arguments):
        """Run with `Array`s and NumPy scalars. Return the bytes to and from global memory."""
        return self._run(range(blocks), blocks, threads, shared_bytes, arguments)

    def profile(self, some_blocks, *launch):
        """Run only `some_blocks`. Return how many times a warp executed each line of the PTX."""
        executed = [0] * len(self._instructions)
        self._run(some_blocks, *launch, executed)
        return {x.line: count for x, count in zip(self.kernel.statements, executed, strict=True)}

    def _run(self, some_blocks, blocks, threads, shared_bytes, arguments, executed=None):
        shared = {
            name: shared_bytes if size is None else size
            for name, size in self.kernel.shared.items()
        }
        self.check_limits(blocks, threads, shared_bytes)
        arrays = list(dict.fromkeys(x for x in arguments if isinstance(x, Array)))
        parameters = self._bind(arguments, arrays)
        parameters["%dynamic_smem_size"] = np.array([shared_bytes], np.uint32)

        traffic, at_once = 0, _THREADS_AT_ONCE // threads
        try:
            for first in range(0, len(some_blocks), at_once):
                group = some_blocks[first : first + at_once]
                state = Threads(group, threads, blocks, parameters, arrays, shared)
                _Scheduler(self._instructions, state, executed).run()
                traffic += state.global_bytes
        finally:
            for array in arrays:
                array.forget_accesses()
        return traffic

    def check_limits(self, blocks, threads, shared_bytes):
        static_bytes = sum(size or 0 for size in self.kernel.shared.values())
        for what, amount, least, most in (
            ("blocks", blocks, 1, MAX_BLOCKS),
            ("threads in a block", threads, 1, self.kernel.max_threads or MAX_THREADS),
            ("bytes of shared memory", static_bytes + shared_bytes, 0, MAX_SHARED_BYTES),
        ):
            if not least <= amount <= most:
                raise LaunchError(f"{amount} {what}, where {least} to {most} are allowed")

    def _bind(self, arguments, arrays):
        values = [
            np.uint64(address_of("global", arrays.index(x))) if isinstance(x, Array) else x
            for x in arguments
        ]
        given, wanted = [x.itemsize for x in values], list(self.kernel.parameters.values())
        if given != wanted:
            raise LaunchError(f"arguments of {given} bytes, for parameters of {wanted}")
        return {name: np.array([x]) for name, x in zip(self.kernel.parameters, values, strict=True)}


class _Scheduler:
    """Runs the threads that are furthest behind, which brings those that parted together again."""

    def __init__(self, instructions, threads, executed):
        self._instructions = instructions
        self._threads = threads
        self._executed = executed
        self._ready = {0: np.ones(threads.count, bool)}
        self._waiting = {}
        """Both map an instruction's number to the threads that stand before it."""

    def run(self):
        while self._ready:
            at = min(self._ready)
            self._run_from(at, self._ready.pop(at))
        if self._waiting:
            stuck = self._instructions[min(self._waiting)]
            raise DivergenceError(f"only part of a {stuck.meeting} reaches `{stuck.text}`")

    def _run_from(self, at, present):
        """Go on until the next branch, or until others are there to join in."""
        threads, everyone = self._threads, present.all()
        while True:
            instruction = self._instructions[at]
            if instruction.meeting and not everyone:
                present = self._meet(at, present)
                if not present.any():
                    return
                everyone = present.all()
            if self._executed:
                self._executed[at] += threads.warps_among(present)
            if instruction.target is not None:
                self._branch(at, present)
                return
            threads.active = None if everyone else present
            if instruction.guard:
                threads.active = present & instruction.guard(threads)
            try:
                if not instruction.guard or np.count_nonzero(threads.active):
                    instruction.run(threads)
            except EmulatorError as error:
                raise type(error)(f"{error}, in `{instruction.text}`") from None
            at += 1
            if at in self._ready:
                self._send(at, present)
                return

    def _meet(self, at, arriving):
        """Return the threads whose warps or blocks are now all here. The rest wait."""
        size = WARP if self._instructions[at].meeting == "warp" else self._threads.block_size
        here = arriving | self._waiting.pop(at, False)
        complete = self._threads.complete_groups(here, size)
        if (here != complete).any():
            self._waiting[at] = here & ~complete
        return complete

    def _branch(self, at, present):
        instruction = self._instructions[at]
        taken = instruction.guard(self._threads) if instruction.guard else np.ones(1, bool)
        if len(taken) == 1:
            self._send(instruction.target if taken[0] else at + 1, present)
            return
        for target, going in (instruction.target, present & taken), (at + 1, present & ~taken):
            if going.any():
                self._send(target, going)

    def _send(self, target, going):
        if target != EXIT:
            self._ready[target] = going | self._ready[target] if target in self._ready else going
