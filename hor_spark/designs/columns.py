"""Checking a fit's column options against the table, before any pass over its rows."""

from collections import Counter
from collections.abc import Collection

import pyarrow as pa

from hor_spark.designs.base import Design
from hor_spark.designs.choice import design_named
from hor_spark.designs.options import checked_options
from hor_spark.engine.magnitudes import Watched
from hor_spark.engine.profile import RoleColumns
from hor_spark.engine.repairs import Repairs
from hor_spark.errors import TRY_INIT, InputError, listing, raise_all, suggestion
from hor_spark.io.tables.request import Request, Use, Written
from hor_spark.model.amounts import amount_columns, columns_of, singles
from hor_spark.model.roles import DAY_COLUMN, DEPTH_COLUMN, Roles, recorded_roles
from hor_spark.model.spellings import BLANK, NOTHING
from hor_spark.model.values import Kind, kind_of, parts_of
from hor_spark.options import MAX_FEATURES, FitOptions
from hor_spark.options.support import missing_amounts
from hor_spark.progress import log

_LABELS = ("number", "category")  # the kinds of column whose values can serve as labels
_NUMBERS = ("number",)  # for roles whose values are used in arithmetic
# The kinds of column that each role takes; None is any kind.
_ROLES: dict[str, tuple[str, ...] | None] = {
    "treatment": _LABELS,
    "outcome": _LABELS,
    "count": _NUMBERS,
    "score_column": _NUMBERS,
    "reference_column": _NUMBERS,
    "weight": _NUMBERS,
    "exposure": _NUMBERS,
    "paid_price": _NUMBERS,
    "unit_cost": _NUMBERS,
    "quantity": _NUMBERS,
    "contact_cost": _NUMBERS,
    "instrument": _LABELS,
    "depth": _NUMBERS,
    "id": None,
    "price": _NUMBERS,
    "cluster": None,
    "strata": None,
    "confounders": None,
    "user": None,
    "item": None,
    "store": None,
    "time": ("timestamp", "local-timestamp", "date"),
    "within": None,
    "market": None,
}
_SHARES = ("score_column", "reference_column", "weight")  # which may be written as percentages
# A split on one of these would leak the treatment or the outcome.
_NEVER_FEATURES = ("treatment", "outcome", "count", "paid_price", "quantity", "instrument", "depth")
_REFERENCE = "reference, which is 'paper', 'flat' or a column"  # the role's name in messages
# Roles that only describe a row. One column may have several of them.
_DESCRIBING = (
    *("id", "price", "cluster", "strata", "confounders"),
    *("user", "item", "store", "time", "within", "market"),
)


def non_feature_columns(options: FitOptions) -> set[str]:
    """Return the columns to exclude when features are chosen automatically, such as the outcome."""
    roles = (role for role in _ROLES if role not in _DESCRIBING[1:])
    return {name for role in roles for name in role_columns(options, role)}


