"""How a CSV file is written: its encoding, its separator, and where its header is."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

from hor_spark.errors import InputError, listing
from hor_spark.progress import log
from hor_spark.storage.places import Place
from hor_spark.tables.files import Files, head
from hor_spark.tables.spelled_numbers import Decimal, decimal_of

FALLBACK_ENCODING = "windows-1252"
MOST_COLUMNS = 20_000
HEAD_BYTES, _WHOLE_BYTES, _ALL_WHOLE_BYTES = 1 << 18, 16 << 20, 256 << 20
_SEPARATORS, _TOP_ROWS = ",;\t|", 200
# Spaces that only look like the plain one, and full-width digits.
_LOOKALIKES = str.maketrans("\u00a0\u202f\u2009０１２３４５６７８９．", "   0123456789.", "\ufeff")
_NUMBER = re.compile(r"[+-]?[\d.,]+")

csv.field_size_limit(max(csv.field_size_limit(), _WHOLE_BYTES))


@dataclass(frozen=True)
class CsvLayout:
    separator: str
    names: tuple[str, ...]
    quoted: bool  # quotes occur, so a value may hold a line break
    encoding: str = "utf-8-sig"
    title_lines: int = 0
    irregular: bool = False  # only `csv_rows` reads it right, not Arrow or Spark
    decimal: Decimal | None = field(default=None, compare=False)  # if its first rows tell
    surely_encoded: bool = True  # False if all that was seen of a longer file is ASCII


def decoded(sample: bytes, name: str, stated: str | None, whole: bool) -> tuple[str, str]:
    """Return the text and its encoding."""

    def decode(encoding: str) -> tuple[str, str]:
        return codecs.getincrementaldecoder(encoding)().decode(sample, whole), encoding

    encoding = "utf-8-sig"
    if stated and codecs.lookup(stated).name != "utf-8":
        encoding = stated
    elif sample.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif sample.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * sample[:1_000].count(0) > len(sample[:1_000]):
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        return decode(encoding)
    except UnicodeError as error:
        place = getattr(error, "start", 0)
    if not stated and encoding == "utf-8-sig" and sample.decode(errors="ignore").isascii():
        try:
            return decode(FALLBACK_ENCODING)
        except UnicodeError:
            pass
    line = sample.count(b"\n", 0, place) + 1
    raise InputError(
        f"{name} is not valid {encoding.removesuffix('-sig')} text in line {line}. Name its "
        "encoding with the option encoding, such as 'shift_jis', or save it as UTF-8."
    )


def records(lines: Iterable[str], separator: str, strict: bool = True) -> "csv._reader":  # type: ignore[name-defined]
    """Return a reader that forgives spaces around quotes, and unifies lookalike characters."""
    after_quote = re.compile(rf'(?<!")" +(?={re.escape(separator)}|[\r\n]*$)')

    def cleaned() -> Iterator[str]:
        for line in lines:
            if not line.isascii():
                line = unicodedata.normalize("NFC", line).translate(_LOOKALIKES)
            yield after_quote.sub('"', line) if '" ' in line else line

    return csv.reader(cleaned(), delimiter=separator, skipinitialspace=True, strict=strict)


def _top(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Return the first rows that are not empty, each with the number of lines above it."""
    reader, found, above = records(io.StringIO(text, newline=""), separator, False), [], 0
    for row in islice(reader, _TOP_ROWS):
        if any(cells := [cell.strip() for cell in row]):
            found.append((above, cells))
        above = reader.line_num
    return found


def _width(top: list[tuple[int, list[str]]]) -> int:
    widths = Counter(len(cells) for _, cells in top)
    return max(widths, key=lambda width: (widths[width] if width > 1 else 0, width))


def _header(top: list[tuple[int, list[str]]]) -> int:
    """Return the header's place, below any titles.

    A title is a row of another width than the table's, or one that fills little of it.
    """
    width, filled = _width(top), [sum(map(bool, cells)) for _, cells in top]
    for place, (_, cells) in enumerate(top[:30]):
        is_index = not cells[0] and filled[place] == width - 1  # as pandas writes one
        is_label = cells[0].endswith(":") and filled[place] < width
        if len(cells) == width and not is_label and (2 * filled[place] > max(filled) or is_index):
            # With numbers in it, this is data below a header that does not fit.
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            return place if 2 * numbers < filled[place] or len(top[0][1]) == 1 else 0
    return 0


def _separator(text: str) -> str:
    """Return the separator under which the most rows are as wide as the header."""

    def fit(separator: str) -> tuple[bool, float, int]:
        top = _top(text, separator) or [(0, [""])]
        table = top[_header(top) :]
        width = len(table[0][1])
        worded = not all(_NUMBER.fullmatch(cell) for cell in table[0][1])
        agreeing = sum(len(cells) == width for _, cells in table) / len(top)
        return width > 1 and worded, round(agreeing, 1), width

    return max((s for s in _SEPARATORS if s in text), key=fit, default=",")


