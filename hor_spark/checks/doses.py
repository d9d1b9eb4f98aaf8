"""Checks for a treatment that is a number: mixed products, mistyped prices and lone values."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import fdtrc

from hor_spark.checks import names
from hor_spark.checks.days import days_reader
from hor_spark.checks.facts import (
    Finding,
    ModelFacts,
    RowFacts,
    SampleFacts,
    adding,
    corrected,
    noted,
    withheld,
)
from hor_spark.checks.sample import Sample
from hor_spark.checks.wild_values import FEW
from hor_spark.engine.base import Shared, merge_all
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import looked_up
from hor_spark.engine.keys import column_keys
from hor_spark.engine.magnitudes import Magnitudes
from hor_spark.errors import InputError, listing
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.depth.regular_price import product_column, product_keys
from hor_spark.estimation.score.rate_estimator import RateEstimator, shows_on_purchases_only
from hor_spark.model.amounts import columns_of
from hor_spark.model.values import categories, floats, parts_of
from hor_spark.stats.cells import Array

_STEADY = 0.5  # prices are steady in a column that explains this share of their variance
_STEADY_IF_NAMED = 0.02  # or this share, if it is named like a product
_FEWEST_PRODUCTS = 8  # fewer values with one price each may be the arms of a test
_FLAGS = {"0", "1", "true", "false", "yes", "no", "y", "n"}
_STRAY_DEPTH = 0.85  # a deeper discount calls for a look at the prices
_STRAY_GAP = 4.0  # a few prices that lie so many times apart from all the others are mistyped
_OTHER_UNIT = 16.0  # many that lie so far apart are in another unit, or of another product
_WIDE_PRICES = 3.0  # prices that differ by this factor may not be one product's
_FEW_INFORMATIVE = 10  # with fewer informative purchases, single rows decide the slope
_MANY_PURCHASES = 200  # with at least this many purchases, so few informative ones are suspect


class _Grouping(NamedTuple):
    """A column inside whose values prices vary less than over all rows."""

    name: str
    codes: Array
    unexplained: float  # the share of the log prices' variance that is left inside its values

    @property
    def is_named(self) -> bool:
        return names.is_named(self.name, names.PRODUCT)

    def refines(self, other: "_Grouping") -> bool:
        """Return whether each of its values lies inside one of the other column's."""
        pairs = np.unique(self.codes * (other.codes.max() + 2) + other.codes)
        return len(pairs) <= 1.02 * len(np.unique(self.codes))


def pooled_products(facts: SampleFacts) -> Finding | None:
    """Compare prices within the column in which they are steady, or refuse if that is unclear."""
    options, scale, sample = facts.options, facts.options.estimand.dose, facts.sample
    if not (scale and scale.of_price) or facts.encoding.design.hides_treatments:
        return None
    if "within" in options.turned_off or _compares_within_products(facts):
        return None
    columns = dict.fromkeys(sample.candidates + sample.features)
    steady = [grouping for name in columns if (grouping := _grouping(sample, name))]
    if options.within and _share_explained_by_within(sample) >= _STEADY:
        steady = [grouping for grouping in steady if grouping.is_named]
    if not (steady or options.within):
        steady = [g for name in columns_of(options.price) if (g := _grouping(sample, name))]
    varying = [grouping for grouping in steady if grouping.unexplained > 1e-9]
    for fixed in (g for g in steady if g.is_named and not any(v.is_named for v in varying)):
        if fixed.codes.max() + 1 >= _FEWEST_PRODUCTS:
            raise InputError(
                f"{options.treatment!r} never varies inside a value of {fixed.name!r}, so an "
                "elasticity would compare dear products with cheap ones. If each product's price "
                "was drawn at random, set within=''."
            )
    if not (candidates := [g for g in varying if g.is_named] or varying):
        return None
    best = min(candidates, key=lambda grouping: (round(grouping.unexplained, 9), grouping.name))
    rivals = [g for g in candidates if g.unexplained < 2 * best.unexplained and not best.refines(g)]
    if rivals and not names.is_named(best.name, names.PRODUCT, names.BRAND):
        raise InputError(
            f"{options.treatment!r} seems to hold the prices of several products: they are steady "
            f"inside each of {listing([g.name for g in (best, *rivals)])}. Name the product under "
            "within, or set within='' to compare all rows with each other."
        )
    return adding("pooled_products", facts.attempt, "within", [best.name])


