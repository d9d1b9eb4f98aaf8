"""What a path names: which files, in which format, written how."""

import csv
import glob
import gzip
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlparse

from hor_spark.errors import InputError, listing, suggestion

PathLike = str | os.PathLike[str]
Format = Literal["csv", "json", "parquet"]

_FORMATS: dict[str, Format] = {
    ".csv": "csv",
    ".tsv": "csv",
    ".txt": "csv",
    ".json": "json",
    ".jsonl": "json",
    ".ndjson": "json",
    ".parquet": "parquet",
    ".pq": "parquet",
}
_HEAD_BYTES = 1 << 20


def is_remote(path: PathLike) -> bool:
    scheme = urlparse(str(path)).scheme
    return ":/" in str(path) and len(scheme) > 1 and scheme != "file"


def local_path(path: PathLike) -> Path:
    if is_remote(path):
        raise InputError(f"{path} is not on a local or mounted file system, which it must be.")
    text = str(path)
    return Path(unquote(urlparse(text).path) if text.startswith("file:") else text).expanduser()


def spark_uri(path: Path) -> str:
    """A local path for Spark, which would look for a bare one on the cluster's file system."""
    return f"file:{path.absolute()}"


def format_of(name: str) -> Format | None:
    return _FORMATS.get(Path(name.lower().removesuffix(".gz")).suffix)


@dataclass(frozen=True)
class Files:
    """The data files of one table. For a remote path, only Spark can list them."""

    path: str
    format: Format
    files: tuple[Path, ...] = ()
    folder: Path | None = None

    @property
    def is_plain_parquet(self) -> bool:
        """Local Parquet files that hold all their columns: none is in a folder's name."""
        nested = self.folder and any(file.parent != self.folder for file in self.files)
        return self.format == "parquet" and bool(self.files) and not nested

    @property
    def size(self) -> int:
        """Bytes on disk, with a guess of 5 for gzip's factor."""
        return sum(f.stat().st_size * (5 if f.suffix == ".gz" else 1) for f in self.files)


def require_existing(path: PathLike) -> list[Path]:
    """The local file or folder, or the matches of a glob."""
    place = local_path(path)
    matches = [place] if place.exists() else [Path(p) for p in sorted(glob.glob(str(place)))]
    if not matches:
        siblings = [p.name for p in place.parent.iterdir()] if place.parent.is_dir() else []
        hint = suggestion(place.name, siblings) if siblings else ""
        raise InputError(f"{path} does not exist. {hint if hint.startswith('Did') else ''}".strip())
    return matches


def find_files(path: PathLike) -> Files:
    """Resolve a file, a folder or a glob. Names that start with _ or . are not data."""
    if is_remote(path):
        return Files(str(path), format_of(str(path).rstrip("/")) or "parquet")
    place, matches = local_path(path), require_existing(path)
    files = [file for match in matches for file in _data_files(match)]
    if not files:
        raise InputError(f"{path} holds no data files.")
    formats = {format_of(file.name) or _sniff_format(file) for file in files}
    if len(formats) > 1:
        raise InputError(f"{path} mixes files of the formats {listing(sorted(formats))}.")
    return Files(str(path), formats.pop(), tuple(files), place if place.is_dir() else None)


def _data_files(place: Path) -> list[Path]:
    if not place.is_dir():
        return [place]
    entries = sorted(entry for entry in place.iterdir() if not entry.name.startswith(("_", ".")))
    return [file for entry in entries for file in _data_files(entry)]


def _sniff_format(file: Path) -> Format:
    head = _head(file)
    return "parquet" if head.startswith(b"PAR1") else "json" if head.startswith(b"{") else "csv"


def _head(file: Path) -> bytes:
    try:
        with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as stream:
            return stream.read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file} cannot be read: {error}.") from None


@dataclass(frozen=True)
class CsvLayout:
    separator: str
    names: tuple[str, ...]
    quoted: bool  # quotes occur, so a value may hold a line break


def csv_layout(file: Path) -> CsvLayout:
    """The separator and the column names, from the top of the file."""
    head = _head(file)
    if head.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in head:
        raise InputError(f"{file} is not UTF-8 text. Save it as UTF-8 CSV, or as Parquet.")
    lines = head.decode("utf-8-sig", errors="replace").lstrip("\r\n").splitlines(keepends=True)
    if not lines:
        raise InputError(f"{file} is empty.")
    if "\ufffd" in "".join(lines[:-1] or lines):
        raise InputError(f"{file} is not UTF-8 text. Save it as UTF-8 CSV, or as Parquet.")
    try:
        headers = {sep: next(csv.reader(lines, delimiter=sep)) for sep in ",;\t|"}
    except csv.Error as error:
        raise InputError(f"{file} has no readable header: {error}.") from None
    separator = max(headers, key=lambda sep: len(headers[sep]))
    names = [name.strip() or f"column_{i + 1}" for i, name in enumerate(headers[separator])]
    if repeated := sorted({n for n in names if [m.lower() for m in names].count(n.lower()) > 1}):
        raise InputError(f"{file} has several columns named {listing(repeated)}.")
    return CsvLayout(separator, tuple(names), b'"' in head)


def csv_layouts(files: Files) -> dict[CsvLayout, list[Path]]:
    """The files, grouped by layout. Their columns may differ in order only."""
    groups: dict[CsvLayout, list[Path]] = {}
    for file in files.files:
        layout = csv_layout(file)
        groups.setdefault(layout, []).append(file)
        if odd := set(layout.names) ^ set(next(iter(groups)).names):
            raise InputError(
                f"{file} and {files.files[0]} differ in the columns {listing(sorted(odd))}."
            )
    return groups