def _is_irregular(text: str, separator: str, width: int, whole: bool) -> bool:
    if not text.isascii() and (
        any(chr(code) in text for code in _LOOKALIKES) or not unicodedata.is_normalized("NFC", text)
    ):
        return True
    if (header := text.partition("\n")[0]) and text.count(f"\n{header}\n"):
        return True
    mark = re.escape(separator)
    empty_rows = set(re.findall(rf"\n([ {mark}]+)(?=[\r\n]|\Z)", text)) - {separator * (width - 1)}
    mixed_ends = "\r" in text and not text.count("\r\n") == text.count("\r") == text.count("\n")
    if empty_rows or mixed_ends or '"' not in text:
        return bool(empty_rows or mixed_ends)
    try:  # An unclosed quote would swallow rows unnoticed.
        for _ in csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True):
            pass
    except csv.Error as error:
        return whole or "end of data" not in str(error)
    return bool(re.search(rf'(^|[\n{mark}]) +"', text))


def layout_of(sample: bytes, name: str, encoding: str | None, whole: bool) -> CsvLayout:
    """Return the layout that a file's first bytes show. They are all of it if `whole`."""
    text, found = decoded(sample, name, encoding, whole)
    text = text if whole else text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    start = text[: max(HEAD_BYTES, text.find("\n") + 1)]
    try:
        stated = re.match(r'"?sep=(.)"?\s', start)
        separator = stated[1] if stated else _separator(start)
        top = _top(start, separator)[1 if stated else 0 :]
    except csv.Error as error:
        raise InputError(f"{name} has no readable header: {error}.") from None
    if not top or "\0" in "".join(top[0][1]):
        raise InputError(f"{name} is {'not text' if top else 'empty'}.")
    (title_lines, header), *body = top[_header(top) :]
    if len(header) > MOST_COLUMNS:
        raise InputError(f"{name} has {len(header):,} columns; the limit is {MOST_COLUMNS:,}.")
    names = [cell or f"column_{i + 1}" for i, cell in enumerate(header)]
    folded = Counter(cell.lower() for cell in names)
    if repeated := sorted({cell for cell in names if folded[cell.lower()] > 1}):
        raise InputError(f"{name} has several columns named {listing(repeated)}.")
    return CsvLayout(
        separator,
        tuple(names),
        '"' in text,
        found,
        title_lines,
        found != "utf-8-sig"
        or title_lines > 0
        or _is_irregular(text, separator, len(names), whole),
        decimal_of(cell for _, cells in body for cell in cells[:200]),
        whole or bool(encoding) or not sample.isascii(),
    )


def csv_layout(file: Place, encoding: str | None = None, size: int = HEAD_BYTES) -> CsvLayout:
    sample = head(file, size + 1)
    if (
        len(sample) > size
        and sample.count(b"\n") + sample.count(b"\r") < 20
        and size < _WHOLE_BYTES
    ):
        return csv_layout(file, encoding, _WHOLE_BYTES)
    if len(sample) > _WHOLE_BYTES and not re.search(rb"[\r\n]", sample):
        raise InputError(f"{file} has a first line of more than {_WHOLE_BYTES >> 20} MB.")
    return layout_of(sample, str(file), encoding, len(sample) <= size)


def csv_layouts(files: Files, encoding: str | None) -> dict[Place, CsvLayout]:
    """Return each file's layout, with all columns spelled as in the first file.

    Small files are looked at whole.
    """
    layouts: dict[Place, CsvLayout] = {}
    spelling: dict[str, str] = {}
    small = files.size <= _ALL_WHOLE_BYTES
    for file, entry in zip(files.files, files.entries, strict=True):
        whole = small and entry.size <= _WHOLE_BYTES
        layout = csv_layout(file, encoding, _WHOLE_BYTES if whole else HEAD_BYTES)
        own = {name.lower(): name for name in layout.names}
        spelling = spelling or own
        if odd := sorted((own | spelling)[name] for name in own.keys() ^ spelling.keys()):
            raise InputError(f"{file} and {files.files[0]} differ in the columns {listing(odd)}.")
        layouts[file] = replace(layout, names=tuple(spelling[name] for name in own))
    for file, layout in islice(((f, x) for f, x in layouts.items() if x.title_lines), 1):
        log.warning("The header of %s is in line %d.", file, layout.title_lines + 1)
    for file in islice((f for f, x in layouts.items() if x.encoding == FALLBACK_ENCODING), 1):
        if not encoding:
            log.warning(
                "%s is not UTF-8, and is read as Windows-1252. See the option encoding.", file
            )
    return layouts
