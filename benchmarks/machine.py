"""The hardware and the versions that a run had, and worker processes of one thread."""

from __future__ import annotations

import multiprocessing
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from multiprocessing.context import SpawnContext
from pathlib import Path
from unittest import mock

PACKAGES = "lmec_scipy", "numpy", "scipy", "qdldl", "ipyopt", "pounce-solver"
THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def description() -> str:
    processor = _linux_field("/proc/cpuinfo", "model name") or platform.machine()
    memory = _linux_bytes("/proc/meminfo", "MemTotal")
    hardware = [processor, f"{os.cpu_count()} logical cores"]
    hardware += [f"{memory / 1e9:.0f} GB"] if memory else []
    versions = [f"Python {platform.python_version()}", *map(_version, PACKAGES)]
    return f"{', '.join(hardware)}, {platform.system()}. {', '.join(versions)}."


def peak_memory() -> float:
    """The most bytes that this process has held; NaN on Windows."""
    # Linux's getrusage would count the parent's peak too.
    if peak := _linux_bytes("/proc/self/status", "VmHWM"):
        return peak
    if platform.system() != "Darwin":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@contextmanager
def single_threaded() -> Iterator[SpawnContext]:
    """Processes started within have one thread. They are spawned, as BLAS reads this on loading."""
    with mock.patch.dict(os.environ, dict.fromkeys(THREAD_LIMITS, "1")):
        yield multiprocessing.get_context("spawn")


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _linux_field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), None)


def _linux_bytes(path: str, name: str) -> int | None:
    field = _linux_field(path, name)
    return 1024 * int(field.split()[0]) if field else None
