"""Error rates on simulated data, with enough runs to tell a sound rule from a broken one.

A run errs when it makes a false split, misses a true one, or gives an interval that misses the
truth. Runs are independent, so the number that err is binomial. Each check takes its case's target
and names a broken error rate. Its runs and the errors that it allows follow from those two alone:

- a rule exactly at the target fails with a chance of at most 0.1%;
- a rule at the broken rate fails with a chance of at least 99%.

`pytest -v` shows the numbers. Seeds follow from a case's name, so a failure repeats. Look for its
cause with the full study, and never rename a case or loosen a rate to pass.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count

import numpy as np
import pytest
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from hor_spark import HORTree
from scripts.studies import (
    adjustment,
    drift,
    elasticities,
    error_rates,
    few_outcomes,
    selection,
    shelf,
    stores,
    unknown_discounts,
)
from scripts.studies.harness import Rate, judged, run_once

FAILS_AT_TARGET, FAILS_WHEN_BROKEN = 0.001, 0.99
STUDIES = {case.name: case for case in error_rates.CASES + unknown_discounts.CASES + drift.CASES}


@dataclass(frozen=True)
class Check:
    """A case, and the error rate that its test must catch.

    Where the case has a floor, as power and coverage do, a "no" is the error and only the floor is
    checked. Otherwise a "yes" is the error.
    """

    case: Rate
    broken: float

    @property
    def target(self) -> float:
        """The highest error rate that the case accepts."""
        return 1 - self.case.low if self.case.low else self.case.high

    def plan(self) -> tuple[int, int]:
        """The fewest runs that tell the target from the broken rate, and the errors allowed."""
        assert self.target < self.broken, f"{self.case.name} needs a target below {self.broken}"
        for runs in count(1):
            allowed = int(binom.isf(FAILS_AT_TARGET, runs, self.target))
            if binom.sf(allowed, runs, self.broken) >= FAILS_WHEN_BROKEN:
                return runs, allowed

    def errs(self, number: int) -> bool:
        """Whether that run errs. One run's segments are related, so only its first counts."""
        result = run_once(self.case, number)
        answer = np.ravel(result[0] if self.case.beside else result)[0]
        return not answer if self.case.low else bool(answer)

    def __str__(self) -> str:
        runs, allowed = self.plan()
        return (
            f"{self.case.name}; target {self.target:.0%} errors, "
            f"allows {allowed} of {runs}, catches {self.broken:.0%}"
        )


def small_store(variant, rng):
    """Fewer visits of fewer products leave each with as many witnesses, in a third of the time."""
    return shelf.one_fit(replace(variant, visits=30_000, products=90), rng)


def declined(rng):
    return small_store(stores.COUPONS_ONLY, rng)["declined"]


def covered(rng):
    return small_store(stores.SOUND["sale days"], rng)["covered"]


def falsely_split(rng):
    return small_store(stores.UNEQUAL, rng)["split"]


@cache
def elastic_answers(run):
    """Known prices that track popularity, and one elasticity for all. Two checks share each fit."""
    store = replace(stores.PLAIN, visits=15_000, products=90)
    return elasticities.one_elasticity(store, elasticities.KNOWN, np.random.default_rng(run))


def elastic(answer, rng):
    _, run = rng.bit_generator.seed_seq.entropy
    return elastic_answers(run)[answer]


def category_found(rng):
    feature, variant = stores.TRUE_SPLITS["a 10-way category (2.0)"]
    tree = HORTree(**stores.ROLES, cluster="item", max_depth=1)
    splits = tree.fit(stores.draw(variant, rng).known()).summary()["splits"]
    return [split["feature"] for split in splits] == [feature]


def chosen_segment_covered(rng):
    """Without the adjustment, about a third of these intervals cover."""
    return selection.with_a_split(selection.categories, rng)["covered"][0]


def placebo_split(rng):
    return bool(error_rates.root(error_rates.placebo_products(rng), cluster="user,item"))


