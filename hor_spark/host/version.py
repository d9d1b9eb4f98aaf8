"""The version of hor-spark that this process runs."""

__version__ = "0.2.0"
