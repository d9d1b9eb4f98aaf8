"""The Qini area of rows that already have a prediction, from any model."""

from collections.abc import Mapping

import numpy as np

from hor_spark.designs.attempt import Attempt
from hor_spark.designs.columns import feature_kinds, request_for, with_recorded_roles
from hor_spark.designs.encoding import encode, take_profile
from hor_spark.designs.options import checked_options
from hor_spark.errors import InputError
from hor_spark.fit.features import Useless, bin_features
from hor_spark.fit.packing import stage
from hor_spark.fit.sequence import learn_nuisances
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.model.bins import MOST_BINS
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.effects import DIFFERENCE
from hor_spark.model.roles import recorded_roles
from hor_spark.model.router import ROOT_ONLY
from hor_spark.options.support import KNOWN
from hor_spark.report.wording import announce
from hor_spark.stats.uplift import qini_area


def scored_qini_area(data: Data, prediction: str, columns: Mapping[str, object]) -> float:
    """Return the Qini area of the ranking by the column `prediction`, with treated arms pooled.

    `columns` holds the options that name the treatment, the outcome and so on. Rows are grouped by
    the prediction's quantiles, the highest first and nulls last.
    """
    options = checked_options({**columns, "features": [prediction], "effect": DIFFERENCE.name})
    with open_source(data, "auto", request_for(options)) as source:
        options = with_recorded_roles(options, recorded_roles(source.schema), source.schema.names)
        kinds = feature_kinds(options, source.schema)
        diagnostics = Diagnostics(announce)
        attempt = Attempt(options)
        encoding = encode(take_profile(source, attempt), attempt, [KNOWN], diagnostics)
        with stage(source, encoding, diagnostics, sketched=kinds) as staged:
            finest = options.model_copy(update={"max_bins": MOST_BINS})
            features = bin_features(kinds, staged.sketches, finest, diagnostics)
            if any(
                diagnostic.values.get("why") == Useless.ALWAYS_MISSING
                for diagnostic in diagnostics.noted
            ):
                raise InputError(f"{prediction} is null on every row, so it ranks nothing.")
            if not features:
                return 0.0
            counter = learn_nuisances(staged, staged.pack(features), with_money=False).rows.all
            (cells,) = counter.histograms(ROOT_ONLY, [0], np.zeros((1, 1), dtype=np.int32))
    sums = encoding.equation.sums(cells[0, 0, ::-1])
    pooled = np.stack([sums[:, :, 0], sums[:, :, 1:].sum(axis=2)], axis=2)
    return float(qini_area(encoding.equation, 1, pooled)[0])
