"""How much memory there is, so that hopeless work can be refused before it starts."""

import math
import os
import platform
from contextlib import suppress
from pathlib import Path

from mri.parallel import Comm


def job_memory(comm: Comm) -> float:
    """The memory in bytes that all ranks together may use. Collective."""
    # Ranks on one node share its memory, so each node counts once.
    by_node = dict(comm.allgather((platform.node(), node_memory())))
    return min(sum(by_node.values()), sum(comm.allgather(process_memory())))


def node_memory() -> float:
    """The node's memory in bytes, or what a container or batch system allows of it."""
    limits = [2**40]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for name in (f"{level}/memory.max", f"memory/{level}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def process_memory() -> float:
    """The limit of `ulimit -v`."""
    try:
        import resource
    except ImportError:
        return math.inf
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit
