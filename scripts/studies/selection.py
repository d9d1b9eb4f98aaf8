"""Intervals and gains that allow for the search, on data sets in which the tree found a split.

A segment's truth is that of its own rows' expected outcomes. Each trial draws data sets until one
has a split, so the study's runs count only those.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.special import expit, logit

from hor_spark import HORTree, Model
from scripts.studies import shelf, stores
from scripts.studies.error_rates import FEATURES, ROWS, Columns, column, features
from scripts.studies.harness import Case, ErrorRatio, Panel, Rate, Trial, main
from scripts.studies.stores import Array

Answers = dict[str, Any]
BASE_RATE = 0.2
# The standard error of the gap between two halves' differences.
_GAP_ERROR = 4 * np.sqrt(BASE_RATE * (1 - BASE_RATE) / ROWS)


@dataclass(frozen=True)
class Experiment:
    """A table, and each row's expected outcome, or money, in each arm: [arm, row]."""

    columns: Columns
    expected: Array
    options: dict[str, Any] = field(default_factory=lambda: {"effect": "difference"})

    def truths(self, rows: Array) -> Array:
        """Return each treated arm's effect in the rows of a mask."""
        means = self.expected[:, rows].mean(axis=1)
        effect = self.options["effect"]
        if effect in ("difference", "profit"):
            return np.asarray(means[1:] - means[0])
        means = means / (1 - means) if effect == "odds-ratio" else means
        return np.asarray(means[1:] / means[0])


def _trial(columns: Columns, rates: Array, rng: Generator) -> Experiment:
    arm = rng.integers(0, len(rates), ROWS)
    return Experiment(columns | {"t": arm, "y": rng.binomial(1, rates[arm, range(ROWS)])}, rates)


def differences(lift: Callable[[Columns], Array], rng: Generator) -> Experiment:
    columns = features(rng, "continuous")
    return _trial(columns, BASE_RATE + np.outer([0, 1], lift(columns)), rng)


def step(z: float, columns: Columns) -> Array:
    return np.asarray(z * _GAP_ERROR * ((columns["x0"] > 0) - 0.5))


def smooth_slope(columns: Columns) -> Array:
    return np.asarray(0.025 * columns["x0"])


def weak_features(columns: Columns) -> Array:
    return np.asarray(0.01 * sum(columns[name] for name in FEATURES[:8]))


def three_levels(columns: Columns) -> Array:
    x0, x1, x2 = (np.sign(columns[name] - 0.005) for name in FEATURES[:3])
    return np.asarray(0.04 * x0 + 0.035 * (x0 > 0) * x1 + 0.04 * (x0 > 0) * (x1 > 0) * x2)


def categories(rng: Generator) -> Experiment:
    columns = features(rng, "continuous") | {"x0": column(rng, "30-category")}
    lift = rng.normal(0, 0.03, 30)[columns["x0"].dictionary_encode().indices.to_numpy()]
    return _trial(columns, BASE_RATE + np.outer([0, 1], lift), rng)


def odds_ratios(rng: Generator) -> Experiment:
    """Features of all kinds, and a step of about four standard errors at a quarter of the rows."""
    columns = features(rng)
    log_odds = 0.3 * columns["x4"] + np.outer([0, 1], 0.33 * (columns["x0"] > 0.67))
    trial = _trial(columns, expit(logit(BASE_RATE) + log_odds), rng)
    return replace(trial, options={"effect": "odds-ratio"})


def profits(rng: Generator) -> Experiment:
    """A tenth off prices that vary, at a cost of half the price. Break-even is a ratio of 1.25."""
    columns, price = features(rng), rng.lognormal(3, 0.5, ROWS)
    ratio = np.where(columns["x0"] > 0, 1.4, 1.12)
    trial = _trial(columns, BASE_RATE * ratio ** np.c_[[0, 1]], rng)
    amounts = {"price": price, "paid": price * (1 - 0.1 * trial.columns["t"]), "cost": price / 2}
    options = {"effect": "profit", "price": "price", "paid_price": "paid", "unit_cost": "cost"}
    money = trial.expected * np.outer([0.5, 0.4], price)
    return Experiment(trial.columns | amounts, money, options)


