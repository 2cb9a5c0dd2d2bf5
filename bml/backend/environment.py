"""Describes this machine's hardware and software, to label timings. No GPU is started."""

import hashlib
import os
import platform
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import psutil

from bml._util.commit import output_of
from bml._util.machine import usable_cores
from bml.backend.registry import GROUP

PACKAGES = (
    *("python", "bml-traffic", "numpy", "numba", "llvmlite", "numba-cuda", "jax", "jaxlib"),
    *("cupy", "cupy-cuda12x", "cupy-cuda13x", "torch", "array-api-compat", "nvidia-driver"),
)
_SETTINGS = (
    "CUDA_VISIBLE_DEVICES",
    "JAX_PLATFORMS",
    "NUMBA_CPU_FEATURES",
    "NUMBA_CPU_NAME",
    "NUMBA_DISABLE_JIT",
    "NUMBA_ENABLE_CUDASIM",
)
_UUID = re.compile(r"(GPU|MIG)-[^,]+")
_NVIDIA = Path("/proc/driver/nvidia")


@dataclass(frozen=True)
class Environment:
    cpu: str
    cores: int
    memory_gb: int
    gpus: list[str]
    """The names of the NVIDIA GPUs that /proc lists."""
    system: str
    versions: dict[str, str]
    settings: dict[str, str]
    """The environment variables that change what backends run on."""

    @property
    def hardware(self) -> str:
        return ", ".join([self.cpu, f"{self.cores} cores", f"{self.memory_gb} GB", *self.gpus])

    @property
    def software(self) -> str:
        versions = [f"{name} {version}" for name, version in self.versions.items()]
        settings = [f"{name}={value}" for name, value in self.settings.items()]
        return ", ".join([self.system, *versions, *settings])


def current_environment() -> Environment:
    return Environment(
        cpu=_cpu(),
        cores=usable_cores(),
        memory_gb=round(psutil.virtual_memory().total / 1e9),
        gpus=[_find("Model", file) for file in sorted(_NVIDIA.glob("gpus/*/information"))],
        system=f"{platform.system()} {platform.machine()}",
        versions=_versions(),
        settings={
            name: _without_serials(os.environ[name]) for name in _SETTINGS if name in os.environ
        },
    )


def _without_serials(value: str) -> str:
    """Replace the UUID of each card by a short hash, since results are shared."""
    return _UUID.sub(
        lambda found: f"card-{hashlib.sha256(found[0].encode()).hexdigest()[:4]}", value
    )


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    if name := _find("model name", info):
        # Virtual machines give one name to several generations.
        return f"{name} (family {_find('cpu family', info)}, model {_find('model', info)})"
    if sys.platform == "darwin":
        return output_of("/usr/sbin/sysctl -n machdep.cpu.brand_string")
    return platform.processor() or f"{platform.machine()} {_find('CPU part', info)}".strip()


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for point in sorted(metadata.entry_points(group=GROUP), key=lambda p: p.name):
        if point.dist:
            versions[point.dist.name] = point.dist.version
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if driver := re.search(r"\d+(\.\d+)+", _find("NVRM version", _NVIDIA / "version")):
        versions["nvidia-driver"] = driver[0]
    return versions


def _find(key: str, file: Path) -> str:
    """Return the value of the first `key: value` line of a file, or "" if there is none."""
    with suppress(OSError), file.open(errors="replace") as lines:
        for line in lines:
            name, _, value = line.partition(":")
            if name.strip() == key:
                return value.strip()
    return ""
