"""The options of where logs are sessionized and stores simulated."""

from typing import Literal

from hor_spark.options.base import Declared, option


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
        "4GB. By default four fifths of the machine's.",
        pattern=r"(?i)^\d+(\.\d+)? ?[MGT](i?B)?$",
    )
