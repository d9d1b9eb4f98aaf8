"""Completing and checking a fit's options."""

from collections.abc import Mapping
from typing import Any

from hor_spark.designs.choice import design_named
from hor_spark.errors import raise_all
from hor_spark.options import FitOptions
from hor_spark.options.support import conflicts


def checked_options(given: Mapping[str, Any]) -> FitOptions:
    """Return a fit's options, or raise every conflict that shows before any row is read."""
    options = FitOptions.parse(given)
    options = options.with_defaults(design_named(options.unbought).defaults(options))
    options = options.with_defaults(options.estimand.defaults)
    raise_all(conflicts(options))
    return options
