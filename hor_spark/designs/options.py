"""Completing a fit's options with their design's defaults, and replacing a design that fails."""

from collections.abc import Mapping
from typing import Any

from hor_spark.designs.choice import NOTHING_KNOWN, design_named
from hor_spark.errors import InputError, raise_all
from hor_spark.model.values import parts_of
from hor_spark.options import FitOptions
from hor_spark.options.support import conflicts


def checked_options(given: Mapping[str, Any]) -> FitOptions:
    """Parse a fit's options, and fill in the defaults of their design and effect.

    Raises one `InputError` with all conflicts that can be detected without reading a row.
    """
    options = FitOptions.parse(given)
    options = options.with_defaults(design_named(options.unbought).defaults(options))
    effect = options.estimand
    if options.within and not (effect.fits_rates or options.unbought):  # it compares 2 × 2 tables
        strata = tuple(dict.fromkeys((*options.strata, *parts_of(*options.within))))
        return checked_options({**given, "within": None, "strata": strata, "effect": effect.name})
    options = options.with_defaults(effect.defaults)
    if options.margin is not None and not effect.dose:
        options = options.with_defaults({"price": 1.0})  # the outcome is money already
    raise_all(conflicts(options))
    return options


def without_instrument(options: FitOptions, reason: str) -> FitOptions:
    """Return the options for the fallback from a weak instrument: `unbought="ambiguous"`.

    That is the paper's robust tree, which gives ranges. Where it cannot replace the fit, as for a
    forest, this raises an `InputError` whose message begins with `reason`.
    """
    if options.trees:
        raise InputError(f"{reason} A forest needs an estimate; a tree would give ranges.")
    effect, dose_column = options.estimand, design_named(options.unbought).dose_column(options)
    if effect.dose and dose_column == options.treatment:
        raise InputError(f"{reason} A yes/no treatment would at least get ranges.")
    dropped = (*options.OF_DESIGNS, *["effect", "min_difference"] * effect.numeric_outcome)
    kept = {name: value for name, value in options.stated().items() if name not in dropped}
    return checked_options(kept | {"unbought": NOTHING_KNOWN, "cluster": options.cluster})
