"""The options of a fit, and of reading its table."""

import codecs
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator

from hor_spark.errors import InputError
from hor_spark.model.amounts import AMOUNTS, LARGEST, Given, amounts_in, singles
from hor_spark.model.effects import EFFECTS, Effect, effect_under
from hor_spark.model.values import parts_of
from hor_spark.options.base import Declared, Listed, Names, WithPreset, known_zone, option

MAX_FEATURES = 5_000  # the most columns that one fit may split on
MOST_WITHIN = 3

# What may be known of unbought rows. Each is the module of that name in `hor_spark.designs`.
UNBOUGHT = (
    "ambiguous",
    "untargeted",
    "audit",
    "witness",
    "instrument",
)

if TYPE_CHECKING:
    EffectName = str
    UnboughtName = str
else:
    EffectName, UnboughtName = Literal[*EFFECTS], Literal[UNBOUGHT]


def _keys_as_text(value: Any) -> Any:
    """Turn a mapping's keys into text, so that {1: 8.0} can name the arm "1"."""
    return (
        {str(arm): amount for arm, amount in value.items()} if isinstance(value, Mapping) else value
    )


_IN_ORDER = Field(union_mode="left_to_right")
Amount = Annotated[float | str | None, _IN_ORDER]
AmountByArm = Annotated[
    float | str | dict[str, Annotated[float | str, _IN_ORDER]] | None,
    _IN_ORDER,
    BeforeValidator(_keys_as_text),
]
Share = Annotated[float, Field(ge=0, le=1)]


class ReadOptions(Declared):
    """How text files are written, where their content does not tell."""

    encoding: str | None = option(
        None, "Encoding of CSV files. UTF-8, UTF-16 and Windows-1252 are found without it."
    )
    decimal: Literal["point", "comma"] | None = option(
        None, "The decimal mark, where a column holds only values such as 1,234."
    )
    date_format: Literal["dmy", "mdy"] | None = option(
        None, "Day or month first, where a column holds only dates such as 03/04/2018."
    )
    columns: Names | None = option(
        None, "The names of all columns, in order, for CSV files and sheets without a header."
    )
    sheet: str | None = option(
        None, "The sheet of a workbook. By default the first visible one that has the columns."
    )

    @field_validator("sheet", mode="before")
    @classmethod
    def _sheet_as_text(cls, name: object) -> object:
        return str(name) if isinstance(name, int) else name  # a sheet may be named 2024

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
            codecs.lookup(name or "utf-8")
        except LookupError:
            raise InputError(f"{name!r} is not an encoding such as 'windows-1252'.") from None
        return name


