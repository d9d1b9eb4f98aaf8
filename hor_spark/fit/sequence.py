"""One fit, from top to bottom."""

from collections.abc import Collection

from hor_spark.engine.base import Source
from hor_spark.fit.columns import feature_kinds, request_for, with_recorded_roles
from hor_spark.fit.design import read_design, take_census
from hor_spark.fit.features import bin_features
from hor_spark.fit.forest import fit_forest
from hor_spark.fit.method import after_declining, assemble
from hor_spark.fit.rows import staged
from hor_spark.fit.tree import fit_tree
from hor_spark.model.diagnostics import Remarks
from hor_spark.model.roles import recorded_roles
from hor_spark.model.tree import Tree
from hor_spark.options import FitOptions
from hor_spark.tables.opening import Data, open_source
from hor_spark.unbought.knowledge import Declined


def fit_table(data: Data, options: FitOptions, offered: Collection[str]) -> Tree:
    """Return the tree, or with `trees` the forest.

    Unless the options or the table name what is known of unbought rows, the rows choose among the
    `offered` kinds of knowledge. Where its evidence proves too weak, the fit starts again without.
    """
    with open_source(data, options.engine, request_for(options)) as source:
        options = with_recorded_roles(options, recorded_roles(source.schema), source.schema.names)
        try:
            return _fit(source, options, offered, Remarks())
        except Declined as declined:
            options, why = after_declining(options, declined)
        return _fit(source, options, offered, why)


def _fit(source: Source, options: FitOptions, offered: Collection[str], so_far: Remarks) -> Tree:
    kinds = feature_kinds(options, source.schema)
    design = read_design(take_census(source, options), options, offered)
    with staged(source, design, assemble(options, design), sketched=kinds) as rows:
        binned = bin_features(kinds, rows.sketches, options)
        prepared = rows.pack(binned.features, binned.notes).after(so_far)
        return fit_forest(prepared) if options.trees else fit_tree(prepared)
