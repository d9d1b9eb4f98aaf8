"""Changing a session's settings temporarily, safely from any number of threads.

All threads share a session's settings. Blocks that want the same value run together, a block that
wants another value waits, and the last one to leave restores the user's value.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from hor_spark.progress import log
from hor_spark.spark.frames import is_connect


def stated(spark: SparkSession, key: str) -> str | None:
    """Return a setting, or None if nobody set it or the platform hides it."""
    with suppress(PySparkException):
        return spark.conf.get(key, None)
    return None


def in_force(spark: SparkSession, key: str) -> str | None:
    """Return a setting or else Spark's default, or None if there is neither."""
    with suppress(Exception):  # for an unknown key, Spark 3.5 raises the JVM's own error
        return spark.conf.get(key)
    return None


def shuffle_partitions(spark: SparkSession) -> int:
    number = in_force(spark, "spark.sql.shuffle.partitions") or ""
    return int(number) if number.isdigit() else 200  # some platforms say "auto"


@dataclass
class _Override:
    """One setting of one session, while some blocks override it."""

    user_value: str | None
    current: str | None
    holders: list[tuple[int, str | None]] = field(default_factory=list)  # thread and value

    def admits(self, thread: int, value: str | None) -> bool:
        """Return whether the thread may set this value now: no other thread holds another one."""
        return all(other == thread or held_value == value for other, held_value in self.holders)

    def apply(self, spark: SparkSession, key: str) -> None:
        """Set the newest holder's value, or the user's if no holder has one."""
        if (actual := stated(spark, key)) != self.current:  # the user has changed it meanwhile
            self.user_value = self.current = actual
        wanted = (self.holders[-1][1] if self.holders else None) or self.user_value
        if wanted == self.current:
            return
        try:
            if wanted is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, wanted)
            self.current = stated(spark, key)
        except PySparkException:
            log.debug("This Spark refuses the setting %s, so the step goes on without it.", key)


_overrides: dict[tuple[object, str], _Override] = {}
_condition = threading.Condition()


@contextmanager
def setting(spark: SparkSession, key: str, value: str | None) -> Iterator[None]:
    """Within this block the setting has this value, or with None the user's value.

    Where the platform refuses the setting, the block runs without it.
    """
    # Several Python objects can stand for one session.
    session = spark.session_id if is_connect(spark) else spark._jsparkSession.hashCode()  # type: ignore[attr-defined]
    name, holder = (session, key), (threading.get_ident(), value)
    with _condition:
        _condition.wait_for(lambda: name not in _overrides or _overrides[name].admits(*holder))
        override = _overrides.setdefault(name, _Override(None, None))
        override.holders.append(holder)
    try:
        with _condition:
            override.apply(spark, key)
        yield
    finally:
        with _condition:
            override.holders.remove(holder)
            if not override.holders:
                del _overrides[name]
            _condition.notify_all()
            override.apply(spark, key)
