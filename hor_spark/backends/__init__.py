"""One SQL for two engines, Spark and DuckDB: how to write it, and how each of them runs it."""
