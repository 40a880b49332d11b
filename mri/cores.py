"""How many cores this process can use without taking them from another. Nothing is collective."""

import math
import os
import re
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

# The innermost launcher comes first, since mpirun may run inside one of srun's steps.
_RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
_WINDOW = 0.1
"""The fewest seconds over which the load is measured. Linux counts in hundredths."""


class Load:
    """What other programs leave of the CPUs. Threads that wait for a busy one are very slow."""

    def __init__(self) -> None:
        self.idle = math.inf
        """How many of the allowed CPUs were lately idle, on average; infinite if unknown."""
        self.own = 0.0
        """How many this process used meanwhile."""
        self._last = -math.inf, 0.0, 0, 0

    def watch(self) -> None:
        """Measure since the last time, unless that is too short a while."""
        then, used_then, idle_then, total_then = self._last
        if (now := time.monotonic()) - then < _WINDOW:
            return
        cpus = allowed()
        used, (idle, total) = time.process_time(), _ticks(cpus)
        self._last = now, used, idle, total
        if total > total_then > 0:
            self.idle = len(cpus) * (idle - idle_then) / (total - total_then)
            self.own = (used - used_then) / (now - then)


LOAD = Load()


def spare() -> int:
    """This rank's share of the node's cores, less those that other programs keep busy."""
    ranks, mine = ranks_on_node(), allowed()
    # Bound or not, the ranks divide among them what their launcher may use.
    everyone = mine | allowed(os.getppid())
    share = min(_physical(mine), _physical(everyone) / ranks, _quota() / ranks)
    LOAD.watch()
    # A CPU that was free for two thirds of the time counts as free.
    return max(1, int(min(share, LOAD.own + LOAD.idle / ranks + 1 / 3)))


def allowed(process: int = 0) -> frozenset[int]:
    """The CPUs on which a process may run; by default this one."""
    with suppress(AttributeError, OSError):  # Only Linux tells.
        return frozenset(os.sched_getaffinity(process))
    return frozenset(range(os.cpu_count() or 1))


def ranks_on_node() -> int:
    """By the launcher's word. Failing that, all ranks are taken to be here."""
    for name in _RANKS_ON_NODE:
        # Slurm lists all nodes, as in 4(x2),3.
        if counts := re.findall(r"(?:^|,)([1-9]\d*)", os.environ.get(name, "")):
            return max(map(int, counts))
    mpi = sys.modules.get("mpi4py.MPI")
    with suppress(AttributeError):  # Another thread may be half way through importing it.
        if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
            return mpi.COMM_WORLD.size
    return 1


@cache
def _physical(cpus: frozenset[int]) -> int:
    """The number of cores under these CPUs. Dense work gains nothing from hyperthreads."""
    with suppress(OSError):
        paths = (f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list" for cpu in cpus)
        return len({Path(path).read_text() for path in paths})
    return len(cpus)


@cache
def _quota() -> float:
    """How many CPUs' time a container or batch system allows."""
    limits = [math.inf]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                older = [f"cpu/{level}/cpu.cfs_{name}_us" for name in ("quota", "period")]
                for names in ([f"{level}/cpu.max"], older):
                    with suppress(OSError, ValueError):
                        text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
                        quota, period = map(int, text.split())
                        limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


def _ticks(cpus: frozenset[int]) -> tuple[int, int]:
    """The idle time and the whole time of these CPUs since they started, or zeros."""
    idle = total = 0
    with suppress(OSError, ValueError):
        text = Path("/proc/stat").read_text()
        for cpu, fields in re.findall(r"^cpu(\d+) (.*)", text, re.MULTILINE):
            if int(cpu) in cpus:
                ticks = list(map(int, fields.split()[:8]))
                idle, total = idle + sum(ticks[3:5]), total + sum(ticks)
    return idle, total
