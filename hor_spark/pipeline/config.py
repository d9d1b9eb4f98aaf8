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
from hor_spark.errors import TRY_INIT, InputError, listing, raise_all, suggestion
from hor_spark.io.storage.paths import PathLike, is_remote, storage_path, table_name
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

TO_FILL = "FILL IN"  # what `hor-spark init` writes where it does not know

# A pipeline's own [sessionize] table holds options, so it is not passed on to the mapping.
_MAPPING_KEYS = [key for key in LogMapping.names() if key != "sessionize"]


class _PipelineFile(Declared):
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
    """The settings that runs on logs and on tables share."""

    source: Data
    output: PathLike | None
    fit: FitOptions
    gates: GateOptions = field(default_factory=GateOptions)
    publish: OutputOptions = field(default_factory=OutputOptions)
    spark: dict[str, str] = field(default_factory=dict)  # settings of a session that we start

    @property
    def date(self) -> str | None:
        """Return the ISO date that the run is for, or None if it is for all dates."""
        return None

    @property
    def uses_earlier_runs(self) -> bool:
        """Return whether an option is about the earlier runs of an output."""
        return bool(self.publish.keep) or self.gates.max_drift is not None

    def configured_names(self) -> set[str]:
        """Return the strings in the options and the mapping, which are safe to quote: not data."""
        groups = [group for group in vars(self).values() if isinstance(group, Declared)]
        return {*VISIT_COLUMNS, *_strings_in([group.model_dump() for group in groups])}


def _strings_in(content: object) -> Iterator[str]:
    """Yield every string in nested lists and dicts, keys included."""
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list | tuple):
        for part in content.items() if isinstance(content, dict) else content:
            yield from _strings_in(part)


@dataclass(frozen=True, kw_only=True)
class LogPipeline(Pipeline):
    """A pipeline whose source is clicks and orders, which are sessionized."""

    mapping: LogMapping
    sessions: SessionOptions
    period: PeriodOptions
    engines: EngineOptions = field(default_factory=EngineOptions)
    is_built_in: bool = False  # the mapping is a built-in layout's

    @property
    def date(self) -> str | None:
        return str(self.period.date) if self.period.date else None


@dataclass(frozen=True, kw_only=True)
class TablePipeline(Pipeline):
    """A pipeline whose source has one row per unit, such as a trial: `layout = "table"`."""

    sql: str | None = None


def read_pipeline(
    conf: PathLike | Mapping[str, Any], overrides: dict[str, Any]
) -> LogPipeline | TablePipeline:
    """Return the pipeline of `conf`, a TOML file or its content, with `overrides` on top.

    Relative paths in a file start from the file's own folder.
    """
    if isinstance(conf, Mapping):
        content, conf_name, base_folder = dict(conf), "conf", "."
    elif conf in LAYOUTS:
        content, conf_name, base_folder = {"layout": conf}, str(conf), "."
    else:
        content, place = mapping_tables(conf), storage_path(conf)
        conf_name, base_folder = str(place), place.parent.path
    if marked := list(_keys_to_fill(content)):
        raise InputError(f"{conf_name} still says {TO_FILL} under {listing(marked, 20)}.")
    known_keys = [*_PipelineFile.names(), *_MAPPING_KEYS]
    raise_all(
        [
            f"{conf_name}: Unknown key {key!r}. {suggestion(key, known_keys)}"
            for key in content
            if key not in known_keys
        ]
    )
    file = _PipelineFile.parse(
        {key: value for key, value in content.items() if key not in _MAPPING_KEYS}, conf_name
    )

    flags = {name: value for name, value in overrides.items() if value is not None}
    groups = (SessionOptions, FitOptions, PeriodOptions, GateOptions, OutputOptions, EngineOptions)
    known_options = ["source", "output", "audited"]
    known_options += [name for group in groups for name in group.names()]
    raise_all(
        [
            f"Unknown option {key!r}. {suggestion(key, known_options)}"
            for key in overrides
            if key not in known_options
        ]
    )

    def with_flags(table: dict[str, Any], names: list[str]) -> dict[str, Any]:
        preset = {"preset": file.preset} if "preset" in names else {}
        return preset | table | {key: value for key, value in flags.items() if key in names}

    source, output = (
        flags.get(key, _resolve_path(getattr(file, key), base_folder))
        for key in ("source", "output")
    )
    # --audited brings direct evidence, which replaces the witnesses that the file asks for.
    unset = _unset_witness_options(file) if "audited" in flags else {}
    engine = {"engine": file.engine} if file.engine else {}
    mapping = None
    if file.layout != "table":
        mapping = _read_mapping(content, file, overrides, conf_name, base_folder)
    design = {"unbought": Witness.name} if mapping and not mapping.views else {}
    currency = {"currency": mapping.currency} if mapping and mapping.currency else {}
    fit = checked_options(
        with_flags(engine | design | currency | file.fit | unset, FitOptions.names())
    )
    gates = GateOptions.parse(with_flags(file.gates, GateOptions.names()))
    if mapping is None:
        used = {*_PipelineFile.names(), *FitOptions.names(), *GateOptions.names(), "keep"}
        unused = {*content, *flags, *file.publish} - (
            used - {"sessionize", "period", "memory_limit"}
        )
        raise_all([f"{conf_name}: {key} has no use with layout 'table'." for key in sorted(unused)])
        if source is None:
            raise InputError(f"{conf_name} has no source.")
        return TablePipeline(
            source=source,
            output=output,
            sql=file.sql,
            fit=fit,
            gates=gates,
            publish=OutputOptions.parse(with_flags(file.publish, ["keep"])),
            spark=_spark_settings(file.spark),
        )

    export_paths = {
        key: _resolve_path(value, base_folder)
        for key, value in file.publish.items()
        if key in ("visits", "scores")
    }
    # Either --since or --window replaces both of them in the file.
    unset_start = dict.fromkeys(("since", "window")) if {"since", "window"} & flags.keys() else {}
    # engine = "spark" under [fit] covers the logs too. "local" does not: a cluster may do them.
    engines = {"engine": "spark" if fit.engine == "spark" else None} | engine
    engines["memory_limit"] = file.memory_limit

    return LogPipeline(
        source=source,
        output=output,
        mapping=mapping,
        is_built_in=file.layout in LAYOUTS,
        sessions=mapping.options(with_flags(file.sessionize, SessionOptions.names())),
        fit=fit,
        period=PeriodOptions.parse(with_flags(file.period | unset_start, PeriodOptions.names())),
        engines=EngineOptions.parse(with_flags(engines, EngineOptions.names())),
        gates=gates,
        publish=OutputOptions.parse(with_flags(file.publish | export_paths, OutputOptions.names())),
        spark=_spark_settings(file.spark),
    )


