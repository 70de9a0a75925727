"""How much memory there is to use, and the refusal of work that needs more."""

import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of Linux's control groups: its folder, the files of limit and usage, and the
# statistics that count cached files, which are given up when memory is short.
_VERSION_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = ("", "memory.max", "memory.current", "")


def available_memory() -> int:
    """Bytes that this process can still take, within any container, cluster job or ``ulimit``."""
    return min(room for room, _ in (*_shared_room(), *_own_room()))


def require_memory(
    size: float, subject: str, advice: str, *, per_worker: float = 0, workers: int = 1
) -> None:
    """Raise a MemoryError, "<subject> needs ... GB ... <advice>", unless the bytes are there.

    This process needs ``size``, and each of the ``workers`` needs ``per_worker``. This process
    is one of them.
    """
    total = size + workers * per_worker
    # A ulimit binds each process by itself.
    limits = [(total, *limit) for limit in _shared_room()]
    limits += [(size + per_worker, *limit) for limit in _own_room()]
    needed, room, source = max(limits, key=lambda limit: limit[0] - limit[1])
    if needed > room:
        raise MemoryError(
            f"{subject} needs about {_gigabytes(needed)} of memory, but {_gigabytes(room)} is "
            f"available{source}. {advice}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"


def _shared_room() -> Iterator[tuple[int, str]]:
    """What is left under each limit on this process and its workers together."""
    yield int(psutil.virtual_memory().available), ""
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit, usage, prefix = _VERSION_1 if controllers else _VERSION_2
        # Any enclosing group may set the limit, and a container sees its own group as the root.
        group = Path(path.lstrip("/"))
        for folder in (_GROUPS / root / part for part in (group, *group.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such group here, or a limit of "max"
                continue
            room += sum(int(stats.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
            yield max(room, 0), " within the limit of this container or job"


def _own_room() -> Iterator[tuple[int, str]]:
    """What is left under each limit on this process alone."""
    if sys.platform != "linux":  # macOS does not enforce these, and Windows has none.
        return
    import resource

    used = psutil.Process().memory_info()
    for kind, size, flag in (
        (resource.RLIMIT_AS, used.vms, "-v"),
        (resource.RLIMIT_DATA, used.data, "-d"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield max(limit - size, 0), f" within `ulimit {flag}`"
