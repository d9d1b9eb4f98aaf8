"""The one error for a user's mistake, and the wording that its messages share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

# The next step for receipts, or for logs that fit no layout.
TRY_INIT = (
    "For receipts or logs of your own, `hor-spark init PATH` prints a pipeline to start from."
)


class InputError(ValueError):
    """A mistake in the input or the options. The command line exits with status 2.

    Args:
        message: What is wrong and how to mend it, with a line for each mistake.

    Example:
        >>> HORTree(max_dept=2)
        Traceback (most recent call last):
        hor_spark.errors.InputError: Unknown option 'max_dept'. Did you mean 'max_depth'?
    """


class GateError(InputError):
    """A gate stopped the run before it published. The last published run stays in place.

    Args:
        message: A line for each gate that failed, with what it saw.

    Example:
        >>> fit = {"treatment": "mailed", "outcome": "bought", "features": ["age"]}
        >>> try:
        ...     run({"layout": "table", "fit": fit}, source=rows, min_rows=100_000)
        ... except GateError as error:
        ...     print(str(error).splitlines()[-1])
        min_rows=100,000: the fit has 50,000 rows.
    """


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote the first few values."""
    quoted = [repr(value) for value in values]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the nearest known name, or with all of them when none is near."""
    by_fold = {other.strip().casefold(): other for other in known}
    nearest = get_close_matches(name.strip().casefold(), by_fold, n=1)
    if nearest:
        return f"Did you mean {by_fold[nearest[0]]!r}?"
    return f"Choose from {listing(by_fold.values(), most=30)}."


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


@contextmanager
def needing(extra: str, subject: str) -> Iterator[None]:
    """Within this block, a library that is not installed is a message that names its extra."""
    try:
        yield
    except ImportError:
        raise InputError(f"{subject} needs a library: pip install 'hor-spark[{extra}]'") from None


def raise_all(problems: list[str]) -> None:
    """Report every problem in one error, so that one edit can fix them all."""
    if problems:
        raise InputError("\n".join(problems))
