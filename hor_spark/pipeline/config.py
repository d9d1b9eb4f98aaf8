"""A pipeline's TOML file: its source, its mapping, its options and its output."""

import os
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from hor_spark.clickstream.logs.mapping import (
    LAYOUTS,
    VISIT_COLUMNS,
    LogMapping,
    mapping_tables,
    read_toml,
)
from hor_spark.designs.options import checked_options
from hor_spark.designs.witness import Witness
from hor_spark.errors import InputError, listing, raise_all, suggestion
from hor_spark.io.storage.places import PathLike, is_remote, place_of, table_name
from hor_spark.io.tables.opening import Data
from hor_spark.options import (
    EngineOptions,
    FitOptions,
    GateOptions,
    OutputOptions,
    PeriodOptions,
    ReadOptions,
    SessionOptions,
)
from hor_spark.options.base import Declared
from hor_spark.options.support import parameters_of

_MAPPING_KEYS = [key for key in LogMapping.names() if key != "sessionize"]


class _File(Declared):
    """The keys of a pipeline that are not part of its mapping."""

    source: str | None = None
    layout: str | None = None
    sql: str | None = None
    output: str | None = None
    preset: Literal["paper"] | None = None
    engine: str | None = None
    memory_limit: str | None = None
    sessionize: dict[str, Any] = Field(default_factory=dict)
    fit: dict[str, Any] = Field(default_factory=dict)
    period: dict[str, Any] = Field(default_factory=dict)
    gates: dict[str, Any] = Field(default_factory=dict)
    publish: dict[str, Any] = Field(default_factory=dict)
    spark: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """What every run is told."""

    source: Data
    output: PathLike | None
    fit: FitOptions
    gates: GateOptions = field(default_factory=GateOptions)
    publish: OutputOptions = field(default_factory=OutputOptions)
    spark: dict[str, str] = field(default_factory=dict)  # settings of a session that we start

    @property
    def date(self) -> str | None:
        """Return the night that the run is for, if it is for one."""
        return None

    @property
    def looks_at_runs(self) -> bool:
        """Return whether an option is about the earlier runs of an output."""
        return bool(self.publish.keep) or self.gates.max_drift is not None

    def stated_names(self) -> set[str]:
        """Return the columns and other words of the options and the mapping. None is data."""
        groups = [group for group in vars(self).values() if isinstance(group, Declared)]
        return {*VISIT_COLUMNS, *_words([group.model_dump() for group in groups])}


def _words(content: object) -> Iterator[str]:
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list | tuple):
        for part in content.items() if isinstance(content, dict) else content:
            yield from _words(part)


@dataclass(frozen=True, kw_only=True)
class LogPipeline(Pipeline):
    """Its source is clicks and orders, which are sessionized."""

    mapping: LogMapping
    sessions: SessionOptions
    period: PeriodOptions
    engines: EngineOptions = field(default_factory=EngineOptions)

    @property
    def date(self) -> str | None:
        return str(self.period.date) if self.period.date else None


@dataclass(frozen=True, kw_only=True)
class TablePipeline(Pipeline):
    """Its source has one row per unit already, such as a trial: `layout = "table"`."""

    sql: str | None = None


