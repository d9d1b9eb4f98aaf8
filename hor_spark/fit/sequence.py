"""One fit, from top to bottom."""

from collections.abc import Collection

from hor_spark.designs.base import WeakInstrument
from hor_spark.engine.base import Source
from hor_spark.fit.columns import feature_kinds, request_for, with_recorded_roles
from hor_spark.fit.encoding import encode, take_profile
from hor_spark.fit.features import bin_features
from hor_spark.fit.forest import fit_forest
from hor_spark.fit.method import after_declining, assemble
from hor_spark.fit.rows import staged
from hor_spark.fit.tree import fit_tree
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.model.diagnostics import Remarks
from hor_spark.model.roles import recorded_roles
from hor_spark.model.tree import Tree
from hor_spark.options import FitOptions


def fit_table(data: Data, options: FitOptions, offered: Collection[str]) -> Tree:
    """Return the tree, or with `trees` the forest.

    Unless the options or the table name what is known of unbought rows, the rows choose among the
    `offered` kinds of knowledge. Where its evidence proves too weak, the fit starts again without.
    """
    with open_source(data, options.engine, request_for(options)) as source:
        options = with_recorded_roles(options, recorded_roles(source.schema), source.schema.names)
        try:
            return _fit(source, options, offered, Remarks())
        except WeakInstrument as declined:
            options, why = after_declining(options, declined)
        return _fit(source, options, offered, why)


def _fit(source: Source, options: FitOptions, offered: Collection[str], so_far: Remarks) -> Tree:
    kinds = feature_kinds(options, source.schema)
    encoding = encode(take_profile(source, options), options, offered)
    with staged(source, encoding, assemble(options, encoding), sketched=kinds) as rows:
        binned = bin_features(kinds, rows.sketches, options)
        prepared = rows.pack(binned.features, binned.notes).after(so_far)
        return fit_forest(prepared) if options.trees else fit_tree(prepared)
