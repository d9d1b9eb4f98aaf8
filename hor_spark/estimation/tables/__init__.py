"""Effects that are closed-form functions of a table of strata, arms and outcomes."""