def slopes(rng: Generator) -> Experiment:
    """A dose from 0 to 1. The two rows of `expected` are at its ends."""
    columns, dose = features(rng), rng.integers(0, 5, ROWS) / 4
    log_slope = np.where(columns["x0"] > 0, 0.3, 0.0)
    bought = rng.binomial(1, BASE_RATE * np.exp(log_slope * dose))
    expected = BASE_RATE * np.exp(np.outer([0, 1], log_slope))
    return Experiment(columns | {"t": dose, "y": bought}, expected, {"effect": "slope"})


def customers(rng: Generator) -> Experiment:
    """Each customer has ten rows, one arm, one set of features and a habit of buying."""
    size, user = ROWS // 10, np.arange(ROWS) // 10
    own = features(rng, rows=size)
    columns = {name: pa.array(values).take(user) for name, values in own.items()}
    rates = BASE_RATE + np.outer([0, 1], step(5.5, own))[:, user]
    arm, habit = rng.integers(0, 2, size)[user], rng.uniform(0.1, 1.9, size)[user]
    bought = rng.binomial(1, rates[arm, range(ROWS)] * habit)
    options = {"effect": "difference", "cluster": "user"}
    return Experiment(columns | {"user": user, "t": arm, "y": bought}, rates, options)


def three_arms(rng: Generator) -> Experiment:
    columns = features(rng)
    return _trial(columns, BASE_RATE + np.outer([0, 1, 0.3], step(5, columns)), rng)


def _fitted(experiment: Experiment) -> Model:
    tree = HORTree(treatment="t", outcome="y", features=FEATURES, **experiment.options)
    return tree.fit(pa.table(experiment.columns))


def _intervals(model: Model, segment: Array, truths: Callable[[Array], Array]) -> Answers:
    """Return whether each segment's intervals cover, and their mean widths."""
    summary = model.summary()
    pairs = [
        (effect, truth)
        for own in summary["segments"]
        for effect, truth in zip(own["effects"], truths(segment == own["id"]), strict=True)
        if "plain" in effect
    ]
    both = [(effect, effect["plain"]) for effect, _ in pairs]
    ends = np.array([[[e["ci_low"], e["ci_high"]] for e in own] for own in both], dtype=float)
    ends = ends[(ends > 0).all(axis=(1, 2))] if summary["effect"] == "risk-ratio" else ends
    is_ratio = summary["effect"] not in ("difference", "profit")
    widths = np.diff(np.log(ends) if is_ratio else ends)[..., 0]
    return {
        "covered": (
            [shelf.covers(effect, truth) for effect, truth in pairs],
            [shelf.covers(effect["plain"], truth) for effect, truth in pairs],
        ),
        "width": (float((widths[:, 0] / widths[:, 1]).mean()) if len(widths) else 1.0, 1.0),
    }


def with_a_split(draw: Callable[[Generator], Experiment], rng: Generator) -> Answers:
    while not (model := _fitted(experiment := draw(rng))).summary()["splits"]:
        pass
    table = pa.table(experiment.columns)
    segment = model.transform(table)["hor_segment"].to_numpy()
    answers = _intervals(model, segment, experiment.truths)
    if experiment.options["effect"] not in ("difference", "profit"):
        return answers
    policy, segments = model.policy(), model.summary()["segments"]
    true, plain = 0.0, 0.0
    for offer in (offer for offer in policy["segments"] if offer["arm"]):
        arm = int(offer["arm"]) - 1
        true += offer["rows"] * experiment.truths(segment == offer["id"])[arm]
        plain += offer["rows"] * segments[offer["id"]]["effects"][arm]["plain"]["estimate"]
    gain = policy["total"]["gain"]
    return answers | {"gain": (gain["estimate"], plain, true), "total": shelf.covers(gain, true)}


def witnesses(rng: Generator) -> Answers:
    """Members respond 1.3 times as much, which about half of such stores show."""
    has_split = False
    while not has_split:
        visits = stores.draw(replace(stores.PLAIN, member_factor=1.3), rng)
        summary = (model := shelf.fit(visits)).summary()
        has_split = summary["instrument"]["usable"] and summary["splits"]
    segment = model.transform(visits.table)["hor_segment"].to_numpy()
    return _intervals(model, segment, lambda rows: np.array([visits.truth(rows)]))


def useless_arms(arms: int, rng: Generator) -> tuple[bool, bool]:
    """Return whether a useless offer is advised, by default and without the correction."""
    columns = {"x": rng.integers(0, 2, ROWS), "t": rng.integers(0, arms + 1, ROWS)}
    table = pa.table(columns | {"y": rng.binomial(1, BASE_RATE, ROWS)})
    tree = partial(HORTree, treatment="t", outcome="y", features="x", max_depth=0)
    ours, plain = (tree(corrected=on).fit(table).summary()["decision"] for on in (True, False))
    return ours["action"] == "treat", plain["action"] == "treat"


