"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIPS = Path("/proc/self/cgroup")  # lists this process's control groups
_CGROUPS = Path("/sys/fs/cgroup")  # where the groups are mounted
# For each controller: its folder, and the files with a group's limits. "" stands for cgroup v2.
_LIMIT_FILES = {
    "": ("", ("memory.max", "memory.high")),
    "memory": ("memory", ("memory.limit_in_bytes",)),
}


def usable_memory() -> int:
    """Return the machine's memory in bytes, or less if a container or `ulimit -v` limits it."""
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(limits if address_space == resource.RLIM_INFINITY else [*limits, address_space])


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, and of all groups above them."""
    memberships = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        for controller in _LIMIT_FILES.keys() & controllers.split(","):
            mount, names = _LIMIT_FILES[controller]
            group = Path(path.lstrip("/"))
            for file in (Path(mount, f, name) for f in (group, *group.parents) for name in names):
                with suppress(OSError, ValueError):  # a group without a limit says "max"
                    yield int((_CGROUPS / file).read_text())
