"""The first screen is in a manager's words, and its amounts are those of the rows."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from hor_spark import HORTree, RobustHORTree
from hor_spark.report.check_wording import CHECKS
from hor_spark.report.note_wording import HINTS, NOTES
from tests.report.models import MODELS
from tests.samples import JARGON, fit, two_groups


def one_line(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]()


def test_the_terminal_and_the_top_of_the_page_use_no_jargon(model):
    top = model.to_html().partition('<section id="findings">')[0].partition("</style>")[2]
    assert "How sure" in top
    without_names = re.sub("“.*?”", " ", f"{model} {re.sub('<[^>]*>', ' ', top)}")
    assert not re.findall(JARGON, without_names)


def test_no_diagnostic_uses_jargon():
    templates = [
        *HINTS.values(),
        *NOTES.values(),
        *(part for own in CHECKS.values() for part in own),
    ]
    for template in filter(lambda own: isinstance(own, str), templates):
        # Values and the names of options are the user's own words.
        assert not re.findall(
            JARGON, re.sub(r"\w+=\S+|\{.*?\}|given as \w+|or cluster", "", template)
        )


def test_no_label_of_a_chart_lies_on_a_line(model):
    summary = model.summary()
    for kind in ["segments", *["advice"] * ("advice" in summary and not summary["unbought"])]:
        figure = model.plot(kind)
        FigureCanvasAgg(figure).draw()
        (axes,) = figure.axes
        assert axes.texts and axes.lines
        for line in axes.lines:
            path = line.get_transform().transform_path(line.get_path())
            assert not any(
                path.intersects_bbox(own.get_window_extent(), False) for own in axes.texts
            )


@pytest.mark.parametrize(
    ("treatment", "outcome", "options", "headline"),
    [
        ("mailed", "bought", {}, "Give the offer to customers whose"),
        ("t", "y", {"price": 9, "contact_cost": 0.1}, "Give the offer to customers whose"),
        ("drug", "recovered", {}, "Give the treatment to patients whose"),
        ("canvassed", "voted", {}, "Give the treatment to participants whose"),
        ("t", "y", {"setting": "trial"}, "Give the treatment to patients whose"),
        ("t", "y", {"setting": "shelf"}, "Keep discounting where"),
    ],
)
def test_the_words_fit_the_data(treatment, outcome, options, headline):
    rows = two_groups(np.repeat([0, 1], 2_000)).rename(columns={"t": treatment, "y": outcome})
    tree = HORTree(treatment=treatment, outcome=outcome, features="x", **options)
    assert headline in one_line(tree.fit(rows))


@pytest.mark.parametrize(
    ("low", "high", "rules"),
    [
        ([0, 0], [1, 1], ["is 0", "is over 0"]),
        ([1, np.nan], [2, 2], ["is at most 1 or blank", "is over 1"]),
        ([1.5, 2], [np.nan] * 2, ["is not blank", "is blank"]),
        (["a", "b"], ["c", None], ["is a or b", "is c or blank"]),
        (["a", "a"], ["b", "c"], ["is a", "is not a"]),
    ],
)
def test_rules_are_said_in_words(low, high, rules):
    text = str(fit(two_groups(low * 400 + high * 401), max_depth=1))
    assert re.findall(r"^ \d  “x” (.*?)  ", text, re.MULTILINE) == rules


def shelf():
    """Sessions of two products each. A discount triples the sales of kind 0, and of no other."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"trip": np.arange(120_000) // 2, "kind": np.arange(120_000) % 2})
    rows["off"] = rng.integers(0, 2, len(rows))
    rows["bought"] = rng.random(len(rows)) < 0.1 * np.where(rows.off & (rows.kind == 0), 3, 1)
    rows["regular"] = rng.choice([8.0, 12.0], len(rows))
    return rows.assign(paid=rows.regular * (1 - 0.2 * rows.off))


