"""The cause of a failure in one line, for the terminal and for a run's status file."""

import re

from hor_spark.errors import InputError, first_line
from hor_spark.host.signals import interruption
from hor_spark.io.storage.locks import LostLockError
from hor_spark.io.storage.paths import without_secrets

# The operating system's messages for a full disk. Python, Arrow and the JVM all pass them on.
_DISK_FULL = "No space left on device|Disk quota exceeded|File too large"


def cause_of(error: BaseException) -> str | None:
    """Return the cause of a failure in words for the user, or None if it is a bug of ours."""
    text = without_secrets(str(error))
    if stop := interruption(error):
        return str(stop)
    if isinstance(error, InputError | LostLockError):
        return text
    if isinstance(error, MemoryError):
        return f"out of memory. {text}".strip()
    if isinstance(error, OSError) and "AWS Error" in text:
        return f"the object store failed. {text}"
    if disk_full := re.search(_DISK_FULL, text):
        return (
            f"{disk_full[0]}. Make room for the output, and in the folder for temporary files "
            "(TMPDIR, or on Spark spark.local.dir). Then run again."
        )
    if isinstance(error, OSError) and error.filename:
        return without_secrets(f"{error.filename}: {error.strerror or first_line(error)}.")
    return None
