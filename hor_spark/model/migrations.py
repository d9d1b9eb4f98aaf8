"""Upgrades of what earlier releases stored. All other code sees today's records only.

Each function takes a stored record as plain JSON values, and returns it in today's form. A change
to a stored record adds a step here, and an example of the old form to `tests/formats`.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from hor_spark.model.effects import Effect, effect_under
from hor_spark.model.funnel import FUNNEL_KEY, Funnel
from hor_spark.model.records import as_plain, from_plain
from hor_spark.stats.cells import finite
from hor_spark.stats.equation import Z_95

Plain = dict[str, Any]

# 2 added instruments, 3 rates and forests' bags, and 4 money from rows and harms. 5 added durations
# as features, covariances, coded diagnostics and withheld actions. Up to 4 a model had the lowest
# version that held it, whichever release wrote it.
MODEL_VERSION = 5

# What a fit did before it had these options. These are no defaults, which may change.
_OPTIONS_ONCE_ABSENT: Plain = {
    **dict.fromkeys(("exposure", "quantity", "contact_cost", "instrument", "depth")),
    **dict.fromkeys(("user", "item", "time", "day_zone", "store", "setting")),
    "witness_hours": 72.0,
    "within": [],
    "market": [],
    "goal": "higher",
    "compare_plain": False,
    "adjust": False,
}
_READ_AS_PROBABILITY = "holds fractions, read as each row's probability"  # the only record of that
_ALARMS = {
    "traffic": "Warning: the number of visits changes with the discount, and this model's figures "
    "are per visit. Fit it again for figures per day.",
    "lead": "Warning: purchases already rise in the week before a discount, so this model's "
    "effects may be too large. Fit it again for an estimate that allows for that.",
}
_NEW_KEYS = {"ledger": "outcome_means", "levels": "arm_means"}


def upgraded_model(model: Plain) -> Plain:
    """Return a model of any version as one of `MODEL_VERSION`."""
    if model["format_version"] == MODEL_VERSION:
        return model
    stored = model["options"]
    options = {name: value for name, value in stored.items() if name != "cluster_search"}
    options["probabilities"] = any(_READ_AS_PROBABILITY in note for note in model.get("notes", ()))
    model = model | {"options": _OPTIONS_ONCE_ABSENT | options}
    if "goal" not in stored:  # those releases made the spaces and digits in a CSV file plain
        model["reads_text_plainly"] = True
    if model.get("kind") == "forest" and not model.get("bagging"):
        model |= _as_bags_of_one_tree(model)
    model = _with_coded_diagnostics(model)
    model |= {key: _with_current_keys(model[key]) for key in ("nodes", "money") if key in model}
    effect = effect_under(model["options"])
    model["nodes"] = [_with_variances(node, effect) for node in model["nodes"]]
    return _with_money_report(model)


def _with_current_keys(part: Any) -> Any:
    """Return part of a stored model with the old keys in `_NEW_KEYS` replaced, at any depth."""
    if isinstance(part, dict):
        return {_NEW_KEYS.get(key, key): _with_current_keys(value) for key, value in part.items()}
    return [_with_current_keys(value) for value in part] if isinstance(part, list) else part


def _with_coded_diagnostics(model: Plain) -> Plain:
    """Return the model with its stored sentences turned into diagnostics, in the same order.

    Each gets the code that keeps it in the part of the report where it used to appear.
    """
    reports = dict(model.get("diagnostics", {}))
    doubts, hints = reports.pop("doubts", ()), reports.pop("hints", ())
    poor_joins = len(reports.get(FUNNEL_KEY, {}).get("poor_joins", ()))
    funnel_notes = reports.get(FUNNEL_KEY, {}).get("notes", [])
    codes = dict.fromkeys(funnel_notes[:poor_joins], "poor_join")
    codes |= dict.fromkeys(doubts, "worded_doubt") | dict.fromkeys(hints, "worded_hint")
    diagnostics = [
        {"code": codes.get(note, "worded_note"), "values": {"text": note}}
        for note in model.get("notes", ())
    ]
    diagnostics += [
        {"code": "worded_alarm", "values": {"text": _ALARMS[alarm]}}
        for alarm in reports.get("instrument", {}).get("alarms", ())
    ]
    return model | {"diagnostics": diagnostics, "reports": reports}


def _with_variances(node: Plain, effect: Effect) -> Plain:
    """Return the node with variances worked out from the widths of its 95% intervals.

    Older models store no variances, so the intervals are taken to be normal ones. The covariances
    between arms stay unknown.
    """

    def variance(interval: Plain | None, is_compared: bool) -> float | None:
        ends = [(interval or {}).get(end) for end in ("ci_low", "ci_high")]
        low, high = effect.compared(ends) if is_compared else np.array(ends, dtype=float)
        return finite(((high - low) / 2 / Z_95) ** 2)

    effects, covariance = [], []
    for index, arm in enumerate(node["effects"]):
        difference = arm.get("risk_difference") if effect.is_ratio else arm["interval"]
        added: Plain = {"difference_variance": variance(difference, is_compared=False)}
        if effect.is_ratio and not effect.dose and not arm.get("risk_ratio"):
            added["risk_ratio"] = {}
        effects.append(arm | added)
        effect_variance = variance(arm["interval"], is_compared=True)
        covariance.append(
            [effect_variance if i == index else None for i in range(len(node["effects"]))]
        )
    return node | {"effects": effects, "covariance": covariance}


def _with_money_report(model: Plain) -> Plain:
    """Return the model with `prices_by_row` set, and with a money report if it has prices.

    Before version 4, a model held only mean prices over purchases, and no such report.
    """
    reports, root_effects = model["reports"], model["nodes"][0]["effects"]
    gives_ranges = bool(root_effects[0].get("range"))
    prices = [arm["prices"] for arm in root_effects if arm.get("prices")]
    if reports.get("money") or not prices:
        return model | {"prices_by_row": bool(reports.get("money")) and not gives_ranges}
    money = {"has_unit_cost": any(mean.get("cost") is not None for mean in prices), "filled_in": {}}
    hints = [] if gives_ranges else [{"code": "mean_prices", "values": {}}]
    return model | {
        "reports": reports | {"money": money},
        "diagnostics": model["diagnostics"] + hints,
    }


def _as_bags_of_one_tree(forest: Plain) -> Plain:
    """Return `bagging` and `trees` for an old forest, whose trees each had their own bootstrap.

    Such a forest's leaves had every unbought row assigned to an arm. With an audit, leaves now
    count the unaudited rows as one more arm, so the old leaves get that arm, filled with zeros.
    """
    options, strata, arms = forest["options"], forest.get("strata", 1), len(forest["arms"])
    sums = 2 if options["effect"] == "difference" else 1  # rows, and for a difference outcomes
    unaudited = int(options["unbought"] == "audit")

    def padded(shares: list[list[float]]) -> list[list[float]]:
        by_arm = np.reshape(shares, (len(shares), strata, arms, 2 * sums))
        wider = np.pad(by_arm, [(0, 0), (0, 0), (0, unaudited), (0, 0)])
        return list(wider.reshape(len(shares), -1).tolist())

    return {
        "bagging": {"trees": 1, "cells": [strata, arms + unaudited, sums]},
        "trees": [tree | {"shares": padded(tree["shares"])} for tree in forest["trees"]],
    }


def upgraded_roles(roles: Plain) -> Plain:
    """Return a visit table's roles without the people's ids that its notes could once hold."""
    if not roles.get(FUNNEL_KEY):
        return roles
    funnel = as_plain(from_plain(Funnel, roles[FUNNEL_KEY]).shareable())
    return roles | {FUNNEL_KEY: funnel, "notes": funnel["notes"]}


def upgraded_manifest(manifest: Plain) -> Plain:
    """Return a run's manifest with all the keys that later runs read.

    A run of all dates once did not record its logs' last day. `last_day_at_most` is then the day
    on which it began.
    """
    funnel = manifest.get(FUNNEL_KEY, {})
    defaults: Plain = {"backfill": False, "input": None, "visits": None, "last_day": None}
    is_of_all_dates = "visits" in manifest and not funnel.get("period", {}).get("date")
    if is_of_all_dates and "last_day" not in manifest:
        defaults["last_day_at_most"] = manifest["started"][:10]
    return defaults | manifest | {FUNNEL_KEY: {"period": {"date": None}} | funnel}


def all_parts_are_current(names: Collection[str]) -> bool:
    """Return whether an output folder with these file names is complete, but lists no parts.

    Earlier releases wrote `_SUCCESS` and no `_parts.json`. All the parts in such a folder count.
    """
    return "_SUCCESS" in names and "_parts.json" not in names
