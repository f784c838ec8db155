"""The machine's cores and memory. Work that cannot fit in memory is refused before it starts."""

import ctypes
import math
import os
import platform
from contextlib import suppress
from pathlib import Path

from drbart._errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_CONTAINER_QUOTAS = (
    ("/sys/fs/cgroup/cpu.max",),
    ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"),
)
_CPU_FIELDS = "model", "flags", "cpu family", "vendor_id", "Features", "CPU part", "isa", "cpu\t"


def cores() -> int:
    """The number of cores that this process may use, within any quota of its container."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in _CONTAINER_QUOTAS:
        with suppress(ValueError, OSError):
            quota, period = map(int, " ".join(Path(file).read_text() for file in files).split())
            if quota > 0:
                return min(count or 1, math.ceil(quota / period))
    return count or 1


def processor() -> str:
    """The kind of processor and its instruction sets, which decide what code it can run."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return "\n".join(sorted({line for line in lines if line.startswith(_CPU_FIELDS)}))
    # Elsewhere the instruction sets are not listed, so each machine counts as a kind of its own.
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has. `what` begins the message."""
    if needed > (total := total_memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:,.0f} GB. {remedy}"
        )


def total_memory() -> float:
    """The bytes of memory in the machine, or in its container if fewer. Infinite if unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def release_memory() -> None:
    """Ask glibc to return freed memory. After a compilation it would keep over half a gigabyte."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
