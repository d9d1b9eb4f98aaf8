"""A file's bytes, unpacked and as UTF-8, with its faults as messages."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, first_line

PACKINGS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".zstd": "zstd"}
_CHUNK_BYTES, _ONLY_SPACES = 4 << 20, re.compile(rb"\n  *+\r?\n")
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


def has_even_lines(stream: BinaryIO, name: str) -> bool:
    """Return whether all lines end alike, and none is only spaces.

    Unpacking all of a file also checks its CRC.
    """
    packing, ends = packing_of(name), set[str]()
    text = pa.input_stream(stream, packing) if packing else stream
    held = b""  # the last line end and what follows, which the next chunk may go on with
    while chunk := text.read(_CHUNK_BYTES):
        lines = held + chunk
        last = lines.rfind(b"\n")
        lines, held = lines[: last + 1], lines[max(last, 0) :]
        if len(held) > _CHUNK_BYTES or _ONLY_SPACES.search(lines):
            return False
        if b"\r" in lines:
            own = lines.count(b"\n", 1)
            ends.add("CRLF" if lines.count(b"\r") == lines.count(b"\r\n") == own else "mixed")
        elif len(lines) > 1:
            ends.add("LF")
    return len(ends) <= 1 and "mixed" not in ends and not re.search(rb"\r|\n +$", held)


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """Return the text with plain line ends, and the encoding that it had."""
    try:
        encoding = codecs.lookup(encoding or _encoding_of(content)).name
        text = content.decode(encoding).replace("\ufeff", "").encode()  # joined files repeat it
    except UnicodeError:
        raise InputError(
            f"{name} is not {encoding} text throughout. If it is text, name its encoding with the "
            "option encoding (--encoding), such as 'windows-1252' or 'shift_jis'."
        ) from None
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text, encoding


def _encoding_of(content: bytes) -> str:
    from charset_normalizer import from_bytes

    found = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # The library ranks by likeness to prose, which tables lack: it can put UTF-16 before UTF-8.
    texts = {own.encoding: str(own) for own in found}
    names = [n for n, t in texts.items() if 4 * t.count("\0") <= len(t) and re.search("[\r\n]", t)]
    return min(names, key=lambda name: (name != "utf_8", name != "cp1252"), default="utf_8")