class FitOptions(WithPreset, ReadOptions):
    """Options of the estimators, of `fit`, and of a pipeline's [fit] table."""

    PAPER: ClassVar[dict[str, Any]] = {
        "corrected": False,
        "adjust": False,
        "min_cell": 0.0,
        "min_ratio": 1.0,
        "same_direction": False,
        "score_model": "forest",
        "arms": "best",
        "adversary": "sampled",
    }
    FOREST: ClassVar[dict[str, Any]] = {
        "max_depth": 8,
        "p_max": 1.0,
        "min_cell": 10.0,
        "min_ratio": 1.0,
    }
    FOREST_ONLY: ClassVar[tuple[str, ...]] = ("trees", "max_features")
    AMBIGUOUS_ONLY: ClassVar[tuple[str, ...]] = (
        *("adversary", "gamma", "reference", "share", "same_direction", "scenarios", "score_bins"),
        *("score_model", "score_column", "compare_scores", "compare_imputations"),
        "compare_plain",
    )
    # Each is for some designs only: see `options/support.py`.
    OF_HIDDEN: ClassVar[tuple[str, ...]] = (
        *("treated_share", "user", "item", "store", "time", "witness_hours", "day_zone"),
        *("instrument", "depth"),
    )
    OF_DESIGNS: ClassVar[tuple[str, ...]] = (*OF_HIDDEN, "within", "exposure")
    # What new data may name or state differently when a model is evaluated on it.
    OF_THE_DATA: ClassVar[tuple[str, ...]] = (
        *("treatment", "outcome", "control", "id", "count", "weight", "cluster", "strata"),
        *("confounders", "unbought", *OF_DESIGNS, "share", "reference", "gamma", "seed", "engine"),
        *("probabilities", "market"),
        *ReadOptions.model_fields,
    )
    INFERRED: ClassVar[tuple[str, ...]] = ("cluster", "strata", "within", "confounders", "market")
    ROBUST_ONLY: ClassVar[tuple[str, ...]] = ("unbought", *OF_HIDDEN, *AMBIGUOUS_ONLY)

    treatment: str | None = option(
        None,
        "The column that says who got what: yes/no, or the names of the offers. For an "
        "elasticity it is the price, and for a slope any number.",
    )
    probabilities: bool = option(
        False, "The treatment is each row's logged probability of having been treated."
    )
    outcome: str | None = option(
        None, "The column with the result: yes/no, an amount such as spend, or the units sold."
    )
    exposure: str | None = option(
        None, "Column with a row's time at risk, or its traffic. The outcome counts per unit of it."
    )
    features: Names | None = option(
        None,
        "The columns that may define segments, or 'all' for every usable one.",
        max_length=MAX_FEATURES,
    )
    control: str | None = option(None, "The treatment's value that stands for no offer.")
    id: Names = option((), "Columns that identify a row. Random choices hash them.")
    count: str | None = option(None, "Column with the number of rows that each row stands for.")
    weight: str | None = option(None, "Column with inverse-propensity or sampling weights.")
    cluster: Names = option(
        (),
        "One or two columns whose rows are not independent; ^ joins columns into one. A visit "
        "table's are its user and product; give none ('') to turn that off.",
        max_length=2,
    )
    strata: Names = option((), "Columns within whose values arms are compared.")
    confounders: Names = option(
        (),
        "Columns that drove the treatment. Propensity weights balance them. For a slope, an "
        "elasticity, or with within or exposure, they are terms of the regression.",
        max_length=50,
    )
    market: Names = option(
        (),
        "Columns whose rows compete for the same purchases; gains are net of switching among "
        "them. By default a visit table's session, with witnesses the user's day, or else the "
        "within column that is not the product. Give none ('') if rows do not compete.",
    )
    price: Amount = option(None, "Regular price: a column or a number. Decisions then count money.")
    paid_price: AmountByArm = option(
        None, "Price paid on a treated purchase: a column, a number, or one of those for each arm."
    )
    unit_cost: Amount = option(
        None, "Cost of a unit, for decisions by profit: a column or a number."
    )
    margin: float | None = option(
        None,
        "The share of the regular price that is profit, such as 0.3, in place of unit_cost. A "
        "profit whose outcome is money then needs no price.",
        gt=0,
        le=1,
    )
    quantity: Amount = option(None, "Units in a purchase: a column or a number. By default 1.")
    contact_cost: AmountByArm = option(
        None,
        "Cost of treating a row, bought or not: a column, a number, or one of those for each arm.",
    )
    currency: str | None = option(
        None, "The sign or code, such as $ or EUR, that reports put with money.", max_length=12
    )
    setting: Literal["shelf", "campaign", "trial", "experiment"] | None = option(
        None,
        "Whether reports speak of discounts and products, offers and customers, treatment and "
        "patients, or treatment and participants. By default the data decides.",
    )
    goal: Literal["higher", "lower"] = option(
        "higher", "Whether more of the outcome is better, or less, as of a harm."
    )

    effect: EffectName = option(
        next(iter(EFFECTS)),
        "What is compared between segments. With an instrument, within or exposure, the default is "
        "the risk ratio.",
    )
    arms: Literal["best", "any"] = option(
        "any",
        "With several arms, split where any arm's effect differs, or only the best arm's.",
    )
    adjust: bool = option(
        True,
        "Narrow a difference's, a profit's or a risk ratio's intervals by the features that "
        "predict the outcome. They must be from before the treatment.",
    )
    continuity: float = option(0.5, "Added to every cell of a ratio.", ge=0, le=100)

    max_depth: int = option(3, "Levels of splits; 0 is the root alone.", ge=0, le=30)
    max_bins: int = option(64, "Most bins per feature.", ge=2, le=254)
    p_max: float = option(0.05, "Chance of a false split that is accepted.", gt=0, le=1)
    corrected: bool = option(
        True, "Correct p-values, estimates and intervals for the search, and spend p_max once."
    )
    min_cell: float = option(
        5.0,
        "Fewest rows in each arm and outcome of a child. For a rate: outcomes other than 0.",
        ge=0,
    )
    min_leaf: int = option(1, "Fewest rows in a child (the paper's k).", ge=1)
    min_arm: int = option(1, "Fewest rows in each arm of a child.", ge=0)
    min_share: float = option(
        0.0, "Smallest share of its parent in a child (the paper's α).", ge=0, le=0.5
    )
    min_ratio: float = option(1.05, "Smallest factor between two children's ratios.", ge=1)
    min_difference: float = option(0.0, "Smallest gap between two children's differences.", ge=0)

    holdout: float = option(
        0.0, "Share of rows that give the intervals and have no say in the splits.", ge=0, lt=1
    )
    stability: int = option(
        0, "Refit on this many resamples, and report which splits come back.", ge=0, le=1_000
    )

    trees: int | None = option(
        None, "Grow a forest of this many trees. HORForest grows 100.", ge=1, le=2_000
    )
    max_features: int | None = option(
        None,
        "Features that a forest tries at each node; by default 20 more than the root of their "
        "number.",
        ge=1,
    )

    unbought: UnboughtName | None = option(
        None,
        "What is known of unbought rows' discounts: nothing, that they were not targeted, their "
        "value in a random sample, what other customers paid, or a column that moves them.",
    )
    treated_share: float | None = option(
        None, "For 'untargeted': the share of all rows that were discounted.", gt=0, lt=1
    )
    user: str | None = option(None, "For witnesses: the customer. A visit table supplies it.")
    item: str | None = option(None, "For witnesses: the product. A visit table supplies it.")
    store: str | None = option(
        None, "For witnesses: the place that sets its own prices. A visit table may supply it."
    )
    time: str | None = option(None, "For witnesses: the visit's time. A visit table supplies it.")
    witness_hours: float = option(
        72.0,
        "For witnesses: longest time from a visit to the purchase it is read off.",
        gt=0,
        le=8_784,
    )
    day_zone: str | None = option(
        None,
        "For witnesses: the zone in which the store's days end. By default the table's own. "
        "Times without a zone are the store's clock already.",
    )
    instrument: str | None = option(
        None, "Column that moves the discount and has no other bearing: a number, or two labels."
    )
    depth: str | None = option(
        None,
        "For an elasticity from hidden discounts: the column with log(original/paid) on purchases. "
        "By default the one named depth, or it follows from price and paid_price.",
    )
    within: Names = option(
        (),
        "Up to three fixed effects, of any number of values, inside which rows are compared. ^ "
        "joins columns, as in store^product,week.",
        max_length=MOST_WITHIN,
    )
    adversary: Literal["sampled", "certified"] = option(
        "certified", "Keep only certified splits, or all that survive the sampled scenarios."
    )
    reference: str = option(
        "paper",
        "Your best guess of unbought rows' discounts: 'paper' (the scenario nearest no effect), "
        "'flat' (the middle of share for all), or a column of probabilities.",
    )
    share: Annotated[tuple[Share, ...], Listed] = option(
        (), "The discounted share of unbought rows, or its lowest and highest.", max_length=2
    )
    gamma: float = option(
        0.15, "The adversary's budget: mean distance from the reference scenario.", ge=0, le=1
    )
    same_direction: bool = option(
        True,
        "Undo a split when two scenarios disagree on which child responds more. Setting it chooses "
        "the sampled adversary.",
    )
    scenarios: int = option(160, "Number of sampled scenarios.", ge=1, le=20_000)
    score_bins: int = option(256, "Most bins of the discount score.", ge=1, le=1_024)
    score_model: Literal["boosting", "forest", "tree", "neighbours"] = option(
        "boosting", "The model that learns which purchases were discounted."
    )
    score_column: str | None = option(
        None, "Column with P(discounted | features, bought), used instead of a score model."
    )
    compare_scores: bool = option(False, "Also report how the other score models do.")
    compare_imputations: bool = option(False, "Also report the paper's three imputations.")
    compare_plain: bool = option(
        False, "Also report the tree that grows under the reference with no adversary."
    )

    seed: int = option(0, "Seed of every random choice.", ge=0, lt=2**63)
    engine: Literal["auto", "spark", "local"] = option(
        "auto",
        "Where to compute. 'auto' takes Spark for its DataFrames, and if rows outgrow memory.",
    )

    @field_validator("day_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        return name and known_zone(name)

    @field_validator(*AMOUNTS)
    @classmethod
    def _refuse_huge_amounts(cls, amount: Given | None) -> Given | None:
        for number in singles(amount):
            if not isinstance(number, str) and abs(number) > LARGEST:
                raise InputError(f"{number:g} is too large for an amount.")
        return amount

    @field_validator("market")
    @classmethod
    def _joined_columns(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        """`^` joins columns, and so does listing them."""
        return parts_of(*names)

    @field_validator("within", "cluster")
    @classmethod
    def _without_spaces(cls, entries: tuple[str, ...]) -> tuple[str, ...]:
        return tuple("^".join(parts_of(entry)) for entry in entries)

    @field_validator("control", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> str | None:
        return None if value is None else str(value)

    @property
    def estimand(self) -> Effect:
        """The effect that the fit estimates."""
        return effect_under(vars(self))

    @property
    def amounts(self) -> dict[str, Given]:
        """The prices, costs and quantity that are given, by their options' names."""
        return amounts_in(vars(self))

    @property
    def weighted_confounders(self) -> tuple[str, ...]:
        """The confounders that propensity weights balance. A rate model has them as terms."""
        return () if self.estimand.fits_rates else self.confounders

    @property
    def has_regression_terms(self) -> bool:
        """Whether a rate model has fixed effects or confounders beside its treatment."""
        is_rate_model = self.estimand.fits_rates and not self.unbought
        return is_rate_model and bool(self.within or self.strata or self.confounders)

    @property
    def reference_column(self) -> str | None:
        """The column that `reference` names, or None if it is "paper" or "flat"."""
        return None if self.reference in ("paper", "flat") else self.reference

    @property
    def turned_off(self) -> tuple[str, ...]:
        """The options that checks may fill in, and that the user gave as empty to prevent it."""
        return tuple(name for name in self.stated_among(self.INFERRED) if not getattr(self, name))

    @property
    def checks_on_holdout(self) -> bool:
        """Whether a forest checks its ranking on a holdout, and not out of bag.

        That is so with `count` and no clusters: a row that stands for many rows is in every bag.
        """
        return bool(self.trees and self.count and not self.cluster)

    def _other_defaults(self) -> dict[str, Any]:
        forest = self.FOREST | ({"holdout": 0.25} if self.checks_on_holdout else {})
        sampled = {"adversary": "sampled"} if "same_direction" in self.model_fields_set else {}
        return (forest if self.trees else {}) | sampled | super()._other_defaults()

    def for_cells(self, smallest: int) -> Self:
        """Return the options with a forest's default `min_cell` lowered to suit a small table.

        `smallest` is the smallest count in the table of treated or not by outcome. The default is
        capped at a fortieth of that, but not below 2. A stated `min_cell` or a preset leaves the
        options unchanged.
        """
        if not self.trees or self.preset or "min_cell" in self.model_fields_set:
            return self
        return self.model_copy(update={"min_cell": min(self.min_cell, max(smallest // 40, 2.0))})
