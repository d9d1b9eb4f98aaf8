"""Count tables to effects, Q and p-values. NumPy and SciPy only."""
