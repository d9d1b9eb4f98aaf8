"""Rows to packed blocks to count tables, on Spark or in process."""
