"""A mapping: where a source keeps its views, orders, users and products."""

import re
import tomllib
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from hor_spark.errors import TRY_INIT, InputError, listing, suggestion
from hor_spark.io.storage.paths import PathLike, storage_path
from hor_spark.io.tables.formats.registry import format_of
from hor_spark.io.tables.request import names_in
from hor_spark.model.roles import DAY_COLUMN, DEPTH_COLUMN
from hor_spark.options import ReadOptions, SessionOptions
from hor_spark.options.base import Declared

LAYOUTS = ("jd", "events", "ga4", "receipts")  # built in, each a TOML file in `layouts/`
AFTER_PURCHASE = ("paid_price", "quantity", "unit_cost")  # only purchases have them: never features
# The visit table's fixed columns, in their order. No feature may take one of these names.
VISIT_COLUMNS = (
    *("user_id", "item_id", "channel", "session_id", "viewed_at", "bought", "discounted"),
    *("price", "day_of_week", "hour", *AFTER_PURCHASE),
)
# SQL whose result depends on other rows, on the clock or on chance, so it cannot be cached by file.
_NOT_BY_FILE = re.compile(r"(?i)\b(select|over|current_\w+|now|curdate|unix_timestamp|rand\w*)\b")


class Value(Declared):
    """A column, or a SQL expression over a table's columns. A bare string names a column."""

    column: str | None = None
    sql: str | None = None
    missing: tuple[str, ...] = ()  # values that mean "unknown"
    optional: bool = False  # skipped when the table lacks the column, or what the SQL names

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"column": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.column is None) == (self.sql is None):
            raise InputError("give either column or sql.")
        return self


class FeatureValue(Value):
    type: Literal["auto", "number", "category", "is-missing", "months-since"] = "auto"


class Table(ReadOptions):
    """A file under the source folder (the source itself by default), a catalog table or a query."""

    path: str | None = None
    table: str | None = None
    sql: str | None = None
    where: str | None = None
    unnest: str | None = None  # a column of lists, which then holds one of its elements in each row
    time_format: str | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.table and (self.path or self.sql):
            raise InputError("table cannot be combined with path or sql.")
        if set(re.sub("'[^']*'", "", self.time_format or "")) & set("%YD"):
            raise InputError(
                f"time_format {self.time_format!r} is not in Spark's letters, in which a time is "
                "yyyy-MM-dd HH:mm:ss."
            )
        return self

    def needed(self) -> set[str]:
        """Return the columns that every file must have, mixed with all other names in the SQL."""
        values = [*vars(self).values(), *getattr(self, "features", {}).values()]
        values = [value for value in values if isinstance(value, Value) and not value.optional]
        sql = " ".join(filter(None, (self.sql, self.where, *(value.sql for value in values))))
        return names_in(sql) | {
            name for name in (self.unnest, *(mapped.column for mapped in values)) if name
        }

    @property
    def is_by_file(self) -> bool:
        """Return whether a file's rows depend on no other file, nor on the day of the run."""
        return not (self.sql or _NOT_BY_FILE.search(self.model_dump_json()))


class WithFeatures(Table):
    features: dict[str, FeatureValue] = Field(default_factory=dict)


class Views(WithFeatures):
    user: Value
    item: Value
    item_name: Value | None = None  # the product's id, where `item` has none
    variant: Value | None = None  # such as a pack size, with a regular price of its own
    time: Value
    channel: Value | None = None
    store: Value | None = None  # the place that sets its own prices
    price: Value | None = None
    tax_factor: float = Field(1.0, gt=0)  # by which `price` exceeds the orders' prices
    discounted: Value | None = None
    currency: Value | None = None


class Orders(Table):
    user: Value
    item: Value
    item_name: Value | None = None
    variant: Value | None = None
    store: Value | None = None
    time: Value
    final_price: Value | None = None  # of one unit, as is the next
    original_price: Value | None = None
    total: Value | None = None  # paid for the whole line
    discount: Value | None = None  # taken off the whole line, of either sign
    order: Value | None = None
    quantity: Value | None = None
    unit_cost: Value | None = None
    gift: Value | None = None
    cancelled: Value | None = None  # yes or no, or the time of the cancellation
    refund: Value | None = None  # refunds that product, or without a product the whole order
    currency: Value | None = None
    resent: bool = False  # whether a later line with the same user, order and product is a copy

    @model_validator(mode="after")
    def _needs_an_order(self) -> Self:
        if (self.resent or self.refund) and not self.order:
            kind = "resent" if self.resent else "refunded"
            raise InputError(f"{kind} lines are known by their order, so map order too.")
        return self

    @model_validator(mode="after")
    def _one_amount_of_each(self) -> Self:
        if (self.final_price is None) == (self.total is None):
            raise InputError("map either final_price, a unit's price paid, or total, the line's.")
        if self.original_price and self.discount:
            raise InputError("map either original_price or discount, not both.")
        return self

    @property
    def has_regular_price(self) -> bool:
        """Whether a line shows what it would have cost without its discount."""
        return bool(self.original_price or self.discount)


class Users(WithFeatures):
    user: Value
    listed_only: bool = False


class Items(WithFeatures):
    item: Value
    price: Value | None = None
    category: Value | None = None  # products that substitute for each other; it is a feature too

    @model_validator(mode="after")
    def _category_as_feature(self) -> Self:
        if self.category and not self.category_feature:
            if "category" in self.features:
                raise InputError("the feature 'category' is not the mapped category. Rename it.")
            self.features["category"] = FeatureValue(**dict(self.category), type="category")
        return self

    @property
    def category_feature(self) -> str | None:
        """The name of the feature that holds the category."""
        origin = self.category and (self.category.column, self.category.sql, self.category.missing)
        return next(
            (
                name
                for name, value in self.features.items()
                if (value.column, value.sql, value.missing) == origin
                and value.type in ("auto", "category")
            ),
            None,
        )


