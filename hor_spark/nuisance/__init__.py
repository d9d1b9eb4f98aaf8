"""Models that a fit needs and does not report: propensities, discount scores and fixed effects."""
