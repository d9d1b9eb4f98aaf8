"""A pipeline's TOML file: its source, its mapping, its options and its output."""

import os
from collections.abc import Mapping as Dictionary
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from hor_spark.clickstream.mapping import LAYOUTS, Mapping, mapping_tables, read_toml
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.io.files import PathLike, is_remote, local_path
from hor_spark.options import FitOptions, SessionOptions
from hor_spark.validation import Declared

_MAPPING_KEYS = [key for key in Mapping.names() if key != "sessionize"]


class _File(Declared):
    """The keys of a pipeline that are not part of its mapping."""

    source: str | None = None
    layout: str | None = None
    output: str | None = None
    preset: Literal["paper"] | None = None
    sessionize: dict[str, Any] = Field(default_factory=dict)
    fit: dict[str, Any] = Field(default_factory=dict)
    spark: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Pipeline:
    source: Any
    output: str | None
    mapping: Mapping
    sessions: SessionOptions
    fit: FitOptions
    spark: dict[str, str]


def read_pipeline(conf: PathLike | Dictionary[str, Any], overrides: dict[str, Any]) -> Pipeline:
    """`conf` is a TOML file or its content. `overrides` are options and paths.

    Relative paths in a file start from the file's own folder.
    """
    if isinstance(conf, Dictionary):
        content, where, base = dict(conf), "conf", Path()
    elif conf in LAYOUTS:
        content, where, base = {"layout": conf}, str(conf), Path()
    else:
        content, where, base = mapping_tables(conf), str(conf), Path(conf).parent
    known = [*_File.names(), *_MAPPING_KEYS]
    raise_all(
        [f"{where}: Unknown key {k!r}. {suggestion(k, known)}" for k in content if k not in known]
    )
    file = _File.parse({k: v for k, v in content.items() if k not in _MAPPING_KEYS}, where)

    tables = {key: content[key] for key in _MAPPING_KEYS if key in content}
    if file.layout:
        is_file = file.layout not in LAYOUTS and Path(file.layout).suffix
        inherited = read_toml(base / file.layout) if is_file else mapping_tables(file.layout)
        tables = _merged(inherited, tables)
    elif not tables:
        raise InputError(f"{where} needs a layout ('jd' or 'events'), or [views] and [orders].")
    if audited := overrides.get("audited"):
        path = str(audited) if is_remote(audited) else str(local_path(audited).absolute())
        tables = _merged(tables, {"audited": {"path": path}})
    mapping = Mapping.parse(tables, where)

    given = {name: value for name, value in overrides.items() if value is not None}
    options = ["source", "output", "audited", *SessionOptions.names(), *FitOptions.names()]
    raise_all(
        [f"Unknown option {k!r}. {suggestion(k, options)}" for k in overrides if k not in options]
    )

    def stated(table: dict[str, Any], names: list[str]) -> dict[str, Any]:
        return {"preset": file.preset} | table | {k: v for k, v in given.items() if k in names}

    return Pipeline(
        source=given.get("source", _resolved(file.source, base)),
        output=given.get("output", _resolved(file.output, base)),
        mapping=mapping,
        sessions=mapping.options(stated(file.sessionize, SessionOptions.names())),
        fit=FitOptions.parse(stated(file.fit, FitOptions.names())),
        spark=_settings(file.spark),
    )


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """A layout with some of its tables' keys replaced. Features are added to the layout's."""
    merged = dict(under)
    for name, table in over.items():
        inherited = under.get(name)
        merged[name] = table
        if isinstance(table, dict) and isinstance(inherited, dict):
            merged[name] = inherited | table
            if all(isinstance(t.get("features"), dict) for t in (table, inherited)):
                merged[name]["features"] = inherited["features"] | table["features"]
    return merged


def _resolved(path: str | None, base: Path) -> str | None:
    if path is None or is_remote(path) or path.startswith("file:"):
        return path
    return os.path.normpath(base / Path(path).expanduser())


def _settings(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Spark settings, whether TOML nested their dotted names or they were quoted."""
    settings: dict[str, str] = {}
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict):
            settings |= _settings(value, f"{name}.")
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            settings[name if name.startswith("spark.") else f"spark.{name}"] = text
    return settings