def with_recorded_roles(options: FitOptions, roles: Roles | None, names: list[str]) -> FitOptions:
    """Fill in the column options that the user left unset from a visit table's recorded `roles`.

    `names` are the table's columns. Raises `InputError` if a feature, stratum or confounder is
    known for bought visits only. With `roles` None, the options are returned unchanged.
    """
    if roles is None:
        return options
    if roles.unbought and not options.unbought and options.treatment in (None, roles.treatment):
        options = checked_options(options.stated() | {"unbought": roles.unbought})
    stated, effect = options.stated(), options.estimand
    if effect.dose and not options.unbought and options.treatment in (None, roles.treatment):
        raise InputError(
            f"A visit table shows prices on purchases only. For its {effect.label}, set "
            "unbought='witness', or name the column with every visit's price as the treatment."
        )
    if options.depth and "depth" not in stated and DEPTH_COLUMN not in roles.after_purchase:
        stated["depth"] = f"hor_{DEPTH_COLUMN}"  # the table has none, or a feature took the name
        options = options.model_copy(update={"depth": stated["depth"]})
    taken = non_feature_columns(options)
    recorded: dict[str, object] = {
        "treatment": roles.treatment,
        "outcome": roles.outcome,
        "features": [name for name in roles.features if name in names and name not in taken],
        "id": roles.id if set(roles.id) <= set(names) else None,
        "cluster": [name for name in roles.cluster if name in names],
    }
    of_receipts = roles.funnel and roles.funnel.receipts
    if Roles.session in names and may_have_market(options) and not of_receipts:
        recorded["market"] = Roles.session
    recorded |= design_named(options.unbought).recorded_columns(roles, names)
    if effect.takes_prices and options.goal != "lower" and {"price", "paid_price"} <= set(names):
        amounts = ["price"] + ["unit_cost"] * (not options.margin)
        amounts += [] if effect.dose else ["paid_price"]
        if not effect.dose and options.outcome in (None, roles.outcome):
            amounts += {"quantity"} & set(roles.after_purchase)
        recorded |= {role: role for role in amounts if role in names}
    if options.features == ("all",):
        unusable = {
            *roles.id,
            *roles.cluster,
            *roles.after_purchase,
            roles.treatment,
            roles.outcome,
            DAY_COLUMN,
        }
        stated["features"] = [name for name in names if name not in unusable | taken]
        log.warning("features='all' takes %s.", listing(stated["features"], most=200))
    described = {*(options.features or ()), *options.strata, *options.confounders}
    if leaks := described & set(roles.after_purchase):
        raise InputError(
            f"{listing(sorted(leaks))} cannot be a feature, stratum or confounder: it is known for "
            "bought visits only."
        )
    return checked_options(recorded | stated)


def may_have_market(options: FitOptions) -> bool:
    """Return whether a market applies by default. A harm is no purchase, and the paper has none."""
    return not (options.preset or options.goal == "lower")


def has_market(options: FitOptions, design: Design) -> bool:
    """Return whether each row is compared together with its siblings.

    They are those of `market`, or else of the user's day. Known rates take `fit/markets.py`.
    """
    if options.estimand.fits_rates and not design.hides_treatments:
        return False
    is_user_day = "user" in design.required and "market" not in options.turned_off
    return design.measures_switching and bool(
        options.market or (is_user_day and may_have_market(options))
    )


def with_design_columns(options: FitOptions, schema: pa.Schema) -> FitOptions:
    """Fill in the columns that the design requires, such as `user`, if the table records them."""
    roles = recorded_roles(schema)
    supplied = design_named(options.unbought).recorded_columns(roles, schema.names) if roles else {}
    return checked_options(supplied | options.stated()) if supplied else options


def role_columns(options: FitOptions, role: str) -> tuple[str, ...]:
    """Return the names of the columns that the option `role` refers to. There may be none."""
    value = getattr(options, role)
    if role in ("within", "cluster"):
        return tuple(dict.fromkeys(parts_of(*value)))
    return value if isinstance(value, tuple) else tuple(columns_of(value))


def request_for(options: FitOptions) -> Request:
    """Return the request that tells a table reader how to parse each column.

    Only the columns in use are converted to a type, so a bad value in another cannot fail the read.
    """
    keys = ("id", "cluster", "user", "item", "store", "within", "market")
    roles = [*keys, *(role for role in (*_ROLES, "features") if role not in keys)]
    uses = {
        name: Use.KEPT if role in keys else Use.VALUE
        for role in roles
        for name in role_columns(options, role)
    }
    effect = options.estimand
    for role in (role for role, kinds in _ROLES.items() if kinds == _NUMBERS):
        use = Use.ORDERED if role in _SHARES else Use.NUMBER
        uses |= dict.fromkeys(role_columns(options, role), use)
    uses |= dict.fromkeys(role_columns(options, "time"), Use.TIME)
    if options.treatment and effect.dose:
        is_the_dose = _dose_column(options) == options.treatment
        dose_use = Use.NUMBER if effect.dose.of_price else Use.ORDERED
        uses[options.treatment] = dose_use if is_the_dose else Use.VALUE
    elif options.treatment:
        is_named = (options.control or "0").lower() in BLANK - NOTHING
        uses[options.treatment] = Use.TEXT if is_named else Use.ARM
    if takes_all := options.features == ("all",):
        del uses["all"]
    return Request(
        uses,
        Use.VALUE if takes_all or not options.features else Use.TEXT,
        Written.of(options),
        takes_all,
    )