def test_a_shelf_is_valued_by_the_discounts_that_it_gave(engine):
    rows = shelf()
    roles = {"treatment": "off", "outcome": "bought", "features": "kind", "market": "trip"}
    money = {"price": "regular", "paid_price": "paid", "margin": 0.5, "currency": "$"}
    text = one_line(HORTree(**roles, **money, engine=engine).fit(rows))
    assert "Keep discounting where “kind” is 0. Stop the discounts everywhere else." in text

    def dollars(pattern):
        return float(re.search(pattern.replace("$X", r"\$([\d,]+)"), text)[1].replace(",", ""))

    sold = rows[rows.bought]
    given = (sold.regular - sold.paid)[sold.kind == 0].sum()
    assert dollars("paying for $X of discounts") == float(f"{given:.3g}")
    # Each of 30,000 discounted visits earns 0.3 × $3 in place of 0.1 × $5.
    low, high = dollars("gain is between $X"), dollars(r"gain is between \S+ and $X")
    assert low < 30_000 * 0.4 < high < 1.5 * low
    share = float(re.search(r"equal to ([\d.]+)% of total sales", text)[1])
    assert share == pytest.approx(100 * dollars("raised profit by $X") / sold.paid.sum(), abs=0.1)


ELASTICITY = {"effect": "elasticity", "treatment": "price", "outcome": "units", "features": "size"}


def weekly_sales(weeks):
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product(
        [range(8), range(6), range(weeks)], names=["store", "product", "n"]
    )
    rows = keys.to_frame(index=False).assign(regular=10.0, size=lambda own: own["product"] % 2)
    rows["price"] = np.where(rng.random(len(rows)) < 0.3, 8.0, 10.0)
    return rows.assign(units=rng.poisson(50 * (rows.price / 10) ** -3))


@pytest.mark.parametrize(
    ("column", "values", "period"),
    [
        ("week", lambda week: week + 202_601, "Over 40 weeks"),
        (
            "day",
            lambda week: pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * week, "D"),
            "Over 280 days",
        ),
    ],
)
def test_a_table_of_periods_states_its_length(column, values, period):
    rows = weekly_sales(40)
    rows[column] = values(rows.pop("n"))
    tree = HORTree(**ELASTICITY, within=f"store^product,{column}", price="regular", margin=0.5)
    text = one_line(tree.fit(rows))
    assert period in text
    gain = float(re.search(r"profit by ([\d,]+)", text)[1].replace(",", ""))
    share = float(re.search(r"equal to ([\d.]+)% of total sales", text)[1])
    assert share == pytest.approx(100 * gain / (rows.units * rows.price).sum(), abs=0.1)


def test_periods_that_a_check_has_merged_give_no_length():
    rows = weekly_sales(400)
    rows["price"] = np.where(rows.n > 200, rows.price * 0.9, rows.price)
    options = {"within": "store^product", "price": "regular", "margin": 0.5}
    model = HORTree(**ELASTICITY, **options).fit(rows.rename(columns={"n": "week"}))
    assert "treatment_follows_date" in {check["code"] for check in model.summary()["checks"]}
    assert model.summary()["market"]["method"] == "periods"
    assert not re.search(r"\d+ weeks", str(model))


def test_a_loss_that_leaves_out_other_products_is_a_least_loss():
    roles = {"treatment": "off", "outcome": "bought", "features": "kind", "max_depth": 0}
    money = {"price": "regular", "paid_price": "paid", "margin": 0.22}
    rows = shelf().assign(t=lambda own: own.off.where(own.bought | (own.trip % 2 == 0)))
    tree = RobustHORTree(**roles | {"treatment": "t"}, **money, unbought="audit")
    assert "lowered profit by at least" in one_line(tree.fit(rows))
    assert "at least" not in one_line(tree.set_params(market="").fit(rows))


def test_a_difference_with_a_cost_states_its_gain_and_not_its_change():
    rows = two_groups(np.repeat([0, 1], 2_000)).assign(claims=lambda own: 50 - 20 * own.t + own.y)
    options = {"effect": "difference", "goal": "lower", "contact_cost": 5, "currency": "$"}
    text = one_line(HORTree(treatment="t", outcome="claims", features="x", **options).fit(rows))
    change = rows.groupby("t").claims.mean().diff().iloc[1]
    assert f"would gain ${float(f'{4_000 * (-change - 5):.3g}'):,.0f} in “claims”" in text
    assert "after paying $20,000" in text
