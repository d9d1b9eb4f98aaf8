"""Estimating effects from sums over rows: closed-form tables, score equations, and money."""
