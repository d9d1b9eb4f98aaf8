"""R-HOR: the score model, the scenarios and the adversary."""

from hor_spark.unbought.ambiguous.knowledge import Ambiguous

KNOWLEDGE = Ambiguous()
