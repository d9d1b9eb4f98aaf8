"""The robust tree (R-HOR), for unknown discounts: the score model, scenarios and adversary."""

from hor_spark.designs.ambiguous.design import Ambiguous

DESIGN = Ambiguous()
