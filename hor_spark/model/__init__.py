"""Bins, the flat fitted tree and its JSON. Never imports PySpark."""