def placebo_covered(rng):
    effect = error_rates.overall(error_rates.placebo_products(rng), cluster="user,item")
    return error_rates.covers(effect, 1)


def own_fit_only(name, trial):
    """The study's case, without the second fit that its table shows for comparison."""
    return replace(STUDIES[name], trial=trial, beside=())


def clustered_power(rng):
    """Users' log odds ratios are 0.2 or 1.2 by the binary x1, about 7 standard errors apart."""
    columns = error_rates.repeat_visitors(rng)
    user = columns["user"]
    habit = rng.normal(size=user.max() + 1)[user]
    log_ratio = np.where(np.asarray(columns["x1"]) > 0, 1.2, 0.2)
    columns["y"] = error_rates.bought(rng, 0.2, habit + log_ratio * columns["t"])
    return error_rates.root(columns, cluster="user") == "x1"


CHECKS = [
    # The search correction: 15 features, with many cuts or many categories each.
    Check(STUDIES["false split: continuous, 2 arms, rate 20%"], broken=0.2),
    Check(STUDIES["false split: 30-category, 2 arms, rate 20%"], broken=0.2),
    Check(STUDIES["power: 0.2 against 0.6, continuous"], broken=0.65),
    # The cluster check.
    Check(own_fit_only("false split: placebo, two columns", placebo_split), broken=0.2),
    Check(Rate("power: 0.2 against 1.2, 20 visits per user", clustered_power, 0.9), broken=0.35),
    # The certificate.
    Check(STUDIES["false certified split: 20M rows, noisy score"], broken=0.2),
    Check(STUDIES["true split certified: flat, gamma 0.03"], broken=0.35),
    # Intervals.
    Check(STUDIES["coverage: `holdout`"], broken=0.25),
    Check(own_fit_only("coverage: `cluster`, both", placebo_covered), broken=0.2),
    Check(
        Rate("coverage: a weak split of 30 categories", chosen_segment_covered, 0.92), broken=0.5
    ),
    # Drift.
    Check(STUDIES["drift, no change: no segments"], broken=0.2),
    Check(STUDIES["drift: a segment goes from 0.8 to 0.2"], broken=0.5),
    Check(Rate("witnesses: coupons only, declined", declined, low=0.99), broken=0.2),
    Check(Rate("witnesses: covered on sale days", covered, low=0.92), broken=0.3),
    Check(Rate("witnesses: false split, unequal", falsely_split, high=0.05), broken=0.25),
    Check(Rate("elasticity: false split", partial(elastic, "split"), high=0.05), broken=0.25),
    Check(Rate("elasticity: covered", partial(elastic, "covered"), low=0.92), broken=0.3),
    Check(Rate("clusters: a category behind a large product", category_found, low=0.9), broken=0.5),
]


@pytest.fixture(autouse=True)
def one_thread():
    """As in the studies: on tables this small, more threads only cost time."""
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize("check", CHECKS, ids=str)
@pytest.mark.simulations
def test_errors_stay_within_what_the_target_allows(check, record_property):
    runs, allowed = check.plan()
    errors = sum(check.errs(number) for number in range(runs))
    record_property("errors", errors)
    assert errors <= allowed, f"{errors} of {runs} runs erred, and at most {allowed} may"


@pytest.mark.parametrize("case", STUDIES.values(), ids=list(STUDIES))
@pytest.mark.simulations
def test_a_trial_runs_once_and_its_judge_takes_the_result(case):
    """This keeps the studies runnable. One run says nothing about a rate."""
    (_, measured), _ = case.judge([run_once(case, 0)])
    assert measured[0].isdigit()


@pytest.mark.parametrize(
    "panel",
    [*elasticities.CASES[3:5], *few_outcomes.CASES, *adjustment.CASES[2:]],
    ids=lambda panel: panel.name,
)
@pytest.mark.simulations
def test_a_panel_runs_once_and_its_judges_take_the_result(panel):
    rows = list(judged(panel, [run_once(panel, 0)]))
    assert [measured[0].isdigit() for _, (_, measured), _ in rows] == [True] * len(panel.measures)
