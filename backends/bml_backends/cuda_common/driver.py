"""Queries the NVIDIA driver for its version and its GPUs, using only the standard library.

The noxfile loads this file by its path before anything is installed, so it imports nothing of ours.
"""

import ctypes
import sys
from contextlib import suppress
from typing import NamedTuple

OLDEST_CUDA = 12

_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_STUB_LIBRARY, _NO_DEVICE = 34, 100
_MULTIPROCESSORS, _COMPUTE_MODE, _CAPABILITY_MAJOR, _CAPABILITY_MINOR = 16, 20, 75, 76
_SHARED_MODE = 0
_BYTES_PER_PROCESS = 3 * 2**30  # For its context and its libraries' pools, with room to spare.
_SCHEDULING_FLAGS, _BLOCKING_SYNC = 7, 4
_OLDEST_CARD_FOR_CUDA_13 = (7, 5)


class DriverError(Exception):
    """The driver is installed but does not work."""


class Card(NamedTuple):
    number: int
    name: str
    capability: tuple[int, int]
    multiprocessors: int
    most_processes: int
    """How many processes have room on the card. A cluster may allow only one."""


class Driver(NamedTuple):
    cuda: tuple[int, int]
    """The newest CUDA version that the driver supports."""
    cards: list[Card]

    def newest_cuda_for(self, card: Card) -> int:
        """Return the newest major CUDA version that driver, card and our pip extras support."""
        return min(self.cuda[0], 13 if card.capability >= _OLDEST_CARD_FOR_CUDA_13 else 12)


def find_driver() -> Driver | None:
    """Describe the NVIDIA driver and its GPUs, or return None without one. No GPU is occupied."""
    try:
        library = ctypes.CDLL(_LIBRARY)
    except OSError:
        return None

    def check(function: str, status: int) -> None:
        if status:
            raise DriverError(f"{function} returned CUDA error {status}")

    def ask(function: str, *arguments: int) -> int:
        answer = ctypes.c_int()
        check(function, getattr(library, function)(ctypes.byref(answer), *arguments))
        return answer.value

    def describe(number: int) -> Card:
        handle = ask("cuDeviceGet", number)
        name = ctypes.create_string_buffer(256)
        check("cuDeviceGetName", library.cuDeviceGetName(name, len(name), handle))
        major = ask("cuDeviceGetAttribute", _CAPABILITY_MAJOR, handle)
        minor = ask("cuDeviceGetAttribute", _CAPABILITY_MINOR, handle)
        multiprocessors = ask("cuDeviceGetAttribute", _MULTIPROCESSORS, handle)
        memory = ctypes.c_size_t()
        check("cuDeviceTotalMem", library.cuDeviceTotalMem_v2(ctypes.byref(memory), handle))
        is_shared = ask("cuDeviceGetAttribute", _COMPUTE_MODE, handle) == _SHARED_MODE
        processes = max(1, memory.value // _BYTES_PER_PROCESS) if is_shared else 1
        text = name.value.decode(errors="replace")
        return Card(number, text, (major, minor), multiprocessors, processes)

    status = library.cuInit(0)
    if status == _STUB_LIBRARY:
        return None
    count = 0
    if status != _NO_DEVICE:
        check("cuInit", status)
        count = ask("cuDeviceGetCount")
    version = ask("cuDriverGetVersion")
    return Driver((version // 1000, version % 1000 // 10), [describe(n) for n in range(count)])


def ask_for_blocking_waits(card: Card) -> None:
    """Make threads sleep while they wait for `card`. By default each would spin on a core.

    A choice that the program has already made is kept. No context is made.
    """
    with suppress(OSError, AttributeError):  # Spinning is only wasteful.
        library, handle, flags = ctypes.CDLL(_LIBRARY), ctypes.c_int(), ctypes.c_uint()
        library.cuDeviceGet(ctypes.byref(handle), card.number)
        is_active = ctypes.byref(ctypes.c_int())
        failed = library.cuDevicePrimaryCtxGetState(handle, ctypes.byref(flags), is_active)
        if not failed and not flags.value & _SCHEDULING_FLAGS:
            library.cuDevicePrimaryCtxSetFlags_v2(handle, flags.value | _BLOCKING_SYNC)


def fitting_extra() -> str | None:
    """Return the pip extra for this machine's GPUs, "cuda12" or "cuda13", or None if none fits."""
    try:
        driver = find_driver()
    except DriverError:
        return None
    if driver is None or not driver.cards or driver.cuda[0] < OLDEST_CUDA:
        return None
    return f"cuda{min(map(driver.newest_cuda_for, driver.cards))}"