class Promotions(Table):
    item: Value
    start: Value = Field(alias="from")
    end: Value = Field(alias="to")


class Audited(Table):
    """Unbought visits whose discount was looked up. `time` is the visit's `viewed_at`."""

    user: Value = Value(column="user_id")
    item: Value = Value(column="item_id")
    time: Value = Value(column="viewed_at")
    discounted: Value = Value(column="discounted")


class Visits(Declared):
    features: tuple[Literal["price", "day_of_week", "hour", "channel"], ...] = (
        "price",
        "day_of_week",
        "hour",
    )


class LogMapping(Declared):
    views: Views | None = None  # without them, the orders are receipts
    orders: Orders
    users: Users | None = None
    items: Items | None = None
    promotions: Promotions | None = None
    audited: Audited | None = None
    visits: Visits = Visits()
    currency: str | None = None  # the one whose views and orders count
    sessionize: dict[str, Any] = Field(default_factory=dict)  # defaults of the options
    notes: tuple[str, ...] = ()  # repeated in the funnel and the report

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        views = self.views
        if not views and (self.promotions or self.audited):
            raise InputError("[promotions] and [audited] describe views, and receipts have none.")
        if not views and self.users and self.users.listed_only:
            raise InputError("listed_only is for views: on receipts, every user is a buyer.")
        if views and self.promotions and views.discounted:
            raise InputError("map either views.discounted or promotions, not both.")
        if self.audited and self.knows_discounts:
            raise InputError("this mapping knows every view's discount, so it needs no audit.")
        if views and self.orders.store and not views.store:
            raise InputError("map store under [views] too: an unbought visit needs its store.")
        if views and self.currency and not (views.currency and self.orders.currency):
            raise InputError("to keep one currency, map currency under both [views] and [orders].")
        names = Counter(name.lower() for name in (*VISIT_COLUMNS, DAY_COLUMN, *self.features()))
        if clashes := [name for name, count in names.items() if count > 1 or name.startswith("_")]:
            raise InputError(
                f"the feature names {listing(clashes)} are taken or start with '_'. Rename them."
            )
        keyed: list[Views | Users] = [table for table in (views, self.users) if table]
        for table in keyed:
            for name, value in table.features.items():
                is_same = (value.column, value.sql) == (table.user.column, table.user.sql)
                if is_same and value.type != "is-missing":
                    raise InputError(
                        f"the feature {name!r} is the user's id, which no model may hold."
                    )
        return self

    def tables(self) -> dict[str, Table]:
        names = ("views", "orders", "users", "items", "promotions", "audited")
        return {name: table for name in names if (table := getattr(self, name))}

    def features(self) -> list[str]:
        tables = (self.users, self.items, self.views)
        return [name for table in tables if table for name in table.features]

    @property
    def depth_column(self) -> str:
        """The name of the visits' discount depth. It gets a prefix if a feature has that name."""
        return self._unless_taken(DEPTH_COLUMN)

    @property
    def store_column(self) -> str | None:
        """The name of the visits' store, if they have one. It too may get a prefix."""
        return self._unless_taken("store_id") if (self.views or self.orders).store else None

    @property
    def price_feature(self) -> str:
        """The name of the price to split on. Receipts show the day's price on purchases only."""
        return "price" if self.views else self._unless_taken("usual_price")

    @property
    def category_feature(self) -> str | None:
        return self.items.category_feature if self.items else None

    def visit_features(self) -> list[str]:
        """Return the visit's own columns to split on. A trip's hour says little of its shopper."""
        is_stated = self.views or "features" in self.visits.model_fields_set
        chosen = self.visits.features if is_stated else ["price"]
        return [self.price_feature if column == "price" else column for column in chosen]

    def _unless_taken(self, column: str) -> str:
        return f"hor_{column}" if column in map(str.lower, self.features()) else column

    @property
    def knows_discounts(self) -> bool:
        """Whether the discount of every view is known, from the views or from promotions."""
        return bool(self.promotions or (self.views and self.views.discounted))

    def options(self, stated: dict[str, Any]) -> SessionOptions:
        """Return the mapping's defaults, with the `stated` options on top."""
        given = {name: value for name, value in stated.items() if value is not None}
        options = SessionOptions.parse(self.sessionize | given)
        if self.orders.has_regular_price and "regular_price" in given:
            raise InputError("regular_price is for orders without original_price or discount.")
        if not (self.orders.has_regular_price or options.regular_price or self.knows_discounts):
            raise InputError(
                "With one price column, a discount cannot be seen. Map orders.original_price or "
                "orders.discount, or set regular_price to 'commonest' or 'highest'."
            )
        return options


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(storage_path(path).read().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{storage_path(path)} cannot be read: {error.strerror or error}."
        ) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def mapping_tables(layout: PathLike) -> dict[str, Any]:
    """Return the TOML tables of a built-in layout, or of a file that holds a mapping."""
    if layout in LAYOUTS:
        return tomllib.loads((files(__package__) / "layouts" / f"{layout}.toml").read_text("utf-8"))
    if not Path(layout).suffix and not storage_path(layout).is_file():
        raise InputError(
            f"layout={str(layout)!r} is neither built in nor a TOML file. "
            + f"{suggestion(str(layout), LAYOUTS)} {TRY_INIT}"
        )
    if format_of(str(layout)):
        raise InputError(f"{storage_path(layout)} is data, and no pipeline file. {TRY_INIT}")
    return read_toml(layout)
