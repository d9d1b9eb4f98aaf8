"""Writing SQL once, and running it on either engine: Spark or DuckDB."""
