"""Nuisance models, which a fit needs only as a means: propensities, scores and fixed effects."""