def outcome_is_revenue(facts: SampleFacts) -> Finding | None:
    """Withhold if an elasticity's outcome is whole numbers of units times the price."""
    options, scale = facts.options, facts.options.estimand.dose
    if not (scale and scale.of_price and options.outcome) or options.unbought:
        return None
    if facts.encoding.extremes["outcome"][1] == 1:
        return None
    outcome = floats(facts.sample[options.outcome])
    outcome, price = outcome[outcome > 0], np.exp(facts.sample.treatment[outcome > 0])
    are_whole, give_units = (
        np.abs(own - np.rint(own)) < 0.01 for own in (outcome, outcome / price)
    )
    is_revenue = names.is_named(options.outcome, names.REVENUE) or (
        give_units.mean() > 0.95 and are_whole.mean() < 0.9
    )
    return withheld("outcome_is_revenue", outcome_column=options.outcome) if is_revenue else None


def _compares_within_products(facts: SampleFacts) -> bool:
    return any(names.is_named(name, names.PRODUCT) for name in parts_of(*facts.options.within))


def _share_explained_by_within(sample: Sample) -> float:
    """Return the share of the log prices' variance that lies between the groups of `within`."""
    overall = sample.centred(sample.treatment, np.zeros(len(sample.treatment), dtype=int))
    total, inside = (sample.counts @ own**2 for own in (overall, sample.residuals[0]))
    return float(1 - inside / total) if total else 1.0


def _grouping(sample: Sample, name: str) -> _Grouping | None:
    """Return the column as a `_Grouping`, if it clearly explains much of the prices."""
    codes, prices = sample.codes(name), sample.residuals[0]
    rows, groups = sample.counts.sum(), len(np.unique(codes))
    total, inside = (sample.counts @ own**2 for own in (prices, sample.centred(prices, codes)))
    if groups < 2 or rows < groups + 20 or not total or days_reader(name, sample[name]):
        return None
    grouping = _Grouping(name, codes, inside / total * (rows - 1) / (rows - groups))
    f = (total - inside) / (groups - 1) / max(inside / (rows - groups), 1e-300)
    is_named = names.is_named(name, names.PRODUCT, names.BRAND)
    is_steady = 1 - grouping.unexplained >= (_STEADY_IF_NAMED if is_named else _STEADY)
    if not (is_steady and fdtrc(groups - 1, rows - groups, f) < 1e-4):
        return None
    return grouping if is_named or not _is_derived(sample, name, codes) else None


def _is_derived(sample: Sample, name: str, codes: Array) -> bool:
    """Return whether a column follows from the price or the sales: a flag, an offer or a total."""
    prices = sample.residuals[0]
    if len(np.unique(codes)) < _FEWEST_PRODUCTS:
        values = set(pc.utf8_lower(categories(sample[name]).unique().drop_null()).to_pylist())
        # If the dearest value has one price, the values are the regular price and its discounts.
        if values <= _FLAGS or np.ptp(prices[codes == codes[prices.argmax()]]) < 1e-9:
            return True
    sales = np.array([sample.rates, sample.rates * np.exp(sample.treatment)])  # units and revenue
    left_inside = (sample.centred(sales, codes) ** 2).sum(axis=1)
    return bool((left_inside < 1e-3 * (sales**2).sum(axis=1)).any())


def _bands(facts: RowFacts) -> Bands | None:
    """Return the bands of depth, if the fit is of a dose that every row shows."""
    return facts.estimator.bands if isinstance(facts.estimator, RateEstimator) else None


