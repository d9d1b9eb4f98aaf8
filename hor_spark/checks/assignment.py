"""Checks on how the treatment was given: what to do if a feature predicts it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.checks.facts import (
    Finding,
    ModelFacts,
    RowFacts,
    adding,
    corrected_or_withheld,
    noted,
    withheld,
)
from hor_spark.checks.unadjusted import NOT_RANDOM, adjusted_features
from hor_spark.checks.units import FEWEST_UNITS
from hor_spark.checks.withholding import at_risk, shown_nodes
from hor_spark.designs.attempt import Attempt
from hor_spark.designs.columns import columns_with_roles
from hor_spark.errors import InputError, listing
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import WITHHELD
from hor_spark.model.forest import Forest
from hor_spark.model.people import holds_personal_values, is_named_for_people
from hor_spark.model.scope import NO_OVERLAP, WITHOUT_OVERLAP, in_boxes
from hor_spark.nuisance.overlap import POOR_BALANCE, POOR_OVERLAP
from hor_spark.options.fit import MOST_WITHIN
from hor_spark.options.support import adjustments_refused_by
from hor_spark.policy.actions import CANNOT_TELL, TREAT
from hor_spark.policy.decisions import decision_for, decisions_by_arm
from hor_spark.policy.grouping import ESTIMATES_DISAGREE
from hor_spark.policy.offers import Offers, decision_pricing

_MOST_CONFOUNDERS = 20  # the most imbalanced ones, as a propensity model of more is slow
_MOST_ROUNDS = 2  # of leaving out rows without overlap
_MOST_WITHOUT_OVERLAP = 0.05  # of the rows that are left after that
_NEGLIGIBLE_BIAS = 0.5  # in standard errors


def one_arm_for_each_value(facts: RowFacts) -> Finding | None:
    """Cluster by a feature, such as the store, whose values were treated as a whole."""
    if not (imbalance := facts.imbalance) or facts.options.stated_among(["cluster"]):
        return None
    units = [name for name, fewest in imbalance.whole_values.items() if fewest >= FEWEST_UNITS]
    return adding("repeated_units", facts.attempt, "cluster", units[:1]) if units else None


def not_random(facts: RowFacts) -> Finding | None:
    """Adjust for the features that predict the treatment, unless the user named the confounders.

    Refuse if they came with `features="all"`, as the treatment may well have changed them.
    """
    options, imbalance, attempt = facts.options, facts.imbalance, facts.attempt
    features = imbalance.features if imbalance else []
    names = [feature.name for feature in features if feature.name not in options.confounders]
    if names and options.features == ("all",) and not options.preset:
        raise InputError(
            f"The treatment predicts {listing(names)}, which features='all' took. If the treatment "
            "changed such a column, leave it out: name the features. If it was known before and "
            "drove the treatment, name it under confounders."
        )
    if facts.diagnostics.has("arms_differ_in_price") and not options.cluster:
        names = list(dict.fromkeys([*names, str(options.price)]))
    option = _adjusting_option(facts)
    if not names or _is_left_to_the_user(facts, option) or _is_withheld(facts):
        return None
    now = attempt.changed(unadjusted=attempt.unadjusted or attempt)
    if option == "confounders":
        strata = [name for name in options.strata if name not in (*names, *options.confounders)]
        return adding(
            NOT_RANDOM, now, option, [*names[:_MOST_CONFOUNDERS], *strata], features=names
        )
    is_negligible = imbalance and imbalance.bias_in_errors < _NEGLIGIBLE_BIAS
    if len(options.within) == MOST_WITHIN or is_negligible:
        return None  # `remaining_imbalance` judges it
    if not features or features[0].name in columns_with_roles(options):
        return withheld(NOT_RANDOM, features=names, option=option)
    groups = partial(_bins, features[0])
    return adding(NOT_RANDOM, now, option, [features[0].name], groups, features=names)


def _is_withheld(facts: RowFacts) -> bool:
    """Return whether another check has withheld the actions, and so may have named the cause."""
    return any(diagnostic.outcome == WITHHELD for diagnostic in facts.diagnostics.noted)


def _bins(feature: Feature, chunk: pa.Table) -> pa.Array:
    return pa.array(feature.bin(chunk[feature.name]))


def _adjusting_option(facts: RowFacts) -> str:
    """Return the option by which this kind of fit adjusts for a column."""
    if facts.options.estimand.fits_rates:
        return "within"
    can_weight = "confounders" not in adjustments_refused_by(facts.encoding.design.name)
    return "confounders" if can_weight and not facts.encoding.coding.fractional else "strata"


def _is_left_to_the_user(facts: RowFacts, option: str) -> bool:
    """Return whether the user has said what drove the treatment, or that nothing did."""
    given = (facts.attempt.unadjusted or facts.attempt).options
    return bool(given.stated_among(["confounders"])) or option in given.turned_off


def no_overlap(facts: RowFacts) -> Finding | None:
    """Leave out the rows that had next to no chance of some arm, and give their like no action."""
    weights, attempt = facts.diagnostics.reports.weights, facts.attempt
    worst = max(weights.overlap, key=lambda arm: arm.without_overlap) if weights else None
    if not worst or worst.without_overlap <= POOR_OVERLAP:
        return None
    values = {"arm": worst.arm, "share": worst.without_overlap}
    boxes = facts.estimator.rows.no_overlap
    columns = [bound.feature for box in boxes for bound in box]
    rounds = sum(diagnostic.code == NO_OVERLAP for diagnostic in attempt.diagnostics)
    if not boxes or rounds >= _MOST_ROUNDS or _name_people(columns):
        is_small = worst.without_overlap <= _MOST_WITHOUT_OVERLAP
        return noted("thin_overlap", **values) if is_small else withheld(NO_OVERLAP, **values)
    names = [column.name for column in columns]
    retry: Attempt = attempt.changed(
        repairs=attempt.repairs.leaving_out(WITHOUT_OVERLAP, partial(in_boxes, boxes), *names),
        no_overlap=(*attempt.no_overlap, *boxes),
    )
    return corrected_or_withheld(NO_OVERLAP, attempt, retry, **values)


def _name_people(columns: Sequence[Feature]) -> bool:
    """Return whether the categories of any of these columns are people, whom no model may hold."""
    return any(
        is_named_for_people(column.name, len(column.categories), is_text=True)
        or holds_personal_values(pa.chunked_array([column.categories], pa.string()))
        for column in columns
    )


def poor_balance(facts: RowFacts) -> Finding | None:
    """Withhold if the weights leave the arms apart in a confounder, by more than chance would."""
    if not (weights := facts.diagnostics.reports.weights):
        return None
    gaps = {row.confounder: row.after for row in weights.balance}
    worst = max(gaps, key=gaps.__getitem__)
    by_chance = 4 * np.sqrt(2 / min(arm.effective_rows for arm in weights.overlap))
    if gaps[worst] <= POOR_BALANCE:
        return None
    is_clear = gaps[worst] > by_chance and not facts.options.cluster
    is_clear |= bool(facts.imbalance and worst in [f.name for f in facts.imbalance.features])
    return (withheld if is_clear else noted)(
        "poor_balance", confounder=worst, difference=gaps[worst]
    )


def remaining_imbalance(facts: ModelFacts) -> Finding | None:
    """Where a feature still predicts the treatment, withhold the actions that this could change."""
    if not (imbalance := facts.imbalance):
        return None
    names, option = [feature.name for feature in imbalance.features], _adjusting_option(facts)
    if _is_withheld(facts):
        return None
    values = {"features": names, "difference": imbalance.difference}
    if imbalance.bias is not None and not _is_left_to_the_user(facts, option):
        is_small = imbalance.bias_in_errors < _NEGLIGIBLE_BIAS
        if not is_small and (where := at_risk(facts.model, -imbalance.bias)):
            return withheld("remaining_imbalance", **values, **where)
    return noted("remaining_imbalance", **values)


def estimates_disagree(facts: ModelFacts) -> Finding | None:
    """Withhold the actions on which the adjusted and the plain estimates disagree.

    The adjusted one is right if the features drove the treatment, and the plain one if the
    treatment changed the features.
    """
    model, plain = facts.model, facts.unadjusted
    if plain is None:
        return None

    def plain_action(index: int, arm: str) -> str:
        node = plain.nodes[facts.counterparts[index]]
        best = decision_for(plain, node)
        of_arm = decisions_by_arm(plain, node)[model.arms.index(arm) - 1]
        return of_arm.action if best.action == TREAT else best.action

    decisions = {index: decision_for(model, model.nodes[index]) for index in shown_nodes(model)}
    nodes = [i for i, own in decisions.items() if own.action != plain_action(i, own.arm)]
    bands = []
    if isinstance(model, Forest) and model.money:
        for index, band in enumerate(model.money.bands):
            gains = np.nan_to_num(Offers.of(band.predicted, decision_pricing(model)).gain, nan=-1)
            action = plain_action(0, model.arms[1 + gains.argmax()])
            if band.rows and (action == CANNOT_TELL or (action == TREAT) != (gains.max() > 0)):
                bands.append(index)
    values = {"features": adjusted_features(model), "option": _adjusting_option(facts)}
    return (
        withheld(ESTIMATES_DISAGREE, **values, nodes=nodes, bands=bands) if nodes or bands else None
    )
