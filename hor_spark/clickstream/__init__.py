"""From clicks and orders to one row per product visit, in SQL that Spark or DuckDB runs.

Start reading at `stages.py`. "Rule 1" to "rule 8" are those of `docs/formats.md`.
"""
