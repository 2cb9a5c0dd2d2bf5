"""Finds the JAX device that a name asks for, or says why there is none, and sets JAX up."""

import os
import sys
from contextlib import suppress

import jax

from bml._util.atomic import require_writable
from bml._util.machine import cache_dir
from bml.backend.contract import BackendUnavailableError
from bml_backends.cuda_common.driver import DriverError, find_driver, fitting_extra

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_SECONDS_WORTH_KEEPING = 0.1
"""The shortest compile that is cached. JAX's own limit of a second would leave out many of ours."""


def find_device(name: str | None) -> jax.Device:
    """Return the JAX device for "cpu", "gpu" or a device number, or the default one for None."""
    if name not in (None, "cpu", "gpu") and not str(name).isdecimal():
        raise BackendUnavailableError(
            f"'{name}' is not a device", "use jax:cpu, jax:gpu or a number, as in jax:1"
        )
    # JAX reads this when it first opens a card, and would otherwise take 75 % of its memory.
    os.environ.setdefault(_PREALLOCATE, "false")
    os.environ.setdefault("TF_CUDA_PLATFORM_GPU_DEVICE_SCHEDULE", "blocking_sync")  # Not spinning.
    try:
        devices = jax.local_devices(backend=name if name in ("cpu", "gpu") else None)
    except RuntimeError as error:
        raise _explain(name, error) from error
    index = int(name) if name and name.isdecimal() else 0
    if index >= len(devices):
        listed = ", ".join(f"jax:{k} ({describe(each)})" for k, each in enumerate(devices))
        raise BackendUnavailableError(f"there is no device {index}", f"choose from {listed}")
    return devices[index]


def keep_programs_on_disk() -> None:
    """Turn on JAX's cache in this package's cache folder, unless the user has named a folder."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError):  # Without a writable folder, each process compiles for itself.
        require_writable(folder := cache_dir() / "jax")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _SECONDS_WORTH_KEEPING)


def gpu_numbers() -> list[str]:
    return [str(k) for k, device in enumerate(jax.local_devices()) if device.platform != "cpu"]


def processes_on_a_gpu() -> int:
    """Return how many processes can run JAX on one GPU, which is 1 if each takes most of it."""
    with suppress(DriverError):
        if (driver := find_driver()) and os.environ[_PREALLOCATE].lower() in ("false", "0"):
            return min((card.most_processes for card in driver.cards), default=1)
    return 1


def describe(device: jax.Device) -> str:
    if device.platform != "cpu":
        return f"{device.device_kind} ({device.platform.upper()} {device.id})"
    return "CPU, as JAX sees no GPU" if jax.default_backend() == "cpu" else "CPU"


def free_memory(device: jax.Device) -> int | None:
    """Return the bytes that JAX may still allocate on `device`, or None if it keeps no count."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None


def _explain(name: str | None, error: RuntimeError) -> BackendUnavailableError:
    if platforms := os.environ.get("JAX_PLATFORMS"):
        fix = f"unset JAX_PLATFORMS, which is '{platforms}'"
    elif sys.platform != "linux":
        fix = "JAX reaches NVIDIA cards only on Linux and WSL 2; use the backend cupy instead"
    elif extra := fitting_extra():
        fix = f'in the checkout, run pip install ".[{extra}]"'
    else:
        fix = "on a machine with an NVIDIA card, install or update the driver (525 or newer)"
    wanted = f"a {name.upper()}" if name in ("cpu", "gpu") else "a device"
    return BackendUnavailableError(f"JAX could not open {wanted} ({str(error).rstrip('.')})", fix)
