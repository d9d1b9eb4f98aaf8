"""An example of a new kind of evidence: a coin gave half of all rows the discount."""

from hor_spark.designs.hidden import Hidden
from hor_spark.designs.untargeted import Untargeted


class Halved(Hidden):
    name = "halved"

    def completing(self, effect, options):
        return Untargeted(effect, 0.5, weighted=effect.weighted)

    def assumption(self, options):
        return "This assumes that a coin gave out the discounts."


DESIGN = Halved()