def stray_prices(facts: RowFacts) -> Finding | None:
    """Leave out a few prices that lie far apart from their product's others, and refuse many."""
    options, attempt, rows, bands = (
        facts.options,
        facts.attempt,
        facts.estimator.rows,
        _bands(facts),
    )
    if bands is None or not bands.scale.of_price or attempt.has("stray_prices"):
        return None
    if not bands.rows[(bands.grid < -0.999) | (bands.grid > _STRAY_DEPTH)].any():
        return None
    column, keys, means = product_column(rows, len(options.within))
    blocks = rows.all.blocks
    sizes = merge_all(blocks.gather(partial(_price_sizes, column, blocks.share((keys, means)))))
    assert sizes and options.treatment
    if 0 < sizes.beyond(*(fences := sizes.fences(_STRAY_GAP))) <= max(FEW * sizes.rows, 1):
        product = [] if column is None else list(parts_of(options.within[column]))
        is_stray = partial(_is_stray, options.treatment, product, keys, means, *fences)
        repairs = attempt.repairs.leaving_out("a stray price", is_stray, options.treatment)
        values = {"column": options.treatment, "rows": round(sizes.beyond(*fences))}
        return corrected("stray_prices", attempt.changed(repairs=repairs), **values)
    if (apart := sizes.beyond(*sizes.fences(_OTHER_UNIT))) and "within" not in options.turned_off:
        raise InputError(
            f"On {apart:,.0f} rows, {options.treatment!r} is over {_OTHER_UNIT:g} times as high or "
            "as low as on the rest. If those are other products, name the product under within. "
            "If they are in another unit, convert them."
        )
    return None


def _price_sizes(column: int | None, table: Shared, block: Block) -> Magnitudes:
    """Count the block's prices, each over its product's geometric mean."""
    keys, by_product = table.value
    means = looked_up(keys, by_product, product_keys(column, block), np.nan)
    return Magnitudes.of(np.exp(block["dose"] - means), block.counts)


def _is_stray(
    name: str,
    product: list[str],
    keys: Array,
    means: Array,
    low: float,
    high: float,
    chunk: pa.Table,
) -> Array:
    """Return a mask of the prices outside `low` to `high` times their product's mean."""
    ratio = floats(chunk[name]) / np.exp(
        looked_up(keys, means, column_keys(chunk, product), np.nan)
    )
    return (ratio < low) | (ratio >= high)


def depths_on_purchases_only(facts: RowFacts) -> Finding | None:
    """Withhold if nearly all unbought rows have one depth, which probably stands for unknown."""
    if (bands := _bands(facts)) is None or not shows_on_purchases_only(bands.rows):
        return None
    return withheld("depths_on_purchases_only", treatment=facts.options.treatment)


def far_doses(facts: RowFacts) -> Finding | None:
    """Withhold if the few rows with the furthest doses decide the estimate."""
    estimator = facts.estimator
    if not isinstance(estimator, RateEstimator) or estimator.bands is None:
        return None
    (informative,) = estimator.equation.informative(*estimator.root.tables.values())
    if informative >= _FEW_INFORMATIVE or estimator.rows.purchases < _MANY_PURCHASES:
        return None
    extremes = np.array(estimator.rows.extremes["dose"])
    low, high = (np.exp(extremes) if estimator.bands.scale.of_price else extremes).tolist()
    return withheld("far_doses", treatment=facts.options.treatment, low=low, high=high)


def wide_prices(facts: RowFacts) -> Finding | None:
    """Note prices that vary widely inside their groups, where no column explains that."""
    if (bands := _bands(facts)) is None or not bands.scale.of_price:
        return None
    by_depth = bands.rows.sum(axis=1)
    low, high = np.exp(facts.estimator.rows.extremes["dose"]).tolist()
    # In groups that mix products, many rows seem to be deep below their regular price.
    is_mixed = not facts.options.within or 4 * by_depth[bands.grid > 0.5].sum() > by_depth.sum()
    is_wide = is_mixed and high >= _WIDE_PRICES * low
    return noted("several_products", low=low, high=high) if is_wide else None


def dearer_sells_more(facts: ModelFacts) -> Finding | None:
    """Withhold if such prices also give an elasticity that is clearly above 0."""
    if not facts.diagnostics.has("several_products") or "within" in facts.options.turned_off:
        return None
    is_rising = (facts.model.nodes[0].effects[0].interval.ci_low or 0) > 0
    is_explained = facts.diagnostics.has("pooled_products")
    return withheld("dearer_sells_more") if is_rising and not is_explained else None