def _dose_column(options: FitOptions) -> str | None:
    is_dosed = options.estimand.dose
    return design_named(options.unbought).dose_column(options) if is_dosed else None


def counted_columns(options: FitOptions, repairs: Repairs | None = None) -> RoleColumns:
    """Return the columns other than features, by role, in the form that is sent to executors."""
    assert options.treatment and options.outcome
    probabilities = {"score_column": options.score_column, "reference": options.reference_column}
    effect, design = options.estimand, design_named(options.unbought)
    is_of_visits = "item" in design.required
    return RoleColumns(
        treatment=_dose_column(options) or options.treatment,
        dose=bool(effect.dose),
        logged=bool(effect.dose and effect.dose.of_price) and not design.hides_treatments,
        is_probability=options.probabilities and not design.hides_treatments,
        exposure=options.exposure,
        instrument=options.instrument,
        within=options.within,
        item=options.item if is_of_visits else None,
        time=options.time if is_of_visits else None,
        outcome=options.outcome,
        numeric_outcome=effect.numeric_outcome,
        count=options.count,
        weight=options.weight,
        controls=options.confounders if effect.fits_rates else (),
        absorbed=options.strata if effect.fits_rates else (),
        strata=() if effect.fits_rates else options.strata,
        cluster=options.cluster,
        amounts=_counted_amounts(options),
        probabilities={role: name for role, name in probabilities.items() if name},
        of_every_row=tuple(columns_of(options.contact_cost)),
        watched=tuple(watched for _, watched in watched_columns(options)),
        row_id=_row_id(options) if options.cluster else (),
        repairs=repairs or Repairs(),
    )


def _row_id(options: FitOptions) -> tuple[str, ...]:
    """Return the columns that tell rows apart: `id`, or a visit's product and time."""
    return options.id or tuple(filter(None, (options.item, options.time)))


def watched_columns(options: FitOptions) -> list[tuple[str, Watched]]:
    """Return the columns in which one wild value could decide the answer, each with its option.

    A cost is watched twice: by itself, and over the regular price.
    """
    assert options.outcome
    watched = [
        (name, Watched(column, on_purchases=name != "contact_cost"))
        for name, amount in options.amounts.items()
        for column in columns_of(amount)
    ]
    if isinstance(options.unit_cost, str) and isinstance(options.price, str | float):
        watched.append(("unit_cost", Watched(options.unit_cost, True, per=options.price)))
    if options.exposure:  # a large exposure is real if its outcome is large too
        watched.append(("exposure", Watched(options.exposure, False, options.outcome, plus=1.0)))
    if options.instrument:
        watched.append(("instrument", Watched(options.instrument, False)))
    scale, is_hidden = options.estimand.dose, bool(options.unbought)
    if scale and (is_hidden or not scale.of_price) and (dose := _dose_column(options)):
        watched.append(("depth" if options.depth else "treatment", Watched(dose, is_hidden)))
    return list(dict.fromkeys(watched))


def derives_depth(options: FitOptions, schema: pa.Schema) -> bool:
    """Return whether each purchase's depth is worked out from its two prices."""
    has_prices = options.price is not None and isinstance(options.paid_price, str)
    is_default = options.depth == DEPTH_COLUMN
    return has_prices and is_default and DEPTH_COLUMN not in schema.names


def columns_with_roles(options: FitOptions, but: Collection[str] = ()) -> set[str]:
    """Return the columns that the options give a role, other than feature or one of `but`."""
    return {name for role in _ROLES if role not in but for name in role_columns(options, role)}


