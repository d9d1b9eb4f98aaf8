"""From a table to a fitted tree or forest. `sequence` is the whole fit, and calls on the rest.

In reading order: columns, design, method, features, rows, and then tree or forest.
"""
