"""The options of a fit by the job that they do. `--help` and the manual list them in this order."""

from hor_spark.model.amounts import AMOUNTS
from hor_spark.options.fit import FitOptions, ReadOptions

FIT_TOPICS: dict[str, tuple[str, ...]] = {
    "The question": (
        *("treatment", "outcome", "features", "effect", "control", "goal", "exposure"),
        *("setting", "preset"),
    ),
    "Money": tuple(dict.fromkeys(("price", "paid_price", *AMOUNTS, "currency", "market"))),
    "Fair comparisons": (
        *("within", "confounders", "strata", "cluster", "weight", "count", "probabilities"),
        "adjust",
    ),
    "Discounts that only purchases show": ("unbought", *FitOptions.OF_HIDDEN),
    "Finding segments": (
        *("max_depth", "p_max", "min_leaf", "min_cell", "min_arm", "min_share", "min_ratio"),
        *("min_difference", "max_bins", "arms", "corrected", "continuity", "holdout", "stability"),
    ),
    "Forests": FitOptions.FOREST_ONLY,
    "The paper's robust tree": FitOptions.AMBIGUOUS_ONLY,
    "Reading files": tuple(ReadOptions.model_fields),
    "Computing": ("engine", "seed", "id"),
}
