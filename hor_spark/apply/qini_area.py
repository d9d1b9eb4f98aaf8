"""The Qini area of rows that already have a prediction, from any model."""

from collections.abc import Mapping

import numpy as np

from hor_spark.designs.options import checked_options
from hor_spark.errors import InputError
from hor_spark.fit.columns import feature_kinds, request_for, with_recorded_roles
from hor_spark.fit.encoding import encode, take_profile
from hor_spark.fit.features import Useless, bin_features
from hor_spark.fit.method import assemble
from hor_spark.fit.rows import staged
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.model.bins import MOST_BINS
from hor_spark.model.effects import DIFFERENCE
from hor_spark.model.roles import recorded_roles
from hor_spark.model.router import ROOT_ONLY
from hor_spark.options.support import KNOWN
from hor_spark.stats.uplift import qini_area


def scored_qini_area(data: Data, prediction: str, columns: Mapping[str, object]) -> float:
    """Return the area. Rows are grouped by the prediction's quantiles, with nulls last."""
    options = checked_options({**columns, "features": [prediction], "effect": DIFFERENCE.name})
    with open_source(data, "auto", request_for(options)) as source:
        options = with_recorded_roles(options, recorded_roles(source.schema), source.schema.names)
        kinds = feature_kinds(options, source.schema)
        encoding = encode(take_profile(source, options), options, [KNOWN])
        method = assemble(options, encoding)
        with staged(source, encoding, method, sketched=kinds) as rows:
            finest = options.model_copy(update={"max_bins": MOST_BINS})
            binned = bin_features(kinds, rows.sketches, finest)
            counter = rows.pack(binned.features, binned.notes).rows.all
            if binned.left_out.get(prediction) is Useless.ALWAYS_MISSING:
                raise InputError(f"{prediction} is null on every row, so it ranks nothing.")
            if not binned.features:
                return 0.0
            (cells,) = counter.histograms(ROOT_ONLY, [0], np.zeros((1, 1), dtype=np.int32))
    sums = method.equation.sums(cells[0, 0, ::-1])
    pooled = np.stack([sums[:, :, 0], sums[:, :, 1:].sum(axis=2)], axis=2)
    return float(qini_area(method.equation, 1, pooled)[0])
