"""Forests: many trees of the one grower, and the check of what they learned."""
