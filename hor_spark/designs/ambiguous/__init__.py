"""R-HOR: the score model, the scenarios and the adversary."""

from hor_spark.designs.ambiguous.design import Ambiguous

DESIGN = Ambiguous()
