"""The options that choose the engine for sessionizing and simulating, and limit its memory."""

import re
from typing import Literal

from pydantic import field_validator

from hor_spark.errors import InputError
from hor_spark.options.base import Declared, option

_SIZE = re.compile(r"(?i)(?=.*[1-9])\d{1,6}(\.\d+)? ?[MGT](i?B)?")


class EngineOptions(Declared):
    """Where `run`, `sessionize` and `simulate` compute; keys at the top of a pipeline."""

    engine: Literal["auto", "spark", "local"] = option(
        "auto",
        "Where to compute. 'local' is this process, with no Java. 'auto' takes it for local files, "
        "unless Spark is running or needed.",
    )
    memory_limit: str | None = option(
        None,
        "In process, the memory above which sessionizing and simulating spill to disk, such as "
        "4GB. By default four fifths of the machine's, or of a container's.",
    )

    @field_validator("memory_limit")
    @classmethod
    def _known_size(cls, size: str | None) -> str | None:
        if size is not None and not _SIZE.fullmatch(size):
            raise InputError(f"{size!r} is not an amount of memory such as 512MB or 4GB.")
        return size
