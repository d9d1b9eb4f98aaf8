"""Private temporary folders for drafts and spilled rows, cleaned up even after a kill.

The owner locks its folder, and the operating system releases that lock however the process ends. So
a folder that can be locked was left by a killed run, and the next run removes it.
"""

import fcntl
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def scratch_folder(
    parent: str | None = None, prefix: str = "hor-spark-scratch-", suffix: str = ""
) -> Iterator[Path]:
    """Yield a new folder that only this user can enter. By default it lies in `TMPDIR`."""
    root = Path(parent or tempfile.gettempdir()).absolute()
    root.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(root, re.compile(f"{re.escape(prefix)}[0-9a-f]{{8}}{re.escape(suffix)}"))
    lock = None
    try:
        while lock is None:  # another run may clear a new folder before it is locked
            folder = root / f"{prefix}{secrets.token_hex(4)}{suffix}"
            folder.mkdir(0o700)
            lock = _lock_new(folder)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        if lock is not None:
            os.close(lock)


def _lock_new(folder: Path) -> int | None:
    """Return the descriptor that holds the folder's lock, or None if the folder is gone."""
    try:
        lock = os.open(folder, os.O_RDONLY)
    except FileNotFoundError:
        return None
    with suppress(OSError):  # where a file system has no locks, no run removes the folder either
        fcntl.flock(lock, fcntl.LOCK_EX)
    if folder.exists():
        return lock
    os.close(lock)
    return None


def _remove_abandoned(root: Path, names: re.Pattern[str]) -> None:
    """Remove the folders in `root` that match `names` and that no process has locked."""
    with suppress(OSError):  # we may be allowed to write to a folder but not to list it
        for name in filter(names.fullmatch, os.listdir(root)):
            with suppress(OSError):  # it is in use, or another user's
                lock = os.open(root / name, os.O_RDONLY | os.O_NOFOLLOW)
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    remove = shutil.rmtree if (root / name).is_dir() else os.unlink
                    remove(root / name)
                finally:
                    os.close(lock)
