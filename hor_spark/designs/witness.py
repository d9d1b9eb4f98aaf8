"""Witnesses: other customers' purchases show what was on the shelf during a visit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from hor_spark.designs.instrumented.absorbing import AbsorbedEffects
from hor_spark.designs.instrumented.evidence import gather_evidence
from hor_spark.designs.instrumented.readers import VisitColumns, store_calendar
from hor_spark.designs.instrumented.timeline import Marks, Witnessing
from hor_spark.designs.instrumented.with_instrument import WithInstrument
from hor_spark.designs.instrumented.witness_checks import with_witness_checks
from hor_spark.engine.base import Parts, Source
from hor_spark.engine.profile import DAY
from hor_spark.engine.ranges import ranges_for
from hor_spark.estimation.estimator import Problem
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.effects import effect_under
from hor_spark.model.roles import Roles, recorded_roles
from hor_spark.model.values import kind_of
from hor_spark.options import FitOptions
from hor_spark.progress import step

_BOTH_COLUMNS = 2  # the index of the clustering by both cluster columns at once
# These columns identify a visit table that has lost its metadata.
_VISIT_TABLE_COLUMNS = {Roles.user, Roles.item, "session_id", "day_of_week", "hour"}
# Appended to the assumption for a yes/no treatment, which cannot show how deep a discount is.
_STACKING = (
    " Where coupons stack on shelf discounts, the ratio is overstated. An elasticity counts them."
)


class Witness(WithInstrument):
    """A visit's reading is the discount on the nearest purchase of its product by other users."""

    name = "witness"
    required = ("user", "item", "time")
    may_fall = False
    measures_doses = True

    def defaults(self, options: FitOptions) -> dict[str, object]:
        cluster = tuple(filter(None, (options.user, options.item)))
        return super().defaults(options) | {"cluster": cluster}

    def recorded_columns(self, roles: Roles, names: list[str]) -> dict[str, str]:
        store = {"store": roles.store} if roles.store and roles.store in names else {}
        return {"user": roles.user, "item": roles.item, "time": roles.time, **store}

    def column_reader(self, options: FitOptions, schema: pa.Schema) -> VisitColumns:
        assert options.user and options.time
        return VisitColumns(
            options.user, _product(options), options.time, _zone(options, schema) or "UTC"
        )

    def with_instrument(self, problem: Problem, marks: Marks | None) -> PackedRows:
        rows, options = problem.rows, problem.options
        blocks, reach = rows.all.blocks, round(options.witness_hours * DAY / 24)
        with step("Finding each visit's discount in other purchases"):
            calendar = store_calendar(blocks, rows.total)
            ranges, seed = ranges_for(rows.total), options.seed
            blocks.regroup(Witnessing(ranges, reach, calendar, seed, marks, problem.near_changes))
        if options.user not in options.cluster:
            return rows
        # A reading comes from other users, so it averages out over a user's unbought visits.
        by_purchases = options.cluster.index(options.user), _BOTH_COLUMNS
        return replace(rows, all=replace(rows.all, by_purchases=by_purchases))

    def check_instrument(
        self,
        problem: Problem,
        source: Source,
        entries: Parts,
        absorbed: AbsorbedEffects,
        ratio: float,
    ) -> None:
        """Add the signs of traffic and of peaks, and example data, to the instrument's report."""
        options, diagnostics = problem.options, problem.diagnostics
        assert diagnostics.reports.instrument
        if not problem.near_changes:  # or else the try before this one has done so
            evidence = gather_evidence(entries, absorbed, source, _product(options))
            report = with_witness_checks(diagnostics.reports.instrument, entries, absorbed, ratio)
            diagnostics.report(instrument=replace(report, **vars(evidence)))
        has_instants = kind_of(source.schema.field(options.time).type) == "timestamp"
        if has_instants and not _zone(options, source.schema):
            diagnostics.add("days_in_utc")

    def assumption(self, options: Mapping[str, Any]) -> str:
        return (
            "Each visit's discount is read off other customers' purchases of its product"
            f"{' in its store' * bool(options['store'])} within "
            f"{options['witness_hours']:g} hours. This assumes that the store does not time a "
            "product's discounts to the very days on which it would sell better anyway, which no "
            "log can show."
        ) + ("" if effect_under(options).dose else _STACKING)


def _product(options: FitOptions) -> tuple[str, ...]:
    """Return the columns whose rows share a shelf price: the item, and any store."""
    return tuple(filter(None, (options.item, options.store)))


def _zone(options: FitOptions, schema: pa.Schema) -> str | None:
    """Return the time zone whose midnight ends a day, or None if it is unknown.

    Spark labels every timestamp as UTC, so that label on a column counts as unknown. For times that
    are already the store's local clock, the result is "UTC", which leaves them unshifted.
    """
    roles, column_zone = (
        recorded_roles(schema),
        getattr(schema.field(options.time).type, "tz", None),
    )
    if roles and options.time == roles.time:
        stated = roles.funnel.options.get("time_zone", "UTC") if roles.funnel else None
        return "UTC" if roles.time_is_clock else options.day_zone or stated
    # pandas and Polars drop a visit table's metadata, and with it the store's time zone.
    is_visit_table = options.time == Roles.time and set(schema.names) >= _VISIT_TABLE_COLUMNS
    if not column_zone and not is_visit_table:
        return "UTC"
    return options.day_zone or (None if column_zone == "UTC" else column_zone)


DESIGN = Witness()
