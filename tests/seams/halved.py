"""An example of a new kind of evidence: a coin gave half of all rows the discount."""

from hor_spark.designs.hidden import Hidden
from hor_spark.designs.untargeted import Untargeted


class Halved(Hidden):
    name = "halved"

    def equation_for(self, equation, options):
        return Untargeted(equation, 0.5, weighted=equation.weighted)

    def assumption(self, options):
        return "This assumes that a coin gave out the discounts."


DESIGN = Halved()
