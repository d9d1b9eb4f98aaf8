"""Borrowing a session's settings for a step, from any number of threads.

A session has one set of settings. Steps that want the same value share it, a step that wants
another waits its turn, and the last one to leave puts back what the user had.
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
    """Return a setting, or None if nobody set it or the platform does not tell."""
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
class _Loan:
    users_own: str | None
    current: str | None
    borrowers: list[tuple[int, str | None]] = field(default_factory=list)  # thread and value

    def admits(self, thread: int, value: str | None) -> bool:
        return all(other == thread or own == value for other, own in self.borrowers)

    def settle(self, spark: SparkSession, key: str) -> None:
        """Give the setting the value that is due now."""
        if (found := stated(spark, key)) != self.current:  # the user has changed it meanwhile
            self.users_own = self.current = found
        due = (self.borrowers[-1][1] if self.borrowers else None) or self.users_own
        if due == self.current:
            return
        try:
            if due is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, due)
            self.current = stated(spark, key)
        except PySparkException:
            log.debug("This Spark refuses the setting %s, so the step goes on without it.", key)


_loans: dict[tuple[object, str], _Loan] = {}
_turn = threading.Condition()


@contextmanager
def setting(spark: SparkSession, key: str, value: str | None) -> Iterator[None]:
    """Within this block the setting has this value, or with None the user's own.

    Where the platform refuses the setting, the block runs without it.
    """
    # Several Python objects can stand for one session.
    session = spark.session_id if is_connect(spark) else spark._jsparkSession.hashCode()  # type: ignore[attr-defined]
    name, borrower = (session, key), (threading.get_ident(), value)
    with _turn:
        _turn.wait_for(lambda: name not in _loans or _loans[name].admits(*borrower))
        loan = _loans.setdefault(name, _Loan(None, None))
        loan.borrowers.append(borrower)
    try:
        with _turn:
            loan.settle(spark, key)
        yield
    finally:
        with _turn:
            loan.borrowers.remove(borrower)
            if not loan.borrowers:
                del _loans[name]
            _turn.notify_all()
            loan.settle(spark, key)
