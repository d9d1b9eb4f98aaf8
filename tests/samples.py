"""Made-up tables with known effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from hor_spark import HORTree
from hor_spark.estimation.equations import equation_of
from hor_spark.model.amounts import pricing_under
from hor_spark.model.effects import EFFECTS
from hor_spark.options import EngineOptions
from hor_spark.results import model_of
from hor_spark.simulate.store import write_store
from hor_spark.stats.equation import Settings

MIXED = ["number", "whole", "gappy", "colour"]
# Most queries here are tiny, so the JVM's optimizing compiler would only compete.
QUICK_JVM = "-XX:TieredStopAtLevel=1"


def respond(frame, log_ratio, generator, base=0.3):
    """Add the outcome y, given each row's treatment t and log odds ratio."""
    chance = expit(logit(base) + (frame.t > 0) * log_ratio)
    return frame.assign(y=(generator.random(len(frame)) < chance).astype(int))


def mixed_table(seed, rows=3_000, arms=2):
    """Numeric, categorical and missing values, each of which moves the effect."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "number": generator.integers(-8, 9, rows) / 4,
            "whole": generator.integers(0, 6, rows),
            "gappy": generator.choice([1.0, 2.0, 3.0, 4.0, np.nan], rows),
            "colour": generator.choice(["red", "green", "blue", "grey", None], rows),
            "t": generator.integers(0, arms, rows),
        }
    )
    drivers = [
        frame.number > 0.3,
        frame.whole >= 4,
        frame.gappy.isna() | (frame.gappy == 1),
        frame.colour.isin(["red", "grey"]),
    ]
    effect = sum(d * size for d, size in zip(drivers, generator.uniform(-1.6, 1.6, 4), strict=True))
    return respond(frame, (effect + 0.7) * frame.t / (arms - 1), generator)


def two_groups(values, seed=0, high=2.0):
    """A table whose feature x is `values`, and whose second half has a log odds ratio `high`."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": values, "t": generator.integers(0, 2, len(values))})
    return respond(frame, high * (np.arange(len(values)) >= len(values) // 2), generator)


def hidden_log(seed, rows=6_000, size=2.0):
    """A log with discounts on purchases only, and in `score` their true chance."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({name: generator.integers(0, 4, rows) for name in "abc"})
    offered = expit(-1 + 0.3 * frame.b + 0.1 * frame.c)
    log_ratio = 0.2 + size * (frame.a >= 2) + size / 2 * (frame.c == 0)
    frame = respond(frame.assign(t=generator.random(rows) < offered), log_ratio, generator, 0.15)
    treated = offered * expit(logit(0.15) + log_ratio)
    score = treated / (treated + (1 - offered) * 0.15)
    return frame.assign(t=frame.t.astype(float).where(frame.y == 1), score=score)


def fit(data, features=("x",), estimator=HORTree, **options):
    return estimator(treatment="t", outcome="y", features=features, **options).fit(data)


def effect_named(name, continuity=0.0, weighted=False):
    return equation_of(
        EFFECTS[name],
        Settings(2, EFFECTS[name].is_ratio, pricing_under({}, "01"), continuity, weighted),
    )


def drawn(draw):
    return draw(np.random.default_rng(0))


# Words that a manager would have to look up.
JARGON = (
    r"(?i)\b(?:arms?|rows?|readings?(?! the data)|undone|bands?|gamma|out.of.bag|depths?|markdown|"
    r"(?:odds|risk) ratio|elasticity|interval|break-even|certified|withheld|clusters?|in-sample)\b"
)


def report(model):
    """The whole report on one line, so that a test may look for any sentence in it."""
    return " ".join(model.to_text(details=True).split())


def in_sample(model):
    """The model without its allowance for the search, whose figures are a textbook's."""
    nodes = tuple(node.as_found() for node in model.tree.nodes)
    return model_of(replace(model.tree, nodes=nodes, allows_for_search=False))


def flat(effect):
    """A summary's effect with its plain figures beside the others, which `approx` can compare."""
    plain = {f"plain_{key}": value for key, value in effect["plain"].items()}
    return {key: value for key, value in effect.items() if key != "plain"} | plain


def found(model):
    """What a model says, without its options and notes."""
    summary = model.summary()
    return {key: summary[key] for key in ("model_id", "rows", "overall", "splits", "segments")}


def store_in(folder, options):
    """Write a simulated store in process, and return its truth."""
    return write_store(None, folder, options, EngineOptions(engine="local"))
