"""Reading a file's bytes: decompression, text encodings, and read errors as messages."""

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
from hor_spark.io.storage.paths import StoragePath

COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".zstd": "zstd"}  # by file ending
_CHUNK_BYTES = 4 << 20  # read at a time, so that a large file is never held whole
_ONLY_SPACES = re.compile(rb"\n  *+\r?\n")  # a line of nothing but spaces
_START_BYTES = 1 << 20  # read from a file's start, to guess its encoding and size
END_BYTES = 1 << 16  # read from a file's end, to find a footer or totals
# UTF-8 sequences that Windows-1252 would garble, as ü into Ã¼. A file that has them must be UTF-8
# throughout, or it is refused.
_UTF8_LETTERS = re.compile(
    rb"[\xc3-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]"
    rb"|(?:[\xc6-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}){2}"
)
# The encodings that we detect.
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def compression_of(name: str) -> str | None:
    return COMPRESSIONS.get(PurePosixPath(name.lower()).suffix)


@contextmanager
def explaining_read_errors(name: str) -> Iterator[None]:
    """Turn a failure to read the file `name` in this block into an `InputError`."""
    try:
        yield
    except (OSError, EOFError, UnicodeError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else first_line(error).rstrip(".")
        raise InputError(f"{name} cannot be read: {reason}.") from None


def decompressed(stream: BinaryIO, name: str, max_bytes: int | None = None) -> bytes:
    """Return a file's decompressed bytes: all, or up to `max_bytes` without a split character."""
    compression = compression_of(name)
    content = (pa.input_stream(stream, compression) if compression else stream).read(max_bytes)  # type: ignore[arg-type]
    end = len(content)
    while max_bytes and max_bytes <= len(content) and not content[end - 2 : end].isascii():
        end -= 4
    return content[:end]


def has_even_lines(stream: BinaryIO, name: str) -> bool:
    """Return whether all lines have the same line ending, and none is only spaces.

    Decompressing all of a file also checks its CRC.
    """
    compression, ends = compression_of(name), set[str]()
    text = pa.input_stream(stream, compression) if compression else stream
    tail = b""  # the last line ending and what follows it, which the next chunk continues
    while chunk := text.read(_CHUNK_BYTES):
        lines = tail + chunk
        last = lines.rfind(b"\n")
        lines, tail = lines[: last + 1], lines[max(last, 0) :]
        if len(tail) > _CHUNK_BYTES or _ONLY_SPACES.search(lines):
            return False
        if b"\r" in lines:
            line_count = lines.count(b"\n", 1)
            ends.add(
                "CRLF" if lines.count(b"\r") == lines.count(b"\r\n") == line_count else "mixed"
            )
        elif len(lines) > 1:
            ends.add("LF")
    return len(ends) <= 1 and "mixed" not in ends and not re.search(rb"\r|\n +$", tail)


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """Return the text with plain line ends, and the encoding that it had."""
    encoding = codecs.lookup(encoding or _encoding_of(content)).name
    with _decoding(name, encoding):
        # Concatenated files repeat the BOM.
        text = content.decode(encoding).replace("\ufeff", "").encode()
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
def _decompressing(file: StoragePath) -> Iterator[BinaryIO]:
    with file.open() as stream:
        compression = compression_of(file.name)
        yield pa.input_stream(stream, compression) if compression else stream


def encoding_of_file(file: StoragePath, given_encoding: str | None) -> str:
    """Return the encoding that `as_utf8` would find in all of a file, without holding it."""
    if given_encoding:
        return codecs.lookup(given_encoding).name
    with file.open() as stream:
        start = decompressed(stream, file.name, _START_BYTES)
    if (encoding := codecs.lookup(_encoding_of(start)).name) not in ("utf-8", "cp1252"):
        return encoding
    with suppress(InputError):
        for _ in text_blocks(file, "utf-8"):
            pass
        return "utf-8"
    with _decompressing(file) as stream:
        blocks = iter(lambda: stream.read(_CHUNK_BYTES), b"")
        return "utf-8" if any(map(_UTF8_LETTERS.search, blocks)) else "cp1252"


def text_blocks(file: StoragePath, encoding: str, size: int = _CHUNK_BYTES) -> Iterator[str]:
    """Yield a file's text with plain line ends, in blocks that may end anywhere."""
    with _decompressing(file) as stream, _decoding(str(file), encoding):
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
        while block := stream.read(size):
            yield decoder.decode(block).replace("\ufeff", "")
        yield decoder.decode(b"", final=True)


def lines(blocks: Iterable[str]) -> Iterator[str]:
    """Yield the lines of a text that comes in blocks, each with its end."""
    tail = ""
    for block in blocks:
        *complete, tail = (tail + block).split("\n")
        yield from (line + "\n" for line in complete)
    yield from filter(None, [tail])


def last_lines(stream: BinaryIO, encoding: str) -> bytes:
    """Return an uncompressed file's last lines as UTF-8. The first may be cut off."""
    stream.seek(max(stream.seek(0, io.SEEK_END) - END_BYTES, 0) // 4 * 4)
    return re.sub("\r\n?", "\n", stream.read().decode(encoding, "replace")).encode()


def text_extent(file: StoragePath, size: int) -> tuple[bytes, int]:
    """Return the start of a file's text, and an estimate of the bytes in all of it."""
    if not (compression := compression_of(file.name)):
        return file.read(_START_BYTES), size
    # Estimate the compression ratio from what the file's first bytes expand to.
    compressed, start, total = file.read(_START_BYTES), b"", 0
    with suppress(OSError), pa.input_stream(pa.py_buffer(compressed), compression) as stream:
        while block := stream.read(END_BYTES):
            start, total = start or block, total + len(block)
    return start, total * size // len(compressed)


def _encoding_of(content: bytes) -> str:
    from charset_normalizer import from_bytes

    matches = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # The library ranks by likeness to prose, which tables lack: it can put UTF-16 before UTF-8.
    texts = {match.encoding: str(match) for match in matches}
    names = [n for n, t in texts.items() if 4 * t.count("\0") <= len(t) and re.search("[\r\n]", t)]
    best = min(names, key=lambda name: (name != "utf_8", name != "cp1252"), default="utf_8")
    return "utf_8" if best == "cp1252" and _UTF8_LETTERS.search(content) else best
