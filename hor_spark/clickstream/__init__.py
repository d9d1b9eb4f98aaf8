"""Clicks and orders to one row per product visit, with Spark DataFrames."""