def read_pipeline(
    conf: PathLike | Mapping[str, Any], overrides: dict[str, Any]
) -> LogPipeline | TablePipeline:
    """Return the pipeline of `conf`, a TOML file or its content, with `overrides` on top.

    Relative paths in a file start from the file's own folder.
    """
    if isinstance(conf, Mapping):
        content, where, base = dict(conf), "conf", "."
    elif conf in LAYOUTS:
        content, where, base = {"layout": conf}, str(conf), "."
    else:
        content, place = mapping_tables(conf), place_of(conf)
        where, base = str(place), place.parent.path
    known = [*_File.names(), *_MAPPING_KEYS]
    raise_all(
        [f"{where}: Unknown key {k!r}. {suggestion(k, known)}" for k in content if k not in known]
    )
    file = _File.parse({k: v for k, v in content.items() if k not in _MAPPING_KEYS}, where)

    given = {name: value for name, value in overrides.items() if value is not None}
    groups = (SessionOptions, FitOptions, PeriodOptions, GateOptions, OutputOptions, EngineOptions)
    options = ["source", "output", "audited", *(name for g in groups for name in g.names())]
    raise_all(
        [f"Unknown option {k!r}. {suggestion(k, options)}" for k in overrides if k not in options]
    )

    def stated(table: dict[str, Any], names: list[str]) -> dict[str, Any]:
        preset = {"preset": file.preset} if "preset" in names else {}
        return preset | table | {k: v for k, v in given.items() if k in names}

    source, output = (given.get(k, _resolved(getattr(file, k), base)) for k in ("source", "output"))
    # Audited views that a flag brings are evidence, and replace a file's reading of the logs alone.
    replaced = _options_of_witnesses(file) if "audited" in given else {}
    engine = {"engine": file.engine} if file.engine else {}
    fit = checked_options(stated(engine | file.fit | replaced, FitOptions.names()))
    gates = GateOptions.parse(stated(file.gates, GateOptions.names()))
    if file.layout == "table":
        used = {*_File.names(), *FitOptions.names(), *GateOptions.names(), "keep"}
        unused = {*content, *given, *file.publish} - (
            used - {"sessionize", "period", "memory_limit"}
        )
        raise_all([f"{where}: {key} has no use with layout 'table'." for key in sorted(unused)])
        if source is None:
            raise InputError(f"{where} has no source.")
        return TablePipeline(
            source=source,
            output=output,
            sql=file.sql,
            fit=fit,
            gates=gates,
            publish=OutputOptions.parse(stated(file.publish, ["keep"])),
            spark=_settings(file.spark),
        )

    mapping = _mapping(content, file, overrides, where, base)
    places = {k: _resolved(v, base) for k, v in file.publish.items() if k in ("visits", "scores")}
    # A flag replaces the file's way of saying where the period starts.
    start = dict.fromkeys(("since", "window")) if {"since", "window"} & given.keys() else {}
    # A fit in process says nothing of its logs, which a cluster may sessionize.
    engines = {"engine": "spark" if fit.engine == "spark" else None} | engine
    engines["memory_limit"] = file.memory_limit

    return LogPipeline(
        source=source,
        output=output,
        mapping=mapping,
        sessions=mapping.options(stated(file.sessionize, SessionOptions.names())),
        fit=fit,
        period=PeriodOptions.parse(stated(file.period | start, PeriodOptions.names())),
        engines=EngineOptions.parse(stated(engines, EngineOptions.names())),
        gates=gates,
        publish=OutputOptions.parse(stated(file.publish | places, OutputOptions.names())),
        spark=_settings(file.spark),
    )


def _options_of_witnesses(file: _File) -> dict[str, None]:
    """Return the file's options that belong to witnesses, as not given."""
    if file.fit.get("unbought") != Witness.name:
        return {}
    return dict.fromkeys(("unbought", *parameters_of("witness")))


def _mapping(
    content: dict[str, Any], file: _File, overrides: dict[str, Any], where: str, base: str
) -> LogMapping:
    if file.sql:
        raise InputError(
            f"{where}: sql belongs under a table such as [views], or to layout 'table'."
        )
    tables = {key: content[key] for key in _MAPPING_KEYS if key in content}
    if file.layout:
        is_file = file.layout not in LAYOUTS and Path(file.layout).suffix
        inherited = (
            read_toml(_resolved(file.layout, base) or "")
            if is_file
            else mapping_tables(file.layout)
        )
        tables = _merged(inherited, tables)
    elif not tables:
        raise InputError(f"{where} needs a layout ({listing(LAYOUTS)}), or [views] and [orders].")
    if audited := overrides.get("audited"):
        path = _resolved(str(audited), os.getcwd())
        tables = _merged(tables, {"audited": {"path": path}})
    for name in ("views", "orders", "users", "items", "promotions", "audited"):
        if isinstance(tables.get(name), dict):
            flagged = {k: v for k, v in overrides.items() if k in ReadOptions.names() and v}
            tables = tables | {name: tables[name] | flagged}
    return LogMapping.parse(tables, where)


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Return a layout with some of its tables' keys replaced.

    Features are added to the layout's.
    """
    merged = dict(under)
    for name, table in over.items():
        inherited = under.get(name)
        merged[name] = table
        if isinstance(table, dict) and isinstance(inherited, dict):
            moved = {"path": None} if table.get("table") else {}
            merged[name] = inherited | moved | table
            if all(isinstance(t.get("features"), dict) for t in (table, inherited)):
                merged[name]["features"] = inherited["features"] | table["features"]
    return merged


def _resolved(path: str | None, base: str) -> str | None:
    if not isinstance(path, str) or is_remote(path) or path.startswith("file:") or table_name(path):
        return path
    if is_remote(base) and not path.startswith(("/", "~")):
        system, mark, folder = base.partition("://") if "://" in base else base.partition(":")
        return system + mark + posixpath.normpath(f"{folder}/{path}")
    return os.path.normpath(Path(base) / Path(path).expanduser())


def _settings(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Return the Spark settings, whether TOML nested their dotted names or they were quoted."""
    settings: dict[str, str] = {}
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict):
            settings |= _settings(value, f"{name}.")
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            settings[name if name.startswith("spark.") else f"spark.{name}"] = text
    return settings
