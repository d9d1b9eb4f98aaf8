"""The first kind of equation: closed forms of a table of strata, arms and outcomes."""
