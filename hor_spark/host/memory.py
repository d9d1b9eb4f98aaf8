"""How much memory this process may really use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller: the folder of its groups, and the files with a group's limits. Version 2 has "".
_LIMIT_FILES = {
    "": ("", ("memory.max", "memory.high")),
    "memory": ("memory", ("memory.limit_in_bytes",)),
}


def usable_memory() -> int:
    """Return the machine's bytes, or fewer if a container or `ulimit -v` sets a limit."""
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