def _keys_to_fill(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys_to_fill(value, f"{prefix}{key}.")
        elif isinstance(value, str) and value == TO_FILL:
            yield prefix + key


def _unset_witness_options(file: _PipelineFile) -> dict[str, None]:
    """Return None for each witness option if the file asks for witnesses, to unset them."""
    if file.fit.get("unbought") != Witness.name:
        return {}
    return dict.fromkeys(("unbought", *parameters_of("witness")))


def _read_mapping(
    content: dict[str, Any],
    file: _PipelineFile,
    overrides: dict[str, Any],
    conf_name: str,
    base_folder: str,
) -> LogMapping:
    """Return the layout's mapping, overridden by the file's tables and then by the flags."""
    if file.sql:
        raise InputError(
            f"{conf_name}: sql belongs under a table such as [views], or to layout 'table'."
        )
    tables = {key: content[key] for key in _MAPPING_KEYS if key in content}
    if file.layout:
        is_file = file.layout not in LAYOUTS and Path(file.layout).suffix
        inherited = (
            read_toml(_resolve_path(file.layout, base_folder) or "")
            if is_file
            else mapping_tables(file.layout)
        )
        tables = _merge_tables(inherited, tables)
    elif not tables:
        raise InputError(
            f"{conf_name} needs a layout ({listing(LAYOUTS)}), or [orders] with any [views]. "
            + TRY_INIT
        )
    if audited := overrides.get("audited"):
        path = _resolve_path(str(audited), os.getcwd())
        tables = _merge_tables(tables, {"audited": {"path": path}})
    for name in ("views", "orders", "users", "items", "promotions", "audited"):
        if isinstance(tables.get(name), dict):
            read_flags = {
                key: value
                for key, value in overrides.items()
                if key in ReadOptions.names() and value
            }
            tables = tables | {name: tables[name] | read_flags}
    return LogMapping.parse(tables, conf_name)


def _merge_tables(layout: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the layout with some keys of its tables overridden. Features are added to its own."""
    merged = dict(layout)
    for name, table in overrides.items():
        inherited = layout.get(name)
        merged[name] = table
        if isinstance(table, dict) and isinstance(inherited, dict):
            unset_path = {"path": None} if table.get("table") else {}
            merged[name] = inherited | unset_path | table
            if all(isinstance(side.get("features"), dict) for side in (table, inherited)):
                merged[name]["features"] = inherited["features"] | table["features"]
    return merged


def _resolve_path(path: str | None, base: str) -> str | None:
    """Return a relative path joined to the folder `base`. URIs and `table:NAME` are unchanged."""
    if not isinstance(path, str) or is_remote(path) or path.startswith("file:") or table_name(path):
        return path
    if is_remote(base) and not path.startswith(("/", "~")):
        scheme, separator, folder = base.partition("://") if "://" in base else base.partition(":")
        return scheme + separator + posixpath.normpath(f"{folder}/{path}")
    return os.path.normpath(Path(base) / Path(path).expanduser())


def _spark_settings(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Return the Spark settings, whether TOML nested their dotted names or they were quoted."""
    settings: dict[str, str] = {}
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict):
            settings |= _spark_settings(value, f"{name}.")
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            settings[name if name.startswith("spark.") else f"spark.{name}"] = text
    return settings
