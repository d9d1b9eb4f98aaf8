"""Do the features predict a row's arm? Then the treatment was not assigned at random."""

from collections.abc import Callable

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import own_terms
from hor_spark.estimation.score.poisson import FIRST_DOSE, MEAN
from hor_spark.estimation.tables.differences import Difference
from hor_spark.fit.rows import Prepared
from hor_spark.model.diagnostics import BalanceCheck, Diagnostics, Remarks, doubt
from hor_spark.model.router import ROOT_ONLY
from hor_spark.nuisance.overlap import POOR_BALANCE
from hor_spark.options.support import adjustments_refused_by
from hor_spark.progress import step
from hor_spark.stats.balance import imbalance, imbalance_within
from hor_spark.stats.cells import Array, divide, product

_LEVEL = 0.001
_GROUPS = 8  # of an ordered feature's bins


def check_balance(prepared: Prepared, root_counts: Array | None = None) -> Remarks:
    """Return the check, where the rows show their arms.

    `root_counts` are the search's own [feature, bin, stratum, arm, outcome], which spare a pass.
    With `within`, the check must come before a search fits the groups again.
    """
    options, rows, design = prepared.options, prepared.rows, prepared.method.design
    if not (rows.features and design.rows_that_show_shares(np.ones((1, 2, 2))).any()):
        return Remarks()
    test: Callable[..., tuple[Array, Array]] = imbalance_within if options.within else imbalance
    parts = [_centred_sums(prepared)] if options.within else _sizes(prepared, root_counts)
    found = []
    for place, feature in enumerate(rows.features):
        starts = np.arange(feature.size)
        if feature.ordered:  # the missing values stay apart
            starts = np.unique(np.r_[0, np.linspace(1, feature.size, _GROUPS, False).astype(int)])
        found.append(test(*(np.add.reduceat(part[place], starts) for part in parts)))
    differences, log_p = np.moveaxis(np.array(found), 1, 0)
    p = np.minimum(np.exp(log_p) * log_p.size, 1)
    failing = (p < _LEVEL) & (differences > POOR_BALANCE)
    worst = np.unravel_index(np.where(failing, differences + 1, -p).argmax(), p.shape)
    check = BalanceCheck(
        rows.features[worst[0]].name,
        float(differences[worst]),
        float(p[worst]),
        bool(failing.any()),
        is_adjusted=bool(options.confounders or options.weight or options.strata or options.within),
    )
    names = [rows.features[j].name for j in np.flatnonzero(failing.any(axis=1))]
    unnamed = [name for name in names if name not in options.confounders]
    said = doubt([_warning(prepared, check, unnamed or names)] if names else [])
    return said + Remarks(diagnostics=Diagnostics(balance=check))


def _by_feature(prepared: Prepared, counter: RowCounter) -> Array:
    every = np.arange(len(prepared.rows.features), dtype=np.int32)[None]
    with step("Checking the balance"):
        ((cells,),) = counter.histograms(ROOT_ONLY, [0], every)
    return cells


def _centred_sums(prepared: Prepared) -> Array:
    """Return what `imbalance_within` takes, for each feature."""
    doses = range(FIRST_DOSE, FIRST_DOSE + len(prepared.rows.arms) - 1)
    terms = [((MEAN,), (MEAN, w), (MEAN, w, w), (MEAN, MEAN, w, w)) for w in doses]
    moments = tuple(product(*own) for of_dose in terms for own in of_dose)
    cells = _by_feature(prepared, prepared.rows.all.summing(moments=moments))
    return cells.sum(axis=(2, 3, 4)).reshape(*cells.shape[:2], len(doses), -1)


def _sizes(prepared: Prepared, counts: Array | None) -> tuple[Array, Array]:
    """Return the sums of the rows' weights and of their squares: [feature, bin, stratum, arm]."""
    rows, method = prepared.rows, prepared.method
    if counts is None or method.equation.weighted:
        counter = rows.all.of_rows().summing(terms=own_terms)
        if method.equation.weighted:
            counter = counter.summing(moments=((1, 0), (2, 0)))
        cells = _by_feature(prepared, counter)
    else:
        cells = counts[..., None]
    # An audit's unbought rows stand for all the others.
    seen = cells[0, ..., :1].sum(axis=0)
    full = method.design.completing(Difference(), method.options).completed(seen)
    arms = len(rows.arms)
    scale, known = divide(full, seen[:, :arms], 0.0)[..., 0], cells[..., :arms, :, :]
    return (known[..., 0] * scale).sum(axis=-1), (known[..., -1] * scale**2).sum(axis=-1)


def _warning(prepared: Prepared, check: BalanceCheck, names: list[str]) -> str:
    options = prepared.options
    is_dosed = options.estimand.dose
    who = f"rows with a high and a low {options.treatment}" if is_dosed else "the arms"
    still = " still" if check.is_adjusted else ""
    remedy = (
        "Name what drove it under within"
        if is_dosed
        else "Name what drove it under strata"
        if "confounders" in adjustments_refused_by(prepared.method.design.name)
        else f"Set confounders={[*options.confounders, *names][:12]!r} to adjust for that"
    )
    return (
        f"Warning: the treatment does not look random. In {check.feature}, {who}{still} differ by "
        f"{check.difference:.2g} standard deviations, so the figures below may show who was "
        f"treated, and not what that did. {remedy}."
    )
