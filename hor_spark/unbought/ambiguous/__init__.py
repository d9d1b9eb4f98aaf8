"""R-HOR: the score model, the scenarios and the adversary."""