def best_arm(lifts: list[float], rng: Generator) -> tuple[bool, bool]:
    """Return whether the decision's gain covers that of its arm, and the arm's own interval."""
    trial = _trial({"x": rng.integers(0, 2, ROWS)}, BASE_RATE + np.outer(lifts, np.ones(ROWS)), rng)
    tree = HORTree(treatment="t", outcome="y", features="x", max_depth=0, effect="difference")
    summary = tree.fit(pa.table(trial.columns)).summary()
    arm = int(summary["decision"]["arm"])
    figures = summary["decision"]["gain"], summary["overall"][arm - 1]
    return shelf.covers(figures[0], lifts[arm]), shelf.covers(figures[1], lifts[arm])


@dataclass(frozen=True)
class GainBias(ErrorRatio):
    """A trial gives a policy's claimed gain, the in-sample one and the true one.

    The claim's bias may be `high` times the in-sample one's, or a tenth of a clear split's gain.
    """

    is_clear: bool = False

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        claimed, plain, true = np.mean(results, axis=0)
        margin = 1.96 * np.std([own[0] - own[2] for own in results]) / np.sqrt(len(results))
        shown = f"{claimed - true:+.1f} ± {margin:.1f} on {true:.1f}; plain {plain - true:+.1f}"
        allowed = 0.1 * true if self.is_clear else self.high * (plain - true)
        target = "within 10%" if self.is_clear else "half the plain one's"
        return [target, shown], bool(abs(claimed - true) <= allowed)


def _panel(
    name: str, trial: Trial, low: float = 0.92, widest: float = 1.45, gain: str | None = None
) -> Panel:
    """Return a case's measures. `gain` is "clear" or "weak" if its policy's gain is judged too."""
    measures: list[Case] = [
        Rate("coverage", itemgetter("covered"), low, 0.98 if low > 0.9 else 1, ("plain",)),
        ErrorRatio("width over the plain one's", itemgetter("width"), widest),
    ]
    if gain:
        measures += [
            GainBias("the policy's bias", itemgetter("gain"), 0.5, is_clear=gain == "clear"),
            Rate("its coverage", itemgetter("total")),
        ]
    return Panel(name, trial, measures)


def _of_differences(lift: Callable[[Columns], Array]) -> Trial:
    return partial(with_a_split, partial(differences, lift))


_UNCORRECTED = ("uncorrected",)
CASES: list[Case | Panel] = [
    _panel("a step of z = 3.6", _of_differences(partial(step, 3.6)), gain="weak"),
    _panel("a step of z = 6.5", _of_differences(partial(step, 6.5)), gain="clear"),
    _panel("a step of z = 15", _of_differences(partial(step, 15)), widest=1.05, gain="clear"),
    _panel("a smooth slope", _of_differences(smooth_slope), gain="weak"),
    _panel("eight weak features", _of_differences(weak_features), gain="weak"),
    _panel("30 categories", partial(with_a_split, categories), gain="weak"),
    _panel("three levels", _of_differences(three_levels), gain="clear"),
    _panel("odds ratios", partial(with_a_split, odds_ratios)),
    _panel("profits", partial(with_a_split, profits), gain="weak"),
    _panel("slopes", partial(with_a_split, slopes)),
    _panel("clusters", partial(with_a_split, customers), gain="weak"),
    _panel("three arms", partial(with_a_split, three_arms), gain="weak"),
    Rate("three useless arms: treat", partial(useless_arms, 3), high=0.04, beside=_UNCORRECTED),
    Rate("eight useless arms: treat", partial(useless_arms, 8), high=0.04, beside=_UNCORRECTED),
    Rate(
        "the best of eight equal arms", partial(best_arm, [0] + [0.02] * 8), 0.92, 0.98, ("plain",)
    ),
    Rate("one arm is best", partial(best_arm, [0, 0.06] + [0.02] * 7), 0.92, 0.98, ("plain",)),
    _panel("witnesses", witnesses),
    _panel("none differs", _of_differences(partial(step, 0)), low=0.87, gain="weak"),
]

if __name__ == "__main__":
    main(CASES, __doc__)
