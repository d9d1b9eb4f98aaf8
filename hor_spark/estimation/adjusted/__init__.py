"""Estimates that an outcome model sharpens, by taking off what the arms differ by chance."""