def _counted_amounts(options: FitOptions) -> dict[str, float | str]:
    """Return the prices, costs and quantities that executors read.

    For a dose, they are keyed by option name. Otherwise each column is keyed by its column name.
    """
    if options.estimand.dose:
        return {name: singles(amount)[0] for name, amount in options.amounts.items()}
    return {name: name for name in amount_columns(options.amounts)}


def feature_kinds(options: FitOptions, schema: pa.Schema) -> dict[str, Kind]:
    """Check every column that the options name, and return each feature's kind by its name.

    All problems with the columns are raised together, in one `InputError`.
    """
    problems = [
        f"{role} is required (--{role}): the table does not record its columns' roles."
        + (" Name them, or say 'all'." if role == "features" else "")
        for role in (
            "treatment",
            "outcome",
            "features",
            *design_named(options.unbought).required,
        )
        if getattr(options, role) is None
    ]
    problems += [TRY_INIT] * (options.outcome is None)
    derived = ["depth"] * derives_depth(options, schema)
    if not derived and (dose := _dose_column(options)):
        problems += _dose_problems(dose, options, schema)
    problems += missing_amounts(options)
    role_of: dict[str, str] = {}
    for role, kinds in _ROLES.items():
        for name in () if role in derived else role_columns(options, role):
            problems += _column_problems(
                name, role.replace("reference_column", _REFERENCE), kinds, schema
            )
            if name in role_of and not _may_share(role_of[name], role):
                problems.append(f"{name!r} cannot be both {role_of[name]} and {role}.")
            role_of.setdefault(name, role)

    names = list(dict.fromkeys(options.features or ()))
    takes_all = names == ["all"] and "all" not in schema.names
    if takes_all:
        unassigned = [
            f for f in schema if role_of.get(f.name) in (None, "price", "strata", "confounders")
        ]
        names = [field.name for field in unassigned if kind_of(field.type)]
    for name in names:
        problems += _column_problems(name, "feature", None, schema)
        if role_of.get(name) in _NEVER_FEATURES:
            problems.append(f"{name!r} is the {role_of[name]}, so it cannot be a feature.")
    raise_all(list(dict.fromkeys(problems)))
    if len(names) > MAX_FEATURES:
        raise InputError(f"{len(names):,} features pass the limit of {MAX_FEATURES:,}.")
    if takes_all:
        log.warning("features='all' takes %s.", listing(names, most=200) or "no column")
    return {name: kind for name in names if (kind := kind_of(schema.field(name).type))}


def _dose_problems(name: str, options: FitOptions, schema: pa.Schema) -> list[str]:
    if name == options.depth and name not in schema.names:
        return [
            "With hidden discounts, the estimate needs log(original/paid) on each purchase. Name "
            "that column under depth, or name price and paid_price. A visit table that lacks it "
            "gets it by sessionizing again."
        ]
    if name == options.treatment and schema.names.count(name) == 1:
        return _column_problems(name, "a numeric treatment", _NUMBERS, schema)
    return []


def _may_share(first: str, second: str) -> bool:
    """Return whether one column may have both roles. `first` comes before `second` in `_ROLES`."""
    if second == "id" or (first, second) in (
        ("score_column", "reference_column"),
        ("treatment", "depth"),
        ("paid_price", "price"),
    ):
        return True
    return second in _DESCRIBING and first in ("weight", "unit_cost", *_DESCRIBING)


def _column_problems(
    name: str, role: str, kinds: tuple[str, ...] | None, schema: pa.Schema
) -> list[str]:
    """Return an error message, in a list, if the column is absent, repeated or of a wrong kind."""
    occurrences = Counter(schema.names)[name]
    if occurrences == 0:
        return [f"The table has no column {name!r} ({role}). {suggestion(name, schema.names)}"]
    if occurrences > 1:
        return [f"The table has {occurrences} columns named {name!r} ({role})."]
    dtype = schema.field(name).type
    if kind_of(dtype) is None or (kinds and kind_of(dtype) not in kinds):
        remedy = " Convert it to timestamps or dates." if kinds and "date" in kinds else ""
        return [f"Column {name!r} has type {dtype}, which cannot serve as {role}.{remedy}"]
    return []
