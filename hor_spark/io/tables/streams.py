"""A file's bytes, unpacked and as UTF-8, with its faults as messages."""

import codecs
import io
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, first_line
from hor_spark.io.storage.places import Place

PACKINGS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".zstd": "zstd"}
_CHUNK_BYTES, _ONLY_SPACES = 4 << 20, re.compile(rb"\n  *+\r?\n")
_START_BYTES, END_BYTES = 1 << 20, 1 << 16  # which tell how a file begins, and how it ends
# Windows-1252 would garble these, as ü into Ã¼. A file with them is UTF-8, or else it is refused.
_UTF8_LETTERS = re.compile(
    rb"[\xc3-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]"
    rb"|(?:[\xc6-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}){2}"
)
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
    encoding = codecs.lookup(encoding or _encoding_of(content)).name
    with _decoding(name, encoding):
        text = content.decode(encoding).replace("\ufeff", "").encode()  # joined files repeat it
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text, encoding


@contextmanager
def _decoding(name: str, encoding: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise InputError(
            f"{name} is not {encoding} text throughout. If it is text, name its encoding with the "
            "option encoding (--encoding), such as 'windows-1252' or 'shift_jis'. If it was joined "
            "from files of two encodings, save it in one."
        ) from None


@contextmanager
def _unpacking(file: Place) -> Iterator[BinaryIO]:
    with file.open() as stream:
        packing = packing_of(file.name)
        yield pa.input_stream(stream, packing) if packing else stream


def encoding_of_file(file: Place, stated: str | None) -> str:
    """Return the encoding that `as_utf8` would find in all of a file, without holding it."""
    if stated:
        return codecs.lookup(stated).name
    with file.open() as stream:
        start = unpacked(stream, file.name, _START_BYTES)
    if (encoding := codecs.lookup(_encoding_of(start)).name) not in ("utf-8", "cp1252"):
        return encoding
    with suppress(InputError):
        for _ in text_blocks(file, "utf-8"):
            pass
        return "utf-8"
    with _unpacking(file) as stream:
        blocks = iter(lambda: stream.read(_CHUNK_BYTES), b"")
        return "utf-8" if any(map(_UTF8_LETTERS.search, blocks)) else "cp1252"


def text_blocks(file: Place, encoding: str, size: int = _CHUNK_BYTES) -> Iterator[str]:
    """Yield a file's text with plain line ends, in blocks that may end anywhere."""
    with _unpacking(file) as stream, _decoding(str(file), encoding):
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
        while block := stream.read(size):
            yield decoder.decode(block).replace("\ufeff", "")
        yield decoder.decode(b"", final=True)


def lines(blocks: Iterable[str]) -> Iterator[str]:
    """Yield the lines of a text that comes in blocks, each with its end."""
    held = ""
    for block in blocks:
        *whole, held = (held + block).split("\n")
        yield from (line + "\n" for line in whole)
    yield from filter(None, [held])


def last_lines(stream: BinaryIO, encoding: str) -> bytes:
    """Return the last lines of a file that is not packed, as UTF-8. The first may be a part."""
    stream.seek(max(stream.seek(0, io.SEEK_END) - END_BYTES, 0) // 4 * 4)
    return re.sub("\r\n?", "\n", stream.read().decode(encoding, "replace")).encode()


def text_extent(file: Place, size: int) -> tuple[bytes, int]:
    """Return the start of a file's text, and an estimate of the bytes in all of it."""
    if not (packing := packing_of(file.name)):
        return file.read(_START_BYTES), size
    # All that a slice of the file unpacks to tells the factor.
    packed, start, total = file.read(_START_BYTES), b"", 0
    with suppress(OSError), pa.input_stream(pa.py_buffer(packed), packing) as stream:
        while block := stream.read(END_BYTES):
            start, total = start or block, total + len(block)
    return start, total * size // len(packed)


def _encoding_of(content: bytes) -> str:
    from charset_normalizer import from_bytes

    found = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # The library ranks by likeness to prose, which tables lack: it can put UTF-16 before UTF-8.
    texts = {own.encoding: str(own) for own in found}
    names = [n for n, t in texts.items() if 4 * t.count("\0") <= len(t) and re.search("[\r\n]", t)]
    best = min(names, key=lambda name: (name != "utf_8", name != "cp1252"), default="utf_8")
    return "utf_8" if best == "cp1252" and _UTF8_LETTERS.search(content) else best
