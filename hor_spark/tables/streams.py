"""A file's bytes, unpacked and as UTF-8, with its faults as messages."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, first_line

PACKINGS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".zstd": "zstd"}
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def packing_of(name: str) -> str | None:
    return PACKINGS.get(PurePosixPath(name.lower()).suffix)


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, UnicodeError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else first_line(error).rstrip(".")
        raise InputError(f"{name} cannot be read: {reason}.") from None


def unpacked(stream: BinaryIO, name: str, most: int | None = None) -> bytes:
    """Return all of a file, or its start up to the end of a character."""
    packing = packing_of(name)
    content = (pa.input_stream(stream, packing) if packing else stream).read(most)  # type: ignore[arg-type]
    end = len(content)
    while most and most <= len(content) and not content[end - 2 : end].isascii():
        end -= 4
    return content[:end]


def as_utf8(content: bytes, name: str, stated: str | None) -> tuple[bytes, str]:
    """Return the text with plain line ends, and the encoding that it had."""
    from charset_normalizer import from_bytes

    found = from_bytes(
        content,
        cp_isolation=[stated] if stated and stated.lower() not in ("utf-8", "utf8") else _ENCODINGS,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    # The library ranks by likeness to prose, which tables lack: it would put UTF-16 before UTF-8.
    texts = [own for own in found if "\0" not in str(own)[:1_000]]
    if not texts:
        raise InputError(
            f"{name} is not {stated or 'UTF-8, UTF-16 or Windows-1252'} text. If it is text, name "
            "its encoding with the option encoding (--encoding)."
        )
    best = min(texts, key=lambda own: (own.encoding != "utf_8", own.encoding != "cp1252"))
    text = str(best).replace("\ufeff", "").encode()  # joined files repeat their mark
    plain = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
    return plain, best.encoding
