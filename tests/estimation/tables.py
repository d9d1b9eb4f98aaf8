"""Made-up sales whose prices track popularity, and statsmodels' Poisson regression of them."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from hor_spark import HORTree


def sales(seed=0, rows=12_000, products=25, units=False, elasticities=(-0.5, -3.0)):
    """Members have the second elasticity. Popular products are dear, and busy weeks are cheap."""
    rng = np.random.default_rng(seed)
    appeal, season = rng.normal(0, 0.4, products), rng.normal(0, 0.2, 8)
    product, week = rng.integers(0, products, rows), rng.integers(0, 8, rows)
    offered = rng.random(rows) < 0.5 + season[week]
    frame = pd.DataFrame(
        {
            "product": [f"p{number}" for number in product],
            "week": week,
            "member": rng.integers(0, 2, rows),
            "noise": rng.integers(0, 5, rows),
            "regular": 10 * np.exp(appeal[product]),
            "off": offered * rng.choice([0.1, 0.2, 0.3], rows),
            "visits": rng.uniform(0.5, 2, rows) if units else 1.0,
            "w": rng.uniform(0.5, 3, rows),
        }
    )
    rate = np.exp(appeal[product] + season[week]) * (1 - frame.off) ** np.take(
        elasticities, frame.member
    )
    y = (
        rng.poisson(4 * rate * frame.visits * rng.gamma(4, 1 / 4, rows))
        if units
        else rng.random(rows) < 0.08 * rate
    )
    return frame.assign(
        price=frame.regular * (1 - frame.off),
        mailed=(frame.off > 0).astype(int),
        arm=np.select([frame.off == 0, frame.off == 0.1], ["control", "small"], "large"),
        y=y.astype(int),
    )


def fitted(frame, treatment, estimator=HORTree, **options):
    """Fit with exactly these options: a check would add the weeks, which the doses follow."""
    if isinstance(frame, pd.DataFrame) and "week" not in str(options):
        frame = frame.drop(columns="week", errors="ignore")
    roles = {"treatment": treatment, "outcome": "y", "features": ["member", "noise"]}
    return estimator(**roles | options).fit(frame)


def regression(frame, doses, within=(), exposure=None, weight=None, cluster=None):
    """Return the coefficients of `doses`, a function of the rows, with their standard errors."""
    for name in within:  # a group without purchases has no finite effect, and no say
        frame = frame[frame.groupby(name).y.transform("sum") > 0]
    x = pd.DataFrame(doses(frame)).astype(float)
    groups = [pd.get_dummies(frame[name], drop_first=True, dtype=float) for name in within]
    design = np.column_stack([x, np.ones(len(frame)), *groups])
    weights = frame[weight].to_numpy() if weight else None
    model = sm.GLM(
        frame.y.to_numpy(),
        design,
        sm.families.Poisson(),
        exposure=frame[exposure].to_numpy() if exposure else None,
        var_weights=weights,
    )
    errors = {"cov_type": "HC0"}
    if cluster:
        groups = pd.factorize(frame[cluster])[0]
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    result = model.fit(tol=1e-12, **errors)
    return result.params[: x.shape[1]], result.bse[: x.shape[1]]
