"""Packs a table's rows into blocks and sums them into count tables, on Spark or in process."""
